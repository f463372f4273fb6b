"""When a Wiener process with unit noise, started midway between two bounds, first reaches one."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_CROSSOVER = 1 / (2 * math.pi)  # where the two series converge equally fast
_GRID = np.geomspace(1 / 40, 15, 384)  # in units of the mean time


def log_density(time: Array, drift: Array, boundary: Array) -> Array:
    """Of reaching, after `time` seconds, the bound that a positive `drift` heads for. `boundary` is their distance.

    Both series of Navarro & Fuss (2009) are their first term times 1 - 3q + 5q³ - 7q⁶ + ..., with q below 0.002.
    The first term is taken in logarithms, so neither tail underflows, and what is left out is below 1e-26.
    """
    possible = time > 0
    u = jnp.where(possible, time, 1) / boundary**2
    early, inverse = u < _CROSSOVER, 1 / u
    q = jnp.exp(jnp.where(early, -inverse, -4 * math.pi**2 * u))
    series = 1 - q * (3 - q * q * (5 - 7 * q**3))
    factor = jnp.where(early, inverse * jnp.sqrt(inverse / (8 * math.pi)), math.pi)
    exponent = jnp.where(early, -inverse / 8, -(math.pi**2) / 2 * u) + drift * (boundary - drift * time) / 2
    return jnp.where(possible, exponent + jnp.log(factor * series / boundary**2), -jnp.inf)


def draw_time(drift: Array, boundary: Array, uniform: Array) -> Array:
    """The time at this quantile, which is the same for both bounds. It is found on a grid, to about 0.01%."""
    speed = jnp.abs(drift)
    half = jnp.maximum(speed * boundary / 2, 1e-4)
    times = boundary**2 * jnp.tanh(half) / (4 * half) * jnp.asarray(_GRID, float)
    mass = jnp.exp(log_density(times, speed, boundary)) * times
    cumulative = jnp.cumsum(mass) - mass / 2
    passed = jnp.clip((uniform * cumulative[-1] - cumulative[:-1]) / (jnp.diff(cumulative) + 1e-30), 0, 1).sum()
    return times[0] * float(_GRID[1] / _GRID[0]) ** passed
