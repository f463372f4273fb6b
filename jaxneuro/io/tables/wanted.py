"""What a reader looks for, where a file could be read in several ways; and how it marks a table's parts."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

from jaxneuro.io.tables.cells import name_key

# Two columns that a reader adds if the file holds a series of records, each with trials of its own.
ELEMENT = "(element)"  # the number of the outermost record, from 1
PART = "(part)"  # a number for each innermost one, such as a session

key_of = functools.lru_cache(maxsize=4096)(name_key)


class Wanted(NamedTuple):
    """Names of columns, each as its `key_of`."""

    names: frozenset[str]  # for any role
    responses: tuple[str, ...] = ()  # for the column that makes a row a trial, the likeliest first
    subjects: frozenset[str] = frozenset()

    def score(self, row: Iterable[object]) -> int:
        """How many of these cells are wanted names."""
        return len({key_of(cell) for cell in row if isinstance(cell, str)} & self.names)

    def rank(self, names: Iterable[object]) -> float:
        """The place among the `responses` of the likeliest of these names, or infinity."""
        keys = set(map(key_of, names))
        return next((place for place, key in enumerate(self.responses) if key in keys), math.inf)

    def has_response(self, names: Iterable[object]) -> bool:
        return self.rank(names) < math.inf
