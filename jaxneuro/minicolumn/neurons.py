"""Conductance-based integrate-and-fire cells with an after-hyperpolarisation and an after-depolarisation."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxneuro.engine.elementary import computed_once
from jaxneuro.minicolumn.circuit import KINETICS

REST, THRESHOLD, PEAK = -60.0, -50.0, 0.0  # mV
_TAU, _LEAK = 10.0, 6.0  # ms, nS
_SPIKE, _REFRACTORY = 1.0, 2.0  # ms
_AHP, _AHP_TAU, _AHP_REVERSAL = 3.0, 30.0, -90.0  # nS, ms, mV
_ADP_RISE, _ADP_FALL = 50.0, 250.0  # ms
_QUENCH_ABOVE, _QUENCH_RATE = 4.0, 0.05  # inhibition beyond this many nS ends the ADP, at this rate a nS and ms


class Cells(NamedTuple):
    voltage: Float[Array, " cells"]
    since: Float[Array, " cells"]  # ms from the last spike
    rising: tuple[Array, ...]  # each synaptic conductance is falling - rising
    falling: tuple[Array, ...]
    adp: Float[Array, " cells"]  # the share that inhibition has left

    @classmethod
    def at_rest(cls, count: int) -> "Cells":
        zero = jnp.zeros(count)
        return cls(zero + REST, zero + 1e4, (zero,) * len(KINETICS), (zero,) * len(KINETICS), zero)

    @property
    def shown(self) -> Array:
        return jnp.where(self.since < _SPIKE, PEAK, self.voltage)


def peak_scale(rise: float, fall: float) -> float:
    """The factor that makes a difference of exponentials peak at 1."""
    time = math.log(fall / rise) * rise * fall / (fall - rise)
    return 1 / (math.exp(-time / fall) - math.exp(-time / rise))


def advance(
    cells: Cells, arrivals: list[Array], steady: Array, adp: Any, noise: Array, dt: float
) -> tuple[Cells, Array]:
    """One step. Returns the cells, and how far past threshold each went: above zero for a spike.

    `arrivals` are peak conductances for each of KINETICS, `steady` an excitatory one, and `noise` is in mV.
    """
    rising, falling, conductances = [], [], {}
    for (name, (rise, fall, _)), up, down, new in zip(
        KINETICS.items(), cells.rising, cells.falling, arrivals, strict=True
    ):
        up, down = up + peak_scale(rise, fall) * new, down + peak_scale(rise, fall) * new
        conductances[name] = down * (-np.expm1(-dt / fall) * fall / dt) - up * (-np.expm1(-dt / rise) * rise / dt)
        rising.append(up * math.exp(-dt / rise))
        falling.append(down * math.exp(-dt / fall))
    middle, inhibition = cells.since + dt / 2, conductances.pop("inhibitory")
    left = cells.adp / (1 + dt * _QUENCH_RATE * jnp.maximum(inhibition - _QUENCH_ABOVE, 0))
    fading = jnp.exp(-middle / _ADP_FALL)
    shape = peak_scale(_ADP_RISE, _ADP_FALL) * (fading - fading ** round(_ADP_FALL / _ADP_RISE))
    ahp = _AHP * jnp.exp(-middle / _AHP_TAU)
    total = _LEAK + sum(conductances.values()) + steady + adp * left * shape + inhibition + ahp
    settles_at = (_LEAK * REST + inhibition * KINETICS["inhibitory"][2] + ahp * _AHP_REVERSAL) / total
    voltage = settles_at + (cells.voltage - settles_at) * jnp.exp(-dt * total / (_LEAK * _TAU))
    voltage = jnp.where(middle < _SPIKE + _REFRACTORY, REST, voltage + noise * math.sqrt(-math.expm1(-2 * dt / _TAU)))
    voltage = computed_once(voltage)
    fired = voltage > THRESHOLD
    since = jnp.where(fired, 0, cells.since + dt)
    after = Cells(jnp.where(fired, REST, voltage), since, tuple(rising), tuple(falling), jnp.where(fired, 1, left))
    return after, voltage - THRESHOLD
