"""The measured mean field against the spikes of whole networks, which its measurement never sees."""

import jax
import numpy as np
import pytest
from own_mechanisms import Fatigue, SlowInhibition

import jaxneuro as jn

MEMORY = jn.preset("working-memory")


def resized(network, factor):
    pools = {name: size * factor for name, size in network.pools.items()}
    return network.replace(pools=pools, inhibitory=network.inhibitory * factor)


def assert_close(mean_field, spikes):
    np.testing.assert_array_less(np.abs(mean_field - spikes), np.maximum(0.05 * spikes, 0.3))


@pytest.mark.slow
def test_a_changed_network_holds_the_rate_of_its_spikes():
    weights = jn.balanced_weights(MEMORY.network.pools, 2.08)
    network = resized(jn.measured(*MEMORY).replace(weights=weights, gaba_scale=0.97, g_leak_i=20.2), 60)
    spikes = jn.mean_rates(jn.simulate(network, MEMORY.protocol, trials=2), 1500).mean("trial").values
    point = jn.fixed_point(network, {"S1": 30})
    assert point.stable
    assert point.valid
    assert_close(point.rates, spikes)
    assert jn.fixed_point(network.replace(measurement=None), {"S1": 30}).rates[0] > 1.07 * spikes[0]


@pytest.mark.slow
def test_a_small_network_loses_its_cue_and_fluctuates_as_its_spikes_do():
    compared = jn.compare_with_spikes(*MEMORY, trials=300, pools="S1")
    kept = {name: (jn.mean_rates(run, 2000).sel(pool="S1") > 10).mean() for name, run in compared.runs.items()}
    assert abs(kept["measured"] - kept["spikes"]) < 0.15
    assert kept["formula"] > kept["spikes"] + 0.3
    for bins in (1, 10):  # the size and the colour: from one bin of 10 ms, or of 100, to the next
        spikes, rates = (
            compared.runs[name]["rate"].sel(time=slice(1000, None)).coarsen(time=bins).mean().diff("time")
            for name in ("spikes", "measured")
        )
        np.testing.assert_allclose(rates.std(["trial", "time"]), spikes.std(["trial", "time"]), rtol=0.25)
    assert compared.runs["measured"]["rate"].min() >= 0

    last = compared.table.loc[(2000, 3000, "S1")]
    by_trial = jn.mean_rates(compared.runs["spikes"], 2000).sel(pool="S1").values
    assert last["mean", "spikes"] == pytest.approx(by_trial.mean(), rel=1e-5)
    np.testing.assert_allclose(compared.figure.axes[1].lines[0].get_ydata(), np.sort(by_trial), rtol=1e-5)


@pytest.mark.long
def test_decisions_take_as_long_as_in_spikes():
    network, protocol = jn.preset("decision", w_plus=1.72, input=45)
    options = {"sweep": {"coherence": [0.05, 0.3]}, "until": jn.Decision(["A", "B"]), "trials": 1000}
    spikes, rates = (
        jn.choices(jn.simulate(jn.measured(network, protocol), protocol, model=model, **options), ["A", "B"])
        for model in ("spiking", "rate")
    )
    np.testing.assert_allclose(*(made["reaction_time"].mean("trial") for made in (rates, spikes)), rtol=0.1)
    np.testing.assert_allclose(*((made["choice"] == "A").mean("trial") for made in (rates, spikes)), atol=0.04)


