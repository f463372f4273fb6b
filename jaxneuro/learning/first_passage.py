"""When a leaky diffusion first meets one of two bounds that collapse.

    dx = (drift - leak x) dt + dW,    bounds at ± height exp(-collapse t - urgency t² / 2)

Scaling x by the bound, and the density by a Gaussian factor, leaves a heat equation with a potential between fixed
walls. That is solved in sine modes, by splitting, which is stable at any step. At first, while too little has reached
a bound for the modes to resolve, the flux comes from the bound's tangent (Durbin 1985).

With fixed bounds and no leak it is exact. Otherwise the density is within about 1% for heights up to 2.25, and is
scaled so that no probability is gained or lost, which a fit would exploit.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxneuro.engine.ordered import take_rows
from jaxneuro.learning.learner import safe_log
from jaxneuro.learning.variation import Nodes, log_mean, mean, single

_STEPS, _MODES = 96, 40
_DEEPEST = 12.0  # e-folds by which a bound falls
_FLOOR = -300.0  # of log densities
_product = functools.partial(jnp.matmul, precision="highest")  # a GPU would round to ten bits


class Passage(NamedTuple):
    """At times horizon (k / steps)², which are closest where the density changes fastest."""

    logs: Float[Array, "2 steps"]  # of the density at the lower and the upper bound
    horizon: Array

    def density(self, bound: Array, time: Array) -> Array:
        return _interpolated(lambda index: self.logs[bound, index], time / self.horizon)

    def log_density(self, bound: Array, time: Array) -> Array:
        return safe_log(self.density(bound, time))

    def reached(self, time: Array) -> Float[Array, "2"]:
        """By the midpoint rule in the root of time."""
        roots, span = (jnp.arange(_STEPS) + 0.5) / _STEPS, jnp.maximum(time, 0)
        times = (span * roots**2)[None]
        densities = _interpolated(lambda index: take_rows(self.logs.T, index[0]).T, times / self.horizon)
        return (densities * (2 * span / _STEPS) * roots[None]).sum(1)


def _interpolated(logs_at: Callable[[Array], Array], share: Array) -> Array:
    """The density at this share of the horizon, by a Catmull-Rom spline through its logarithms."""
    place = _STEPS * jnp.sqrt(jnp.clip(share, 1e-12, 1))
    index = jnp.clip(place.astype(int), 2, _STEPS - 1)
    before, left, right, after = (logs_at(index + step) for step in (-1, 0, 1, 2))
    x = jnp.maximum(place - index, 0)
    bend = 2 * before - 5 * left + 4 * right - after + x * (3 * (left - right) + after - before)
    return jnp.where(place > 2, jnp.exp(left + 0.5 * x * (right - before + x * bend)), 0)


def first_passage(
    drift: Array,
    leak: Array,
    height: Array,
    collapse: Array,
    horizon: Array,
    urgency: Array | float = 0.0,
    starts: Nodes | None = None,
) -> Passage:
    """`starts` are shares of the way from the lower bound to the upper. None is midway."""
    starts = single(0.5) if starts is None else starts
    origins = Nodes(height * (2 * starts.values - 1), starts.weights)
    times = horizon * (jnp.arange(_STEPS + 2) / _STEPS) ** 2
    fallen = jnp.minimum((collapse + urgency * times / 2) * times, _DEEPEST)
    heights, closing = height * jnp.exp(-fallen), collapse + urgency * times  # the second in 1/s
    turns = jnp.diff(times) * _expm1_ratio(2 * jnp.diff(fallen)) / heights[:-1] ** 2
    clock = jnp.append(0, jnp.cumsum(turns))  # the integral of 1 / height²
    late, left = _by_modes(drift, leak, closing, times, heights, clock, origins)
    by_tangent = functools.partial(_by_tangent, drift, leak, closing[1:, None], times[1:], heights[1:])
    early = log_mean(by_tangent, origins)
    switch = 0.03 if times.dtype == jnp.float64 else 0.07  # where the modes rise above their rounding error
    # That takes longer at a far bound. At a near one, the highest modes must still have died away.
    gaps = 2 * jnp.stack([starts.values.min(), 1 - starts.values.max()])
    share = jnp.clip(2 * (clock[1:, None] / (switch * jnp.maximum(gaps**2, 0.4)[None]) - 1), 0, 1)
    share = share**2 * (3 - 2 * share)
    blended = jnp.maximum(share * late + (1 - share) * early, _FLOOR)
    rough = Passage(jnp.concatenate([jnp.full((1, 2), _FLOOR), blended]).T, horizon)
    surplus = share[_STEPS - 1].min() * (rough.reached(horizon).sum() + left[_STEPS - 1] - 1)
    return rough._replace(logs=rough.logs - jnp.log1p(surplus))


def _by_modes(
    drift: Array, leak: Array, closing: Array, times: Array, heights: Array, clock: Array, origins: Nodes
) -> tuple[Array, Array]:
    """After each step: the log flux at both bounds, and the chance of being undecided."""
    modes, sides = np.arange(1, _MODES + 1), jnp.array([-1.0, 1.0])
    waves, places = modes * math.pi / 2, jnp.asarray(2 * modes / (_MODES + 1) - 1, float)[None]
    sines = jnp.asarray(np.sin(np.outer(modes, modes) * math.pi / (_MODES + 1)) * math.sqrt(2 / (_MODES + 1)), float)
    inward_slopes = jnp.asarray([waves, waves * -((-1.0) ** modes)], float)

    # Each step is half of the diffusion, the potential, and the other half. Sizes are kept apart, as logarithms.
    turns = jnp.diff(clock)[:, None]
    middles, ends = jnp.sqrt(heights[1:] * heights[:-1])[:, None] * places, heights[1:, None]
    bending = (closing[1:] * closing[:-1] - jnp.diff(closing) / jnp.diff(times))[:, None]  # a bound's h'' / h
    growth = 0.5 * jnp.diff(times)[:, None] * (bending * middles**2 - (drift - leak * middles) ** 2 + leak)
    most = jax.lax.stop_gradient(growth.max(1, keepdims=True))
    halves = jnp.exp(-0.25 * turns * jnp.asarray(waves**2 - waves[0] ** 2, float)[None])

    def step(shape: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        half, grown = factors
        return (half * _product(grown * _product(half * shape, sines), sines),) * 2

    def first_shape(origin: Array) -> Array:
        ungauged = jnp.exp(-drift * origin - 0.5 * (closing[0] - leak) * origin**2)
        return ungauged * jnp.sin(jnp.asarray(waves, float) * (1 + origin / heights[0]))

    shapes = jax.lax.scan(step, mean(first_shape, origins), (halves, jnp.exp(growth - most)))[1]
    size = jnp.cumsum(most - 0.5 * turns * waves[0] ** 2, 0) - 0.5 * jnp.log(heights[0])

    def gauge(x: Array) -> Array:
        return size + drift * x + 0.5 * (closing[1:, None] - leak) * x**2

    slopes = jnp.maximum(0.5 * _product(shapes, inward_slopes.T), 1e-30)
    inside = _product(shapes, sines) * jnp.exp(jnp.minimum(gauge(ends * places), 60))
    left = inside.sum(1) * jnp.sqrt(2 * heights[1:] / (_MODES + 1))
    return jnp.log(slopes) + gauge(ends * sides[None]) - 1.5 * jnp.log(ends), jnp.clip(left, 0, 1)


def _by_tangent(drift: Array, leak: Array, closing: Array, times: Array, heights: Array, origin: Array) -> Array:
    sides, times, heights = jnp.array([[-1.0, 1.0]]), times[:, None], heights[:, None]
    towards = drift * sides
    gap = heights - towards * times * _expm1_ratio(-leak * times) - origin * sides * jnp.exp(-leak * times)
    variance = times * _expm1_ratio(-2 * leak * times)
    speed = gap / variance + towards + (closing - leak) * heights
    return jnp.log(jnp.maximum(speed, 1e-30)) - 0.5 * (gap**2 / variance + jnp.log(2 * math.pi * variance))


def _expm1_ratio(x: Array) -> Array:
    """(exp(x) - 1) / x"""
    small = jnp.abs(x) < 1e-3
    return jnp.where(small, 1 + x / 2 + x**2 / 6, jnp.expm1(x) / jnp.where(small, 1, x))
