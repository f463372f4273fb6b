"""Independent jobs that each take a share of one store.

Each writes a store of its own, in the folder `parts`. Whoever first sees them all finished joins them into the store
itself, as an unbroken run would have left it. That too can be interrupted, and is taken up again.
"""

import contextlib
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxneuro.engine.checks import check_count
from jaxneuro.engine.locks import Busy
from jaxneuro.engine.manifest import check_identity, read_manifest
from jaxneuro.engine.store import PARTS, Store, found_at, is_whole, part_folders, writing
from jaxneuro.errors import InputError
from jaxneuro.files import PathLike

AMONG = "number of parts"  # in a part's identity
_OF_ONE_PART = (AMONG, "kind of card", "chunk")
_MAX_PARTS = 100_000


class Part(NamedTuple):
    number: int  # from 1
    among: int

    @classmethod
    def read(cls, given: Any) -> "Part":
        """From "3/100" or (3, 100)."""
        match = re.fullmatch(r"\s*(\d{1,20})\s*/\s*(\d{1,20})\s*", given) if isinstance(given, str) else None
        pair = tuple(map(int, match.groups())) if match else given
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise InputError(f'part must be like "3/100", for the third of a hundred, not {given!r}.')
        among = check_count("The number of parts", pair[1], at_most=_MAX_PARTS)
        return cls(check_count("A part's number, which counts from 1,", pair[0], at_most=among), among)

    def of(self, lanes: int) -> range:
        if lanes < self.among:
            raise InputError(f"There are {self.among:,} parts, but only {lanes:,} trials.")
        return range(lanes * (self.number - 1) // self.among, lanes * self.number // self.among)

    def folder(self, store: Path) -> Path:
        return store / PARTS / str(self.number)


def chunk_to_resume(store: PathLike | None, part: Part | None) -> int | None:
    """The chunk with which a store was begun on a card. The default would vary with the cards at hand."""
    if store is None:
        return None
    folder = Path(store).expanduser()
    with unless_joined(folder):
        begun = found_at(part.folder(folder) if part else folder)
        if begun and "chunk" in begun.manifest["identity"]:
            return check_count(f"The chunk in {folder}", begun.manifest["identity"]["chunk"])
    return None


def check_siblings(store: Path, identity: Mapping[str, object], machine: Mapping[str, str]) -> None:
    """Refuse a part of another run at once, and not when the parts are joined."""
    sibling = None
    with unless_joined(store):
        sibling = next(filter(None, map(found_at, part_folders(store).values())), None)
    if sibling:
        check_identity(store, sibling.manifest, identity, machine)


def unfinished(store: Path) -> list[int]:
    """The numbers of the parts that have yet to be run to their end."""
    with unless_joined(store):
        begun = {number: part for number, folder in part_folders(store).items() if (part := found_at(folder))}
        among = max(map(_among, begun.values()), default=1)
        left = [number for number in range(1, among + 1) if not (number in begun and begun[number].is_finished)]
        return [] if is_whole(store) else left
    return []


def join(store: Path) -> None:
    """Make the store whole, if its parts are finished. Raises `Busy` if another job is doing that."""
    if not part_folders(store) or unfinished(store):
        return
    with unless_joined(store):
        if not is_whole(store):
            _copy_parts(store)
    if is_whole(store):
        # On Windows and NFS, files that another job has open may stay. The next to come here removes them.
        for folder in part_folders(store).values():
            shutil.rmtree(folder, ignore_errors=True)
        with contextlib.suppress(OSError):  # someone's own files stay too
            (store / PARTS).rmdir()


def join_unless_busy(store: Path) -> None:
    with contextlib.suppress(Busy):
        join(store)


@contextlib.contextmanager
def unless_joined(store: Path) -> Iterator[None]:
    """Parts vanish while they are being read, if another job has just joined them. Then the block is not needed."""
    try:
        yield
    except (InputError, OSError):
        if not is_whole(store):
            raise


def _among(part: Store) -> int:
    return check_count(f"The {AMONG} in {part.folder}", part.manifest["identity"].get(AMONG), at_most=_MAX_PARTS)


def _copy_parts(store: Path) -> None:
    first = _part_at(store, 1)
    among = _among(first)
    parts = [_part_at(store, number) for number in range(1, among + 1)]
    identity = {name: value for name, value in first.manifest["identity"].items() if name not in _OF_ONE_PART}
    for part in parts:
        check_identity(store, part.manifest, identity | {AMONG: among})
        if _kinds(part) != _kinds(first):
            raise InputError(f"{part.folder} is damaged: its variables differ from those of the first part.")
    lanes = sum(part.manifest["lanes"] for part in parts)
    layout, machine = first.manifest["layout"], first.manifest.get("machine", {})
    with writing(store, identity, lanes, layout, first.labels(), machine, joining=True) as whole:
        for number, part in enumerate(parts, 1):
            if whole.manifest["done"] < (stop := Part(number, among).of(lanes).stop):
                whole.append(stop, _shifted(part, whole))


def _part_at(store: Path, number: int) -> Store:
    folder = store / PARTS / str(number)
    return Store(folder, read_manifest(folder))


def _kinds(part: Store) -> dict[str, tuple[str, list[int]]]:
    return {name: (variable["dtype"], variable["shape"]) for name, variable in part.manifest["variables"].items()}


def _shifted(part: Store, whole: Store) -> dict[str, np.ndarray]:
    """The part's arrays, with those that point into a ragged one moved past what is already there."""
    arrays = part.read()
    for name, variable in part.manifest["layout"].items():
        if target := variable.get("points_into"):
            arrays[name] = arrays[name] + whole.rows.get(target, 0)
    return arrays
