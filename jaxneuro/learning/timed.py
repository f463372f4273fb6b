"""Models that learn nothing: a trial's choice and time depend on its condition alone.

What is costly in such a model is worked out once for each condition, as a `Forecast`, which then takes the place
of a learner's state. Lapses, deadlines and simulation are the same for all of them, and live here.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from jaxneuro.engine.checks import check_number
from jaxneuro.engine.parameters import Free, fraction, is_off, parameter
from jaxneuro.engine.random import uniforms
from jaxneuro.engine.units import Plausible
from jaxneuro.errors import InputError
from jaxneuro.learning.learner import Learner, safe_log
from jaxneuro.learning.trial import Column, Trial

NO_RESPONSE = "(no response)"  # the last action of a model with a deadline
_WINDOW_STEP, _WINDOW_IN_TASKS = 0.5, 5.0  # s
_DRAW_BINS = 250


class Forecast(NamedTuple):
    decision: Any  # the model's own account of how it decides
    window: Array  # s
    chances: Float[Array, " actions"]  # within the window, with lapses


class TimedChoice(Learner):
    """A decision, a non-decision time, and lapses that are spread evenly over the choices and the response window.

    The window is the `deadline`. Without one it is the subject's longest time, rounded up to half a second.
    With one, missed trials are scored too.
    """

    _: dataclasses.KW_ONLY
    non_decision: Any = parameter(Free(0, 1, plausible=(0.1, 0.5)), low=0, usual=Plausible(0, 5, "s"))
    lapse: Any = fraction(0.02, Free(0, 0.5, plausible=(0.005, 0.1)))
    deadline: float | None = eqx.field(static=True, default=None)

    needs_reward: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_deadline(self.deadline)

    @abc.abstractmethod
    def _decision(self, trial: Trial, window: Array) -> Any:
        """All that the two methods below need to know of this condition."""

    @abc.abstractmethod
    def _density(self, decision: Any, choice: Array, time: Array) -> Array:
        """Of making this choice after `time` seconds of deciding, which may be negative."""

    @abc.abstractmethod
    def _reached(self, decision: Any, time: Array) -> Float[Array, " choices"]:
        """The chance of having made each choice by then."""

    @abc.abstractmethod
    def _conditions(self) -> dict[str, str | None]:
        """The role of each condition, and its column if that is known."""

    def _labels(self) -> tuple[Any, ...] | None:
        """The choices in order, if the model knows them by name."""
        return None

    def _check_range(self, name: str, values: Any) -> None:
        """Refuse values of a parameter for which the model has no answer."""

    def _replicas(self) -> list["TimedChoice"]:
        """Versions whose differences show how far an approximate likelihood can be trusted."""
        return []

    @property
    def _has_times(self) -> bool:
        return True

    @property
    def _usual_check(self) -> str | None:  # type: ignore[override]
        return "times" if self._has_times else None

    def _columns(self) -> dict[str, Column]:
        return dict.fromkeys(self._conditions(), Column()) | ({"rt": Column(response=True)} if self._has_times else {})

    def _responses(self) -> list[str]:
        return ["rt"] * self._has_times

    def _names(self) -> list[str]:
        return [name for name in super()._names() if name != "deadline" and not name.startswith("_")]

    def replace(self, **changes: Any) -> Any:
        """A checked copy with some parameters, or the deadline, changed."""
        deadline = changes.pop("deadline", self.deadline)
        return dataclasses.replace(super().replace(**changes), deadline=deadline)

    def _derived(self, table: pd.DataFrame) -> dict[str, Any]:
        if self.deadline is None:
            return {"window": window_of(table.groupby("subject")["rt"].transform("max"))} if self._has_times else {}
        if self._has_times and (late := table["rt"] > self.deadline * (1 + 1e-9)).any():
            raise InputError(
                f"{late.sum():,} responses came after the deadline of {self.deadline:g} s, the last at "
                f"{table['rt'].max():g} s. Both are in seconds."
            )
        return {}

    def _ceilings(self, table: pd.DataFrame) -> dict[str, pd.Series]:
        return {"non_decision": table["rt"]} if self._has_times and is_off(self.lapse) else {}

    def _window(self, trial: Trial) -> Any:
        return self.deadline or trial.columns.get("window", _WINDOW_IN_TASKS)

    def _forecast(self, trial: Trial) -> Forecast:
        window = jnp.asarray(self._window(trial), float)
        decision = self._decision(trial, window)
        reached = self._reached(decision, window - self.non_decision)
        undecided, count = jnp.maximum(1 - reached.sum(), 0), len(reached)
        if self.deadline is None and not self._has_times:  # an answer is due, so it is a guess
            reached = reached + undecided / count
        chances = (1 - self.lapse) * reached + self.lapse / count
        missed = [] if self.deadline is None else [(1 - self.lapse) * undecided[None]]
        return Forecast(decision, window, jnp.concatenate([chances, *missed]))

    def _response_density(self, forecast: Forecast, choice: Array, time: Array) -> Array:
        count = len(forecast.chances) - (self.deadline is not None)
        decided = self._density(forecast.decision, jnp.minimum(choice, count - 1), time - self.non_decision)
        return (1 - self.lapse) * decided + self.lapse / (count * forecast.window)

    def init(self, stimuli: int, actions: int) -> None:
        return None

    def policy(self, state: Forecast | None, trial: Trial) -> Array:
        return safe_log((state or self._forecast(trial)).chances)

    def update(self, state: Forecast | None, trial: Trial) -> tuple[Any, dict[str, Array]]:
        return state, {}

    def log_probability(self, state: Forecast | None, trial: Trial) -> Array:
        forecast = state or self._forecast(trial)
        if not self._has_times:
            return safe_log(forecast.chances[trial.choice])
        density = self._response_density(forecast, trial.choice, trial.rt)
        if self.deadline is not None:
            density = jnp.where(trial.choice == len(forecast.chances) - 1, forecast.chances[-1], density)
        return safe_log(density)

    def draw_responses(self, state: Forecast | None, trial: Trial, key: PRNGKeyArray) -> dict[str, Array]:
        if not self._has_times:
            return {}
        forecast = state or self._forecast(trial)
        width = forecast.window / _DRAW_BINS
        mass = self._response_density(forecast, trial.choice, (jnp.arange(_DRAW_BINS) + 0.5) * width) + 1e-30
        before = jnp.cumsum(mass) - mass
        time = width * jnp.clip((uniforms(key, 1)[0] * mass.sum() - before) / mass, 0, 1).sum()
        missed = self.deadline is not None and trial.choice == len(forecast.chances) - 1
        return {"rt": jnp.where(missed, forecast.window, time)}


def window_of(longest: Any) -> Any:
    return np.ceil(longest / _WINDOW_STEP - 1e-9) * _WINDOW_STEP


def check_deadline(deadline: float | None) -> None:
    if deadline is not None:
        check_number("deadline (in seconds)", deadline, above=0, at_most=60, scalar=True)
