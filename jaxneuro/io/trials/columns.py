"""Rows from one or many sources, with a column for each role."""

import functools
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxneuro.errors import InputError, warn
from jaxneuro.io.tables.cells import clean, is_number, label_key, labels_of, numbers_of
from jaxneuro.io.tables.read import read_table
from jaxneuro.io.tables.sources import entities, expand, participants_beside, subject_of
from jaxneuro.io.trials.preparation import Preparation, details_of, subject_key
from jaxneuro.io.trials.roles import NAMES, Column, choose, key_of, listed

_GAINS, _LOSSES = ("gain", "win", "gains", "wins"), ("loss", "losses", "lose")


class Gathered(NamedTuple):
    source: pd.DataFrame  # indexed by (file, row)
    roles: pd.DataFrame  # the same rows, with a column for each role that was found, their `file` and their `place`
    columns: dict[str, Any]  # what each role's column is called
    unused: list[Any]  # the columns that have no role
    left_out: int  # rows, by the filters


def gather(
    sources: Any,
    given: Mapping[str, Column],
    required: Sequence[str],
    sheet: str | None,
    preparation: Preparation | None = None,
    exclusive: Collection[str] = (),
    participants: Any = None,
) -> Gathered:
    """Read the sources, and find the columns for the roles in `given`. Those of `exclusive` roles take no other."""
    preparation = preparation or Preparation()
    wanted = {key_of(name) for column in given.values() for name in listed(column)} | preparation.names
    wanted |= {name for role in [*given, "trial"] for name in NAMES.get(role, [key_of(role)]) if len(name) > 1}

    def score(row: Sequence[Any]) -> int:
        return len({key_of(cell) for cell in row if isinstance(cell, str)} & wanted)

    tables, parts, emptied, left_out = {}, {}, [], 0
    found: dict[str, dict[str | None, str]] = {}
    items, used, read_details = expand(sources), set(), functools.cache(_read_participants)
    details = None if participants is None else _read_participants(participants)
    for number, item in enumerate(items):
        is_file = isinstance(item, Path)
        label = str(item) if is_file else "the table" if len(items) == 1 else f"table {number + 1}"
        name = subject_of(item, items) if is_file else str(number + 1)
        if sheet is not None and not is_file:
            warn("The sheet option has no effect on a DataFrame.")
        whole = read_table(item, score, sheet) if is_file else _flat(item)
        table, beside = _without_units(whole), participants_beside(item) if is_file and details is None else None
        added = _added_columns(table, item, name, given["subject"], read_details(beside) if beside else details)
        before, (table, kept) = len(table), preparation.apply(table.assign(**added), label)
        left_out += before - len(table)
        if table.empty and preparation.filters:
            emptied.append(label)
            continue
        roles, chosen, spent = _roles(table, label, given, required, exclusive, list(added))
        if is_file and "subject" in roles:
            roles["subject"] = roles["subject"].map(functools.cache(clean))
        if "subject" not in roles:
            roles["subject"] = name
        used |= spent | {column for column in table if key_of(column) in preparation.names}
        for role, names in chosen.items():
            shown = " + ".join(map(str, names)) or ("(file name)" if role == "subject" and is_file else None)
            found.setdefault(role, {})[shown] = label
        tables[label] = table.loc[:, ~table.columns.duplicated()]
        parts[label] = roles.assign(file=number, place=len(whole) - before + kept)
    if emptied:
        filters = " and ".join(repr(own.text) for own in preparation.filters)
        problem = (
            f"{emptied[0]}{f' and {len(emptied) - 1:,} more' * (len(emptied) > 1)}: no rows are left by {filters}."
        )
        if not tables:
            raise InputError(problem)
        warn(problem)
    for role, where in found.items():
        if None in where and len(where) > 1 and role != "subject":
            raise InputError(f"{where[None]} has no {role} column, though other files do.")
    columns = {role: " or ".join(filter(None, where)) or None for role, where in found.items()}
    source = pd.concat(tables)
    return Gathered(source, pd.concat(parts), columns, [name for name in source if name not in used], left_out)


