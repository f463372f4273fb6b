"""The spiking network as a pure step function. One engine step is a window of up to ten time steps."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxneuro.attractor.inputs import Schedule
from jaxneuro.attractor.layout import Block, in_pool_order
from jaxneuro.attractor.membrane import CLOCK, PADDING, BlockPolynomial, advance_cells, visible_voltage
from jaxneuro.attractor.network import Network, by_pool, magnesium_block, weights_to_all
from jaxneuro.attractor.plan import Plan, make_plan
from jaxneuro.attractor.preset_fields import with_preset_axes
from jaxneuro.attractor.protocol import Protocol
from jaxneuro.attractor.setup import Setup
from jaxneuro.attractor.synapses import (
    NmdaGates,
    advance_nmda,
    delayed_gates,
    step_average,
    sum_gates,
    weighted_input,
)
from jaxneuro.engine.checks import check_number, check_values
from jaxneuro.engine.derivatives import refuse_gradient
from jaxneuro.engine.random import GENERATOR, add_poisson, poisson_thresholds, random_pairs, random_words, stream_ids
from jaxneuro.engine.sweep import Grid, Sweep
from jaxneuro.errors import InputError

_USE_INSTEAD = "Differentiate the mean field with fixed_point, or compare the points of a sweep."


class Constants(NamedTuple):
    """Derived once a trial. Conductances are multiplied by dt / C, which makes them pure numbers."""

    per_nanosiemens: Float[Array, " pools"]
    leak: Float[Array, " pools"]
    external: Float[Array, " pools"]
    ampa: Float[Array, "excitatory pools"]
    nmda: Float[Array, "excitatory pools"]
    gaba: Float[Array, " pools"]
    decay: Float[Array, " pools"]  # over a step, of the fast trace that each pool sends
    fired: Float[Array, " pools"]  # a cell's clock as it spikes
    polynomial: BlockPolynomial | None
    schedule: Schedule
    in_plan: Array


class Fast(NamedTuple):
    """What changes at every time step."""

    cells: tuple[Array, ...]  # V in mV, or the refractory clock, by block
    external: tuple[Array, ...]  # summed external gates (A.7), by block
    traces: Float[Array, " pools"]  # each pool's summed AMPA or GABA gates (A.8, A.11)
    in_transit: Float[Array, "delay pools"]  # a ring of recent spike counts


class State(NamedTuple):
    fast: Fast
    gates: tuple[NmdaGates, ...]  # by excitatory block
    history: Float[Array, "past excitatory"]  # summed NMDA gates, newest first
    constants: Constants


class Conductances(NamedTuple):
    ampa: Float[Array, " pools"]
    nmda: Float[Array, " pools"]  # before the magnesium block
    gaba: Float[Array, " pools"]


class SpikingModel(eqx.Module):
    """A network and protocol as `init` and `step`, for your own `jit` and `vmap`. `simulate` is built on it.

    Each step lasts `step_ms` and records "rate", in Hz for each pool. A trial has `steps` of them.
    Buffer sizes and approximations are chosen here, from the values given. To change fields later, name their
    extremes in `sweep`: outside what was planned for, the rates are NaN.
    """

    network: Network
    protocol: Protocol
    plan: Plan = eqx.field(static=True)

    def __init__(
        self,
        network: Network,
        protocol: Protocol,
        *,
        dt: float = 0.1,
        sweep: Sweep | None = None,
        _bin_steps: int = 0,
        _generator: int = GENERATOR,
    ) -> None:
        check_number("dt", dt, above=0, scalar=True)
        setup = Setup(network, protocol).checked()
        for name in {"duration", "inhibitory", "pools", "dt"}.intersection(sweep or ()):
            raise InputError(f"{name} fixes the size of the compiled program, so it cannot be swept. Use a loop.")
        everywhere = Grid(setup, with_preset_axes(setup, sweep)).spread(setup)
        check_values(everywhere)
        self.network, self.protocol = setup
        self.plan = make_plan(*everywhere, float(dt), _bin_steps, _generator)

    @property
    def steps(self) -> int:
        return self.plan.windows

    @property
    def step_ms(self) -> float:
        return self.plan.span

    def init(self, key: PRNGKeyArray) -> State:
        network, plan = refuse_gradient(self, _USE_INSTEAD).network, self.plan
        voltage_key, noise_key = jax.random.split(key)
        lowest = jnp.minimum(network.v_leak, network.v_reset)
        share = jax.random.uniform(voltage_key, (sum(network.sizes),), jnp.float32)
        voltage = (lowest + (network.v_threshold - lowest) * share).astype(float)
        numbers = [block.neurons(network.sizes) for block in plan.blocks]
        cells = tuple(jnp.where(number < 0, PADDING, voltage[number]) for number in numbers)
        resting = network.background / 1000 * network.tau_ampa
        pools = len(network.names)
        fast = Fast(
            cells,
            external=tuple(jnp.full_like(block, resting) for block in cells),
            traces=jnp.zeros(pools),
            in_transit=jnp.zeros((plan.delay_steps + 1, pools)),
        )
        gates = tuple(NmdaGates(jnp.zeros(block.shape), jnp.zeros(block.shape)) for block in cells[:-1])
        return State(fast, gates, jnp.zeros((plan.history, pools - 1)), self._constants(noise_key))

    def step(self, state: State, key: PRNGKeyArray, t: Array) -> tuple[State, dict[str, Array]]:
        refuse_gradient((self, state), _USE_INSTEAD)
        state, rate, _ = self._advance_window(state, key, t, lambda *_: None)
        return state, {"rate": rate}

    def _constants(self, noise_key: PRNGKeyArray) -> Constants:
        network, dt = self.network, self.plan.dt
        unit = dt / (1000 * by_pool(network, "capacitance"))
        ampa_mean, gaba_mean = step_average(network.tau_ampa, dt), step_average(network.tau_gaba, dt)
        weights = weights_to_all(network)
        tau = jnp.append(jnp.full(len(network.pools), network.tau_ampa), network.tau_gaba)
        return Constants(
            per_nanosiemens=unit,
            leak=unit * by_pool(network, "g_leak"),
            external=unit * by_pool(network, "g_external") * ampa_mean,
            ampa=weights * (unit * by_pool(network, "g_ampa") * ampa_mean)[None],
            nmda=weights * (unit * by_pool(network, "g_nmda") * network.nmda_scale)[None],
            gaba=unit * by_pool(network, "g_gaba") * network.gaba_scale * gaba_mean,
            decay=jnp.exp(-dt / tau),
            fired=CLOCK + jnp.round(by_pool(network, "refractory") / dt),
            polynomial=BlockPolynomial.fit(network) if self.plan.polynomial else None,
            schedule=Schedule.build(network, self.protocol, self.plan.span, noise_key),
            in_plan=self.plan.covers(network, self.protocol),
        )

    def _input_means(self, constants: Constants, t: Array) -> Float[Array, " pools"]:
        """External spikes that a cell expects in each time step of window `t`."""
        rates = self.network.background + constants.schedule.extra_rates(t, self.plan.noisy)
        return jnp.maximum(rates, 0) * (self.plan.dt / 1000)

    def _add_arrivals(self, block: Block, gates: Array, thresholds: Array, bits: UInt32[Array, "2"]) -> Array:
        ids = stream_ids(sum(self.network.sizes))[block.neurons(self.network.sizes)]
        levels = max(self.plan.levels[pool] for pool in block.pools)
        return add_poisson(gates, random_words(ids, bits, self.plan.generator), block.rows(thresholds[:levels]))

    def _open_share(self, constants: Constants, voltage: Array) -> Array:
        return (constants.polynomial or functools.partial(magnesium_block, self.network))(voltage)

    def _advance_window(self, state: State, key: PRNGKeyArray, t: Array, probe: Any) -> tuple[State, Array, Any]:
        """The next state, the pools' rates, and what `probe(state, conductances)` saw at each time step."""
        network, plan, constants = self.network, self.plan, state.constants
        means = self._input_means(constants, t)
        thresholds = poisson_thresholds(means, max(plan.levels))
        delay = jnp.round(network.delay / plan.dt)
        nmda = weighted_input(delayed_gates(state.history, delay / plan.window), constants.nmda)

        def tick(carry: tuple[Fast, Array], inputs: tuple[Array, Array]) -> tuple[tuple[Fast, Array], Any]:
            (fast, total), (bits, now) = carry, inputs
            g = Conductances(weighted_input(fast.traces[:-1], constants.ampa), nmda, fast.traces[-1] * constants.gaba)
            fast, counts = self._advance_cells(fast, constants, g, thresholds, bits)
            fast = self._deliver(fast, constants, counts, now, delay.astype(int))
            return (fast, total + counts), probe(state._replace(fast=fast), g)

        inputs = random_pairs(key, plan.window), t * plan.window + jnp.arange(plan.window)
        (fast, counts), seen = jax.lax.scan(tick, (state.fast, jnp.zeros_like(means)), inputs)

        gates = tuple(
            advance_nmda(network, gates, *self._recent_spikes(block, cells, constants), plan.span)
            for block, cells, gates in zip(plan.blocks, fast.cells, state.gates, strict=False)
        )
        summed = in_pool_order(plan.blocks[:-1], [sum_gates(block.open) for block in gates])
        state = State(fast, gates, jnp.concatenate([summed[None], state.history[:-1]]), constants)
        rate = counts * (1000 / plan.span / np.array(network.sizes))
        return state, jnp.where(constants.in_plan & (means <= plan.largest_means).all(), rate, jnp.nan), seen

    def _advance_cells(
        self, fast: Fast, constants: Constants, g: Conductances, thresholds: Array, bits: Array
    ) -> tuple[Fast, Array]:
        network = self.network
        passive = constants.leak + g.gaba
        pull = constants.leak * network.v_leak + g.gaba * network.v_inhibitory
        all_cells, all_external, counts = [], [], []
        for block, cells, external in zip(self.plan.blocks, fast.cells, fast.external, strict=True):
            rows = block.rows
            external = self._add_arrivals(block, external * constants.decay[0], thresholds, bits)
            open_share = self._open_share(constants, visible_voltage(network, cells))
            excitation = rows(constants.external) * external + rows(g.ampa) + rows(g.nmda) * open_share
            cells = advance_cells(network, cells, excitation, rows(passive), rows(pull), rows(constants.fired))
            all_cells.append(cells)
            all_external.append(external)
            counts.append((cells == rows(constants.fired)).sum(-1, dtype=jnp.int32))
        fast = fast._replace(cells=tuple(all_cells), external=tuple(all_external))
        return fast, in_pool_order(self.plan.blocks, counts).astype(float)

    def _deliver(self, fast: Fast, constants: Constants, counts: Array, now: Array, delay: Array) -> Fast:
        ring = fast.in_transit
        if self.plan.delay_steps:
            ring = jax.lax.dynamic_update_index_in_dim(ring, counts, now % len(ring), 0)
            counts = jax.lax.dynamic_index_in_dim(ring, (now - delay) % len(ring), keepdims=False)
        return fast._replace(traces=fast.traces * constants.decay + counts, in_transit=ring)

    def _recent_spikes(self, block: Block, cells: Array, constants: Constants) -> tuple[Array, Array]:
        """Which cells fired in the window just ended, and how many ms ago. Their clocks tell."""
        age = block.rows(constants.fired) - cells
        fired = (age >= 0) & (age < self.plan.window)
        return fired, jnp.where(fired, age * self.plan.dt, 0)
