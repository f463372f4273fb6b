"""Where the relaxation τ dν/dt = φ - ν (A.34) ends, in tens of steps and not thousands.

Newton's method alone may land on a saddle or in another basin. So the trajectory itself is followed, by an
L-stable second-order Rosenbrock method with error control. As the step grows, it becomes Newton's method.
Its amplification is positive for every growing mode, so it does not jump across a saddle.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxneuro.attractor.meanfield.transfer import MeanField, Pools

MAX_STEPS = 600
_GAMMA = 1 - 1 / math.sqrt(2)
_PATH_TOLERANCE = 0.02  # relative error allowed in one step
_LOW_RATE = 0.5  # Hz, below which errors are judged in absolute terms


class _Path(NamedTuple):
    rates: Pools
    residual: Pools
    jacobian: Array
    tau: Pools
    voltage: Pools
    step: Array  # ms
    tries: Array


def is_settled(rates: Pools, residual: Pools, slack: float = 1) -> Array:
    tolerance = 1e-10 if rates.dtype == jnp.float64 else 2e-5
    return (jnp.abs(residual) <= slack * tolerance * (rates + 1)).all()


def settle(field: MeanField, start: Pools, held: Bool[Array, " pools"] | None = None) -> tuple[Pools, Array]:
    """The final rates and the number of steps. Pools that are `held` keep their starting rate."""
    identity = jnp.eye(len(start))

    def at(rates: Pools, old: _Path) -> _Path:
        response, jacobian = field.linearise(rates, old.voltage)
        residual = response.rate - rates
        if held is not None:
            residual, jacobian = jnp.where(held, 0, residual), jnp.where(held[:, None], -identity, jacobian)
        return _Path(rates, residual, jacobian, response.tau, response.voltage, old.step, old.tries)

    def advance(old: _Path) -> _Path:
        mass = old.tau / old.step
        inverse, outrun = _invert(mass[None] * identity - _GAMMA * old.jacobian)

        def solve(vector: Pools) -> Pools:
            return (inverse * vector[None]).sum(1)

        first = solve(old.residual)
        second = solve(mass * first)
        rates = jnp.maximum(old.rates + _GAMMA * first + (1 - _GAMMA) * second, 0.1 * old.rates)
        new = at(rates, old)
        bend = new.residual * old.tau / new.tau - old.residual - (old.jacobian * (rates - old.rates)[None]).sum(1)
        error = jnp.abs(solve(bend / 2)) + jnp.abs(solve(mass * (second - first))) / 4
        error = (error / (jnp.maximum(old.rates, rates) + _LOW_RATE)).max() / _PATH_TOLERANCE
        # A negative determinant means a mode that grows too fast for this step, however small it still is.
        error = jnp.where(outrun | ~jnp.isfinite(error + new.jacobian.sum()), 9.0, error)
        error = jnp.where(old.tries == 0, 0.7, error)
        kept = jax.tree.map(lambda a, b: jnp.where(error <= 1, a, b), new, old)
        step = jnp.minimum(old.step * jnp.clip(0.85 / jnp.sqrt(error), 0.2, 5), 1e9)
        return kept._replace(step=step, tries=old.tries + 1)

    def moving(path: _Path) -> Array:
        return (path.tries == 0) | (~is_settled(path.rates, path.residual) & (path.tries < MAX_STEPS))

    # The first pass moves nowhere and only evaluates the start, which saves compiling the model twice.
    empty = _Path(
        start,
        0 * start,
        0 * identity,
        1 + 0 * start,
        field.network.v_reset + 0 * start,
        jnp.asarray(0.3, start.dtype),
        jnp.zeros((), jnp.int32),
    )
    end = jax.lax.while_loop(moving, advance, empty)
    return end.rates, end.tries


def _invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse, and whether the determinant is negative. A library call for each small matrix costs far more.

    There is no pivoting: a rare poor inverse only has its step rejected.
    """
    index = jnp.arange(len(matrix))

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (matrix, negative), here = state, index == k
        row, column = matrix[k], matrix[:, k]
        scaled = (jnp.where(here, 1, row) / row[k])[None]
        others = jnp.where(here[None], 0, matrix) - column[:, None] * scaled
        return jnp.where(here[:, None], scaled, others), negative ^ (row[k] < 0)

    return jax.lax.fori_loop(0, len(matrix), eliminate, (matrix, jnp.array(False)))


def newton(field: MeanField, start: Pools, steps: int = 40) -> Pools:
    """A nearby root of any stability, by limited steps in asinh(ν). The caller checks that it is one."""

    def improve(_: Array, rates: Pools) -> Pools:
        response, jacobian = field.linearise(rates)
        step = -jnp.linalg.solve(jacobian, response.rate - rates) / jnp.hypot(1, rates)
        return jnp.sinh(jnp.clip(jnp.arcsinh(rates) + step / jnp.maximum(1, 2 * jnp.abs(step).max()), 0, 9))

    return jax.lax.fori_loop(0, steps, improve, start)
