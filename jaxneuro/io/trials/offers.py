"""The options on offer in each trial, and the outcomes of those that were not chosen."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxneuro.errors import InputError
from jaxneuro.io.tables.cells import labels_of, numbers_of, place


class Offers(NamedTuple):
    options: np.ndarray | None  # (trials, places): the action in each place, or -1
    outcomes: np.ndarray | None  # (trials, places or else actions): what each paid, or NaN if that was not shown


def labels_on_offer(columns: list[pd.Series]) -> list[Any]:
    return labels_of(pd.concat(columns).astype(object))[1] if columns else []


def read_options(columns: list[pd.Series], actions: list[Any], chosen: np.ndarray) -> np.ndarray | None:
    if not columns:
        return None
    places, numbers = [], {action: number for number, action in enumerate(actions)}
    for cells in columns:
        codes, labels = labels_of(cells)
        places.append(np.array([*(numbers.get(label, -1) for label in labels), -1])[codes])
    options = np.column_stack(places)
    if (absent := (chosen >= 0) & (options != chosen[:, None]).all(1)).any():
        row = absent.argmax()
        shown = ", ".join(repr(actions[own]) for own in options[row] if own >= 0) or "nothing"
        raise InputError(
            f"{place(columns[0], absent)}: the choice {actions[chosen[row]]!r} was not on offer ({shown}). The choice "
            "column must hold the chosen option's label. If it holds a side or a key, derive the label with define."
        )
    return options


def read_outcomes_shown(
    columns: list[pd.Series], role: str, options: np.ndarray | None, actions: int, chosen: np.ndarray, paid: np.ndarray
) -> np.ndarray | None:
    """`role` is "forgone", one column for the option not chosen; or "outcomes", one for each option."""
    if not columns:
        return None
    offered, answered = np.arange(actions)[None] if options is None else options, chosen >= 0
    count = offered.shape[1]
    if (role == "forgone" and count != 2) or len(columns) != (1 if role == "forgone" else count):
        raise InputError(
            f"There are {count} options in a trial. Give a column for each, in their order, as the role 'outcomes'; "
            "or, for two options, one column as 'forgone'."
        )
    outcomes = np.full((len(chosen), count), np.nan)
    outcomes[answered] = np.column_stack([numbers_of(cells[answered]) for cells in columns])
    taken = (offered == chosen[:, None]) & answered[:, None]
    differs = (taken & (np.abs(outcomes - paid[:, None]) > 1e-6 * (1 + np.abs(outcomes)))).any(1)
    if role == "outcomes" and (differs := differs & (taken.sum(1) == 1)).any():
        raise InputError(
            f"{place(columns[0], differs)}: the reward is {paid[differs][0]:g}, but the chosen option's outcome is "
            f"{outcomes[differs][0][taken[differs][0]][0]:g}. Check the order of the columns, and their scale."
        )
    if role == "forgone" and not 0.1 < (np.nanmean(np.abs(outcomes)) + 1e-9) / (np.nanmean(np.abs(paid)) + 1e-9) < 10:
        raise InputError(f"The forgone outcomes in {columns[0].name!r} are on another scale than the reward.")
    return np.where(taken, paid[:, None], np.where(offered >= 0, outcomes, np.nan))
