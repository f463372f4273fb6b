"""Sums that do not depend on how many trials are computed together.

One would expect `.sum()`. But a float sum depends on its order, which XLA chooses anew for each shape, and a chaotic
network turns the last bit into another trial. So cells are summed as integers, whose order cannot matter, and pools in
a fixed order. Trial k of a seed is then the same on any number of cores, and a run can be resumed with other chunks.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def sum_cells(values: Float[Array, "... width"], largest: Any = 1.0) -> Float[Array, "..."]:
    """Sums over the last axis in fixed point, of values from 0 to `largest`."""
    whole = jnp.result_type(int)
    scale = 2.0 ** (min(jnp.iinfo(whole).bits, 52) - 1 - values.shape[-1].bit_length()) / largest
    return (values * scale + 0.5).astype(whole).sum(-1).astype(values.dtype) / scale


def weighted_input(sources: Float[Array, "from ..."], weights: Float[Array, "from ..."]) -> Array:
    """The sum of `sources * weights` over their first axis, in a fixed order and at full precision."""

    def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return total + pair[0] * pair[1], None

    return jax.lax.scan(add, jnp.zeros_like(weights[0]), (sources, weights), unroll=16)[0]
