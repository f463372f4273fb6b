"""Make a plan whose error bounds hold for the given parameters, and check later ones against it."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxneuro.attractor.model.constants import (
    by_pool,
    delay_table,
    extremes,
    is_inhibitory,
    pairs,
    pool_index,
    takes_poisson_input,
)
from jaxneuro.attractor.model.inputs import NOISE_LIMIT, longest_hold, noisy_kinds, stays_quiet
from jaxneuro.attractor.model.matrix import SYNAPSE_BYTES, Matrix
from jaxneuro.attractor.model.mechanism import defines
from jaxneuro.attractor.model.network import Network
from jaxneuro.attractor.model.protocol import Current, Protocol, Stimulus
from jaxneuro.attractor.model.setup import Setup
from jaxneuro.attractor.model.wiring import Ring, SharedInput, Sparse
from jaxneuro.attractor.spiking.connections import alike_in, counts, row_width
from jaxneuro.attractor.spiking.layout import Layout
from jaxneuro.attractor.spiking.magnesium import POLYNOMIAL_TOLERANCE, BlockPolynomial, WideBlock
from jaxneuro.attractor.spiking.method import Method
from jaxneuro.attractor.spiking.nmda import MAX_EVENT_RISE, MAX_EVENT_STEP
from jaxneuro.attractor.spiking.plan import SLACK, Alike, Plan
from jaxneuro.attractor.spiking.ring import modes_needed, series
from jaxneuro.attractor.spiking.transit import split_delay, steps_up
from jaxneuro.attractor.spiking.white_noise import white_currents
from jaxneuro.engine.checks import check_count, check_number
from jaxneuro.engine.devices import floats_in_a_vector
from jaxneuro.engine.machine import check_memory
from jaxneuro.engine.random import MAX_POISSON_MEAN, poisson_levels
from jaxneuro.errors import InputError

MAX_NEURONS = 1_000_000
MAX_PARTS = 100
MAX_STEPS = 2**31 - 1
_MAX_WINDOW = 10  # steps
_STEPS_IN_TIME_CONSTANT = 4
_LEAN = 0.5  # of the memory, for synapses that are all alike
# What depends on a whole sweep. A rerun takes it over, and so gets the same trials from the same compiled program.
_CHOICES = (
    *("window", "polynomial", "wide_block", "ampa", "nmda", "gaba", "poisson", "room", "alike"),
    *("levels", "own_levels", "delay_steps", "brief_refractory", "noisy", "slots"),
)


class Wishes(NamedTuple):
    """What `simulate` and `rerun` ask of a plan."""

    bin_steps: int = 0  # which the window must divide
    method: Method = Method()
    choices: Mapping[str, object] = {}  # those of an earlier plan, from `choices_of`
    is_final: bool = False  # whether no field will be changed later, so that the plan need leave no room for that


def make_plan(setup: Setup, dt: float, wishes: Wishes, code: tuple[str, ...]) -> Plan:
    """Plan for every value of fields that may hold a whole sweep. The `code` is that of its mechanisms."""
    network, protocol = setup
    steps = check_sizes(network, protocol, dt)
    check_count("The number of neurons", sum(network.sizes), at_most=MAX_NEURONS)
    peaks, own_peaks = _peak_rates(network, protocol)
    _check_step(network, dt, max([*peaks, *own_peaks.values()]))
    longest_delay = np.max(delay_table(network, np))
    check_number("delay / dt", longest_delay / dt, at_most=1e6)
    shortest_wait, longest_wait = extremes(network, "refractory", np)
    check_number("refractory / dt", longest_wait / dt, at_most=1e6)
    is_detailed = bool(network.wiring or network.plasticity)  # else an idle receptor costs next to nothing

    def is_needed(constant: str, may_drop: bool) -> bool:
        return network.conductances and (not may_drop or bool(by_pool(network, constant, np).any()))

    has_nmda = is_needed("g_nmda", is_detailed)
    alike = tuple(alike_in(network, part) if wishes.is_final else Alike() for part in network.wiring)
    if not np.all(_suits_events(network, has_nmda, np)):
        raise InputError(
            f"Single synapses need nmda_alpha * tau_nmda_rise of at most {MAX_EVENT_STEP:g}, and a tau_nmda_rise of at "
            f"most {MAX_EVENT_RISE:g} of tau_nmda_decay; or nmda_saturates=False."
        )
    longest = np.min(_longest_window(network, protocol, dt, wishes.method, np)) * SLACK / dt
    is_bounded = _bounds_voltage(network, protocol, wishes.method)
    whole = math.gcd(steps, wishes.bin_steps)
    plan = Plan(
        dt=dt,
        window=max(window for window in range(1, _MAX_WINDOW + 1) if window <= max(longest, 1) and whole % window == 0),
        steps=steps,
        layout=Layout.of(network.sizes, floats_in_a_vector()),
        method=wishes.method,
        levels=poisson_levels(max(peaks) * dt / 1000),
        own_levels=tuple((number, poisson_levels(peak * dt / 1000)) for number, peak in own_peaks.items()),
        delay_steps=steps_up(longest_delay / dt),
        brief_refractory=bool(np.min(shortest_wait) * SLACK < dt),
        polynomial=_polynomial_terms(network, protocol) if is_bounded else 0,
        wide_block=not (is_bounded or jax.config.read("jax_enable_x64")) and bool(WideBlock.holds(network, np)),
        noisy=noisy_kinds(protocol),
        ampa=is_needed("g_ampa", is_detailed),
        nmda=has_nmda,
        gaba=is_needed("g_gaba", is_detailed and wishes.is_final),
        poisson=bool(takes_poisson_input(network).any() and (max(peaks) > 0 or own_peaks or not wishes.is_final)),
        threshold_moves=bool(white_currents(protocol)) or _any_defines(network, "threshold_shift"),
        alike=alike,
        code=code,
        room=tuple(_room(network, *both) for both in zip(network.wiring, alike, strict=True)),
        slots=max((_slots(network, part, dt) for part in network.wiring), default=2),
    )
    plan = dataclasses.replace(plan, **{name: _as_tuples(choice) for name, choice in wishes.choices.items()})
    return dataclasses.replace(plan, alike=tuple(Alike(*both) for both in plan.alike))


def choices_of(plan: Plan) -> dict[str, object]:
    return {name: getattr(plan, name) for name in _CHOICES}


def _as_tuples(choice: Any) -> Any:
    """JSON has made lists of them."""
    return tuple(map(_as_tuples, choice)) if isinstance(choice, list) else choice


def covers(plan: Plan, network: Network, protocol: Protocol) -> Bool[Array, ""]:
    """Whether parameters that were changed after planning still meet the plan's bounds. Traceable."""
    holds = plan.span <= _longest_window(network, protocol, plan.dt, plan.method, jnp) * SLACK
    holds &= split_delay(delay_table(network).max() / plan.dt)[0] < max(plan.delay_steps, 1)
    if not plan.brief_refractory:
        holds &= extremes(network, "refractory")[0].min() * SLACK**2 >= plan.dt
    for tau in _time_constants(network, jnp).values():
        holds &= plan.dt * _STEPS_IN_TIME_CONSTANT <= jnp.min(tau) * SLACK
    if plan.polynomial:
        holds &= BlockPolynomial.fit(network, protocol, plan.polynomial).error(network) <= 1.5 * POLYNOMIAL_TOLERANCE
    if plan.wide_block:
        holds &= WideBlock.holds(network)
    for receptor in ("ampa", "nmda", "gaba"):
        if not getattr(plan, receptor):
            holds &= (by_pool(network, f"g_{receptor}") == 0).all()
    for part, modes in zip(network.wiring, plan.room, strict=True):
        if isinstance(part, Ring):
            holds &= series(part, modes)[1]
    drawn_apart = [i for i, s in enumerate(protocol.stimuli) if isinstance(s, Stimulus) and s._has_own_synapses]
    holds &= drawn_apart == [number for number, _ in plan.own_levels]
    return holds & stays_quiet(protocol, plan.noisy) & _suits_events(network, plan.nmda, jnp)


