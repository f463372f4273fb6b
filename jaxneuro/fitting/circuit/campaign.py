"""Rounds of simulating, training and fitting, in which later trials are spent near the best fit."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxneuro.engine.devices import current_platform
from jaxneuro.engine.progress import show_progress
from jaxneuro.engine.store import Store, writing
from jaxneuro.errors import warn
from jaxneuro.files import PathLike
from jaxneuro.fitting.circuit.design import FAMILY, propose
from jaxneuro.fitting.circuit.features import features_of
from jaxneuro.fitting.circuit.likelihood import CircuitLikelihood
from jaxneuro.fitting.circuit.pilot import PILOT, check_pilot
from jaxneuro.fitting.circuit.race import Race
from jaxneuro.fitting.circuit.scope import THRESHOLD, Scope
from jaxneuro.fitting.circuit.stretch import COHORT
from jaxneuro.fitting.circuit.training import Examples, train
from jaxneuro.fitting.fit import fit
from jaxneuro.fitting.problem import Problem
from jaxneuro.io.coded import Trials

_ROUNDS = (0.25, 0.45, 0.7, 1.0)  # the share of the trials that has been run by the end of each
_STEPS_A_TRIAL, _FEWEST_STEPS, _MOST_STEPS = 0.3, 1000, 30_000
_ENOUGH_TO_STEER, _FEWEST_TO_STEER = 20_000, 200  # behavioural trials in all, and for each subject
_LAYOUT = {"value": ["name"], "threshold": ["level"], "pool": ["level"], "time": ["level"], "family": []}


def learn(
    problem: Problem, race: Race, total: int, store: PathLike | None, seed: int, cores: int, progress: bool
) -> CircuitLikelihood:
    """The problem's model, trained on `total` trials."""
    model: Any = problem.model
    features, ends = (
        features_of(race.builder, race.paths),
        [round(share * total / FAMILY) * FAMILY for share in _ROUNDS],
    )
    ends, model = [*ends[:-1], total], model._with_networks(features, None)

    running: dict[str, Any] = {"cores": cores, "progress": progress}

    def trained(steps: float) -> CircuitLikelihood:
        examples = Examples(_inputs(model, kept["value"], kept["threshold"]), kept["pool"], kept["time"])
        steps = int(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS))
        members = train(examples, kept["family"], len(race.rule.pools), steps, total, seed, cores, progress)
        return model._with_networks(features, members)

    with (
        _kept_in(store, model._scope, total, seed) as file,
        show_progress("Training trials", total, progress) as advance,
    ):
        kept = {name: np.array(own) for name, own in file.read().items()} if file else {}
        advance(done := len(kept.get("family", ())))
        for first, last in itertools.pairwise([0, *ends]):
            fitted = None
            if first and done < last:
                with warnings.catch_warnings(action="ignore"):  # the final fit gives those that still hold
                    rough = trained(_STEPS_A_TRIAL * first / 2)
                    fitted = fit(rough, _sample(problem), starts=4, intervals="wald", seed=seed, **running)
            while done < last:
                count = min(COHORT if done else PILOT, last - done)
                design = propose(problem, race.early, count, fitted, np.random.default_rng([seed, done]))
                numbers = done + np.arange(count)
                pool, time, _ = race.run(design.values, design.thresholds, numbers, design.leaders, seed, advance)
                values = np.column_stack([np.zeros((count, 0)), *design.values.values()])
                new = dict(zip(_LAYOUT, (values, design.thresholds, pool, time, numbers[design.leaders]), strict=True))
                if not done:
                    check_pilot(problem, values, pool, time)
                kept, done = (
                    {name: np.concatenate([kept.get(name, own[:0]), own]) for name, own in new.items()},
                    done + count,
                )
                if file:
                    file.append(done, new)
    return trained(_STEPS_A_TRIAL * total)


def _sample(problem: Problem) -> Trials:
    """Enough of each subject's trials to say roughly where the estimate lies, at every level of a split."""
    subject = problem.answered["subject"].to_numpy()
    if len(subject) <= _ENOUGH_TO_STEER:
        return problem.trials
    cells = pd.DataFrame({"subject": subject} | problem.rows.levels).sample(frac=1, random_state=0)
    groups = cells.groupby(list(cells))
    kept = groups.head(max(_ENOUGH_TO_STEER // groups.ngroups, _FEWEST_TO_STEER)).index
    return problem.trials._only(np.sort(problem.blocks.rows[kept]))


def _inputs(model: CircuitLikelihood, values: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    def one(row: Any, threshold: Any) -> Any:
        return model._inputs(dict(zip(model._scope.builder_box, row, strict=True)) | {THRESHOLD: threshold})

    with jax.enable_x64(True):
        return np.asarray(jax.jit(jax.vmap(jax.vmap(one, (None, 0))))(values, thresholds))


@contextlib.contextmanager
def _kept_in(store: PathLike | None, scope: Scope, total: int, seed: int) -> Iterator[Store | None]:
    """The trials are as good for other subjects, so the data are no part of what a store must match."""
    if store is None:
        yield None
        return
    names = {
        "box": "range of a parameter or condition",
        "fixed": "fixed value",
        "circuit": "circuit",
        "rule": "rule, dt or deadline",
    }
    identity = {"kind of run": "circuit fit", "seed": seed, "number of trials": total, "device": current_platform()}
    identity |= {words: scope.facts[name] for name, words in names.items()} | {"order of parameters": list(scope.box)}
    layout = {name: {"dims": ["trial", *dims], "attrs": {}} for name, dims in _LAYOUT.items()}
    labels = xr.Dataset(
        coords={"trial": np.arange(total), "name": list(scope.builder_box)}, attrs={"scope": scope.text}
    )
    with writing(store, identity, total, layout, labels) as file:
        if file.manifest["format_version"] < 3 and scope.rule.model == "spiking":
            warn(f"{store} is from an earlier release, in whose trials spikes arrived half a step late. They are used.")
        yield file
