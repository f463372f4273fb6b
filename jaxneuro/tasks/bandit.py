"""Choosing among options that pay with different probabilities."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxneuro.engine.checks import as_real_array
from jaxneuro.engine.parameters import parameter
from jaxneuro.engine.random import uniforms
from jaxneuro.errors import InputError
from jaxneuro.tasks.task import Task


class Progress(NamedTuple):
    stimulus: Array
    trial: Array


class Bandit(Task):
    """Each arm pays 1 with its probability. These move on by one arm every `reverse_every` trials; 0 is never.

    Args:
        probabilities: One for each arm.
        reverse_every: In trials.

    Raises:
        InputError: For a value past its limits.

    >>> jn.Bandit([0.7, 0.2, 0.2], reverse_every=40).actions
    3
    """

    probabilities: Any = eqx.field(
        default=(0.8, 0.2),
        converter=lambda values: as_real_array("probabilities", values),
        metadata={"limits": {"at_least": 0, "at_most": 1}},
    )
    reverse_every: Any = parameter(0.0, low=0)

    def __check_init__(self) -> None:
        if self.probabilities.ndim != 1 or len(self.probabilities) < 2:
            raise InputError("probabilities must be a list with one for each of two or more arms.")

    @property
    def stimuli(self) -> int:
        return 1

    @property
    def actions(self) -> int:
        return len(self.probabilities)

    def init(self, key: PRNGKeyArray) -> Progress:
        return Progress(jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))

    def respond(self, state: Progress, choice: Array, key: PRNGKeyArray) -> tuple[Progress, Array, dict[str, Array]]:
        period, chances = jnp.asarray(self.reverse_every).astype(jnp.int32), jnp.asarray(self.probabilities, float)
        reversals = jnp.where(period > 0, state.trial // jnp.maximum(period, 1), 0)
        chance = chances[(choice - reversals) % self.actions]
        reward = (uniforms(key, 1)[0] < chance).astype(float)
        return state._replace(trial=state.trial + 1), reward, {"correct": chance == chances.max()}
