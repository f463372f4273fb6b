"""Train the ensemble on a circuit's trials. Each member gets its own resample of them."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from jaxneuro.engine.devices import current_platform
from jaxneuro.engine.machine import compiler_options, map_on_cores
from jaxneuro.engine.progress import show_progress
from jaxneuro.engine.random import fold_in, seed_key
from jaxneuro.fitting.circuit.emulator import Member, stacked
from jaxneuro.fitting.circuit.stretch import BIN

MEMBERS = 6
_BATCH = 256
_RATE, _DECAY = 0.01, 0.02


class Examples(NamedTuple):
    """Over (trial, threshold)."""

    inputs: Any
    pool: Any  # negative if there was no choice
    time: Any  # s; or for how long there was none


def train(examples: Examples, family: np.ndarray, pools: int, steps: int, room: int, *settings: Any) -> Member:
    """`room` is the most trials that any call will have, so that all share one program. `settings` are the seed,
    the cores and whether to show progress."""
    (seed, cores, progress), count = settings, len(family)
    padded = jax.tree.map(lambda x: np.resize(x.astype(np.float32), (room, *x.shape[1:])), examples)
    families = np.unique(family, return_inverse=True)[1]  # trials that share a rest are resampled together

    def one(number: int) -> Member:
        generator, key = np.random.default_rng([seed, number]), fold_in(seed_key(seed), number)
        weights = generator.exponential(size=families.max() + 1)[families]
        places = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(4 * room) + 0.5) / (4 * room))
        arrays, rest = eqx.partition(Member(examples.inputs.shape[-1], pools, key), eqx.is_array)
        program = _program(rest, current_platform())
        return eqx.combine(jax.device_get(program(arrays, padded, np.minimum(places, count - 1), steps, key)), rest)

    members = []
    with jax.enable_x64(False), show_progress("Networks trained", MEMBERS, progress) as advance:
        for member in map_on_cores(one, range(MEMBERS), cores):
            members.append(member)
            advance(1)
        ensemble = stacked(members)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(eqx.filter(ensemble, eqx.is_array))):
        raise FloatingPointError("Training the likelihood diverged.")
    return ensemble


def log_chance(member: Member, example: Examples) -> Array:
    mixture = member(example.inputs)
    decided = mixture.density(jnp.maximum(example.pool, 0).astype(int), example.time)
    undecided = jnp.maximum(1 - mixture.reached(slice(None), example.time).sum(), 0)
    return jnp.log(jnp.where(example.pool >= 0, decided, undecided) + 1e-5)


@functools.lru_cache(maxsize=8)
def _program(rest: Member, platform: str) -> Any:
    def loss(arrays: Member, batch: Examples) -> Array:
        return -jax.vmap(functools.partial(log_chance, eqx.combine(arrays, rest)))(batch).mean()

    def trained(arrays: Member, examples: Examples, places: Array, steps: Array, key: PRNGKeyArray) -> Member:
        def rate(step: Array) -> Array:
            return _RATE * jnp.minimum(step / 50, 1) * jnp.cos(0.5 * jnp.pi * step / steps) ** 2

        optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(rate, weight_decay=_DECAY))

        def step(number: Array, carry: tuple[Member, Any]) -> tuple[Member, Any]:
            which, level, jitter = jax.random.uniform(fold_in(key, number), (3, _BATCH))
            at = places[(which * len(places)).astype(int)], (level * examples.time.shape[1]).astype(int)
            batch = jax.tree.map(lambda x: x[at], examples)
            batch = batch._replace(time=batch.time + (jitter - 0.5) * BIN / 1000)  # times come in whole bins
            updates, state = optimiser.update(jax.grad(loss)(carry[0], batch), carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        return jax.lax.fori_loop(0, steps, step, (arrays, optimiser.init(arrays)))[0]

    return jax.jit(trained, compiler_options=compiler_options(platform))
