"""The pooled, windowed step against the dense equations, given the same input spikes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense_network import dense_run

import jaxneuro as jn
from jaxneuro.engine.random import poisson_thresholds, random_pairs, seed_key

SMALL = jn.Network({"A": 5, "B": 20, "C": 7}, 8, [[2.5, 0.3, 1.2], [0.6, 1.1, 0.9], [1.4, 0.8, 0.2]])
UNUSUAL = {
    "delay": 1.3,
    "nmda_scale": 1.3,
    "gaba_scale": 0.8,
    "v_excitatory": 5,
    "v_inhibitory": -75,
    "v_leak": -68,
    "v_reset": -57,
    "v_threshold": -51,
    "tau_ampa": 2.2,
    "tau_gaba": 6,
    "tau_nmda_rise": 1.2,
    "tau_nmda_decay": 60,
    "nmda_alpha": 0.7,
    "magnesium": 1.4,
    "refractory_e": 1.5,
    "capacitance_i": 0.25,
    "g_leak_e": 27,
}


def inputs_of_trial(model):
    """The starting voltages and external counts of trial 0 of seed 0."""
    init_key, step_key = jax.random.split(jax.random.fold_in(seed_key(0), 0))
    state, blocks = model.init(init_key), model.plan.blocks
    numbers = np.concatenate([block.neurons(model.network.sizes).ravel() for block in blocks])

    def by_neuron(parts):
        return jnp.concatenate([part.ravel() for part in parts])[np.argsort(numbers)[(numbers < 0).sum() :]]

    def window(t):
        thresholds = poisson_thresholds(model._input_means(state.constants, t), max(model.plan.levels))
        return jax.vmap(
            lambda bits: by_neuron(
                model._add_arrivals(block, 0 * cells, thresholds, bits)
                for block, cells in zip(blocks, state.fast.cells, strict=True)
            )
        )(random_pairs(jax.random.fold_in(step_key, t), model.plan.window))

    arrivals = np.asarray(jax.jit(jax.vmap(window))(jnp.arange(model.steps)))
    return np.asarray(by_neuron(state.fast.cells)), arrivals.reshape(-1, arrivals.shape[-1])


@pytest.mark.parametrize(
    ("changes", "dtype", "dt"), [({}, "float32", 0.1), (UNUSUAL, "float32", 0.1), (UNUSUAL, "float64", 0.02)]
)
def test_voltages_spikes_and_currents_match(changes, dtype, dt):
    net, protocol = SMALL.replace(**changes), jn.Protocol(100, [jn.Stimulus("A", 900, 10, 70)])
    run = jn.simulate(net, protocol, dt=dt, dtype=dtype, spikes=True, currents=True, voltages=range(40)).isel(trial=0)
    table, fired = jn.spike_table(run), np.zeros(run["voltage"].shape, bool)
    fired[np.round(table["time"] / dt).astype(int) - 1, table["neuron"]] = True
    with jax.enable_x64(dtype == "float64"):
        inputs = inputs_of_trial(jn.SpikingModel(net, protocol, dt=dt))
    voltages, _, currents = dense_run(net, *inputs, dt, imposed=fired)

    tolerance = dt * 1.0  # mV. The NMDA window makes it first order in one spike, which weighs much in 32 cells.
    error = (run["voltage"].values - voltages)[~fired]
    assert fired.sum() > 30
    assert np.abs(error).max() < tolerance
    assert abs(error.mean()) < tolerance / 50
    assert voltages[fired].min() > net.v_threshold - tolerance
    pooled = np.stack([part.mean(-1) for part in np.split(currents, np.cumsum(net.sizes)[:-1], -1)], 1)
    np.testing.assert_allclose(run["current"].mean("time"), pooled.mean(0), rtol=0.005)
    if dt < 0.1:  # left to itself, the reference then fires the same spikes
        np.testing.assert_array_equal(dense_run(net, *inputs, dt)[1].sum(0), fired.sum(0))
