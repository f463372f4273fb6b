"""Where each neuron lives in memory.

Pools of like size share one array of shape (pools, width), so a pool's conductance is a broadcast scalar and its
spike count is a row sum. Rows are padded to whole vectors with cells that never leave the refractory state.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_VECTOR = 16
_MAX_WIDTHS = 5  # each block adds kernels, so more distinct widths than this are merged

ByBlock = dict[int, Any]  # by a block's number, for the blocks that are concerned


class Block(NamedTuple):
    pools: tuple[int, ...]
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.pools), self.width

    def rows(self, per_pool: Any) -> Array:
        """(..., all pools) to (..., this block's pools, 1)."""
        first, last = self.pools[0], self.pools[-1]
        adjacent = last - first + 1 == len(self.pools)
        return per_pool[..., slice(first, last + 1) if adjacent else np.array(self.pools), None]


class Layout(NamedTuple):
    sizes: tuple[int, ...]
    blocks: tuple[Block, ...]  # excitatory ones first

    @classmethod
    def of(cls, sizes: Sequence[int], excitatory: int) -> "Layout":
        return cls(tuple(sizes), (*_blocks(sizes[:excitatory], 0), *_blocks(sizes[excitatory:], excitatory)))

    def neurons(self, block: int) -> np.ndarray:
        """The number in the network of each cell of a block, or -1 for padding."""
        pools, column = list(self.blocks[block].pools), np.arange(self.blocks[block].width)
        first, size = np.cumsum([0, *self.sizes])[pools, None], np.array(self.sizes)[pools, None]
        return np.where(column < size, first + column, -1)

    def flat_neurons(self, blocks: Sequence[int] | None = None) -> np.ndarray:
        """The same for some blocks laid end to end, by default all."""
        return np.concatenate([self.neurons(b).ravel() for b in blocks or range(len(self.blocks))])

    def places(self, cells: Any, blocks: Sequence[int] | None = None) -> np.ndarray:
        """Where these cells lie in `flat_neurons`."""
        numbers = self.flat_neurons(blocks)
        order = np.argsort(numbers)
        return order[np.searchsorted(numbers, cells, sorter=order)]

    def holding(self, wanted: Any) -> tuple[int, ...]:
        """The blocks that hold any of the pools marked True."""
        return tuple(b for b, block in enumerate(self.blocks) if wanted[list(block.pools)].any())

    def locate(self, pool: int) -> tuple[int, int]:
        """A pool's block, and its row there."""
        return next((b, block.pools.index(pool)) for b, block in enumerate(self.blocks) if pool in block.pools)

    def onto_pool(self, pool: int, values: Array) -> Array:
        """An array for the pool's block that holds these values in the pool's cells, and 0 elsewhere."""
        b, row = self.locate(pool)
        rows, width = self.blocks[b].shape
        return jnp.pad(values[None], ((row, rows - 1 - row), (0, width - len(values))))

    def in_pool_order(self, parts: Mapping[int, Array]) -> Array:
        """Join one value a row from some blocks. The pools of the others get 0."""
        like = next(iter(parts.values()))
        every = [
            parts[b] if b in parts else jnp.zeros((*like.shape[:-1], len(block.pools)), like.dtype)
            for b, block in enumerate(self.blocks)
        ]
        order = np.argsort([pool for block in self.blocks for pool in block.pools])
        joined = jnp.concatenate(every, axis=-1)
        return joined if (np.diff(order) == 1).all() else joined[..., order]


def _blocks(sizes: Sequence[int], first: int) -> list[Block]:
    widths = [-(-size // _VECTOR) * _VECTOR for size in sizes]
    if len(set(widths)) > _MAX_WIDTHS:
        widths = [max(w for w in widths if w.bit_length() == width.bit_length()) for width in widths]
    return [
        Block(tuple(i for i, w in enumerate(widths, first) if w == width), width) for width in dict.fromkeys(widths)
    ]
