"""Reinforcement learning beside a working memory (Collins & Frank 2012)."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxneuro.engine.parameters import Free, fraction, parameter
from jaxneuro.learning.learner import (
    Learner,
    Trial,
    forgone_weight,
    guessing,
    no_index,
    one_hot,
    safe_log,
    softmax,
    suits_unit_range,
)


class Tables(NamedTuple):
    q: Float[Array, "stimuli actions"]
    memory: Float[Array, "stimuli actions"]
    previous: Array


class RLWM(Learner):
    """A slow Q-learner mixed with a one-shot memory that decays and holds only `capacity` stimuli.

    Args:
        alpha: The learning rate, from 0 to 1.
        stickiness: Added to the value of the last choice.
        rho: The weight of memory, within its capacity.
        forget: The share of memory lost in a trial.
        lapse: The share of choices made at random.
        capacity: In stimuli. It need not be whole.
        beta: The inverse temperature.
        forgone_weight: The share of the learning rate at which it learns from outcomes that it only sees.

    Raises:
        InputError: For a value past its limits.

    >>> model = jn.RLWM(capacity=3)
    """

    alpha: Any = fraction(Free(0, 1, plausible=(0.01, 0.2)))
    stickiness: Any = parameter(Free(-1, 1, plausible=(-0.05, 0.05)))
    rho: Any = fraction(Free(0, 1, plausible=(0.5, 1)))
    forget: Any = fraction(Free(0, 1, plausible=(0.01, 0.4)))
    lapse: Any = fraction(Free(0, 1, plausible=(0.005, 0.1)))  # ε
    capacity: Any = parameter(Free(2, 6), low=0)
    beta: Any = parameter(25.0, Free(0, 100, plausible=(5, 50)), low=0)
    _: dataclasses.KW_ONLY
    forgone_weight: Any = forgone_weight()

    learns_forgone: ClassVar[bool] = True

    def reward_advice(self, low: float, high: float) -> str | None:
        return (
            None if suits_unit_range(low, high) else "Its starting values and bounds suit 0 to 1. Rescale the rewards."
        )

    def init(self, stimuli: int, actions: int) -> Tables:
        even = jnp.full((stimuli, actions), 1 / actions)
        return Tables(even, even, no_index())

    def policy(self, state: Tables, trial: Trial) -> Array:
        actions = state.q.shape[1]
        stick = self.stickiness * one_hot(state.previous, actions)
        slow, fast = (softmax(trial.among_offered(self.beta * (own[trial.stimulus] + stick))) for own in state[:2])
        mixed = slow + self._memory_weight(trial) * (fast - slow)
        return safe_log((1 - self.lapse) * mixed + self.lapse * guessing(trial, actions))

    def update(self, state: Tables, trial: Trial) -> tuple[Tables, dict[str, Array]]:
        place = (trial.stimulus, trial.choice)
        error = trial.reward - state.q[place]
        memory = state.memory + self.forget * (1 / state.q.shape[1] - state.memory)
        after = Tables(state.q.at[place].add(self.alpha * error), memory.at[place].set(trial.reward), trial.choice)
        if trial.shown is not None:
            share, outcomes = trial.lesson(state.q.shape[1], self.forgone_weight)
            q, memory = (
                own.at[trial.stimulus].add(rate * share * (outcomes - own[trial.stimulus]))
                for own, rate in ((state.q, self.alpha), (memory, 1))
            )
            after = Tables(q, memory, trial.choice)
        seen = {"value": state.q[place], "prediction_error": error, "memory_value": state.memory[place]}
        return after, seen | {"memory_weight": self._memory_weight(trial)}

    def _memory_weight(self, trial: Trial) -> Array:
        return self.rho * jnp.minimum(1, self.capacity / trial.set_size)
