"""Trials that stop at their decision, against whole ones."""

import numpy as np
import pytest
import xarray as xr
from small_circuit import small

import jaxneuro as jn

POOLS = ["A", "B"]
OPTIONS = {"trials": 24, "dt": 0.5, "sweep": {"A.start": [100, 205]}, "inputs": True}


@pytest.fixture(scope="module")
def stopped():
    return jn.simulate(*small(), until=jn.Decision(POOLS, threshold=25), spikes=True, voltages=[3], **OPTIONS)


@pytest.mark.parametrize(
    ("model", "one_kernel", "reading"),
    [
        ("spiking", "1", {"threshold": 4}),
        pytest.param("spiking", "0", {"threshold": 12, "rule": "gap", "smooth": 30}, marks=pytest.mark.slow),
        pytest.param("rate", "1", {"threshold": 20, "start": 250}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_they_make_the_choices_of_whole_trials_and_go_no_further(model, one_kernel, reading, monkeypatch):
    monkeypatch.setenv("JAXNEURO_ONE_KERNEL", one_kernel)
    whole = jn.simulate(*small(), model=model, **OPTIONS)
    run = jn.simulate(*small(), model=model, until=jn.Decision(POOLS, **reading), **OPTIONS)
    made = jn.choices(whole, POOLS, **reading)
    xr.testing.assert_equal(jn.choices(run, POOLS, **reading).drop_attrs(), made.drop_attrs())
    for name in ("rate", "input"):
        xr.testing.assert_allclose(run[name], whole[name].where(whole["time"] < run["stop_time"]), rtol=1e-3, atol=1e-3)
    decided_at = made["reaction_time"] + reading.get("start", np.minimum(run["A.start"], 200))
    overshoot = (run["stop_time"] - decided_at).values[made["decided"]]
    assert overshoot.min() == 0  # a rate that only just meets the threshold goes on
    assert np.median(overshoot) == 0


def test_nothing_is_kept_from_after_the_stop(stopped):
    assert 100 < stopped["stop_time"].min() < stopped["stop_time"].max() <= small()[1].duration
    assert (stopped["voltage"].notnull().sum("voltage_time").squeeze() == stopped["stop_time"] / 0.5).all()
    last_spikes = jn.spike_table(stopped).groupby(["A.start", "trial"])["time"].max().to_xarray()
    assert ((last_spikes <= stopped["stop_time"]) & (last_spikes > stopped["stop_time"] - 10)).all()


def test_they_are_saved_stored_and_run_again(stopped, tmp_path):
    jn.save_run(stopped, tmp_path / "run.nc")
    again = jn.rerun(jn.load_run(tmp_path / "run.nc"), store=tmp_path / "store")
    xr.testing.assert_equal(again, stopped)


def test_measures_that_need_the_time_after_the_stop_are_refused(stopped):
    assert np.isfinite(jn.mean_rates(stopped, 0, 100)).all()
    one_point = stopped.isel({"A.start": 0})
    for measure in (jn.mean_rates, jn.convergence, jn.plot.overview, jn.plot.rates):
        with pytest.raises(jn.InputError, match="stopped at their decisions"):
            measure(one_point)
    with pytest.raises(jn.InputError, match="stopped before they had decided"):
        jn.choices(stopped, POOLS, threshold=60)
    line = jn.plot.single_trials(one_point, "A").lines[0]
    assert line.get_xdata()[np.isfinite(line.get_ydata())].max() == one_point["stop_time"][0] - 5


@pytest.mark.parametrize(
    ("until", "cause"),
    [
        (lambda: POOLS, "takes a Decision"),
        (lambda: jn.Decision(["A", "Z"]), "Unknown pool 'Z'"),
        (lambda: jn.Decision([]), "pool's name"),
        (lambda: jn.Decision("A", rule="gap"), "two or more"),
        (lambda: jn.Decision(POOLS, threshold=-1), "threshold"),
        (lambda: jn.Decision(POOLS, start=9000), "within the trial"),
    ],
)
def test_bad_rules_are_refused(until, cause):
    with pytest.raises(jn.InputError, match=cause):
        jn.simulate(*small(), until=until())


def test_the_command_reports_the_same_choices(command):
    whole, stopping = (command("simulate wong-wang --trials 20", *flags)[1] for flags in ([], ["--until-decided"]))
    assert whole.partition("First to")[2] == stopping.partition("First to")[2] != ""
    assert "cannot go with" in command("simulate wong-wang --until-decided --plot run.png")[2]
