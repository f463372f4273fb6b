"""A mixture of model-based and model-free control in the two-step task (Daw et al. 2011)."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxneuro.engine.elementary import log_softmax_at
from jaxneuro.engine.parameters import Free, Parameter, fraction, parameter
from jaxneuro.engine.random import pick, uniforms
from jaxneuro.errors import InputError, warn
from jaxneuro.learning.learner import no_index, one_hot, softmax
from jaxneuro.learning.softmax import SoftmaxLearner, WithHabits, learned_in, negative_rate
from jaxneuro.learning.trial import Column, Trial

_RATE, _BETA = Free(0, 1, plausible=(0.15, 0.85)), Free(0, 20, plausible=(2, 8))


class Values(NamedTuple):
    first: Float[Array, "2"]
    second: Float[Array, "2 2"]  # [state, option]
    previous: Array


class TwoStep(SoftmaxLearner):
    """Model-free and model-based learning in the two-step task (Daw et al. 2011).

    It needs the roles `state` and `second_choice`, and scores both choices.

    Args:
        alpha_1, alpha_2: The learning rates at each stage.
        beta_1, beta_2: Their inverse temperatures.
        w: The model-based weight, from 0 to 1.
        trace_decay: How much of the second prediction error reaches the first choice.
        stickiness: Added to the logit of the last choice.
        common: The chance that a choice leads to its usual state.
        alpha_1_negative, alpha_2_negative: The rates after a negative prediction error, if they differ.
        side_bias, choice_trace, choice_decay: As in `QLearning`.

    Raises:
        InputError: For a value past its limits.

    >>> list(jn.TwoStep().extra_columns)
    ['state', 'second_choice']
    """

    alpha_1: Any = fraction(_RATE)
    alpha_2: Any = fraction(_RATE)
    beta_1: Any = parameter(_BETA, low=0)
    beta_2: Any = parameter(_BETA, low=0)
    w: Any = fraction(Free(0, 1, plausible=(0.05, 0.95)))
    trace_decay: Any = fraction(Free(0, 1, plausible=(0.1, 0.9)))
    stickiness: Any = parameter(Free(-10, 10, plausible=(-0.2, 1.2)))
    common: Any = parameter(0.7, Free(0.5, 1), low=0.5, high=1)
    _: dataclasses.KW_ONLY
    alpha_1_negative: Parameter | None = negative_rate(plausible=(0.15, 0.85))
    alpha_2_negative: Parameter | None = negative_rate(plausible=(0.15, 0.85))

    extra_columns: ClassVar[dict[str, Column]] = {
        "state": Column(labels=True),
        "second_choice": Column(labels=True, response=True),
    }
    _usual_check: ClassVar[str] = "stay"

    def reward_advice(self, low: float, high: float) -> str | None:
        return None if 0.5 <= high - low <= 2 else "The bounds of its betas suit 0 to 1. Rescale the rewards."

    def _derived(self, table: pd.DataFrame) -> dict[str, Any]:
        """The second choice as 0 or 1 within its state, and whether choice 0 usually leads to state 1."""
        second, state = table["second_choice"], table["state"]
        within = second if second.max() < 2 else second.groupby([table["subject"], state]).rank(method="dense") - 1
        counts = len(table["choice"].cat.categories), state.max() + 1, int(within.max()) + 1
        if counts[:2] != (2, 2) or counts[2] > 2:
            raise InputError(
                "two-step needs two first choices, two states and two choices in each; not {}, {} and {}.".format(
                    *counts
                )
            )
        share = (table["choice"].cat.codes != state).groupby(table["subject"]).transform("mean")
        if len(table) >= 100 and (usual := np.maximum(share, 1 - share).mean()) < 0.57:
            warn(f"A first choice leads to its usual state in only {usual:.0%} of trials. Is `state` the second state?")
        stages = {"second_choice": within.to_numpy(np.int32), "crossed": (share > 0.5).to_numpy()}
        return super()._derived(table) | stages

    def _after_choice(self, trial: Trial, key: PRNGKeyArray) -> dict[str, Array]:
        rare = uniforms(key, 1)[0] >= self.common
        return {"state": ((trial.choice == 1) ^ trial.crossed ^ rare).astype(jnp.int32)}

    def _payer(self, choice: Any, columns: Mapping[str, Any]) -> Any:
        return 2 * columns["state"] + columns["second_choice"]

    def _start(self, stimuli: int, actions: int) -> Values:
        if actions != 2:
            raise InputError(f"two-step needs two first choices, but there are {actions}.")
        if stimuli > 1:
            raise InputError(
                "two-step has one first stage, but the trials have several stimuli. Give stimulus as none."
            )
        return Values(jnp.zeros(2), jnp.zeros((2, 2)), no_index())

    def _choose(self, state: Values, trial: Trial, with_habits: WithHabits) -> Array:
        best = jnp.maximum(state.second[:, 0], state.second[:, 1])
        straight = jnp.where(trial.columns.get("crossed", False), 1 - self.common, self.common)
        planned = straight * best + (1 - straight) * jnp.stack([best[1], best[0]])
        mixed = self.w * planned + (1 - self.w) * state.first
        return with_habits(self.beta_1 * mixed + self.stickiness * one_hot(state.previous, 2))

    def log_probability(self, state: PyTree, trial: Trial) -> Array:
        second = log_softmax_at(self._second_logits(state, trial), trial.second_choice)
        return super().log_probability(state, trial) + second

    def draw_responses(self, state: PyTree, trial: Trial, key: PRNGKeyArray) -> dict[str, Array]:
        return {"second_choice": pick(softmax(self._second_logits(state, trial)), uniforms(key, 1)[0])}

    def _second_logits(self, state: PyTree, trial: Trial) -> Array:
        return self.beta_2 * learned_in(state).second[trial.state]

    def _learn(self, state: Values, trial: Trial) -> tuple[Values, dict[str, Array]]:
        first, second = state.first[trial.choice], state.second[trial.state, trial.second_choice]
        early, late = second - first, trial.reward - second
        both = early + self.trace_decay * late
        first_rate = self._rate_for(both, self.alpha_1, "alpha_1_negative")
        second_rate = self._rate_for(late, self.alpha_2, "alpha_2_negative")
        after = Values(
            state.first.at[trial.choice].add(first_rate * both),
            state.second.at[trial.state, trial.second_choice].add(second_rate * late),
            trial.choice,
        )
        return after, {"value": first, "second_value": second, "first_error": early, "prediction_error": late}
