"""What a learner is. One definition serves simulation, likelihood, recovery and regressors."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxneuro.engine.parameters import Free, Parameters, is_off

RATE = Free(0, 1, plausible=(0.05, 0.8))


class Trial(NamedTuple):
    """One trial as a learner meets it. `policy` sees it before `choice` and `reward` are known."""

    stimulus: Any  # 0, 1, ... within the block; always 0 in a bandit
    set_size: Any  # how many stimuli the block has
    choice: Any = None  # 0, 1, ...
    reward: Any = None


class Learner(Parameters):
    """Subclass this with a field for each parameter and three pure methods. A field set to `Free` is fitted."""

    def reward_advice(self, low: float, high: float) -> str | None:
        """Why rewards from `low` to `high` do not suit this learner's starting values or bounds, if they do not."""
        return None

    @abc.abstractmethod
    def init(self, stimuli: int, actions: int) -> Any:
        """The state at the start of a block: an array, or any pytree of them."""

    @abc.abstractmethod
    def policy(self, state: Any, trial: Trial) -> Float[Array, " actions"]:
        """The log probability of each action, up to a constant."""

    @abc.abstractmethod
    def update(self, state: Any, trial: Trial) -> tuple[Any, dict[str, Array]]:
        """The state after the trial, and a dict of single numbers to offer as regressors."""


def suits_unit_range(low: float, high: float) -> bool:
    return 0 <= low <= 0.5 <= high <= 1


def advice_on_wins(low: float, high: float) -> str | None:
    """For learners that know only wins and losses."""
    return "Any reward above 0 counts as a win, so every trial is one. Recode them." if low > 0 else None


def no_index() -> Array:
    return jnp.array(-1, jnp.int32)


def one_hot(index: Array, count: int) -> Float[Array, " count"]:
    return (jnp.arange(count) == index).astype(float)


def softmax(logits: Float[Array, " actions"]) -> Float[Array, " actions"]:
    weights = jnp.exp(logits - jax.lax.stop_gradient(logits.max()))
    return weights * (1 / weights.sum())


def safe_log(probability: Array) -> Array:
    return jnp.log(probability + float(jnp.finfo(probability.dtype).tiny) ** 0.3)  # leaves room to square 1/p


def with_lapse(logits: Float[Array, " actions"], lapse: Any) -> Float[Array, " actions"]:
    return logits if is_off(lapse) else safe_log((1 - lapse) * softmax(logits) + lapse / len(logits))
