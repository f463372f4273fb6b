"""A `while_loop` whose lanes, under `vmap`, do not wait for each other."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from jaxneuro.engine.devices import current_platform
from jaxneuro.engine.lanes import lanes_last

_SLOTS, _ACCELERATOR_SLOTS = {"cpu": 64}, 32_768
# After a round an accelerator waits for the host, so there most problems finish in the first.
_STEPS_A_ROUND, _ACCELERATOR_STEPS = {"cpu": 4}, 48


def iterate(
    begin: Callable[[PyTree], PyTree],
    advance: Callable[[PyTree, PyTree], PyTree],
    is_moving: Callable[[PyTree], Array],
    result: Callable[[PyTree], PyTree],
) -> Callable[[PyTree], PyTree]:
    """A function from a problem to the `result` of the state that `advance(problem, state)` comes to rest in.

    Under `vmap`, a few problems are in flight at once, and each gives its slot to the next as it finishes.
    A state that has stopped may be advanced a few times more: that must neither restart it nor change its result.
    """

    @custom_vmap
    def one(problem: PyTree) -> PyTree:
        if current_platform() != "cpu":
            results = many(jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], problem))
            return jax.tree.map(lambda leaf: leaf[0], results)
        return result(jax.lax.while_loop(is_moving, lambda state: advance(problem, state), begin(problem)))

    @custom_vmap
    def many(problems: PyTree) -> PyTree:
        count = len(jax.tree.leaves(problems)[0])
        width = min(count, _SLOTS.get(current_platform(), _ACCELERATOR_SLOTS))

        steps = _STEPS_A_ROUND.get(current_platform(), _ACCELERATOR_STEPS)

        def load(slots: Array) -> PyTree:
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf.at[slots].get(mode="clip"), 0, -1), problems)

        def refill(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            slots, begun, loaded, state, results = carry
            state = jax.lax.fori_loop(0, steps, lambda _, old: lanes_last(advance)(loaded, old), state)
            results = jax.tree.map(functools.partial(_put, slots), results, lanes_last(result)(state))
            done = ~lanes_last(is_moving)(state)
            slots = jnp.where(done, begun + jnp.cumsum(done, dtype=slots.dtype) - 1, slots)  # past the end is idle
            loaded = load(slots)
            fresh = lanes_last(begin)(loaded)
            state = jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(done, a.shape), a, b), fresh, state)
            return slots, begun + done.sum(dtype=slots.dtype), loaded, state, results

        slots, empty = jnp.arange(width), jax.vmap(lambda problem: result(begin(problem)))(problems)
        if not count:
            return empty
        first = slots, width, load(slots), lanes_last(begin)(load(slots)), empty
        return jax.lax.while_loop(lambda carry: carry[0].min() < count, refill, first)[-1]

    @one.def_vmap
    def _(size: int, batched: PyTree, problem: PyTree) -> tuple[PyTree, PyTree]:
        return _all_batched(many(_with_batch(size, batched[0], problem)))

    @many.def_vmap
    def _(size: int, batched: PyTree, problems: PyTree) -> tuple[PyTree, PyTree]:
        problems = _with_batch(size, batched[0], problems)
        results = many(jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), problems))
        both_axes = jax.tree.leaves(problems)[0].shape[:2]
        return _all_batched(jax.tree.map(lambda leaf: leaf.reshape(*both_axes, *leaf.shape[1:]), results))

    return one


def _put(slots: Array, results: Array, in_flight: Array) -> Array:
    return results.at[slots].set(jnp.moveaxis(in_flight, -1, 0), mode="drop")


def _all_batched(results: PyTree) -> tuple[PyTree, PyTree]:
    return results, jax.tree.map(lambda _: True, results)


def _with_batch(size: int, batched: PyTree, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda has, leaf: leaf if has else jax.lax.broadcast(leaf, (size,)), batched, tree)
