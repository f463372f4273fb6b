"""A learner playing a task."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxneuro.engine.checks import check_count
from jaxneuro.engine.parameters import check_all_set
from jaxneuro.engine.random import fold_in, pick, uniforms
from jaxneuro.engine.run import run
from jaxneuro.errors import InputError
from jaxneuro.learning.learner import Learner, Trial, softmax
from jaxneuro.learning.trial import MissingColumn
from jaxneuro.tasks.task import Task


class Session(eqx.Module):
    """A learner and a task as one model for `run`. Each step records stimulus, choice, reward and what both report.

    Args:
        learner: With a number for every parameter.
        task: A `Task`.

    Raises:
        InputError: If the learner has a `Free` parameter.

    >>> session = jn.Session(jn.QLearning(alpha=0.3, beta=5), jn.Bandit())
    >>> rewards = jn.run(session, 50, trials=10, sweep={"beta": [1, 5]})["reward"]
    """

    learner: Learner
    task: Any

    def __check_init__(self) -> None:
        if not (isinstance(self.learner, Learner) and hasattr(self.task, "respond")):
            raise InputError("Expected a learner and then a task, as in QLearning(alpha=0.3, beta=5), Bandit().")
        check_all_set(self.learner)

    def init(self, key: PRNGKeyArray) -> tuple[Any, Any]:
        return self.learner.init(self.task.stimuli, self.task.actions), self.task.init(key)

    def step(self, state: tuple[Any, Any], key: PRNGKeyArray, t: Array) -> tuple[tuple[Any, Any], dict[str, Array]]:
        mind, world = state
        hooks = {name: _hook(self.task, name) for name in ("columns", "columns_after", "hear")}
        size, allowed = jnp.asarray(self.task.stimuli, float), self.task.allowed(world)
        trial = Trial(world.stimulus, size, offered=allowed, columns=hooks["columns"](world))
        with _naming_the_task(self):
            chances = softmax(self.learner._logits(mind, trial))
            choice = pick(chances, uniforms(key, 1)[0])
            choice = jnp.where((imposed := self.task.guidance(world)) >= 0, imposed, choice).astype(choice.dtype)
            trial = trial._replace(choice=choice)._with(hooks["columns_after"](world, choice))
            responses = self.learner._drawn(mind, trial, fold_in(key, 2))
            world, reward, told = self.task.respond(hooks["hear"](world, responses), choice, fold_in(key, 1))
            trial = trial._replace(reward=reward)._with(responses)
            mind, thought = self.learner.update(mind, trial)
        played = {"stimulus": trial.stimulus, "choice": choice, "reward": reward} | trial.columns
        return (mind, world), played | told | thought | {"probability": chances[choice]}


def _hook(task: Any, name: str) -> Any:
    """A task need not be a `Task`, and then may lack the optional methods."""
    own = getattr(task, name, None)
    return own if callable(own) else functools.partial(getattr(Task, name), task)


@contextlib.contextmanager
def _naming_the_task(session: Session) -> Iterator[None]:
    try:
        yield
    except MissingColumn as error:
        raise InputError(f"{type(session.task).__name__} does not give this learner what it needs. {error}") from None


def play(
    learner: Learner,
    task: Any,
    steps: int,
    *,
    subjects: int = 1,
    blocks: int = 1,
    values: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Simulate subjects in a task. Learner and task start afresh in each block.

    Args:
        learner: With a number for every parameter, here or in `values`.
        task: A `Task`.
        steps: The choices in a block.
        subjects, blocks: How many.
        values: Parameters that differ between subjects: one number for each.
        seed: The random seed.
        progress: Show progress on standard error.

    Returns:
        A pandas table that `fit` reads.

    Raises:
        InputError: If a parameter has no value.

    >>> len(jn.play(jn.QLearning(alpha=0.3, beta=5), jn.Bandit(), 50, subjects=10))
    500
    """
    subjects, blocks = check_count("subjects", subjects), check_count("blocks", blocks)
    columns = {name: np.asarray(column) for name, column in dict(values if values is not None else {}).items()}
    for name, column in columns.items():
        if column.shape != (subjects,):
            raise InputError(f"values[{name!r}] needs one number for each of the {subjects} subjects.")
    if columns:
        learner = learner.replace(**{name: float(column[0]) for name, column in columns.items()})
    each = {f"learner.{learner._path(name)}": np.repeat(column, blocks) for name, column in columns.items()}
    with jax.enable_x64(True):
        result = run(Session(learner, task), steps, trials=subjects * blocks, seed=seed, each=each, progress=progress)
    subject, block = np.divmod(np.repeat(np.arange(subjects * blocks), steps), blocks)
    names = dict.fromkeys(["stimulus", "choice", "reward", *result.data_vars])
    return pd.DataFrame({"subject": subject + 1, "block": block + 1} | {n: result[n].values.ravel() for n in names})
