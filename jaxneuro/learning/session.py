"""A learner playing a task."""

from collections.abc import Mapping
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


class Session(eqx.Module):
    """A learner and a task as one model for `run`. Each step records stimulus, choice, reward and what both report."""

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
        trial = Trial(world.stimulus, jnp.asarray(self.task.stimuli, float))
        logits, allowed = self.learner.policy(mind, trial), self.task.allowed(world)
        chances = softmax(logits if allowed is None else jnp.where(allowed, logits, -jnp.inf))
        choice = pick(chances, uniforms(key, 1)[0])
        choice = jnp.where((imposed := self.task.guidance(world)) >= 0, imposed, choice).astype(choice.dtype)
        world, reward, told = self.task.respond(world, choice, fold_in(key, 1))
        mind, thought = self.learner.update(mind, trial._replace(choice=choice, reward=reward))
        played = {"stimulus": trial.stimulus, "choice": choice, "reward": reward}
        return (mind, world), played | told | thought | {"probability": chances[choice]}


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
    """Simulate `steps` choices a block, as a table that `fit` reads. Learner and task start afresh in each block.

    `values` gives parameters that differ between subjects: one number for each subject.
    """
    subjects, blocks = check_count("subjects", subjects), check_count("blocks", blocks)
    columns = {name: np.asarray(column) for name, column in dict(values if values is not None else {}).items()}
    for name, column in columns.items():
        if column.shape != (subjects,):
            raise InputError(f"values[{name!r}] needs one number for each of the {subjects} subjects.")
    if columns:
        learner = learner.replace(**{name: float(column[0]) for name, column in columns.items()})
    each = {f"learner.{name}": np.repeat(column, blocks) for name, column in columns.items()}
    with jax.enable_x64(True):
        result = run(Session(learner, task), steps, trials=subjects * blocks, seed=seed, each=each, progress=progress)
    subject, block = np.divmod(np.repeat(np.arange(subjects * blocks), steps), blocks)
    names = dict.fromkeys(["stimulus", "choice", "reward", *result.data_vars])
    return pd.DataFrame({"subject": subject + 1, "block": block + 1} | {n: result[n].values.ravel() for n in names})
