"""Choices and rewards from the files that an experiment wrote."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxneuro.errors import InputError, warn
from jaxneuro.io.cells import clean, label_key, label_keys, labels_of, name_key, names_of, numbers_of, place
from jaxneuro.io.coded import MAX_ACTIONS, Trials
from jaxneuro.io.columns import Column, gather, subjects_and_blocks
from jaxneuro.io.unused import hints

_MISS_WORDS = {"miss", "missed", "missing", "timeout", "timedout", "tooslow", "late", "noresponse", "noresp", "nr"}
_MISS_WORDS |= {"omission", "omitted", "invalid", "abort", "aborted", "nochoice", "skip"}
_MISS_NUMBERS = {-1, -9, -99, -999, -9999, 99, 999, 9999}


def read_trials(
    source: Any,
    *,
    subject: Column = None,
    block: Column = None,
    stimulus: Column = None,
    choice: str | None = None,
    reward: str | None = None,
    missing: Any = None,
    actions: Iterable[Any] | int | None = None,
    sheet: str | None = None,
) -> Trials:
    """Read trials from a DataFrame, a CSV, TSV, xlsx or MATLAB file, a folder, a pattern, or a list of these.

    Columns with usual names are found; print the result to see which. Without a subject column each file is a
    subject, named as in BIDS. Without a stimulus column the task is a bandit. Learning restarts in each block.

    Args:
        subject, block, stimulus, choice, reward: Column names. The first three also take a list of columns
            that act together, or False to use none.
        missing: The choice column's code, or codes, for no response. Blanks, NA and None always mean that.
        actions: Every possible choice, or their number, in case some were never made.
        sheet: The workbook's sheet or the MATLAB variable, if the file holds several tables.
    """
    given = {"subject": subject, "block": block, "stimulus": stimulus, "choice": choice, "reward": reward}
    original, roles, columns, unused = gather(source, given, ["choice", "reward"], sheet)
    chosen, names = _read_choices(roles["choice"].rename(columns["choice"]), missing, actions)
    if actions is None and (code := _never_paid(roles["reward"], chosen, names)) is not None:
        warn(f"The choice {code!r} never has a reward, so it is taken as no response. If it is not, list the actions.")
        misses = [code, *label_keys(missing) - {None}]
        chosen, names = _read_choices(roles["choice"].rename(columns["choice"]), misses, None)
    cue, cues = labels_of(roles["stimulus"]) if "stimulus" in roles else (np.zeros(len(roles), int), [0])
    if (blank := (cue < 0) & (chosen >= 0)).any():
        raise InputError(f"{place(roles, blank)}: the stimulus is blank. Every answered trial needs one.")
    if not (chosen >= 0).any():
        raise InputError(f"The column {columns['choice']!r} holds no choices.")
    person, people, run = subjects_and_blocks(roles, chosen >= 0)
    paid = np.full(len(roles), np.nan)
    paid[chosen >= 0] = numbers_of(roles["reward"].rename(columns["reward"])[chosen >= 0])
    _check_rewards(roles, chosen >= 0, paid, columns["reward"])
    _warn_of_misses(roles, chosen, names, paid)
    open_roles = [
        role for role, column in given.items() if column is None and (role != "stimulus" or role not in roles)
    ]
    answered = np.flatnonzero(chosen >= 0)[np.argsort(run[chosen >= 0], kind="stable")]
    for hint in hints(
        original[unused].iloc[answered], roles["choice"].iloc[answered], run[answered], [*open_roles, "options"]
    ):
        warn(hint)

    active = np.bincount(person[chosen >= 0], minlength=len(people)) > 0
    if not active.all():
        idle = ", ".join(str(people[i]) for i in np.flatnonzero(~active)[:10])
        warnings.warn(f"Leaving out subjects who never responded: {idle}.", stacklevel=2)
    subjects = pd.Index(people, name="subject")
    first = pd.Series(run).groupby(person).transform("min").to_numpy()
    table = pd.DataFrame(
        {
            "subject": subjects[person],
            "block": run - first + 1,
            "stimulus": pd.Categorical.from_codes(cue, pd.Index(cues)),
            "choice": pd.Categorical.from_codes(chosen, pd.Index(names)),
            "reward": paid,
            "missed": chosen < 0,
        }
    )
    table.index = (
        source.index[-len(table) :] if isinstance(source, pd.DataFrame) else original.index.set_names(["file", "row"])
    )
    within = pd.Series(cue).where(cue >= 0).groupby(run).rank(method="dense").fillna(0).to_numpy(int) - 1
    keep = active[person] & ((chosen >= 0) | (names_of(roles["subject"])[0] >= 0))  # a note is no trial
    coded = (np.cumsum(active)[person] - 1, run, within, chosen, paid, chosen >= 0)
    rows = table[keep], original[keep].set_axis(table.index[keep])
    who, run, within, chosen, paid, scored = (array[keep] for array in coded)
    return Trials(*rows, columns, subjects[active], tuple(names), who, run, within, chosen, paid, scored, tuple(unused))


def _read_choices(cells: pd.Series, missing: Any, actions: Any) -> tuple[np.ndarray, list[Any]]:
    listed = None if actions is None or isinstance(actions, int) else list(actions)
    codes, labels = labels_of(
        cells, keep=[clean(action).casefold() for action in listed or () if label_key(action) is None]
    )
    misses = label_keys(missing)
    if missing is not None and (absent := misses - {None, *labels}):
        warn(f"The missing code {', '.join(sorted(map(repr, absent)))} never occurs in the column {cells.name!r}.")
    names = [label for label in labels if label not in misses]
    if listed is not None:
        allowed = list(dict.fromkeys(clean(a).casefold() if label_key(a) is None else label_key(a) for a in listed))
        for label in (name for name in names if name not in allowed):
            raise InputError(
                f"{place(cells, codes == labels.index(label))}: the choice {label!r} is not among the actions."
            )
        names = allowed
    if len(names) > MAX_ACTIONS:
        raise InputError(
            f"{cells.name!r} has {len(names):,} different values, above the limit of {MAX_ACTIONS}. Is it the choice?"
        )
    if isinstance(actions, int) and not max(len(names), 2) <= actions <= MAX_ACTIONS:
        raise InputError(f"actions is {actions}, but the choices made are: {', '.join(map(str, names))}.")
    if len(names) == 1 and not isinstance(actions, int):
        warnings.warn(
            f"The only choice ever made is {names[0]!r}. Assuming that there was one other option.", stacklevel=3
        )
    unseen = (actions if isinstance(actions, int) else max(len(names), 2)) - len(names)
    names += [f"(unchosen {i + 1})" for i in range(unseen)]
    lookup = [names.index(label) if label in names and label not in misses else -1 for label in labels]
    return np.array([*lookup, -1])[codes], names


def _never_paid(rewards: pd.Series, chosen: np.ndarray, names: list[Any]) -> Any:
    """The one choice, beside two or more others, that always has a blank reward while they never do."""
    answered, blank = chosen >= 0, labels_of(rewards)[0] < 0
    shares = pd.Series(blank[answered]).groupby(chosen[answered]).mean()
    return names[shares.idxmax()] if len(shares) > 2 and shares.max() == 1 and shares.sum() == 1 else None


def _check_rewards(roles: pd.DataFrame, answered: np.ndarray, paid: np.ndarray, column: str) -> None:
    blank = answered & np.isnan(paid)
    if blank.sum() == answered.sum():
        raise InputError(f"The column {column!r} holds no rewards.")
    if blank.any():
        warnings.warn(
            f"{place(roles, blank)}: a choice without a reward ({blank.sum():,} in all). Such choices count, but teach "
            "nothing. If a blank means no reward, write 0.",
            stacklevel=3,
        )


def _warn_of_misses(roles: pd.DataFrame, chosen: np.ndarray, names: list[Any], paid: np.ndarray) -> None:
    counts = np.bincount(chosen[chosen >= 0], minlength=len(names))
    for code, name in enumerate(names):
        mine, others = paid[chosen == code], paid[(chosen != code) & ~np.isnan(paid)]
        never_pays = len(others) and not (mine > others.min()).any() and others.max() > others.min()
        rare = counts[code] < 0.25 * counts.sum() / len(names)
        symmetric = not isinstance(name, str) and name != 0 and -name in names and not never_pays
        suspect = (name in _MISS_NUMBERS and not symmetric) or (never_pays and (rare or name in (0, 9)))
        if counts[code] and (name_key(name) in _MISS_WORDS or (suspect and (counts > 0).sum() > 2)):
            warnings.warn(
                f"{place(roles, chosen == code)}: the choice {name!r} ({counts[code]:,} trials) looks like a code "
                f"for no response, but is fitted as an action. If it is a miss, give {name!r} as the missing option.",
                stacklevel=3,
            )
