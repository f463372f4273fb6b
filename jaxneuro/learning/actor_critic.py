"""A tabular TD(λ) actor-critic (Sutton & Barto 1998), which takes a block as one continuing episode."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxneuro.engine.parameters import Free, fraction, parameter
from jaxneuro.learning.learner import RATE, Learner, Trial


class Tables(NamedTuple):
    value: Float[Array, " stimuli"]
    preference: Float[Array, "stimuli actions"]
    value_trace: Float[Array, " stimuli"]
    preference_trace: Float[Array, "stimuli actions"]
    pending: Array  # r - V(s) of the last trial; its TD error is complete once the next stimulus is seen


class ActorCritic(Learner):
    """δ = r + gamma V(s') - V(s) teaches values and action preferences through replacing traces.

    Args:
        alpha_critic: The learning rate of values.
        alpha_actor: That of preferences, which includes the inverse temperature.
        gamma: The discount a step.
        trace_decay: λ.

    Raises:
        InputError: For a value past its limits.

    >>> played = jn.play(jn.ActorCritic(0.5, 5, 0.9, 0.5), jn.Maze("S..G"), 100)
    """

    alpha_critic: Any = fraction(RATE)
    alpha_actor: Any = parameter(Free(0, 20, plausible=(0.2, 3)), low=0)
    gamma: Any = fraction(Free(0, 0.99, plausible=(0.1, 0.9)))
    trace_decay: Any = fraction(Free(0, 1, plausible=(0.1, 0.9)))

    def reward_advice(self, low: float, high: float) -> str | None:
        return (
            None if 0.25 <= high - low <= 4 else "The bounds of alpha_actor suit a range near 1. Rescale the rewards."
        )

    def init(self, stimuli: int, actions: int) -> Tables:
        states, pairs = jnp.zeros(stimuli), jnp.zeros((stimuli, actions))
        return Tables(states, pairs, states, pairs, jnp.zeros(()))

    def policy(self, state: Tables, trial: Trial) -> Array:
        return self._on_stimulus(state, trial)[1][trial.stimulus]

    def update(self, state: Tables, trial: Trial) -> tuple[Tables, dict[str, Array]]:
        value, preference, previous_error = self._on_stimulus(state, trial)
        fade, expected = self.gamma * self.trace_decay, value[trial.stimulus]
        value_trace = (fade * state.value_trace).at[trial.stimulus].set(1.0)
        preference_trace = (fade * state.preference_trace).at[trial.stimulus, trial.choice].set(1.0)
        error = trial.reward - expected
        seen = {"value": expected, "prediction_error": error, "previous_td_error": previous_error}
        return Tables(value, preference, value_trace, preference_trace, error), seen

    def _on_stimulus(self, state: Tables, trial: Trial) -> tuple[Array, Array, Array]:
        error = state.pending + self.gamma * state.value[trial.stimulus]
        value = state.value + self.alpha_critic * error * state.value_trace
        return value, state.preference + self.alpha_actor * error * state.preference_trace, error
