"""Input that is easy to get slightly wrong gives the right result, or a message."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxneuro as jn
from jaxneuro.attractor.presets.catalogue import PRESETS

POOLS = {"X": 16, "Y": 16, "rest": 32}
NET = jn.Network(POOLS, 16)


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"capacitance_i": 200}, "pF, write 0.2"),
        ({"tau_nmda_decay": 0.1}, "seconds, write 100"),
        ({"g_leak_e": 0.025}, "µS, write 25"),
        ({"v_inhibitory": -0.07}, "volts, write -70"),
        ({"background": 2.4}, "kHz, write 2400"),
        ({"nmda_scale": 95}, "percent, write 0.95"),
    ],
)
def test_the_likely_unit_is_named(changes, advice):
    with pytest.warns(match=advice):
        NET.replace(**changes)


def test_a_slip_in_a_sweep_is_named_too():
    with pytest.warns(match="pF, write 0.5"):
        jn.SpikingModel(NET, jn.Protocol(20), sweep={"capacitance_e": [0.4, 500]})


@pytest.mark.parametrize("name", PRESETS)
def test_presets_raise_no_doubt(name):
    with warnings.catch_warnings(action="error"):
        jn.preset(name).checked()


def test_resizing_keeps_the_mean_field():
    network = jn.preset("decision").network
    quarter = network.replace(pools={"A": 60, "B": 60, "NS": 280}, inhibitory=100)
    assert quarter.g_nmda_e == pytest.approx(0.66)
    np.testing.assert_allclose(jn.fixed_point(quarter).rates, jn.fixed_point(network).rates, rtol=1e-3)


def test_weights_follow_their_labels():
    table = pd.DataFrame(np.arange(1.0, 10).reshape(3, 3) / 5, list(POOLS), list(POOLS))
    for given in (table.iloc[::-1, [1, 2, 0]], table.iloc[::-1].to_dict("index"), table.to_xarray().to_array().T[::-1]):
        np.testing.assert_array_equal(jn.Network(POOLS, 16, given).weights, table)
    with pytest.raises(jn.InputError, match="labels of weights"):
        jn.Network(POOLS, 16, table.rename(index={"X": "Z"}))


def test_a_gradient_through_spikes_is_refused():
    model = jn.SpikingModel(NET, jn.Protocol(10))

    def rate(scale):
        return jn.rollout(jn.set_fields(model, {"gaba_scale": scale}), jax.random.key(0), model.steps)[1]["rate"].sum()

    with pytest.raises(jn.InputError, match="fixed_point"):
        jax.grad(rate)(1.0)


@pytest.mark.slow
def test_a_presets_parameter_sweeps_like_separate_presets():
    network, protocol = jn.preset("working-memory")
    short = jn.Protocol(100, [jn.Stimulus("S1", 600)])
    both = jn.simulate(network, short, sweep={"w_plus": [1.5, 2.5]})
    alone = jn.simulate(jn.preset("working-memory", w_plus=2.5).network, short)
    np.testing.assert_array_equal(both["rate"].sel(w_plus=2.5), alone["rate"])
    with pytest.raises(jn.InputError, match="which you have changed"):
        jn.simulate(network.replace(weights=np.ones((3, 3))), protocol, sweep={"w_plus": [1.5, 2.5]})


@pytest.fixture(scope="module")
def run():
    return jn.simulate(NET, jn.Protocol(300, [jn.Stimulus("X", 1500, 100)]), trials=3, spikes=True)


def test_spikes_follow_any_selection_in_time(run):
    for bins in (slice(12, 20), [14, 25], 22):
        part = run.isel(time=bins)
        expected = (part["rate"] * part["pool_size"] * part["bin_width"]).sum() / 1000
        assert len(jn.spike_table(part)) == round(float(expected)) > 0


def test_a_pool_that_is_already_high_makes_no_choice(run):
    early = run.copy(deep=True)
    early["rate"].loc[{"trial": 1, "pool": "Y"}] = 30
    with pytest.warns(match="1 of 3 trials"):
        made = jn.choices(early, ["X", "Y"])
    assert made["choice"].values.tolist() == ["X", "none", "X"]
    assert made["premature"].values.tolist() == [False, True, False]
