"""The spiking network as a pure step function. One engine step is a window of up to ten time steps."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxneuro.attractor.model.constants import magnesium_block
from jaxneuro.attractor.model.inputs import Schedule
from jaxneuro.attractor.model.network import Network
from jaxneuro.attractor.model.protocol import Protocol
from jaxneuro.attractor.model.setup import Setup
from jaxneuro.attractor.spiking.assembly import assemble
from jaxneuro.attractor.spiking.layout import BySlab
from jaxneuro.attractor.spiking.magnesium import BlockPolynomial
from jaxneuro.attractor.spiking.mechanism import Context, Drive, Mechanism, Spikes, Window, combined
from jaxneuro.attractor.spiking.membrane import PADDING, Membrane
from jaxneuro.attractor.spiking.plan import Plan, make_plan
from jaxneuro.attractor.spiking.variation import everywhere
from jaxneuro.engine.checks import check_number
from jaxneuro.engine.derivatives import refuse_gradient
from jaxneuro.engine.devices import current_platform
from jaxneuro.engine.fields import in_current_precision
from jaxneuro.engine.random import GENERATOR, random_pairs
from jaxneuro.engine.sweep import Sweep
from jaxneuro.errors import InputError

_USE_INSTEAD = "Differentiate RateModel, or the mean field with fixed_point; or compare the points of a sweep."


class State(NamedTuple):
    cells: BySlab  # V in mV, or the refractory clock
    mechanisms: tuple[Mechanism, ...]
    schedule: Schedule
    membranes: BySlab
    polynomial: BlockPolynomial | None
    in_plan: Array


Probe = Callable[[State, dict[int, Drive]], Any]


class SpikingModel(eqx.Module):
    """A network and protocol as `init` and `step`, for your own `jit` and `vmap`. `simulate` is built on it.

    Each step lasts `step_ms` and records "rate", in Hz for each pool. A trial has `steps` of them.
    Buffer sizes and approximations are chosen here, from the values given. To change fields later, name their
    extremes in `sweep`: outside what was planned for, the rates are NaN.

    Args:
        network: A `Network`.
        protocol: The trial's length and its inputs.
        dt: The time step in ms.
        sweep: The extremes of fields that will be changed later.

    Raises:
        InputError: If `dt` is too coarse for the time constants, or on asking for a gradient.

    >>> model = jn.SpikingModel(jn.Network({"E": 80}, 20), jn.Protocol(500), dt=0.1)
    >>> model.steps, model.step_ms
    (500, 1.0)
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
        _each: Mapping[str, np.ndarray] | None = None,
        _bin_steps: int = 0,
        _generator: int = GENERATOR,
        _rounding: Mapping[str, Any] | None = None,
    ) -> None:
        check_number("dt", dt, above=0, scalar=True)
        setup = Setup(network, protocol).checked()
        if not isinstance(network, Network):
            raise InputError("A RateCircuit has no spikes. Run it with RateModel.")
        self.network, self.protocol = setup
        varied = everywhere(setup, sweep, _each or {})
        self.plan = make_plan(*varied, float(dt), _bin_steps, _generator, _rounding or {})

    @property
    def steps(self) -> int:
        return self.plan.windows

    @property
    def step_ms(self) -> float:
        return self.plan.span

    def init(self, key: PRNGKeyArray) -> State:
        network, protocol = in_current_precision((refuse_gradient(self, _USE_INSTEAD).network, self.protocol))
        plan = self.plan
        voltage_key, noise_key = jax.random.split(key)
        context, layout = Context(network, protocol, plan, key), plan.layout
        membranes = {b: Membrane.build(context, b) for b in range(len(layout.slabs))}
        share = jax.random.uniform(voltage_key, (sum(network.sizes),), jnp.float32)
        return State(
            cells={
                b: jnp.where(layout.neurons(b) < 0, PADDING, own.start(share[layout.neurons(b)]))
                for b, own in membranes.items()
            },
            mechanisms=assemble(context),
            schedule=Schedule.build(protocol, plan.span, plan.noisy, noise_key),
            membranes=membranes,
            polynomial=BlockPolynomial.fit(network, protocol, plan.polynomial) if plan.polynomial else None,
            in_plan=plan.covers(network, protocol),
        )

    def step(self, state: State, key: PRNGKeyArray, t: Array) -> tuple[State, dict[str, Array]]:
        refuse_gradient((self, state), _USE_INSTEAD)
        state, rate, _ = self._advance_window(state, key, t, lambda *_: None)
        return state, {"rate": rate}

    def _advance_window(self, state: State, key: PRNGKeyArray, t: Array, probe: Probe) -> tuple[State, Array, Any]:
        """The next state, the pools' rates, and what `probe(state, drives)` saw at each time step."""
        plan, open_share, schedule = self.plan, self._open_share(state), state.schedule.advance(t)
        mechanisms = [own.open_window(schedule, t) for own in state.mechanisms]
        held = {b: combined(own.held(b) for own in mechanisms) for b in state.cells}

        def tick(carry: tuple[BySlab, list[Mechanism], Array], inputs: tuple[Array, Array]) -> tuple[Any, Any]:
            (cells, mechanisms, so_far), (bits, now) = carry, inputs
            mechanisms = [own.before_step(bits) for own in mechanisms]
            drives = {b: combined([*(own.drive(b) for own in mechanisms), held[b]]) for b in cells}
            cells = {b: own.advance(cells[b], drives[b], open_share) for b, own in state.membranes.items()}
            fired = {b: own.just_fired(cells[b]) for b, own in state.membranes.items()}
            counts = plan.layout.in_pool_order({b: own.sum(-1, dtype=jnp.int32) for b, own in fired.items()})
            spikes = Spikes(fired, counts.astype(float))
            mechanisms = [own.after_step(spikes, now) for own in mechanisms]
            return (cells, mechanisms, so_far + spikes.counts), probe(state._replace(cells=cells), drives)

        inputs = random_pairs(key, plan.window), t * plan.window + jnp.arange(plan.window)
        unroll = current_platform() != "cpu" and not self.network.wiring  # lets a GPU merge kernels across steps
        first = state.cells, mechanisms, jnp.zeros(len(plan.layout.sizes))
        (cells, mechanisms, counts), seen = jax.lax.scan(tick, first, inputs, unroll=unroll)

        state = state._replace(cells=cells, schedule=schedule)
        window = self._recent_spikes(state)
        state = state._replace(mechanisms=tuple(own.close_window(window) for own in mechanisms))
        in_plan = jnp.array([state.in_plan, *(own.within_plan() for own in mechanisms)]).all()
        return state, jnp.where(in_plan, counts * (1000 / plan.span / np.array(plan.layout.sizes)), jnp.nan), seen

    def _open_share(self, state: State) -> Any:
        return state.polynomial or functools.partial(magnesium_block, self.network)

    def _recent_spikes(self, state: State) -> Window:
        """The cells' clocks tell which fired in the window just ended, and when."""
        steps = {b: own.fired - state.cells[b] for b, own in state.membranes.items()}
        fired = {b: (age >= 0) & (age < self.plan.window) for b, age in steps.items()}
        age = {b: jnp.where(fired[b], steps[b] * self.plan.dt, 0) for b in steps}
        return Window(fired, age, {b: own.astype(float) for b, own in fired.items()})
