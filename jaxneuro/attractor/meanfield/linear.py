"""Inverses and growth of small matrices.

Batched LAPACK calls cost far more, and can hang when several threads make them. A GPU has no general eig at all.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Matrix = Float[Array, "size size"]

_SQUARINGS = 22


def invert_quickly(matrix: Matrix) -> tuple[Matrix, Array]:
    """The inverse without pivoting, which is now and then poor; and whether the determinant is negative."""
    index = jnp.arange(len(matrix))

    def eliminate(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        (matrix, negative), here = state, index == k
        row, column = matrix[k], matrix[:, k]
        scaled = (jnp.where(here, 1, row) / row[k])[None]
        others = jnp.where(here[None], 0, matrix) - column[:, None] * scaled
        return (jnp.where(here[:, None], scaled, others), negative ^ (row[k] < 0)), None

    return jax.lax.scan(eliminate, (matrix, jnp.array(False)), index)[0]


def solve_linear(matrix: Matrix, vector: Float[Array, " size"]) -> Float[Array, " size"]:
    return (invert(matrix) * vector[None]).sum(1)


def invert(matrix: Matrix) -> Matrix:
    """By Gauss-Jordan elimination with partial pivoting."""
    size, index = len(matrix), jnp.arange(len(matrix))

    def eliminate(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        (both, used), column = state, state[0][:, k]
        pivot = jnp.where(used, -1, jnp.abs(column)).argmax()
        here, row = index == pivot, both[pivot][None] / column[pivot]
        return (jnp.where(here[:, None], row, both - column[:, None] * row), used | here), pivot

    first = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]), jnp.zeros(size, bool)
    (both, _), pivots = jax.lax.scan(eliminate, first, index)
    return both[pivots, size:]


def growth_rate(matrix: Matrix) -> Float[Array, ""]:
    """The largest real part of an eigenvalue, from the norm of exp(matrix t) for huge t."""
    step, identity = 0.2 / (jnp.abs(matrix).sum(1).max() + 1e-9), jnp.eye(len(matrix))
    power = identity
    for order in range(5, 0, -1):
        power = identity + jnp.matmul(matrix, power, precision="highest") * (step / order)

    def square(_: Array, state: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
        """With its largest entry scaled to 1; and the logarithm of the factor by which that has grown in all."""
        squared = jnp.matmul(state[0], state[0], precision="highest")
        size = jnp.abs(squared).max()
        return squared / size, 2 * state[1] + jnp.log(size)

    # The last doubling of t alone gives the rate, by which time the other modes have died away.
    half_way = jax.lax.fori_loop(0, _SQUARINGS, square, (power, jnp.zeros(())))
    return (square(jnp.zeros(()), half_way)[1] - half_way[1]) / (step * 2**_SQUARINGS)
