"""Add the rows of a table that belong to a few marked senders, in time that grows with their number.

Plain `vmap` would give every trial as many turns as the busiest needs. Here a batch works through one list of all
its trials' events. The sums are of integers, so their order cannot matter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

_WORD = 32
_SENDERS_AN_EVENT = 2048  # how many events are taken in one turn follows from this
_FEW_WORDS = 4096  # up to which comparing with all of them beats a binary search


class Events(NamedTuple):
    """Each tuple has an entry for each sum."""

    marked: Bool[Array, " senders"]
    rows: Int[Array, " senders"]
    places: Int[Array, "rows width"]  # in a sum, counted round it from `origin`
    origin: Int[Array, ""]
    weights: tuple[Float[Array, "rows width"], ...]
    amounts: tuple[Float[Array, " senders"] | None, ...]


def add_rows(sums: tuple[Int[Array, " places"], ...], events: Events) -> tuple[Array, ...]:
    """Each sum, with the weights of every marked sender's row added, times its amount and rounded."""
    padded = events._replace(marked=jnp.pad(events.marked, (0, -len(events.marked) % _WORD)))
    return tuple(total[0] for total in _add_lanes(*jax.tree.map(lambda x: x[None], (sums, padded))))


@jax.custom_batching.custom_vmap
def _add_lanes(sums: tuple[Array, ...], events: Events) -> tuple[Array, ...]:
    """Every array has a leading axis: over the lanes, or of length 1 if they share it."""
    (lanes, senders), length = events.marked.shape, sums[0].shape[1]
    bits = np.arange(_WORD, dtype=np.uint32)[None]
    words = jnp.where(events.marked.reshape(-1, _WORD), np.uint32(1) << bits, 0).sum(1, dtype=jnp.uint32)
    ends = jnp.cumsum(jax.lax.population_count(words).astype(jnp.int32))
    group = max(lanes * senders // _SENDERS_AN_EVENT, 1)

    def add_group(turn: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        rank = turn * group + jnp.arange(group, dtype=jnp.int32)
        real, rank = rank < ends[-1], jnp.minimum(rank, ends[-1] - 1)
        word = jnp.searchsorted(ends, rank, "right", method="compare_all" if len(ends) <= _FEW_WORDS else "scan")
        from_here = jax.lax.population_count(words[word][:, None] >> bits).astype(jnp.int32)
        bit = (from_here >= (ends[word] - rank)[:, None]).sum(1, dtype=jnp.int32) - 1
        lane, sender = jnp.divmod(word * _WORD + bit, senders)

        def of_lane(array: Array, *index: Array) -> Array:
            return array.at[(lane if len(array) > 1 else 0 * lane, *index)].get(mode="promise_in_bounds")

        row = of_lane(events.rows, sender)
        places = of_lane(events.places, row) + of_lane(events.origin)[:, None]
        places = jnp.where(places < length, places, places - length) + (lane * length)[:, None]
        added = []
        for total, weights, amounts in zip(sums, events.weights, events.amounts, strict=True):
            amount = real if amounts is None else real * of_lane(amounts, sender)
            values = (of_lane(weights, row) * amount[:, None] + 0.5).astype(total.dtype)
            added.append(total.at[places.ravel()].add(values.ravel(), mode="promise_in_bounds"))
        return tuple(added)

    flat = jax.lax.fori_loop(0, -(-ends[-1] // group), add_group, tuple(total.ravel() for total in sums))
    return tuple(total.reshape(lanes, length) for total in flat)


@_add_lanes.def_vmap
def _join_lanes(size: int, batched: Any, sums: tuple[Array, ...], events: Events) -> tuple[Any, Any]:
    inner = sums[0].shape[-2]

    def join(array: Array, is_batched: bool, always: bool = False) -> Array:
        own = array.shape[is_batched:]
        if not (is_batched or always or own[0] > 1):
            return array
        return jnp.broadcast_to(array, (size, inner, *own[1:])).reshape(size * inner, *own[1:])

    joined = jax.tree.map(join, events, batched[1])._replace(marked=join(events.marked, batched[1].marked, True))
    added = _add_lanes(tuple(join(*pair, True) for pair in zip(sums, batched[0], strict=True)), joined)
    return tuple(total.reshape(size, inner, -1) for total in added), (True,) * len(added)
