"""Where each neuron lives in memory.

One would expect one long array. Instead, pools of like size share a *slab* of shape (pools, width), so that a pool's
conductance is a broadcast scalar and its spike count a row sum, with no gather. Rows are padded to whole vectors with
cells that never leave the refractory state.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_VECTOR = 16
_MAX_WIDTHS = 5  # each slab adds kernels, so more distinct widths than this are merged

BySlab = dict[int, Any]  # by a slab's number, for the slabs that are concerned


class Slab(NamedTuple):
    pools: tuple[int, ...]
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.pools), self.width

    def rows(self, per_pool: Any) -> Array:
        """(..., all pools) to (..., this slab's pools, 1)."""
        first, last = self.pools[0], self.pools[-1]
        adjacent = last - first + 1 == len(self.pools)
        return per_pool[..., slice(first, last + 1) if adjacent else np.array(self.pools), None]


class Layout(NamedTuple):
    sizes: tuple[int, ...]
    slabs: tuple[Slab, ...]  # excitatory ones first

    @classmethod
    def of(cls, sizes: Sequence[int], excitatory: int) -> "Layout":
        return cls(tuple(sizes), (*_slabs(sizes[:excitatory], 0), *_slabs(sizes[excitatory:], excitatory)))

    def neurons(self, slab: int) -> np.ndarray:
        """The number in the network of each cell of a slab, or -1 for padding."""
        pools, column = list(self.slabs[slab].pools), np.arange(self.slabs[slab].width)
        first, size = np.cumsum([0, *self.sizes])[pools, None], np.array(self.sizes)[pools, None]
        return np.where(column < size, first + column, -1)

    def flat_neurons(self, slabs: Sequence[int] | None = None) -> np.ndarray:
        """The same for some slabs laid end to end, by default all."""
        return np.concatenate([self.neurons(b).ravel() for b in slabs or range(len(self.slabs))])

    def places(self, cells: Any, slabs: Sequence[int] | None = None) -> np.ndarray:
        """Where these cells lie in `flat_neurons`."""
        numbers = self.flat_neurons(slabs)
        order = np.argsort(numbers)
        return order[np.searchsorted(numbers, cells, sorter=order)]

    def holding(self, wanted: Any) -> tuple[int, ...]:
        """The slabs that hold any of the pools marked True."""
        return tuple(b for b, slab in enumerate(self.slabs) if wanted[list(slab.pools)].any())

    def locate(self, pool: int) -> tuple[int, int]:
        """A pool's slab, and its row there."""
        return next((b, slab.pools.index(pool)) for b, slab in enumerate(self.slabs) if pool in slab.pools)

    def onto_pool(self, pool: int, values: Array) -> Array:
        """An array for the pool's slab that holds these values in the pool's cells, and 0 elsewhere."""
        b, row = self.locate(pool)
        rows, width = self.slabs[b].shape
        return jnp.pad(values[None], ((row, rows - 1 - row), (0, width - len(values))))

    def in_pool_order(self, parts: Mapping[int, Array]) -> Array:
        """Join one value a row from some slabs. The pools of the others get 0."""
        like = next(iter(parts.values()))
        every = [
            parts[b] if b in parts else jnp.zeros((*like.shape[:-1], len(slab.pools)), like.dtype)
            for b, slab in enumerate(self.slabs)
        ]
        order = np.argsort([pool for slab in self.slabs for pool in slab.pools])
        joined = jnp.concatenate(every, axis=-1)
        return joined if (np.diff(order) == 1).all() else joined[..., order]


def _slabs(sizes: Sequence[int], first: int) -> list[Slab]:
    widths = [-(-size // _VECTOR) * _VECTOR for size in sizes]
    if len(set(widths)) > _MAX_WIDTHS:
        widths = [max(w for w in widths if w.bit_length() == width.bit_length()) for width in widths]
    return [Slab(tuple(i for i, w in enumerate(widths, first) if w == width), width) for width in dict.fromkeys(widths)]