def _roles(
    table: pd.DataFrame,
    label: str,
    given: Mapping[str, Column],
    required: Sequence[str],
    exclusive: Collection[str],
    added: list[str],
) -> tuple[pd.DataFrame, dict[str, list[Any]], set[Any]]:
    """One table's columns by role, their names, and all the columns that were used."""
    try:
        own = {role: choose(table, role, given[role], role in required) for role in exclusive}
        taken = {*added, *(name for names in own.values() for name in names)}
        chosen = {role: own.get(role) or choose(table, role, given[role], role in required, taken) for role in given}
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    roles = pd.DataFrame({role: _joined(table, names) for role, names in chosen.items() if names}, table.index)
    trial = choose(table, "trial", None, False)
    used = {*added, *trial, *(name for names in chosen.values() for name in names)}
    if "reward" in roles and given["reward"] is None and (loss := _loss_beside(table, chosen["reward"][0])):
        roles["reward"] = _net_outcome(table, chosen["reward"][0], loss, label)
        chosen["reward"] = [f"{chosen['reward'][0]} less {loss}"]
        used.add(loss)
    if trial and "trial" not in roles:
        roles["trial"] = table[trial[0]]
    return roles, chosen, used


def _read_participants(source: Any) -> pd.DataFrame:
    """A row for each subject, indexed by `subject_key`."""
    (item,) = expand(source)
    names = NAMES["subject"]
    table = (
        read_table(item, lambda row: sum(key_of(c) in names for c in row)) if isinstance(item, Path) else _flat(item)
    )
    column = next((name for key in names for name in table if key_of(name) == key), table.columns[0])
    table = table.set_axis(pd.Index([subject_key(name) for name in table[column]], object)).drop(columns=column)
    table = table[table.index.notna()]
    if table.index.has_duplicates:
        raise InputError(f"The table of participants lists {table.index[table.index.duplicated()][0]!r} twice.")
    return table


def _added_columns(table: pd.DataFrame, item: Any, name: str, subject: Column, details: Any) -> dict[str, Any]:
    """What a BIDS name says of the file, and `details` of its subjects, unless the table has such columns."""
    added: dict[str, Any] = entities(item) if isinstance(item, Path) and "sub" in entities(item) else {}
    if details is not None:
        named = [c for c in table if key_of(c) in map(key_of, listed(subject))]
        columns = named if subject is not None else choose(table, "subject", None, False)
        subjects = table[columns[0]] if columns else pd.Series(name, table.index)
        added |= {str(column): own.to_numpy() for column, own in details_of(subjects, details).items()}
    present = set(map(key_of, table.columns))
    return {column: own for column, own in added.items() if key_of(column) not in present}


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
    return next((name for name in table if key_of(name) in _LOSSES), None) if key_of(reward) in _GAINS else None


def _net_outcome(table: pd.DataFrame, gain: Any, loss: Any, label: str) -> pd.Series:
    """Losses count against gains, whether they are written with a minus sign or not."""
    gains, losses = (numbers_of(pd.concat({label: table[name]})) for name in (gain, loss))
    net = np.nan_to_num(gains) - np.abs(np.nan_to_num(losses))
    return pd.Series(np.where(np.isnan(gains) & np.isnan(losses), np.nan, net), table.index)


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    table = table.reset_index(levels) if levels else table
    return table.set_axis(table.index.to_flat_index()) if table.index.nlevels > 1 else table


def _joined(table: pd.DataFrame, names: list[Any]) -> pd.Series:
    if len(names) == 1:
        return table[names[0]]
    labels = [np.array([*map(str, found), ""], object)[codes] for codes, found in (labels_of(table[n]) for n in names)]
    return pd.Series(functools.reduce(lambda a, b: a + " / " + b, labels), table.index).where(labels[-1] != "", "")
