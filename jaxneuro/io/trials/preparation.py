"""What is done to a table before its columns get roles: subjects' details added, columns derived, rows kept."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxneuro.errors import InputError
from jaxneuro.io.tables.cells import clean, label_key, name_key
from jaxneuro.io.trials.expressions import Expression


def as_pairs(option: str, given: Any) -> dict[str, Any]:
    """A dict, from one or from "name=value" texts."""
    if given is None or isinstance(given, Mapping):
        return dict(given or {})
    pairs: dict[str, Any] = {}
    for text in [given] if isinstance(given, str) else given:
        name, _, value = (part.strip() for part in str(text).partition("="))
        if not name or not value or value.startswith("=") or name in pairs:
            raise InputError(f"{option} takes NAME=VALUE, with each name once, not {text!r}.")
        pairs[name] = value
    return pairs


class Preparation:
    def __init__(self, where: Any = None, define: Any = None) -> None:
        texts = [] if where is None else where if isinstance(where, list | tuple) else [where]
        self.filters = [Expression(text) for text in texts]
        self.derived = {name: Expression(text) for name, text in as_pairs("define", define).items()}

    @property
    def names(self) -> set[str]:
        """The keys of the columns that the expressions read."""
        return {name_key(name) for own in (*self.filters, *self.derived.values()) for name in own.names}

    def apply(self, table: pd.DataFrame, label: str) -> tuple[pd.DataFrame, np.ndarray]:
        """The new table, and the places of its rows. A column is derived after the filters that do not need it."""
        if not (self.filters or self.derived):
            return table, np.arange(len(table))
        index, table = table.index, pd.concat({label: table})  # so that an error can name its file
        kept, waiting = np.arange(len(table)), list(self.derived)
        for condition in self.filters:
            asked = set(map(name_key, condition.names))
            while len(table) and asked & set(map(name_key, waiting)):
                table = self._with(table, waiting.pop(0))
            rows = condition.keeps(table) if len(table) else np.zeros(0, bool)
            table, kept = table[rows], kept[rows]
        for name in waiting if len(table) else ():
            table = self._with(table, name)
        return table.set_axis(index[kept]), kept

    def _with(self, table: pd.DataFrame, name: str) -> pd.DataFrame:
        others = table.loc[:, [name_key(column) != name_key(name) for column in table.columns]]
        return pd.concat([others, self.derived[name].column(table).rename(name)], axis=1)


def subject_key(name: Any) -> Any:
    """Equal for "sub-01", "01" and 1."""
    return label_key(clean(name).removeprefix("sub-"))


def details_of(subjects: pd.Series, participants: pd.DataFrame) -> pd.DataFrame:
    """For each row, its subject's row of `participants`, which is indexed by `subject_key`."""
    codes, names = pd.factorize(subjects, use_na_sentinel=False)
    return participants.reindex([subject_key(name) for name in names]).iloc[codes].set_axis(subjects.index)
