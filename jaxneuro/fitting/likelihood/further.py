"""The further columns that a learner declares, taken from the trials."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxneuro.errors import InputError, warn
from jaxneuro.fitting.likelihood.timed_trials import named_as_in, scoring_misses
from jaxneuro.io.tables.cells import is_blank, labels_of, numbers_of, place
from jaxneuro.io.trials.coded import Trials
from jaxneuro.io.trials.roles import choose
from jaxneuro.io.trials.times import seconds_of
from jaxneuro.learning.catalogue import name_of
from jaxneuro.learning.learner import Learner
from jaxneuro.learning.timed import TimedChoice


def fitted_to(model: Learner, trials: Trials) -> Trials:
    """The trials with a column for each of the model's roles. A trial that leaves one blank becomes a miss."""
    if model.needs_reward and trials.columns["reward"] is None and trials.columns["choice"] is not None:
        raise InputError(f"{name_of(model)} learns from rewards, but these trials were read without any.")
    timed, unanswered = isinstance(model, TimedChoice), trials._choice < 0
    trials = named_as_in(model, trials) if timed else trials  # type: ignore[arg-type]
    for role, column in model._columns().items():
        trials = trials if role in trials.table else _with_role(trials, role, name_of(model))
        blank = is_blank(trials.table[role]) & (trials._choice >= 0)
        if blank.any() and not column.optional:
            where = place(located(trials, trials.table[role]), blank)
            warn(
                f"{where}: the {role} is blank ({blank.sum():,} in all). {name_of(model)} takes such trials as missed."
            )
            choice = np.where(blank, -1, trials._choice)
            if not np.bincount(trials._subject[choice >= 0], minlength=len(trials.subjects)).all():
                raise InputError(f"The {role} is blank in all the trials of a subject. Leave them out with where.")
            table = trials.table.assign(missed=choice < 0)
            trials = dataclasses.replace(trials, table=table, _choice=choice, _scored=trials._scored & ~blank)
    return scoring_misses(model, trials, unanswered) if timed else trials  # type: ignore[arg-type]


def located(trials: Trials, cells: pd.Series) -> pd.Series:
    """The cells with the (file, row) index that error messages need."""
    from_files = trials.table.index.names == ["file", "row"]
    return cells if from_files else pd.concat({"the table": cells.set_axis(cells.index.to_flat_index())})


def _with_role(trials: Trials, role: str, model: str) -> Trials:
    """For a role that `read_trials` was not told of, but whose column has the usual name."""
    found = choose(trials.source, role, None, False)
    advice = f"Name it with {'rt=COL (--rt)' if role == 'rt' else f'use={{{role!r}: COL}} (--use {role}=COL)'}."
    if not found:
        raise InputError(f"{model} needs a column for {role!r}. {advice}")
    for other in (other for other in ("stimulus", "choice", "reward") if trials.columns[other] == str(found[0])):
        raise InputError(f"{model} needs {role!r}, but the column {found[0]!r} was read as the {other}. {advice}")
    values: Any = trials.source[found[0]].to_numpy()
    if role == "rt":
        answered, values = trials._choice >= 0, np.full(len(trials), np.nan)
        values[answered] = seconds_of(
            located(trials, trials.source[found[0]])[answered], trials._subject[answered], None
        )
    unused, columns = tuple(name for name in trials.unused if name != found[0]), {**trials.columns, role: found[0]}
    return dataclasses.replace(trials, table=trials.table.assign(**{role: values}), columns=columns, unused=unused)


def answered_table(model: Learner, trials: Trials) -> tuple[pd.DataFrame, list[str]]:
    """The answered trials in the order of their blocks, with the model's columns as numbers; and those columns."""
    order, options = trials._blocks.rows, trials._offers.options
    columns: dict[str, Any] = {}
    for role, column in model._columns().items():
        cells = located(trials, trials.table[role]).iloc[order].rename(trials.columns.get(role, role))
        values = labels_of(cells)[0].astype(np.int32) if column.labels else numbers_of(cells)
        given = values >= 0 if column.labels else ~np.isnan(values)
        columns |= {role: np.where(given, values, 0)} | ({f"{role}_given": given} if column.optional else {})
    count: Any = len(trials.actions)
    if options is not None:
        count = (np.diff(np.sort(options[order]), prepend=-1) > 0).sum(1)
    choice = pd.Categorical.from_codes(trials._choice[order], pd.Index(trials.actions))
    table = pd.DataFrame({"subject": trials._subject[order], "choice": choice, "on_offer": count} | columns)
    derived = model._derived(table)
    return table.assign(**derived), list(columns | derived)
