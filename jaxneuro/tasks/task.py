"""What a task is."""

import abc
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxneuro.engine.parameters import Parameters


class Task(Parameters):
    """A stimulus, a choice and a reward at every step. Subclasses also have the counts `stimuli` and `actions`."""

    @abc.abstractmethod
    def init(self, key: PRNGKeyArray) -> Any:
        """The state at the start. Its attribute `stimulus` is what the agent sees."""

    @abc.abstractmethod
    def respond(self, state: Any, choice: Array, key: PRNGKeyArray) -> tuple[Any, Array, dict[str, Array]]:
        """The next state, the reward, and a dict of single numbers that describe this step."""

    def allowed(self, state: Any) -> Array | None:
        """Which actions can be chosen now. None allows all."""
        return None

    def columns(self, state: Any) -> dict[str, Array]:
        """What the learner sees before it chooses, beside the stimulus, for its `extra_columns`."""
        return {}

    def columns_after(self, state: Any, choice: Array) -> dict[str, Array]:
        """What it sees after the choice, and before any further response."""
        return {}

    def hear(self, state: Any, responses: dict[str, Array]) -> Any:
        """The state once the learner has made its further responses. `respond` comes next."""
        return state

    def guidance(self, state: Any) -> Array:
        """The choice that the experimenter imposes now, or -1."""
        return jnp.asarray(-1)

    def at_goal(self, state: Any) -> Array:
        """Whether this step only collects a reward, so that the choice is ignored."""
        return jnp.asarray(False)
