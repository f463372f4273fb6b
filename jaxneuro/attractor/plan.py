"""The numerical choices that are compiled in, each made so that its error bound holds for the given parameters."""

import dataclasses
import functools
import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxneuro.attractor.inputs import peak_rates
from jaxneuro.attractor.layout import Block, make_blocks
from jaxneuro.attractor.membrane import POLYNOMIAL_TOLERANCE, BlockPolynomial
from jaxneuro.attractor.network import Network
from jaxneuro.attractor.protocol import Protocol
from jaxneuro.engine.checks import check_count, check_number
from jaxneuro.engine.random import MAX_POISSON_MEAN, poisson_capacity, poisson_levels
from jaxneuro.errors import InputError

MAX_NEURONS = 1_000_000
MAX_POOLS = 1_000
MAX_STIMULI = 1_000
MAX_STEPS = 2**31 - 1
_MAX_WINDOW = 10  # steps
_STEPS_IN_TIME_CONSTANT = 4
_SLACK = 1 + 1e-5  # float32 rounding must not turn a limit that is just met into one that is missed


@dataclasses.dataclass(frozen=True)
class Plan:
    dt: float  # ms
    window: int  # steps between updates of the NMDA gates and the stimuli
    windows: int  # in the trial
    blocks: tuple[Block, ...]
    levels: tuple[int, ...]  # the largest Poisson count that each pool needs
    delay_steps: int  # the longest delay
    polynomial: bool  # whether the magnesium block may use it
    noisy: bool
    generator: int

    @property
    def span(self) -> float:
        """A window in ms."""
        return self.window * self.dt

    @property
    def history(self) -> int:
        """Windows for which the summed NMDA gates are remembered."""
        return max(math.ceil(self.delay_steps / self.window - 0.5), 1) + 1

    @property
    def largest_means(self) -> np.ndarray:
        return np.array([poisson_capacity(levels) for levels in self.levels]) * _SLACK

    def covers(self, network: Network, protocol: Protocol) -> Any:
        """Whether parameters that were changed after planning still meet the bounds. Traceable."""
        holds = self.span <= _longest_window(network, protocol, self.dt, jnp) * _SLACK
        holds &= jnp.round(network.delay / self.dt) <= self.delay_steps
        for tau in _time_constants(network).values():
            holds &= self.dt * _STEPS_IN_TIME_CONSTANT <= tau * _SLACK
        if self.polynomial:
            holds &= BlockPolynomial.fit(network).error(network) <= 1.5 * POLYNOMIAL_TOLERANCE
        for stimulus in () if self.noisy else protocol.stimuli:
            holds &= stimulus.noise == 0
        return holds


def make_plan(network: Network, protocol: Protocol, dt: float, bin_steps: int, generator: int) -> Plan:
    """Plan for every value of fields that may hold a whole sweep. Windows will divide `bin_steps`."""
    check_count("The number of neurons", sum(network.sizes), at_most=MAX_NEURONS)
    check_count("The number of pools", len(network.pools), at_most=MAX_POOLS)
    check_count("The number of stimuli", len(protocol.stimuli), at_least=0, at_most=MAX_STIMULI)
    peaks = peak_rates(network, protocol)
    _check_step(network, dt, max(peaks))
    steps = check_count("The number of steps (duration / dt)", round(protocol.duration / dt), at_most=MAX_STEPS)
    for name in ("delay", "refractory_e", "refractory_i"):
        check_number(f"{name} / dt", getattr(network, name) / dt, at_most=1e6)
    longest = np.min(_longest_window(network, protocol, dt, np)) * _SLACK / dt
    window = max(m for m in range(1, _MAX_WINDOW + 1) if m <= max(longest, 1) and math.gcd(steps, bin_steps) % m == 0)
    with np.errstate(all="ignore"):  # an extreme block overflows, and then the comparison rightly fails
        close = BlockPolynomial.fit(network, np).error(network, np) <= POLYNOMIAL_TOLERANCE
    return Plan(
        dt=dt,
        window=window,
        windows=steps // window,
        blocks=make_blocks(network.sizes),
        levels=tuple(poisson_levels(peak * dt / 1000) for peak in peaks),
        delay_steps=int(np.max(np.floor(network.delay / dt * _SLACK + 0.5))),
        polynomial=bool(close) and not jax.config.read("jax_enable_x64"),
        noisy=any(np.any(stimulus.noise) for stimulus in protocol.stimuli),
        generator=generator,
    )


def _time_constants(network: Network) -> dict[str, Any]:
    return {
        **{name: getattr(network, name) for name in ("tau_ampa", "tau_gaba", "tau_nmda_rise", "tau_nmda_decay")},
        "capacitance_e / g_leak_e": 1000 * network.capacitance_e / network.g_leak_e,
        "capacitance_i / g_leak_i": 1000 * network.capacitance_i / network.g_leak_i,
    }


def _check_step(network: Network, dt: float, peak_rate: float) -> None:
    for name, tau in _time_constants(network).items():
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


def _longest_window(network: Network, protocol: Protocol, dt: float, xp: ModuleType) -> Any:
    limits = [
        1.0,
        (xp.round(network.refractory_e / dt) + 1) * dt,  # a cell fires at most once in a window
        (xp.round(network.refractory_i / dt) + 1) * dt,
        network.tau_nmda_rise / 2,
        network.tau_nmda_decay / 20,
        0.5 / xp.maximum(network.nmda_alpha, 1e-9),
        *(xp.where(stimulus.noise > 0, stimulus.noise_interval, 1.0) for stimulus in protocol.stimuli),
    ]
    return xp.maximum(functools.reduce(xp.minimum, limits), dt)
