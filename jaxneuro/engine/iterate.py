"""A `while_loop` whose lanes, under `vmap`, do not wait for each other."""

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
    result: Callable[[PyTree], Array],
) -> Callable[[PyTree], Array]:
    """A function from a problem to the `result` of the state that `advance(problem, state)` comes to rest in.

    Under `vmap`, a few problems are in flight at once, and each gives its slot to the next as it finishes.
    A state that has stopped may be advanced a few times more: that must neither restart it nor change its result.
    """

    @custom_vmap
    def one(problem: PyTree) -> Array:
        if current_platform() != "cpu":
            return many(jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], problem))[0]
        return result(jax.lax.while_loop(is_moving, lambda state: advance(problem, state), begin(problem)))

    @custom_vmap
    def many(problems: PyTree) -> Array:
        count = len(jax.tree.leaves(problems)[0])
        width = min(count, _SLOTS.get(current_platform(), _ACCELERATOR_SLOTS))

        steps = _STEPS_A_ROUND.get(current_platform(), _ACCELERATOR_STEPS)

        def load(slots: Array) -> PyTree:
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf.at[slots].get(mode="clip"), 0, -1), problems)

        def refill(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            slots, begun, loaded, state, results = carry
            state = jax.lax.fori_loop(0, steps, lambda _, old: lanes_last(advance)(loaded, old), state)
            results = results.at[slots].set(jnp.moveaxis(lanes_last(result)(state), -1, 0), mode="drop")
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
    def _(size: int, batched: PyTree, problem: PyTree) -> tuple[Array, bool]:
        return many(_with_batch(size, batched[0], problem)), True

    @many.def_vmap
    def _(size: int, batched: PyTree, problems: PyTree) -> tuple[Array, bool]:
        problems = _with_batch(size, batched[0], problems)
        results = many(jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), problems))
        return results.reshape(*jax.tree.leaves(problems)[0].shape[:2], *results.shape[1:]), True

    return one


def _with_batch(size: int, batched: PyTree, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda has, leaf: leaf if has else jax.lax.broadcast(leaf, (size,)), batched, tree)
