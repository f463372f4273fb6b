"""Columns that come from beside a table: its BIDS name, and a table of participants."""

from pathlib import Path
from typing import Any

import pandas as pd

from jaxneuro.errors import InputError
from jaxneuro.io.tables.cells import clean, label_key
from jaxneuro.io.tables.read import read_table
from jaxneuro.io.tables.sources import entities, expand
from jaxneuro.io.tables.wanted import Wanted, key_of
from jaxneuro.io.trials.layout import flat
from jaxneuro.io.trials.roles import NAMES, Column, choose, listed


def read_participants(source: Any) -> pd.DataFrame:
    """A row for each subject, indexed by `subject_key`."""
    (item,) = expand(source)
    names = NAMES["subject"]
    table = read_table(item, Wanted(frozenset(names))) if isinstance(item, Path) else flat(item)
    column = next((name for key in names for name in table if key_of(name) == key), table.columns[0])
    table = table.set_axis(pd.Index([subject_key(name) for name in table[column]], object)).drop(columns=column)
    table = table[table.index.notna()]
    if table.index.has_duplicates:
        raise InputError(f"The table of participants lists {table.index[table.index.duplicated()][0]!r} twice.")
    return table


def added_columns(table: pd.DataFrame, item: Any, name: str, subject: Column, details: Any) -> dict[str, Any]:
    """What a BIDS name says of the file, and `details` of its subjects, unless the table has such columns."""
    added: dict[str, Any] = entities(item) if isinstance(item, Path) and "sub" in entities(item) else {}
    if details is not None:
        named = [c for c in table if key_of(c) in map(key_of, listed(subject))]
        columns = named if subject is not None else choose(table, "subject", None, False)
        subjects = table[columns[0]] if columns else pd.Series(name, table.index)
        added |= {str(column): own.to_numpy() for column, own in details_of(subjects, details).items()}
    present = set(map(key_of, table.columns))
    return {column: own for column, own in added.items() if key_of(column) not in present}


def subject_key(name: Any) -> Any:
    """Equal for "sub-01", "01" and 1."""
    return label_key(clean(name).removeprefix("sub-"))


def details_of(subjects: pd.Series, participants: pd.DataFrame) -> pd.DataFrame:
    """For each row, its subject's row of `participants`, which is indexed by `subject_key`."""
    codes, names = pd.factorize(subjects, use_na_sentinel=False)
    return participants.reindex([subject_key(name) for name in names]).iloc[codes].set_axis(subjects.index)
