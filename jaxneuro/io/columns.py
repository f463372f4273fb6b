"""Rows from one or many sources, and which column plays which role."""

import functools
import glob
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxneuro.errors import InputError
from jaxneuro.io.cells import clean, find_column, labels_of, name_key, names_of, place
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
_TABLE_SUFFIXES = {".csv", ".tsv", ".xlsx", ".mat"}


class Gathered(NamedTuple):
    source: pd.DataFrame  # indexed by (file, row)
    roles: pd.DataFrame  # the same rows, with a column for each role that was found
    columns: dict[str, Any]  # what each role's column is called


def gather(sources: Any, given: Mapping[str, Column], required: Sequence[str], sheet: str | None) -> Gathered:
    """Read the sources, and find the columns for the roles in `given`."""
    wanted = {name_key(name) for column in given.values() for name in _listed(column)}
    wanted |= {name for role in [*given, "trial"] for name in _NAMES[role] if len(name) > 1}

    def score(row: Sequence[Any]) -> int:
        return len({_key(cell) for cell in row if isinstance(cell, str)} & wanted)

    tables, parts = {}, {}
    found: dict[str, dict[str | None, str]] = {}
    items = _expand(sources)
    for number, item in enumerate(items):
        if isinstance(item, pd.DataFrame):
            label = "the table" if len(items) == 1 else f"table {number + 1}"
            table, name = _flat(item), str(number + 1)
        else:
            label, table, name = str(item), read_table(item, score, sheet), _subject_of(item, items)
        try:
            chosen = {role: _choose(table, role, column, role in required) for role, column in given.items()}
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
        roles = pd.DataFrame({role: _joined(table, names) for role, names in chosen.items() if names})
        if not isinstance(item, pd.DataFrame) and "subject" in roles:
            roles["subject"] = roles["subject"].map(functools.cache(clean))
        if "subject" not in roles:
            roles["subject"] = name
        if trial := _choose(table, "trial", None, False):
            roles["trial"] = table[trial[0]]
        for role, names in chosen.items():
            shown = " + ".join(map(str, names)) or ("(file name)" if role == "subject" and label == str(item) else None)
            found.setdefault(role, {})[shown] = label
        tables[label], parts[label] = table.loc[:, ~table.columns.duplicated()], roles.assign(file=number)
    for role, where in found.items():
        if None in where and len(where) > 1 and role != "subject":
            raise InputError(f"{where[None]} has no {role} column, though other files do.")
    columns = {role: " or ".join(filter(None, where)) or None for role, where in found.items()}
    return Gathered(pd.concat(tables), pd.concat(parts), columns)


_key = functools.lru_cache(maxsize=4096)(name_key)


def _listed(column: Column) -> list[Any]:
    if column is None or column is False:
        return []
    return list(column) if isinstance(column, list | tuple) else [column]


def _expand(sources: Any) -> list[Any]:
    single = isinstance(sources, str | os.PathLike | pd.DataFrame | Mapping) or not hasattr(sources, "__iter__")
    items: list[Any] = []
    for source in [sources] if single else sources:
        if isinstance(source, pd.DataFrame | Mapping):
            items.append(pd.DataFrame(source))
        elif not isinstance(source, str | os.PathLike):
            raise InputError(f"Trials come from a DataFrame, a path or a list of them, not a {type(source).__name__}.")
        elif (path := Path(source).expanduser()).is_dir():
            inside = [
                p for p in sorted(path.rglob("*")) if p.suffix.lower() in _TABLE_SUFFIXES and p.name[0] not in ".~"
            ]
            items += [p for p in inside if p.stem.endswith("_beh")] or inside
        else:  # a pattern that the shell did not expand
            matches = [] if path.exists() else sorted(glob.glob(str(path), recursive=True))
            items += list(map(Path, matches)) or [path]
    if not items:
        raise InputError("There are no tables to read.")
    paths = pd.Index([item.resolve() for item in items if isinstance(item, Path)])
    if paths.has_duplicates:
        raise InputError(f"{paths[paths.duplicated()][0]} is listed twice.")
    return items


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    table = table.reset_index(levels) if levels else table
    return table.set_axis(table.index.to_flat_index()) if table.index.nlevels > 1 else table


def _subject_of(path: Path, others: list[Any]) -> str:
    """The label in a BIDS name, or else the file's name, with its folder if that tells files apart."""
    if match := re.search(r"(?:^|_)sub-([^_.]+)", path.name):
        return match[1]
    twins = [other for other in others if isinstance(other, Path) and other.name == path.name]
    return f"{path.resolve().parent.name}/{path.stem}" if len(twins) > 1 else Path(path.name.removesuffix(".gz")).stem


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
