"""Drift and diffusion as a choice rule, which explains a choice together with its time."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxneuro.engine.parameters import Free, parameter
from jaxneuro.engine.random import uniforms
from jaxneuro.errors import InputError, unknown, warn
from jaxneuro.learning import wiener
from jaxneuro.learning.learner import Learner
from jaxneuro.learning.q_learning import QLearning
from jaxneuro.learning.trial import Column, Trial

_OWN = ("drift_scale", "boundary", "non_decision")


class DriftDiffusion(Learner):
    """Any learner of two options, with a diffusion in place of its softmax (Pedersen, Frank & Biele 2017).

    The drift is `drift_scale` times the difference in value, so the learner's own `beta` is set to 1. The walk starts
    midway between bounds that lie `boundary` apart. `non_decision` is in seconds, and is fitted below each subject's
    shortest time. It needs the role `rt`. `replace` reaches the learner's parameters too.

    Args:
        learner: Whose values give the drift.
        drift_scale: In 1/s at unit noise.
        boundary: The distance between the bounds.
        non_decision: In seconds.

    Raises:
        InputError: For a value past its limits.

    >>> jn.DriftDiffusion(jn.QLearningDual(), boundary=2).replace(alpha_reward=0.2).learner.beta
    1.0
    """

    learner: Learner
    drift_scale: Any = parameter(Free(0, 20, plausible=(1, 5)))
    boundary: Any = parameter(Free(0.1, 10, plausible=(1, 2.5)), low=1e-3)
    non_decision: Any = parameter(Free(0, 3, plausible=(0.15, 0.5)), low=0)

    _usual_check: ClassVar[str] = "times"

    def __post_init__(self) -> None:
        if not isinstance(self.learner, Learner) or self.learner._scores_more:
            raise InputError("DriftDiffusion takes a learner that makes one choice, such as QLearning().")
        defaults = {field.name: field.default for field in dataclasses.fields(self.learner)}
        for name, value in self.learner._unit_gain().items():
            given = getattr(self.learner, name)
            if given != value and given != defaults[name]:
                raise InputError(f"Under a diffusion, drift_scale takes the place of {name}. Leave {name} out.")
        self.learner = self.learner.replace(**self.learner._unit_gain())

    @property
    def needs_reward(self) -> bool:  # type: ignore[override]
        return self.learner.needs_reward

    @property
    def learns_forgone(self) -> bool:  # type: ignore[override]
        return self.learner.learns_forgone

    def _columns(self) -> dict[str, Column]:
        return self.learner._columns() | {"rt": Column(response=True)}

    def _names(self) -> list[str]:
        return [*(name for name in self.learner._names() if name not in self.learner._unit_gain()), *_OWN]

    def _free(self) -> dict[str, Free]:
        return self.learner._free() | super()._free()

    def replace(self, **changes: Any) -> Self:
        for name in changes.keys() - self._names():
            raise unknown("parameter of DriftDiffusion:", name, self._names())
        own = {name: changes.pop(name) for name in _OWN if name in changes}
        return dataclasses.replace(self, learner=self.learner.replace(**changes), **own)

    def reward_advice(self, low: float, high: float) -> str | None:
        return self.learner.reward_advice(low, high)

    def _derived(self, table: pd.DataFrame) -> dict[str, Any]:
        if (odd := table["on_offer"] != 2).any():
            raise InputError(
                f"A diffusion chooses between two options, but a trial has {table['on_offer'][odd].iloc[0]}."
            )
        return self.learner._derived(table)

    def _ceilings(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        times = table.groupby("subject")["rt"]
        if (hasty := times.min() < times.quantile(0.05) / 2).any():
            warn(
                f"{hasty.sum():,} of {len(hasty):,} subjects have a time far below their others (down to "
                f"{times.min()[hasty].min():.3g} s). It caps non_decision and distorts the rest of their fit. "
                "Leave out fast guesses with where."
            )
        return {"non_decision": table["rt"]}

    def init(self, stimuli: int, actions: int) -> Any:
        return self.learner.init(stimuli, actions)

    def policy(self, state: Any, trial: Trial) -> Array:
        return self.boundary * self.drift_scale * self.learner.policy(state, trial)  # P = σ(drift × boundary)

    def _drift(self, state: Any, trial: Trial) -> Array:
        """Towards the option that was chosen."""
        values = self.learner._logits(state, trial)
        if trial.offered is None and len(values) != 2:
            raise InputError(f"A diffusion chooses between two options, but there are {len(values)}.")
        both = (values if trial.offered is None else jnp.where(trial.offered, values, 0)).sum()
        return self.drift_scale * (2 * values[trial.choice] - both)

    def log_probability(self, state: Any, trial: Trial) -> Array:
        return wiener.log_density(trial.rt - self.non_decision, self._drift(state, trial), self.boundary)

    def draw_responses(self, state: Any, trial: Trial, key: PRNGKeyArray) -> dict[str, Array]:
        return {
            "rt": self.non_decision + wiener.draw_time(self._drift(state, trial), self.boundary, uniforms(key, 1)[0])
        }

    def update(self, state: Any, trial: Trial) -> tuple[Any, dict[str, Array]]:
        after, seen = self.learner.update(state, trial)
        return after, seen | {"drift_rate": self._drift(state, trial)}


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


def RLDDM(**parameters: Any) -> DriftDiffusion:
    """Q-learning under `DriftDiffusion`, with `alpha`, `drift_scale`, `boundary` and `non_decision`.

    Args:
        parameters: Each a number or a `Free`. `non_decision` is in seconds.

    Returns:
        A `DriftDiffusion`.

    Raises:
        InputError: For a value past its limits.

    >>> jn.RLDDM(alpha=0.1, boundary=1.5).learner.alpha
    0.1
    """
    return DriftDiffusion(QLearning()).replace(**parameters)


def DDM(**parameters: Any) -> DriftDiffusion:
    """A plain diffusion, whose drift is `drift_scale` times the role `drift`, towards the second action.

    The actions are in sorted order, so with the choices 0 and 1 a positive drift favours 1.

    Args:
        parameters: `drift_scale`, `boundary` and `non_decision` (s), each a number or a `Free`.

    Returns:
        A `DriftDiffusion`.

    Raises:
        InputError: For a value past its limits.

    >>> jn.DDM(non_decision=0.3).non_decision
    0.3
    """
    return DriftDiffusion(Evidence(), Free(-50, 50, plausible=(2, 12))).replace(**parameters)
