"""Conductance-based integrate-and-fire cells. Those of a buffer also have an after-depolarisation and a slow AHP."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxneuro.engine.elementary import computed_once
from jaxneuro.minicolumn.circuit import KINETICS, Population

REST, THRESHOLD, PEAK = -60.0, -50.0, 0.0  # mV
_INHIBITORY, _POTASSIUM = -70.0, -90.0  # reversals. Excitation reverses at 0.
_TAU, _SPIKE, _REFRACTORY = 10.0, 1.0, 2.0  # ms
_AHP_TAU, _SLOW_AHP_TAU = 30.0, 10_000.0
_ADP_RISE, _ADP_FALL = 135.0, 14.0
_LONG_AGO = 1e6  # steps


class Cells(NamedTuple):
    voltage: Array
    since: Array  # steps from the last spike: 0 straight after it
    gates: dict[str, tuple[Array, Array]]  # by kinetics. A conductance is the second less the first.
    slow_ahp: Array | None  # nS

    @classmethod
    def at_rest(cls, shape: tuple[int, ...], kinetics: list[str], is_buffer: bool = False) -> "Cells":
        zero = jnp.zeros(shape)
        return cls(zero + REST, zero + _LONG_AGO, dict.fromkeys(kinetics, (zero, zero)), zero if is_buffer else None)

    def shown(self, dt: float) -> Array:
        return jnp.where(self.since * dt < _SPIKE, PEAK, self.voltage)


class Input(NamedTuple):
    """All in nS, but for the noise."""

    arrivals: dict[str, Any]  # the peaks of the conductances that begin now, by kinetics
    excitation: Any = 0.0  # steady in this step
    inhibition: Any = 0.0
    noise: Any = 0.0  # mV: the SD at rest, times a standard normal draw
    adp: Any = 0.0  # at its peak
    slow_ahp: Any = 0.0  # added by a spike
    threshold: Any = THRESHOLD


def peak_scale(rise: float, fall: float) -> float:
    """The factor that makes a difference of exponentials peak at 1."""
    time = math.log(fall / rise) * rise * fall / (fall - rise)
    return 1 / (math.exp(-time / fall) - math.exp(-time / rise))


def adp_shape(age: Array) -> Array:
    """It rises for about a theta cycle, steeply enough to tell two items' ages apart, and then subsides."""
    return jnp.where(age < _ADP_RISE, (age / _ADP_RISE) ** 3, jnp.exp(-(((age - _ADP_RISE) / _ADP_FALL) ** 2)))


def advance(cells: Cells, kind: Population, given: Input, dt: float) -> Cells:
    gates, opened = _advance_gates(cells.gates, given.arrivals, dt)
    age = (cells.since + 0.5) * dt
    inhibition = given.inhibition + opened.pop("inhibitory", 0)
    excitation = given.excitation + sum(opened.values())
    potassium, slow_ahp = kind.ahp * jnp.exp(-age / _AHP_TAU), cells.slow_ahp
    if slow_ahp is not None:  # afferent input resets it, as acetylcholine and glutamate do
        slow_ahp = jnp.where(given.arrivals["fast"] > 0, 0, slow_ahp * math.exp(-dt / _SLOW_AHP_TAU))
        excitation, potassium = excitation + given.adp * adp_shape(age), potassium + slow_ahp

    total = kind.leak + excitation + inhibition + potassium
    settles_at = (kind.leak * REST + inhibition * _INHIBITORY + potassium * _POTASSIUM) / total
    voltage = settles_at + (cells.voltage - settles_at) * jnp.exp(-dt / (kind.leak * _TAU) * total)
    voltage = voltage + given.noise * math.sqrt(-math.expm1(-2 * dt / _TAU))
    voltage = computed_once(jnp.where(age < _SPIKE + _REFRACTORY, REST, voltage))
    fired = voltage > given.threshold

    # A spike ends the excitation that caused it, so that even a strong synapse is relayed as one spike.
    for name in gates.keys() - {"inhibitory"}:
        gates[name] = jnp.where(fired, 0, gates[name][0]), jnp.where(fired, 0, gates[name][1])
    slow_ahp = None if slow_ahp is None else slow_ahp + fired * given.slow_ahp
    return Cells(jnp.where(fired, REST, voltage), jnp.where(fired, 0, cells.since + 1), gates, slow_ahp)


def _advance_gates(gates: dict[str, Any], arrivals: dict[str, Any], dt: float) -> tuple[dict[str, Any], dict[str, Any]]:
    """The gates a step later, and their conductances averaged over it."""
    after, opened = {}, {}
    for name, pair in gates.items():
        times = KINETICS[name]
        rising, falling = (gate + peak_scale(*times) * arrivals[name] for gate in pair)
        early, late = (-math.expm1(-dt / tau) * tau / dt for tau in times)
        opened[name] = falling * late - rising * early
        after[name] = rising * math.exp(-dt / times[0]), falling * math.exp(-dt / times[1])
    return after, opened
