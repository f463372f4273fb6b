"""Independent jobs that each take a share of one store.

Each writes a store of its own, in the folder `parts`. Whoever first sees them all finished joins them into the store
itself, as an unbroken run would have left it. That too can be interrupted, and is taken up again.
"""

import contextlib
import re
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxneuro.engine.checks import check_count
from jaxneuro.engine.store import PARTS, Busy, Store, check_identity, found_at, writing
from jaxneuro.errors import InputError

_OF_ONE_PART = ("number of parts", "kind of card", "chunk")


class Part(NamedTuple):
    number: int  # from 1
    among: int

    @classmethod
    def read(cls, given: Any) -> "Part":
        """From "3/100" or (3, 100)."""
        match = re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", given) if isinstance(given, str) else None
        pair = tuple(map(int, match.groups())) if match else given
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise InputError(f'part must be like "3/100", for the third of a hundred, not {given!r}.')
        among = check_count("The number of parts", pair[1], at_most=100_000)
        return cls(check_count("A part's number, which counts from 1,", pair[0], at_most=among), among)

    def of(self, lanes: int) -> range:
        if lanes < self.among:
            raise InputError(f"There are {self.among:,} parts, but only {lanes:,} trials.")
        return range(lanes * (self.number - 1) // self.among, lanes * self.number // self.among)

    def folder(self, store: Path) -> Path:
        return store / PARTS / str(self.number)


def check_siblings(store: Path, identity: dict[str, Any]) -> None:
    """Refuse a part of another run at once, and not when the parts are joined."""
    if sibling := next(filter(None, map(found_at, (store / PARTS).glob("*"))), None):
        check_identity(store, sibling.manifest, identity)


def unfinished(store: Path) -> list[int]:
    """The numbers of the parts that have yet to be run to their end."""
    found = {int(folder.name): found_at(folder) for folder in (store / PARTS).glob("[0-9]*")}
    among = max((own.manifest["identity"]["number of parts"] for own in found.values() if own), default=1)
    return [number for number in range(1, among + 1) if not ((own := found.get(number)) and own.is_finished)]


def join(store: Path) -> None:
    """Make the store whole, if its parts are finished. Raises `Busy` if another job is doing that."""
    if not (store / PARTS).is_dir():
        return
    if not is_whole(store):
        if unfinished(store) or not (first := found_at(store / PARTS / "1")):
            return
        among = first.manifest["identity"]["number of parts"]
        identity = {name: own for name, own in first.manifest["identity"].items() if name not in _OF_ONE_PART}
        parts = [found_at(Part(number, among).folder(store)) for number in range(1, among + 1)]
        if not all(parts):  # another job has just joined them
            return
        lanes = sum(part.manifest["lanes"] for part in parts if part)
        with writing(store, identity, lanes, first.manifest["layout"], first.labels(), joining=True) as whole:
            for number, part in enumerate(filter(None, parts), 1):
                check_identity(store, part.manifest, identity | {"number of parts": among})
                if whole.manifest["done"] < (stop := Part(number, among).of(lanes).stop):
                    whole.append(stop, _shifted(part, whole))
    shutil.rmtree(store / PARTS, ignore_errors=True)


def join_unless_busy(store: Path) -> None:
    with contextlib.suppress(Busy):
        join(store)


def is_whole(store: Path) -> bool:
    return bool((whole := found_at(store)) and whole.is_finished)


def _shifted(part: Store, whole: Store) -> dict[str, np.ndarray]:
    """The part's arrays, with those that point into a ragged one moved past what is already there."""
    arrays = part.read()
    for name, variable in part.manifest["layout"].items():
        if target := variable.get("points_into"):
            arrays[name] = arrays[name] + whole.rows.get(target, 0)
    return arrays
