"""Inverses of small matrices. Batched LAPACK calls cost far more, and can hang when several threads make them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Matrix = Float[Array, "size size"]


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
