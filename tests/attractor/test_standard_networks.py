"""The standard networks, against values simulated with Brian2 over the last second of 1.2."""

import warnings

import numpy as np
import pytest
from scipy import signal

import jaxneuro as jn


def rate_and_cv(run):
    """Over all cells, and over those with at least four intervals."""
    spikes = jn.spike_table(run).query("time > 200")
    intervals = spikes.assign(wait=spikes.groupby(["trial", "neuron"])["time"].diff()).groupby(["trial", "neuron"])
    waits = intervals["wait"].agg(["count", "mean", "var"]).query("count >= 4")
    deviations = np.sqrt(waits["var"] * (1 - 1 / waits["count"]))
    return len(spikes) / run.attrs["neurons"] / run.sizes["trial"], (deviations / waits["mean"]).mean()


@pytest.mark.parametrize(
    ("name", "rate", "cv"),
    [pytest.param("coba", (21.4, 1.1), (1.65, 0.03), marks=pytest.mark.slow), ("cuba", (5.6, 0.2), (0.53, 0.01))],
)
def test_vogels_and_abbotts_networks(name, rate, cv):
    """Each reference is a mean and an SD over wirings. The mean of our eight must lie within one and a half."""
    seeds = {f"{wiring}.seed": np.arange(8) for wiring in ("from_E", "from_IH")}
    run = jn.simulate(*jn.preset(name), trials=8, each=seeds, spikes=True)
    for ours, (mean, deviation) in zip(rate_and_cv(run), (rate, cv), strict=True):
        assert abs(ours - mean) < 1.5 * deviation


@pytest.mark.slow
@pytest.mark.parametrize(("g", "eta", "rate"), [(5, 2, 37.1), (6, 4, 59.4), (4.5, 0.9, 5.2)])
def test_brunels_three_regimes_have_their_rates(g, eta, rate):
    """The references are single runs, and slow rhythms make the last one noisy. The second needs a finer step."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        run = jn.simulate(*jn.preset("brunel", g=g, eta=eta), trials=2)
    assert jn.mean_rates(run, 200, 1200).mean() == pytest.approx(rate, rel=0.02, abs=0.4)
    assert any("'inhibition' moves the voltage" in str(warning.message) for warning in caught) == (g == 6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("g", "eta", "rate", "cv", "peak"), [(5, 2, 37.9, 0.42, 130), (6, 4, 61.3, 1.05, 172), (4.5, 0.9, 5.2, 0.54, 20)]
)
def test_at_a_fine_step_they_have_brian2s_variability_and_rhythms(g, eta, rate, cv, peak):
    run = jn.simulate(*jn.preset("brunel", g=g, eta=eta), trials=4, spikes=True, bin_width=1, dt=0.02)
    frequencies, power = signal.welch(run["rate"].sel(pool="E", time=slice(200, None)).values, 1000, nperseg=250)
    our_rate, our_cv = rate_and_cv(run)
    assert our_rate == pytest.approx(rate, rel=0.02, abs=0.4)
    assert our_cv == pytest.approx(cv, abs=0.03)
    assert frequencies[power.mean(0).argmax()] == pytest.approx(peak, rel=0.1, abs=5)


@pytest.mark.long
def test_the_synaptic_memory_has_the_rates_and_regimes_that_it_has_in_brian2():
    """The references are from benchmarks/synaptic_memory.py, and medians: at 24.1 a memory can start by itself."""
    run = jn.simulate(*jn.preset("synaptic-memory"), trials=5, sweep={"drive": [22.7, 23.7, 24.1]})
    windows = (1000, 3000), (3000, 3350), (3400, 4100), (4100, 4350)
    rest, cued, delay, probed = (jn.mean_rates(run, *window).median("trial") for window in windows)
    np.testing.assert_allclose(rest.sel(pool="NS"), [0.197, 0.325, 0.357], rtol=0.05)
    np.testing.assert_allclose(rest.sel(pool="IH"), [3.38, 3.95, 4.21], rtol=0.02)
    np.testing.assert_allclose(cued.sel(pool="S1"), [13.0, 16.4, 17.5], rtol=0.03)
    highest = run["rate"].sel(pool="S1", time=slice(3400, 4100)).max("time")
    assert (highest.sel(drive=22.7) < 3).all()  # silent, until the read-out wakes that memory alone
    assert probed.sel(drive=22.7, pool="S1") > 2 * probed.sel(drive=22.7, pool=["S2", "S3", "S4", "S5"]).max()
    driven = {"drive": [23.7, 24.1]}
    assert (highest.sel(driven).median("trial") > 10 * delay.sel(driven).sel(pool="S1")).all()  # population spikes
    assert (delay.sel(driven).sel(pool="S1") > 2).all()
