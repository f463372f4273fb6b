"""Behavioural data, coded for learners."""

import dataclasses
import functools
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxneuro.errors import InputError
from jaxneuro.io.tables.cells import name_key
from jaxneuro.io.trials.offers import Offers

Cells = TypeVar("Cells", pd.Series, pd.DataFrame)

MAX_ACTIONS = 64
MAX_TABLE = 4096  # stimuli in a block, times actions
_BY_ROW = ("_subject", "_block", "_stimulus", "_choice", "_reward", "_scored")


class Blocks(NamedTuple):
    """The answered trials, ordered by subject and block. Blocks are independent, so each can be a lane."""

    rows: np.ndarray  # positions in the table
    start: np.ndarray  # of each block, in `rows`
    length: np.ndarray
    set_size: np.ndarray
    subject: np.ndarray
    first: np.ndarray  # each subject's first block, and then the number of blocks


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trials:
    """What `read_trials` returns.

    Attributes:
        table: A row for each trial as it was understood: subject, block, stimulus, choice, reward and missed; and
            any further roles, such as `rt` in seconds.
        source: The same rows with all their original columns.
        columns: Which column played each role.
        unused: The columns that played none.
        subjects, actions: Their names, in the order of every result. Where each block has options of its own, an
            action is a place in their sorted order, and is named as in "1 (anchor, cactus)".

    >>> jn.read_trials(jn.example_trials()).columns["choice"]
    'choice'
    """

    table: pd.DataFrame
    source: pd.DataFrame
    columns: Mapping[str, Any]
    subjects: pd.Index
    actions: tuple[Any, ...]
    _subject: np.ndarray
    _block: np.ndarray  # numbered across subjects
    _stimulus: np.ndarray  # numbered within the block; -1 if blank
    _choice: np.ndarray  # -1 if missed
    _reward: np.ndarray  # NaN without feedback
    _scored: np.ndarray  # whether the choice enters the likelihood
    unused: tuple[Any, ...] = ()
    _offers: Offers = Offers(None, None)
    _names_by_block: np.ndarray | None = None  # (blocks, actions): their labels, if those differ between blocks
    _time_limits: np.ndarray | None = None  # (rows, 2): the times, in seconds, between which each would have been kept
    _reading: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # the filters, definitions and warnings

    def __post_init__(self) -> None:
        if self._stimuli * len(self.actions) > MAX_TABLE:
            raise InputError(
                f"A block has {self._stimuli:,} stimuli and {len(self.actions)} actions, and the limit on their "
                f"product is {MAX_TABLE:,}. Is {self.columns['stimulus']!r} the stimulus, and is there a block column?"
            )

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        roles = ", ".join(f"{role} = {name or '(none)'}" for role, name in self.columns.items())
        subjects, blocks = len(self.subjects), len(self._blocks.start)
        left_out = f", {self._reading['left_out']:,} more rows left out" if self._reading.get("left_out") else ""
        left_out += (
            f", {self._reading['joined']:,} rows of other screens joined to them" if self._reading.get("joined") else ""
        )
        return (
            f"{len(self):,} trials ({(self._choice < 0).sum():,} missed{left_out}), "
            f"{subjects:,} subject{'s' * (subjects > 1)}, "
            f"{blocks:,} block{'s' * (blocks > 1)}, actions {', '.join(map(str, self.actions))}\nColumns: {roles}"
        ) + f"\nNot used: {textwrap.shorten(', '.join(map(str, self.unused)), 400)}" * bool(self.unused)

    def _using(self, columns: Iterable[Any]) -> "Trials":
        """The same trials, without these among the `unused` columns."""
        keys = set(map(name_key, columns))
        return dataclasses.replace(self, unused=tuple(name for name in self.unused if name_key(name) not in keys))

    def _located(self, cells: Cells) -> Cells:
        """Some columns, with the (file, row) index that error messages need."""
        if self.table.index.names == ["file", "row"]:
            return cells
        return pd.concat({"the table": cells.set_axis(cells.index.to_flat_index())})

    def _only(self, rows: np.ndarray) -> "Trials":
        """These rows, with the subjects and actions numbered as before. What was on offer is dropped."""
        coded: dict[str, Any] = {name: getattr(self, name)[rows] for name in _BY_ROW}
        tables: dict[str, Any] = {name: getattr(self, name).iloc[rows] for name in ("table", "source")}
        coded["_time_limits"] = None if self._time_limits is None else self._time_limits[rows]
        return dataclasses.replace(self, _offers=Offers(None, None), **coded, **tables)

    @property
    def _stimuli(self) -> int:
        return int(self._stimulus.max()) + 1

    @functools.cached_property
    def _blocks(self) -> Blocks:
        answered = np.flatnonzero(self._choice >= 0)
        rows = answered[np.lexsort((self._block[answered], self._subject[answered]))]
        start = np.flatnonzero(np.diff(self._block[rows], prepend=-1))
        set_size = np.zeros(self._block.max() + 1)
        np.maximum.at(set_size, self._block, self._stimulus + 1.0)
        subject = self._subject[rows[start]]
        first = np.searchsorted(subject, np.arange(len(self.subjects) + 1))
        return Blocks(rows, start, np.diff(start, append=len(rows)), set_size[self._block[rows[start]]], subject, first)

    @property
    def _counts(self) -> np.ndarray:
        """Each subject's choices that enter the likelihood."""
        return np.bincount(self._subject[self._scored], minlength=len(self.subjects))
