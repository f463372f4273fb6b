"""Where each neuron lives in memory.

Pools of like size share one array of shape (pools, width), so a pool's conductance is a broadcast scalar and its
spike count is a row sum. Rows are padded to whole vectors with cells that never leave the refractory state.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_VECTOR = 16
_MAX_WIDTHS = 5  # each block adds kernels, so more distinct widths than this are merged


class Block(NamedTuple):
    pools: tuple[int, ...]
    width: int

    def rows(self, per_pool: Array) -> Array:
        """(..., all pools) to (..., this block's pools, 1)."""
        first, last = self.pools[0], self.pools[-1]
        adjacent = last - first + 1 == len(self.pools)
        return per_pool[..., slice(first, last + 1) if adjacent else np.array(self.pools), None]

    def neurons(self, sizes: Sequence[int]) -> np.ndarray:
        """Each cell's number in the network, or -1 for padding."""
        pools, column = list(self.pools), np.arange(self.width)
        first, size = np.cumsum([0, *sizes])[pools, None], np.array(sizes)[pools, None]
        return np.where(column < size, first + column, -1)


def make_blocks(sizes: Sequence[int]) -> tuple[Block, ...]:
    """The blocks of a network. The last holds the inhibitory pool alone."""
    *widths, inhibitory = (-(-size // _VECTOR) * _VECTOR for size in sizes)
    if len(set(widths)) > _MAX_WIDTHS:
        widths = [max(w for w in widths if w.bit_length() == width.bit_length()) for width in widths]
    blocks = [Block(tuple(i for i, w in enumerate(widths) if w == width), width) for width in dict.fromkeys(widths)]
    return (*blocks, Block((len(widths),), inhibitory))


def in_pool_order(blocks: Sequence[Block], parts: Sequence[Array]) -> Array:
    """Join one value a row from each block."""
    order = np.argsort([pool for block in blocks for pool in block.pools])
    joined = jnp.concatenate(parts, axis=-1)
    return joined if (np.diff(order) == 1).all() else joined[..., order]
