"""The delayed go/no-go task of Schultz et al. (2000)."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxneuro.engine.random import pick, uniforms
from jaxneuro.errors import InputError
from jaxneuro.tasks.task import Task

GO, NO_GO = 0, 1


class Progress(NamedTuple):
    stimulus: Array
    trial: Array


class GoNoGoTask(Task):
    """Each stimulus wants Go (0) or NoGo (1). By default they are Srm, Srnm and Surm.

    The right response to a stimulus that is not `rewarded` leads on to one that is; a wrong one repeats it. With
    `guided`, the session opens with the paper's training trials, in which the response is imposed. Then stimuli come
    in the given `order`, over and over, or else at random.

    Args:
        wanted: For each stimulus, its response.
        rewarded: For each, whether that response is paid.
        guided: Open with the training trials.
        order: The numbers of stimuli.

    Raises:
        InputError: For a value past its limits.

    >>> len(jn.GoNoGoTask().training)
    7
    """

    wanted: Sequence[int] = eqx.field(static=True, default=(GO, NO_GO, GO), converter=tuple)
    rewarded: Sequence[bool] = eqx.field(static=True, default=(True, True, False), converter=tuple)
    guided: bool = eqx.field(static=True, default=True)
    order: Sequence[int] = eqx.field(static=True, default=(), converter=tuple)

    def __check_init__(self) -> None:
        if not set(self.wanted) <= {GO, NO_GO} or len(self.wanted) != len(self.rewarded) or not any(self.rewarded):
            raise InputError("Each stimulus needs a wanted response, 0 or 1, and a flag in rewarded. One must be True.")
        if not set(self.order) <= set(range(self.stimuli)):
            raise InputError(f"order must list stimuli from 0 to {self.stimuli - 1}.")

    @property
    def stimuli(self) -> int:
        return len(self.wanted)

    @property
    def actions(self) -> int:
        return 2

    @property
    def training(self) -> list[tuple[int, int]]:
        """The guided trials as (stimulus, response): the paper's seven, for the default task."""
        unpaid = [s for s in range(self.stimuli) if not self.rewarded[s]]
        trials = [(s, 1 - self.wanted[s]) for s in unpaid]
        for s in np.flatnonzero(self.rewarded).tolist():
            for lead in [[(u, self.wanted[u])] for u in unpaid] or [[]]:
                trials += [*lead, (s, self.wanted[s])]
            trials.append((s, 1 - self.wanted[s]))
        return trials if self.guided else []

    def init(self, key: PRNGKeyArray) -> Progress:
        trial = jnp.zeros((), jnp.int32)
        return Progress(self._next(trial, jnp.ones(self.stimuli), key), trial)

    def guidance(self, state: Progress) -> Array:
        return jnp.array([response for _, response in self.training] + [-1])[
            jnp.minimum(state.trial, len(self.training))
        ]

    def respond(self, state: Progress, choice: Array, key: PRNGKeyArray) -> tuple[Progress, Array, dict[str, Array]]:
        pays, correct = jnp.array(self.rewarded, bool), choice == jnp.array(self.wanted)[state.stimulus]
        options = pays[state.stimulus] | jnp.where(correct, pays, jnp.arange(self.stimuli) == state.stimulus)
        following = self._next(state.trial + 1, options.astype(float), key)
        leads_on = correct & ~pays[state.stimulus] & pays[following]
        reward = (correct & pays[state.stimulus]).astype(float)
        return Progress(following, state.trial + 1), reward, {"correct": correct, "ends": ~leads_on}

    def _next(self, trial: Array, options: Array, key: PRNGKeyArray) -> Array:
        count = len(self.training)
        free = (
            jnp.array(self.order)[(trial - count) % len(self.order)]
            if self.order
            else pick(options, uniforms(key, 1)[0])
        )
        scripted = jnp.array([stimulus for stimulus, _ in self.training] + [0])[jnp.minimum(trial, count)]
        return jnp.where(trial < count, scripted, free).astype(jnp.int32)
