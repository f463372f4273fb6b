import numpy as np
import pytest
import xarray as xr

import jaxneuro as jn

NET = jn.Network({"A": 10, "B": 37, "C": 12}, 15, delay=0.3)
PROTOCOL = jn.Protocol(105, [jn.Stimulus("A", 600, 10, 80, noise=100, noise_interval=7, name="cue")])
EVERYTHING = {"spikes": True, "currents": True, "voltages": {"C": [1], "IH": [0]}, "seed": 5}
UNCOUPLED = {f"g_{kind}_{cell}": 0 for kind in ("ampa", "nmda", "gaba") for cell in "ei"}


@pytest.fixture(scope="module")
def run():
    return jn.simulate(NET, PROTOCOL, trials=19, **EVERYTHING)


def test_the_result_is_labelled(run):
    assert run["rate"].dims == ("trial", "time", "pool")
    assert run["pool"].values.tolist() == ["A", "B", "C", "IH"]
    assert run["time"].values[[0, -2, -1]].tolist() == [5, 95, 102.5]
    assert run["neuron"].values.tolist() == [48, 59]


@pytest.mark.parametrize("options", [{"trials": 3, "chunk": 1, "cores": 1}, {"trials": [18, 4, 9], "chunk": 2}])
def test_trial_k_is_always_the_same(run, options):
    again = jn.simulate(NET, PROTOCOL, **options, **EVERYTHING)
    same = run.sel(trial=again["trial"])
    for name in ("rate", "current", "voltage"):
        xr.testing.assert_identical(again[name], same[name])
    assert jn.spike_table(again).equals(jn.spike_table(same))


def test_recording_changes_nothing(run):
    xr.testing.assert_identical(jn.simulate(NET, PROTOCOL, trials=19, seed=5)["rate"], run["rate"])


def test_a_summary_may_use_the_names_of_other_results():
    kept = jn.simulate(
        NET, PROTOCOL, summary=lambda trial: dict.fromkeys(["spikes", "spike_count"], trial["rate"].sum())
    )
    assert set(kept) == {"spikes", "spike_count", "mean_rate"}


