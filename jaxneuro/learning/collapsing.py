"""A diffusion with a leak and collapsing bounds."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array

from jaxneuro.engine.parameters import Free, parameter
from jaxneuro.errors import InputError
from jaxneuro.learning.first_passage import Passage, first_passage
from jaxneuro.learning.timed import TimedChoice
from jaxneuro.learning.trial import Trial


class CollapsingDDM(TimedChoice):
    """`DDM` with urgency: dx = (drift_scale × drift - leak x) dt + dW, between bounds that close in.

    It reads the roles `drift`, which favours the second action, and `rt`.

    Args:
        drift_scale: Turns the column `drift` into a drift, in 1/s at unit noise.
        boundary: The distance between the bounds at first. It shrinks as exp(-collapse t).
        collapse, leak: In 1/s. A negative leak makes the evidence feed on itself.
        urgency: In 1/s². The rate of collapse grows by so much each second, which ends slow responses more abruptly.
        non_decision: In seconds.
        lapse: The share of responses that are spread evenly over both choices and the response window.
        deadline: The end of that window in seconds, after which a trial is missed. Missed trials are then scored.
            Without it, the window is each subject's longest time rounded up to half a second, or 5 s in `play`.

    Raises:
        InputError: For a value past its limits.

    >>> jn.CollapsingDDM(leak=0, deadline=2).lapse
    0.02
    """

    drift_scale: Any = parameter(Free(-50, 50, plausible=(5, 14)))
    boundary: Any = parameter(Free(0.3, 8, plausible=(1.5, 3.5)), low=0.1, high=20)
    collapse: Any = parameter(Free(0, 4, plausible=(0.3, 1.5)), low=0, high=10)
    leak: Any = parameter(Free(-10, 10, plausible=(-2, 2)), low=-20, high=20)
    _: dataclasses.KW_ONLY
    urgency: float | Free = parameter(0.0, Free(0, 8, plausible=(0.5, 3)), low=0, high=20)

    def _conditions(self) -> dict[str, str | None]:
        return {"drift": None}

    def _derived(self, table: pd.DataFrame) -> dict[str, Any]:
        self.init(1, len(table["choice"].cat.categories))
        return super()._derived(table)

    def init(self, stimuli: int, actions: int) -> None:
        if actions != 2 + (self.deadline is not None):
            more = "" if self.deadline is None else " With a deadline, it can replay trials but not play a task."
            raise InputError(f"A diffusion chooses between two options.{more}")

    def _decision(self, trial: Trial, window: Array) -> Passage:
        drift, urgency = self.drift_scale * trial.drift, jnp.asarray(self.urgency)
        return first_passage(drift, self.leak, self.boundary / 2, self.collapse, window, urgency)

    def _density(self, decision: Passage, choice: Array, time: Array) -> Array:
        return decision.density(choice, time)

    def _reached(self, decision: Passage, time: Array) -> Array:
        return decision.reached(time)