def check_sizes(network: Any, protocol: Protocol, dt: float) -> int:
    """Refuse what is too large to compile, and return the steps in a trial."""
    parts = len(getattr(network, "_parts", ()))
    check_count("The number of cells, mechanisms, plasticity and wiring parts", parts, at_least=0, at_most=MAX_PARTS)
    for stimulus in protocol.stimuli:
        if stimulus.interval is not None and np.min(stimulus.interval) * SLACK < dt:
            raise InputError(f"The interval{stimulus._of} is shorter than dt ({dt:g} ms). Use a smaller dt.")
    return check_count("The number of steps (duration / dt)", round(protocol.duration / dt), at_most=MAX_STEPS)


def _room(network: Network, part: Ring | Sparse | Matrix | SharedInput, alike: Alike) -> int:
    if isinstance(part, Ring):
        room = modes_needed(part)
        needed = 64 * room * sum(network.sizes)
    else:
        room = row_width(network, part)
        needed = SYNAPSE_BYTES * room * counts(network, part)[0]
    check_memory(needed * (_LEAN if all(alike) else 1), f"The wiring {part.name!r}", "Use fewer cells or synapses.")
    check_number(f"The size of the table{part._of}", needed / SYNAPSE_BYTES, at_most=2**31 - 1)
    return room