def test_spikes_add_up_to_the_rates(run):
    table = jn.spike_table(run)
    table["bin"] = ((table["time"] - 0.05) // 10).astype(int)
    counted = table.groupby(["trial", "bin", "pool"], observed=False).size().to_xarray().fillna(0)
    np.testing.assert_allclose(run["rate"] * run["bin_width"] * run["pool_size"] / 1000, counted, atol=1e-4)


@pytest.mark.slow
def test_a_sweep_point_equals_a_plain_run_and_can_be_rerun(run):
    swept = jn.simulate(NET, PROTOCOL, trials=2, seed=5, sweep={"delay": [4, 0.3], "cue.rate": [600, 3000, 0]})
    assert swept["rate"].dims == ("delay", "cue.rate", "trial", "time", "pool")
    point = swept.sel({"delay": 0.3, "cue.rate": 600})
    np.testing.assert_array_equal(point["rate"][:, :4], run["rate"][:2, :4])
    xr.testing.assert_identical(jn.rerun(point)["rate"], point["rate"])
    assert np.all(np.diff(swept["rate"].sel(pool="A").sortby("cue.rate").mean(["delay", "trial", "time"])) > 0)


@pytest.mark.slow
def test_refractory_period_is_exact_after_a_million_steps_and_no_spike_is_dropped():
    net = jn.Network({"E": 1}, 1, g_external_e=1e5, g_external_i=1e5, background=1e4, **UNCOUPLED)
    table = jn.spike_table(jn.simulate(net, jn.Protocol(105_000), spikes=True, bin_width=1000))
    for pool, wait in (("E", 20), ("IH", 10)):  # and then 5 mV of a rise of 55, which takes one step
        steps = np.round(table[table["pool"] == pool]["time"].to_numpy() / 0.1)
        assert set(np.diff(steps)) == {wait, wait + 1}
        assert np.diff(steps)[-10_000:].mean() == pytest.approx(wait + 5 / 55, abs=0.002)
        assert steps[-1] > 1_050_000 - wait - 1


def test_stimuli_add_up_and_noise_has_its_sd_and_interval():
    stimuli = [jn.Stimulus("A", 100, 10, 30.5), jn.Stimulus("A", 50, 20), jn.Stimulus("B", 0, 5, noise=40)]
    given = jn.simulate(NET, jn.Protocol(9955, stimuli), inputs=True, bin_width=1)["input"].values[0]
    extra = np.stack([given[:, 0] + given[:, 1], given[:, 2]], 1)
    np.testing.assert_allclose(extra[[9, 10, 20, 30, 31], 0], [0, 100, 150, 100, 50], atol=1e-2)
    held = extra[5:, 1].reshape(-1, 50)
    assert np.ptp(held, axis=1).max() == 0
    assert held[:, 0].std() == pytest.approx(40, abs=4 * 40 / np.sqrt(2 * len(held)))


def test_presets_keep_the_mean_input_weight_at_one():
    for name in ("working-memory", "visuomotor", "prefrontal", "decision"):
        net = jn.preset(name).network
        np.testing.assert_allclose(np.average(net.weights, axis=0, weights=net.sizes[:-1]), 1)


def simulate_with(net=NET, protocol=PROTOCOL, **options):
    return lambda: jn.simulate(net, protocol, **options)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: jn.Network({"A": -1}, 5), "size of pool 'A'"),
        (lambda: jn.Network({"IH": 1}, 5), "inhibitory pool"),
        (lambda: jn.Network({"A": 1}, 5, np.ones((3, 3))), r"shape \(3, 3\)"),
        (lambda: NET.replace(nmda_scale=np.nan), "nmda_scale must be finite"),
        (lambda: NET.replace(v_reset=-40), "v_reset"),
        (lambda: NET.replace(nmda=1), "Unknown network field"),
        (lambda: jn.Stimulus("A", -5), "rate of stimulus 'A'"),
        (lambda: jn.Protocol(100, [jn.Stimulus("A", 5, 50, 200)]), "outside the trial"),
        (lambda: jn.preset("decision", coherence=12.8), "not a percentage"),
        (simulate_with(protocol=jn.Protocol(100, [jn.Stimulus("Z", 5)])), "Unknown pool 'Z'"),
        (simulate_with(protocol=jn.Protocol(3)), "not seconds"),
        (simulate_with(dt=1), "too coarse for tau_ampa"),
        (simulate_with(bin_width=0.25), "whole number of steps"),
        (simulate_with(dtype="float16"), "dtype"),
        (simulate_with(voltages={"A": [10]}), "at most 9"),
        (simulate_with(voltages=range(70), trials=10**8), "GB of memory"),
        (simulate_with(sweep={"gaba_scale": [1, -1]}), "gaba_scale must be at least 0"),
        (simulate_with(sweep={"weights.0.1": [1, -1]}), "every weight"),
        (simulate_with(sweep={"cue.stop": [50, 500]}), "outside the trial"),
        (simulate_with(sweep={"tau_gaba": [10, 0.1]}), "too coarse for tau_gaba"),
        (simulate_with(sweep={"duration": [100, 200]}), "fixes the size"),
        (simulate_with(NET.replace(background=1e7)), "spikes a step"),
    ],
)
def test_bad_input_is_refused_before_compiling(attempt, cause, monkeypatch):
    monkeypatch.delattr("jaxneuro.engine.batch.Batch.chunks")
    with pytest.raises(jn.InputError, match=cause):
        attempt()


def test_spikes_go_through_a_store_and_to_neo(run, tmp_path):
    from elephant.statistics import mean_firing_rate

    stored = jn.simulate(NET, PROTOCOL, trials=19, store=tmp_path / "run", **EVERYTHING)
    xr.testing.assert_identical(stored, run)
    segment = jn.to_neo(stored.sel(trial=[4, 7])).segments[1]
    rates = [
        mean_firing_rate(train).rescale("Hz").item()
        for train in segment.spiketrains
        if train.annotations["pool"] == "A"
    ]
    assert (segment.annotations["trial"], len(rates)) == (7, 10)
    assert np.mean(rates) == pytest.approx(float(jn.mean_rates(run).sel(trial=7, pool="A")), rel=1e-5)
