"""The values behind a diffusion that learns nothing."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxneuro.errors import InputError
from jaxneuro.learning.learner import Learner
from jaxneuro.learning.trial import Trial


class Evidence(Learner):
    """No learning: the column `drift` favours the second of the two actions."""

    extra_columns: ClassVar[tuple[str, ...]] = ("drift",)
    needs_reward: ClassVar[bool] = False

    def init(self, stimuli: int, actions: int) -> Array:
        if actions != 2:
            raise InputError(f"ddm needs two actions, but there are {actions}.")
        return jnp.zeros(())

    def policy(self, state: Array, trial: Trial) -> Array:
        return trial.drift * jnp.arange(2.0)

    def update(self, state: Array, trial: Trial) -> tuple[Array, dict[str, Array]]:
        return state, {}