def _slots(network: Network, part: Ring | Sparse | Matrix | SharedInput, dt: float) -> int:
    """A spike arrives in two shares, the second of them up to its delay after the end of its step."""
    if isinstance(part, Ring | SharedInput):
        check_number(f"The rate{part._of} times dt", getattr(part, "rate", 0) * dt / 1000, at_most=0.5)
        return 2
    added = part.delay_spread if isinstance(part, Sparse) else 0 if part._delays is None else part._delays
    longest = np.max(delay_table(network, np) * pairs(network, part)) + np.max(added)
    slots = 1 + max(steps_up(longest / dt), 1)
    check_number(f"The longest delay{part._of} in steps, times its cells,", slots * sum(network.sizes), at_most=2**27)
    return slots


def _suits_events(network: Network, has_nmda: bool, xp: ModuleType) -> Any:
    single = [part for part in network.wiring if isinstance(part, Sparse | Matrix)]
    excites = any(pairs(network, part)[~is_inhibitory(network)].any() for part in single)
    if not (has_nmda and network.nmda_saturates and excites):
        return True
    small_step = xp.asarray(network.nmda_alpha * network.tau_nmda_rise <= MAX_EVENT_STEP * SLACK)
    return small_step & (network.tau_nmda_rise <= MAX_EVENT_RISE * network.tau_nmda_decay * SLACK)


def _any_defines(network: Network, *methods: str) -> bool:
    return any(defines(mechanism, *methods) for mechanism in network.all_mechanisms)


def _bounds_voltage(network: Network, protocol: Protocol, method: Method) -> bool:
    """Whether we can tell which voltages its cells can reach."""
    has_own_equations = _any_defines(network, "current", "threshold_shift", "voltage_jump")
    return not white_currents(protocol) and not (has_own_equations and method.windowed_adaptation is None)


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
        if dt * _STEPS_IN_TIME_CONSTANT > shortest * SLACK:
            raise InputError(
                f"dt = {dt:g} ms is too coarse for {name} = {shortest:g} ms. "
                f"Use a dt of at most {shortest / _STEPS_IN_TIME_CONSTANT:g} ms."
            )
    if peak_rate * dt / 1000 > MAX_POISSON_MEAN:
        raise InputError(
            f"An input rate of {peak_rate:g} Hz gives more than {MAX_POISSON_MEAN:g} spikes a step. "
            f"Use a lower rate, or a dt of at most {1000 * MAX_POISSON_MEAN / peak_rate:.3g} ms."
        )


def _longest_window(network: Network, protocol: Protocol, dt: float, method: Method, xp: ModuleType) -> Any:
    wait = extremes(network, "refractory", xp)[0].min(-1) / dt
    slow = [tau for part in network.plasticity for tau in (part.facilitation, part.depression)]
    limits = [
        1.0,
        method.longest_window(wait, xp) * dt,
        network.tau_nmda_rise / 2,
        network.tau_nmda_decay / 20,
        0.5 / xp.maximum(network.nmda_alpha, 1e-9),
        *(xp.where(tau > 0, tau / 20, 1.0) for tau in slow),
        *(part.tau / 5 for part in network.adaptation if method.windowed_adaptation),
        longest_hold(protocol, xp),
    ]
    return xp.maximum(functools.reduce(xp.minimum, limits), dt)
