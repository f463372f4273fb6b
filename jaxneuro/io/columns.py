"""Rows from one or many sources, and which column plays which role."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxneuro.errors import InputError, warn
from jaxneuro.io.cells import clean, find_column, is_number, label_key, labels_of, name_key, names_of, numbers_of, place
from jaxneuro.io.sources import expand, subject_of
from jaxneuro.io.tables import read_table

Column = str | Sequence[str] | bool | None  # a name, several that act together, False for none, None to look

_ACCURACY = "correct iscorrect accuracy acc corr cor responsecorr keyrespcorr respcorr"
_USUAL = {  # in order of preference
    "subject": "subject subjectid subjid subj subid sub subno subjno subjectnr subjectnumber participant participantid "
    "participantnumber pid ppid ppt animal animalid mouse rat monkey sid id",
    "block": "block blockid blockno blocknr blocknum blocknumber blockindex blocksthisn blk game episode",
    "session": "session sessionid sessionno sessionnumber ses",
    "run": "run runid runnumber",
    "stimulus": "stimulus stimulusid stim stimid stimseq stimuli cue cueid state pair stimpair image picture",
    "choice": "choice choices action actions chosen chosenoption response responses resp decision arm responsekey "
    "responsekeys keyrespkeys respkeys keypress key button c",
    "reward": "reward rewards rew rewarded outcome outcomes feedback fb payoff points reinforcement win gain r "
    + _ACCURACY,
    "correct": _ACCURACY + " outcome outcomes success reward rewarded rew feedback",
    "trial": "trial trialno trialnr trialnum trialnumber trialindex",
}
_NAMES = {role: names.split() for role, names in _USUAL.items()}
_STEMS = {"subject": "subject subj sub participant animal", "block": "block blk", "session": "session", "run": "run"}
_ENDINGS = "id idx index no nr num number label name code".split()
for _role, _stems in _STEMS.items():
    _NAMES[_role] += [stem + ending for stem in _stems.split() for ending in _ENDINGS]
_GAINS, _LOSSES = ("gain", "win", "gains", "wins"), ("loss", "losses", "lose")


class Gathered(NamedTuple):
    source: pd.DataFrame  # indexed by (file, row)
    roles: pd.DataFrame  # the same rows, with a column for each role that was found
    columns: dict[str, Any]  # what each role's column is called
    unused: list[Any]  # the columns that have no role


def gather(sources: Any, given: Mapping[str, Column], required: Sequence[str], sheet: str | None) -> Gathered:
    """Read the sources, and find the columns for the roles in `given`."""
    wanted = {name_key(name) for column in given.values() for name in _listed(column)}
    wanted |= {name for role in [*given, "trial"] for name in _NAMES[role] if len(name) > 1}

    def score(row: Sequence[Any]) -> int:
        return len({_key(cell) for cell in row if isinstance(cell, str)} & wanted)

    tables, parts = {}, {}
    found: dict[str, dict[str | None, str]] = {}
    items, used = expand(sources), set()
    for number, item in enumerate(items):
        if isinstance(item, pd.DataFrame):
            label = "the table" if len(items) == 1 else f"table {number + 1}"
            table, name = _flat(item), str(number + 1)
            if sheet is not None:
                warn("The sheet option has no effect on a DataFrame.")
        else:
            label, table, name = str(item), read_table(item, score, sheet), subject_of(item, items)
        table = _without_units(table)
        try:
            chosen = {role: _choose(table, role, column, role in required) for role, column in given.items()}
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
        roles = pd.DataFrame({role: _joined(table, names) for role, names in chosen.items() if names})
        if "reward" in given and given["reward"] is None and (loss := _loss_beside(table, chosen["reward"][0])):
            roles["reward"] = _net_outcome(table, chosen["reward"][0], loss, label)
            chosen["reward"] = [f"{chosen['reward'][0]} less {loss}"]
            used |= {loss, *(name for name in table if _key(name) in _GAINS)}
        if not isinstance(item, pd.DataFrame) and "subject" in roles:
            roles["subject"] = roles["subject"].map(functools.cache(clean))
        if "subject" not in roles:
            roles["subject"] = name
        if trial := _choose(table, "trial", None, False):
            roles["trial"] = table[trial[0]]
        used |= {*trial, *(name for names in chosen.values() for name in names)}
        for role, names in chosen.items():
            shown = " + ".join(map(str, names)) or ("(file name)" if role == "subject" and label == str(item) else None)
            found.setdefault(role, {})[shown] = label
        tables[label], parts[label] = table.loc[:, ~table.columns.duplicated()], roles.assign(file=number)
    for role, where in found.items():
        if None in where and len(where) > 1 and role != "subject":
            raise InputError(f"{where[None]} has no {role} column, though other files do.")
    columns = {role: " or ".join(filter(None, where)) or None for role, where in found.items()}
    source = pd.concat(tables)
    return Gathered(source, pd.concat(parts), columns, [name for name in source if name not in used])


_key = functools.lru_cache(maxsize=4096)(name_key)


def _listed(column: Column) -> list[Any]:
    if column is None or column is False:
        return []
    return list(column) if isinstance(column, list | tuple) else [column]


def _without_units(table: pd.DataFrame) -> pd.DataFrame:
    """Drop rows of units or descriptions under the header: words that no later row has, over columns of numbers."""
    for _ in range(3):
        first, rest = [clean(cell) for cell in table.iloc[0]] if len(table) > 3 else [], table.iloc[3:200]
        filled = [i for i, cell in enumerate(first) if label_key(cell) is not None]
        if not filled or any(is_number(first[i]) for i in filled):
            break
        below = [[cell for cell in map(clean, rest.iloc[:, i]) if label_key(cell) is not None] for i in filled]
        over_numbers = any(cells and all(map(is_number, cells)) for cells in below)
        in_brackets = all(first[i][0] in "([" for i in filled)
        if not (over_numbers or in_brackets) or any(first[i] in cells for i, cells in zip(filled, below, strict=True)):
            break
        table = table.iloc[1:]
    return table


def _loss_beside(table: pd.DataFrame, reward: Any) -> Any:
    return next((name for name in table if _key(name) in _LOSSES), None) if _key(reward) in _GAINS else None


def _net_outcome(table: pd.DataFrame, gain: Any, loss: Any, label: str) -> pd.Series:
    """Losses count against gains, whether they are written with a minus sign or not."""
    gains, losses = (numbers_of(pd.concat({label: table[name]})) for name in (gain, loss))
    net = np.nan_to_num(gains) - np.abs(np.nan_to_num(losses))
    return pd.Series(np.where(np.isnan(gains) & np.isnan(losses), np.nan, net), table.index)


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    table = table.reset_index(levels) if levels else table
    return table.set_axis(table.index.to_flat_index()) if table.index.nlevels > 1 else table


def _choose(table: pd.DataFrame, role: str, given: Column, required: bool) -> list[Any]:
    if given is not None and not (given is False and required):
        return [find_column(table.columns, name) for name in _listed(given)]
    keys = [_key(column) for column in table.columns]
    chosen = []
    for kind in ("session", "run", "block") if role == "block" else (role,):
        for name in _NAMES[kind]:
            if name in keys and (column := table.iloc[:, keys.index(name)]).notna().any() and column.ne("").any():
                if name == "id" and column.is_unique and len(column) > 1:  # a row number, not a person
                    continue
                if role != "trial" and (required or role != "choice") and keys.count(name) > 1:
                    raise InputError(f"Several columns could be the {role}: name one, or rename the others.")
                chosen += [column.name] * (keys.count(name) == 1)
                break
    if required and not chosen:
        listed = ", ".join(map(str, table.columns[:40]))
        raise InputError(f"No column looks like the {role}. Name it with the {role} option. The columns are: {listed}.")
    if role == "reward" and _key(chosen[0]) in _ACCURACY.split():
        warnings.warn(f"Taking {chosen[0]!r} as the reward, which is right only if feedback was certain.", stacklevel=2)
    return chosen


def _joined(table: pd.DataFrame, names: list[Any]) -> pd.Series:
    if len(names) == 1:
        return table[names[0]]
    labels = [np.array([*map(str, found), ""], object)[codes] for codes, found in (labels_of(table[n]) for n in names)]
    return pd.Series(functools.reduce(lambda a, b: a + " / " + b, labels), table.index).where(labels[-1] != "", "")


def subjects_and_blocks(roles: pd.DataFrame, answered: np.ndarray) -> tuple[np.ndarray, list[Any], np.ndarray]:
    """Each row's subject, their names, and each row's block. A block ends where its label or the file changes."""
    subject, names = names_of(roles["subject"])
    label = labels_of(roles["block"])[0] if "block" in roles else np.zeros(len(roles), int)
    for role, codes in (("subject", subject), ("block", label)):
        if (blank := (codes < 0) & answered).any():
            raise InputError(f"{place(roles, blank)}: the {role} is blank. Every answered trial needs one.")
    subject = pd.Series(subject).where(subject >= 0).ffill().bfill().to_numpy(int)
    label = (
        pd.Series(label).where(label >= 0).groupby(subject).ffill().groupby(subject).bfill().fillna(-1).to_numpy(int)
    )
    order = np.argsort(subject, kind="stable")
    begins = np.diff([subject[order], label[order], roles["file"].to_numpy()[order]], prepend=-2).any(0)
    block = np.empty(len(roles), int)
    block[order] = np.cumsum(begins) - 1
    if "trial" in roles:
        number = pd.to_numeric(roles["trial"], errors="coerce").to_numpy(float, na_value=np.nan)[order]
        back = np.zeros(len(roles), bool)
        back[order] = (np.diff(number, prepend=0) < 0) & ~begins
        if back.any():
            warnings.warn(
                f"{place(roles, back)}: the trial number goes back within a block. Rows are taken in the order given, "
                "so sort them, or name the column that marks blocks.",
                stacklevel=3,
            )
    if begins.sum() > max(len(roles) / 3, len(names), 10):
        warnings.warn("Most blocks last only a trial or two. Is the block column right?", stacklevel=3)
    return subject, names, block