@pytest.mark.slow
def test_a_users_mechanisms_and_plasticity_have_a_mean_field_in_time(tmp_path):
    network = jn.Network(
        {"E": 16_000},
        4000,
        mechanisms=[Fatigue("E", jump=0.5, tau=100), SlowInhibition("E", g=2e-4, sources="IH")],
        plasticity=jn.Plasticity("E", "E", release=0.5, depression=100),
    )
    protocol = jn.Protocol(2500, [jn.Stimulus("E", 600, 1000)])
    with pytest.raises(jn.InputError, match="no formula for Fatigue.*measured"):
        jn.fixed_point(network)
    network = jn.measured(network, protocol, dt=0.25)
    spikes = jn.simulate(network, protocol, trials=2, dt=0.25, bin_width=50)["rate"].mean("trial")
    rates = jn.simulate(network, protocol, trials=2, model="rate", bin_width=50)["rate"].mean("trial")
    steady = jn.fixed_point(network, drive={"E": 600}).rates
    assert_close(steady, spikes.sel(time=slice(2000, None)).mean("time").values)
    np.testing.assert_allclose(rates.sel(time=slice(2000, None)).mean("time"), steady, rtol=0.01)
    assert spikes.sel(time=1025, pool="E") > 1.3 * steady[0]  # it overshoots
    np.testing.assert_allclose(rates.sel(time=slice(500, None)), spikes.sel(time=slice(500, None)), rtol=0.15, atol=0.3)

    # A file needs no code for its mean field. Other code, or another field, is stale.
    jn.write_network(network, protocol, tmp_path / "network.toml")
    opened = jn.read_network(tmp_path / "network.toml").network
    np.testing.assert_allclose(jn.fixed_point(opened, drive={"E": 600}).rates, steady, rtol=1e-4)
    twice = type("Fatigue", (Fatigue,), {"on_spike": lambda self, state: state + 2 * self.jump})
    with pytest.raises(jn.InputError, match="equations of the mechanisms have changed"):
        jn.fixed_point(network.replace(mechanisms=[twice("E", jump=0.5, tau=100), network.mechanisms[1]]))
    with pytest.raises(jn.InputError, match="another fatigue.tau"):
        jn.simulate(network, protocol, model="rate", sweep={"fatigue.tau": [100, 200]})


@pytest.mark.slow
def test_a_current_based_network_meets_the_first_passage_rate_at_another_strength():
    """Under many small kicks that formula is nearly exact."""
    network = jn.measured(*jn.preset("brunel"), dt=0.1)
    stronger = jn.set_fields(network, {"inhibition.jump": -0.55})
    np.testing.assert_allclose(
        *(jn.fixed_point(it).rates for it in (stronger, jn.preset("brunel", g=5.5).network)), rtol=0.03
    )


@pytest.mark.long
def test_strong_pulses_are_in_range_and_cells_without_noise_are_not_followed_in_time():
    network = jn.Network({"E": 100}, 25)
    pulse = jn.Protocol(500, [jn.Stimulus("E", 4000, 200, 250)])
    run = jn.simulate(jn.measured(network, pulse, dt=0.25), pulse, model="rate", trials=4)
    assert run["rate"].sel(pool="E").max() > 150
    assert run["valid"].min() > 0.98

    step = jn.Protocol(500, [jn.Current("E", 0.6)])
    clocks = jn.measured(
        network.replace(background=0, weights=[[0]], gaba_scale=0, g_ampa_i=0, g_nmda_i=0), step, dt=0.25
    )
    assert jn.fixed_points((clocks, step))["valid"].all()
    with pytest.warns(UserWarning, match="noise of their own"):
        jn.simulate(clocks, step, model="rate")


@pytest.mark.slow
def test_gradients_are_exact(x64):
    network = jn.measured(*MEMORY).explicit()
    model = jn.RateModel(network, jn.Protocol(200, [jn.Stimulus("S1", 120, name="cue")]))

    @jax.jit
    def rates(fields):
        point = jn.fixed_point(
            jn.set_fields(network, {name: fields[name] for name in fields if name != "cue.rate"}), {"S1": 30}
        )
        in_time = jn.rollout(jn.set_fields(model, fields), jax.random.key(1), model.steps)[1]["rate"]
        return jax.numpy.array([point.rates[0], point.voltages[0], in_time[:, 0].mean()])

    fields = {"nmda_scale": 1.0, "weights.0.0": 2.1, "g_external_e": 2.08, "v_inhibitory": -70.0, "cue.rate": 120.0}
    slopes = jax.jit(jax.jacfwd(rates))(fields)
    for name, value in fields.items():
        step = 1e-6 * abs(value)
        differences = (rates(fields | {name: value + step}) - rates(fields | {name: value - step})) / (2 * step)
        np.testing.assert_allclose(slopes[name], differences, rtol=2e-3, atol=1e-6, err_msg=name)
