"""The numerical choices that are compiled in, each made so that its error bound holds for the given parameters."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxneuro.attractor.model.constants import by_pool, delay_table, extremes, is_inhibitory, pairs, pool_index
from jaxneuro.attractor.model.inputs import NOISE_LIMIT, longest_hold, noisy_kinds, stays_quiet
from jaxneuro.attractor.model.matrix import SYNAPSE_BYTES, Matrix
from jaxneuro.attractor.model.network import Network
from jaxneuro.attractor.model.protocol import Current, Protocol, Stimulus
from jaxneuro.attractor.model.wiring import Ring, SharedInput, Sparse
from jaxneuro.attractor.spiking.connections import counts, row_width
from jaxneuro.attractor.spiking.layout import Layout
from jaxneuro.attractor.spiking.magnesium import POLYNOMIAL_TOLERANCE, BlockPolynomial
from jaxneuro.attractor.spiking.nmda import MAX_EVENT_RISE, MAX_EVENT_STEP
from jaxneuro.attractor.spiking.ring import modes_needed
from jaxneuro.engine.checks import check_count, check_number
from jaxneuro.engine.machine import check_memory
from jaxneuro.engine.random import MAX_POISSON_MEAN, poisson_capacity, poisson_levels
from jaxneuro.errors import InputError

MAX_NEURONS = 1_000_000
MAX_POOLS = 1_000
MAX_STIMULI = 1_000
MAX_PARTS = 100
MAX_STEPS = 2**31 - 1
_MAX_WINDOW = 10  # steps
_STEPS_IN_TIME_CONSTANT = 4
_SLACK = 1 + 1e-5  # float32 rounding must not turn a limit that is just met into one that is missed
_ROUNDING = ("window", "polynomial", "ampa", "nmda", "room", "interpolates")


@dataclasses.dataclass(frozen=True)
class Plan:
    dt: float  # ms
    window: int  # steps between updates of the NMDA gates and the stimuli
    steps: int  # in the trial
    layout: Layout
    levels: tuple[int, ...]  # the largest Poisson count that each pool needs
    own_levels: tuple[tuple[int, int], ...]  # likewise for each stimulus that is drawn apart, by its number
    delay_steps: int  # the longest delay between pools
    polynomial: int  # its terms in the magnesium block, or 0 for the exact form
    noisy: tuple[bool, bool]
    ampa: bool  # whether recurrent synapses have any
    nmda: bool
    room: tuple[int, ...]  # for each piece of wiring: a ring's modes, or the synapses in a row
    slots: tuple[int, ...]  # and the steps that its spikes can be on their way
    generator: int
    interpolates: bool  # whether spikes are placed inside a step. They are not in the results of format 1.

    @property
    def windows(self) -> int:
        return self.steps // self.window

    @property
    def span(self) -> float:
        """A window in ms."""
        return self.window * self.dt

    @property
    def history(self) -> int:
        """Windows for which NMDA gates are remembered."""
        return max(math.ceil(self.delay_steps / self.window - 0.5), 1) + 1

    @property
    def rounding(self) -> dict[str, Any]:
        """The choices that shape single trials. They depend on a whole sweep, so a rerun takes them over."""
        return {name: getattr(self, name) for name in _ROUNDING}

    def covers(self, network: Network, protocol: Protocol) -> Any:
        """Whether parameters that were changed after planning still meet the bounds. Traceable."""
        holds = self.span <= _longest_window(network, protocol, self.dt, self.interpolates, jnp) * _SLACK
        holds &= jnp.round(delay_table(network).max() / self.dt) <= self.delay_steps
        for tau in _time_constants(network, jnp).values():
            holds &= self.dt * _STEPS_IN_TIME_CONSTANT <= jnp.min(tau) * _SLACK
        if self.polynomial:
            polynomial = BlockPolynomial.fit(network, protocol, self.polynomial)
            holds &= polynomial.error(network) <= 1.5 * POLYNOMIAL_TOLERANCE
        for receptor in ("ampa", "nmda"):
            holds &= getattr(self, receptor) | (by_pool(network, f"g_{receptor}") == 0).all()
        drawn_apart = [i for i, s in enumerate(protocol.stimuli) if isinstance(s, Stimulus) and s._has_own_synapses]
        holds &= drawn_apart == [i for i, _ in self.own_levels]
        return holds & stays_quiet(protocol, self.noisy) & _suits_events(network, self.nmda, jnp)


def largest_mean(levels: int) -> float:
    return poisson_capacity(int(levels)) * _SLACK


def make_plan(
    network: Network, protocol: Protocol, dt: float, bin_steps: int, generator: int, rounding: Mapping[str, Any]
) -> Plan:
    """Plan for every value of fields that may hold a whole sweep. Windows will divide `bin_steps`."""
    steps = check_sizes(network, protocol, dt)
    check_count("The number of neurons", sum(network.sizes), at_most=MAX_NEURONS)
    peaks, own_peaks = _peak_rates(network, protocol)
    _check_step(network, dt, max([*peaks, *own_peaks.values()]))
    longest_delay = np.max(delay_table(network, np))
    check_number("delay / dt", longest_delay / dt, at_most=1e6)
    check_number("refractory / dt", extremes(network, "refractory", np)[1] / dt, at_most=1e6)
    interpolates = rounding.get("interpolates", True)
    longest = np.min(_longest_window(network, protocol, dt, interpolates, np)) * _SLACK / dt
    is_detailed = bool(network.wiring or network.plasticity)  # else an idle receptor costs next to nothing
    in_use = {name: not is_detailed or bool(by_pool(network, f"g_{name}", np).any()) for name in ("ampa", "nmda")}
    if not np.all(_suits_events(network, in_use["nmda"], np)):
        raise InputError(
            f"Single synapses need nmda_alpha * tau_nmda_rise of at most {MAX_EVENT_STEP:g}, and a tau_nmda_rise of at "
            f"most {MAX_EVENT_RISE:g} of tau_nmda_decay; or nmda_saturates=False."
        )
    plan = Plan(
        dt=dt,
        window=max(
            m for m in range(1, _MAX_WINDOW + 1) if m <= max(longest, 1) and math.gcd(steps, bin_steps) % m == 0
        ),
        steps=steps,
        layout=Layout.of(network.sizes, len(network.pools)),
        levels=tuple(poisson_levels(peak * dt / 1000) for peak in peaks),
        own_levels=tuple((i, poisson_levels(peak * dt / 1000)) for i, peak in own_peaks.items()),
        delay_steps=_in_steps(longest_delay, dt),
        polynomial=_polynomial_terms(network, protocol),
        noisy=noisy_kinds(protocol),
        room=tuple(_room(network, part) for part in network.wiring),
        slots=tuple(_slots(network, part, dt) for part in network.wiring),
        generator=generator,
        interpolates=interpolates,
        **in_use,
    )
    kept: dict[str, Any] = {name: tuple(own) if isinstance(own, list) else own for name, own in rounding.items()}
    return dataclasses.replace(plan, **kept)


def check_sizes(network: Any, protocol: Protocol, dt: float) -> int:
    """Refuse what is too large to compile, and return the steps in a trial."""
    check_count("The number of pools", len(network.pools), at_most=MAX_POOLS)
    check_count("The number of stimuli", len(protocol.stimuli), at_least=0, at_most=MAX_STIMULI)
    parts = len(getattr(network, "_parts", ()))
    check_count("The number of cells, adaptation, plasticity and wiring parts", parts, at_least=0, at_most=MAX_PARTS)
    for stimulus in protocol.stimuli:
        if stimulus.interval is not None and np.min(stimulus.interval) * _SLACK < dt:
            raise InputError(f"The interval{stimulus._of} is shorter than dt ({dt:g} ms). Use a smaller dt.")
    return check_count("The number of steps (duration / dt)", round(protocol.duration / dt), at_most=MAX_STEPS)


def _in_steps(delay: float, dt: float) -> int:
    return int(np.floor(delay / dt * _SLACK + 0.5))


def _room(network: Network, part: Any) -> int:
    senders, receivers = counts(network, part)
    room = modes_needed(part) if isinstance(part, Ring) else row_width(network, part)
    needed = 32 * room * (senders + receivers) if isinstance(part, Ring) else SYNAPSE_BYTES * room * senders
    check_memory(needed, f"The wiring {part.name!r}", "Use fewer cells or synapses.")
    return room


def _slots(network: Network, part: Any, dt: float) -> int:
    if isinstance(part, Ring | SharedInput):
        check_number(f"The rate{part._of} times dt", getattr(part, "rate", 0) * dt / 1000, at_most=0.5)
        return 1
    own = part.delay_spread if isinstance(part, Sparse) else 0 if part._delays is None else part._delays
    slots = 1 + _in_steps(np.max(delay_table(network, np) * pairs(network, part)) + np.max(own), dt)
    check_number(f"The longest delay{part._of} in steps, times its cells,", slots * sum(network.sizes), at_most=2**27)
    return slots


def _suits_events(network: Network, has_nmda: bool, xp: ModuleType) -> Any:
    single = [part for part in network.wiring if isinstance(part, Sparse | Matrix)]
    excites = any(pairs(network, part)[~is_inhibitory(network)].any() for part in single)
    if not (has_nmda and network.nmda_saturates and excites):
        return True
    small_step = xp.asarray(network.nmda_alpha * network.tau_nmda_rise <= MAX_EVENT_STEP * _SLACK)
    return small_step & (network.tau_nmda_rise <= MAX_EVENT_RISE * network.tau_nmda_decay * _SLACK)


def _polynomial_terms(network: Network, protocol: Protocol) -> int:
    # Results saved in format 1 rerun only if the networks that it could hold keep their choice: five terms or none.
    reaches_far = network._parts or any(isinstance(stimulus, Current) for stimulus in protocol.stimuli)
    for terms in () if jax.config.read("jax_enable_x64") else (5, 6, 7, 8) if reaches_far else (5,):
        with np.errstate(all="ignore"):  # an extreme slab overflows, and then the comparison rightly fails
            if BlockPolynomial.fit(network, protocol, terms, np).error(network, np) <= POLYNOMIAL_TOLERANCE:
                return terms
    return 0


def _peak_rates(network: Network, protocol: Protocol) -> tuple[list[float], dict[int, float]]:
    """The highest input in Hz at any point of a sweep: into each pool, and from each stimulus that is drawn apart."""
    background = extremes(network, "background", np)[1]
    stimuli = {i: s for i, s in enumerate(protocol.stimuli) if isinstance(s, Stimulus)}
    tops = {i: s._extremes(np)[1] + NOISE_LIMIT * s.noise for i, s in stimuli.items()}
    joined = {i: s for i, s in stimuli.items() if not s._has_own_synapses}
    peaks = background.reshape(-1, len(network.names)).max(0).tolist()
    for onset in joined.values():  # the total can rise only where a stimulus starts
        pool = pool_index(network, onset.pool)
        total = background[..., pool] + sum(
            tops[i] * ((s.start <= onset.start) & (onset.start < protocol.stop_of(s)))
            for i, s in joined.items()
            if s.pool == onset.pool
        )
        peaks[pool] = max(peaks[pool], float(np.max(total)))
    shares = {i: 1 if s.profile is None else np.max(s.profile) for i, s in stimuli.items() if i not in joined}
    return peaks, {i: float(np.max(tops[i]) * share) for i, share in shares.items()}


def _time_constants(network: Network, xp: ModuleType) -> dict[str, Any]:
    return {
        **{name: by_pool(network, name, xp) for name in ("tau_ampa", "tau_gaba")},
        **{name: getattr(network, name) for name in ("tau_nmda_rise", "tau_nmda_decay")},
        "capacitance / g_leak": 1000 * extremes(network, "capacitance", xp)[0] / extremes(network, "g_leak", xp)[1],
    }


def _check_step(network: Network, dt: float, peak_rate: float) -> None:
    for name, tau in _time_constants(network, np).items():
        shortest = float(np.min(tau))
        if dt * _STEPS_IN_TIME_CONSTANT > shortest * _SLACK:
            raise InputError(
                f"dt = {dt:g} ms is too coarse for {name} = {shortest:g} ms. "
                f"Use a dt of at most {shortest / _STEPS_IN_TIME_CONSTANT:g} ms."
            )
    if peak_rate * dt / 1000 > MAX_POISSON_MEAN:
        raise InputError(
            f"An input rate of {peak_rate:g} Hz gives more than {MAX_POISSON_MEAN:g} spikes a step. "
            f"Use a lower rate, or a dt of at most {1000 * MAX_POISSON_MEAN / peak_rate:.3g} ms."
        )


def _longest_window(network: Network, protocol: Protocol, dt: float, interpolates: bool, xp: ModuleType) -> Any:
    wait = extremes(network, "refractory", xp)[0].min(-1) / dt
    slow = [tau for part in network.plasticity for tau in (part.facilitation, part.depression)]
    limits = [
        1.0,
        (xp.floor(wait + 1e-4) if interpolates else xp.round(wait) + 1)
        * dt,  # a spike is read from the clock at the end
        network.tau_nmda_rise / 2,
        network.tau_nmda_decay / 20,
        0.5 / xp.maximum(network.nmda_alpha, 1e-9),
        *(xp.where(tau > 0, tau / 20, 1.0) for tau in slow),
        *(part.tau / 5 for part in network.adaptation),
        longest_hold(protocol, xp),
    ]
    return xp.maximum(functools.reduce(xp.minimum, limits), dt)
