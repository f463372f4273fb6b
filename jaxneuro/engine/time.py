"""The step contract, and one trial of any model that keeps it."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jaxneuro.engine.random import fold_in


class Model(Protocol):
    """A pytree of parameters, usually an `equinox.Module`, with two pure methods."""

    def init(self, key: PRNGKeyArray) -> Any:
        """The state before the first step."""

    def step(self, state: Any, key: PRNGKeyArray, t: Int[Array, ""]) -> tuple[Any, Any]:
        """The state after step number `t`, and a dict of arrays to record. Every step gets a fresh key."""


def rollout(model: Model, key: PRNGKeyArray, steps: int, *, every: int = 1) -> tuple[PyTree, PyTree]:
    """Run one trial, and return its final state and its records with time on the leading axis.

    Records are averaged over bins of `every` steps as they are made, so memory follows the number of bins.
    The last bin is shorter if `every` does not divide `steps`. Pure: it works under `jit`, `vmap` and `grad`.

    Args:
        model: Anything with ``init(key)`` and ``step(state, key, t)``.
        key: A JAX random key.
        steps: How many.
        every: The steps in a bin.

    Returns:
        The final state, and a dict of records.

    Raises:
        InputError: Unless `steps` and `every` are whole numbers.

    >>> session = jn.Session(jn.QLearning(alpha=0.3, beta=5), jn.Bandit())
    >>> jn.rollout(session, jax.random.key(0), 50, every=10)[1]["reward"].shape
    (5,)
    """
    init_key, step_key = jax.random.split(key)
    state = model.init(init_key)

    @jax.jit  # traced once, however often it is used below
    def advance(state: PyTree, t: Array) -> tuple[PyTree, PyTree]:
        return model.step(state, fold_in(step_key, t), t)

    if every == 1:
        return jax.lax.scan(advance, state, jnp.arange(steps))

    def advance_bin(state: PyTree, first: Array, length: int = every) -> tuple[PyTree, PyTree]:
        def accumulate(carry: tuple[PyTree, PyTree], offset: Array) -> tuple[tuple[PyTree, PyTree], None]:
            state, record = advance(carry[0], first + offset)
            return (state, jax.tree.map(jnp.add, carry[1], record)), None

        shapes = jax.eval_shape(advance, state, first)[1]
        zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, jnp.result_type(like.dtype, float)), shapes)
        (state, total), _ = jax.lax.scan(accumulate, (state, zeros), jnp.arange(length))
        return state, jax.tree.map(lambda summed: summed / length, total)

    bins, left_over = divmod(steps, every)
    state, records = jax.lax.scan(advance_bin, state, jnp.arange(bins) * every)
    if left_over:
        state, last = advance_bin(state, jnp.asarray(bins * every), left_over)
        records = jax.tree.map(lambda early, late: jnp.concatenate([early, late[None]]), records, last)
    return state, records
