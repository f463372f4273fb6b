"""A folder that takes a run's chunks as they finish, survives being killed, and opens without being read.

Each variable is one raw array that only grows. `manifest.json` is replaced, atomically, after the bytes that it
counts have reached the disk, so whatever lies beyond its counts is an unfinished chunk and is cut off on resuming.
"""

import contextlib
import json
import math
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xarray as xr

from jaxneuro.errors import InputError, warn
from jaxneuro.files import PathLike, atomic, check_format

FORMAT_VERSION = 3
_MANIFEST, _LABELS, _LOCK = "manifest.json", "labels.nc", "lock"
PARTS = "parts"


class Busy(InputError):
    """Another run holds the folder."""


class Store:
    def __init__(self, folder: Path, manifest: dict[str, Any]) -> None:
        self.folder, self.manifest = folder, manifest

    @property
    def rows(self) -> dict[str, int]:
        return {name: variable["rows"] for name, variable in self.manifest["variables"].items()}

    @property
    def is_finished(self) -> bool:
        return self.manifest["done"] >= self.manifest["lanes"]

    def labels(self) -> xr.Dataset:
        return xr.load_dataset(self.folder / _LABELS, engine="h5netcdf", decode_timedelta=False)

    def read(self) -> dict[str, np.ndarray]:
        """What has been kept so far, mapped from the disk."""
        arrays: dict[str, np.ndarray] = {}
        for name, variable in self.manifest["variables"].items():
            shape, dtype = (variable["rows"], *variable["shape"]), variable["dtype"]
            file = self.folder / variable["file"]
            arrays[name] = np.memmap(file, dtype, "r", shape=shape) if _bytes(variable) else np.empty(shape, dtype)
        return arrays

    def append(self, lanes_done: int, arrays: Mapping[str, np.ndarray]) -> None:
        variables = {name: dict(variable) for name, variable in self.manifest["variables"].items()}
        try:
            for name, array in arrays.items():
                new = {"file": f"{len(variables)}.bin", "dtype": array.dtype.str, "shape": array.shape[1:], "rows": 0}
                variable = variables.setdefault(name, new)
                with (self.folder / variable["file"]).open("ab") as file:
                    file.truncate(_bytes(variable))
                    file.write(np.ascontiguousarray(array).data if array.size else b"")
                    file.flush()
                    os.fsync(file.fileno())
                variable["rows"] += len(array)
            self._commit(self.manifest | {"done": lanes_done, "variables": variables})
        except OSError as error:
            kept = f"{self.manifest['done']:,} of {self.manifest['lanes']:,} trials are kept in {self.folder}"
            raise OSError(error.errno, f"{error.strerror}. {kept}: make room and run again to resume") from None

    def _commit(self, manifest: dict[str, Any]) -> None:
        with atomic(self.folder / _MANIFEST) as partial:
            partial.write_text(json.dumps(manifest))
        self.manifest = manifest


@contextlib.contextmanager
def writing(
    path: PathLike,
    identity: dict[str, Any],
    lanes: int,
    layout: dict[str, Any],
    labels: xr.Dataset,
    joining: bool = False,
) -> Iterator[Store]:
    """A new store, or an earlier one with the same `identity`, held against other runs."""
    folder = Path(path).expanduser()
    check_folder(folder)
    if (folder / PARTS).exists() and not joining:
        raise InputError(f"{folder} is being filled in parts. Run those that are left, or name a new folder.")
    folder.mkdir(parents=True, exist_ok=True)
    with _held(folder):
        if store := found_at(folder):
            check_identity(folder, store.manifest, identity)
        else:
            with atomic(folder / _LABELS) as partial:
                labels.to_netcdf(partial, engine="h5netcdf")
            store = Store(folder, {})
            fresh = {"identity": identity, "lanes": lanes, "layout": layout, "done": 0, "variables": {}}
            store._commit({"format_version": FORMAT_VERSION} | fresh)
        yield store


def found_at(folder: Path) -> Store | None:
    return Store(folder, _read_manifest(folder)) if (folder / _MANIFEST).exists() else None


def check_folder(folder: Path) -> None:
    if folder.exists() and not (folder / _MANIFEST).exists():
        names = [own.name for own in folder.iterdir()] if folder.is_dir() else [""]
        if not all(name in (_MANIFEST, _LOCK, _LABELS, PARTS) or name.startswith(".partial-") for name in names):
            raise InputError(f"{folder} exists and is not a stored run. Name a new folder.")


def check_identity(folder: Path, manifest: Mapping[str, Any], identity: Mapping[str, Any]) -> None:
    for name in (name for name, value in identity.items() if manifest["identity"].get(name) != value):
        raise InputError(f"{folder} holds a run with a different {name}. Use the same, or a new folder.")


def has_locks(folder: Path) -> bool:
    """Some cluster file systems are mounted without them."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.NamedTemporaryFile(dir=folder, prefix=".partial-") as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextlib.contextmanager
def _held(folder: Path) -> Iterator[None]:
    if not has_locks(folder):
        warn(f"The file system of {folder} has no working locks. See to it that no other run writes the same trials.")
        yield
        return
    lock = filelock.FileLock(folder / _LOCK, blocking=False)  # the system frees it if the process is killed
    try:
        lock.acquire()
    except filelock.Timeout:
        raise Busy(f"Another run is writing to {folder}.") from None
    try:
        yield
    finally:
        lock.release()


def open_store(path: PathLike) -> xr.Dataset:
    """A finished run, mapped from the disk: only what is used gets read."""
    folder = Path(path).expanduser()
    manifest = _read_manifest(folder)
    if manifest["done"] < manifest["lanes"]:
        raise InputError(
            f"{folder} holds {manifest['done']:,} of {manifest['lanes']:,} trials. Run it again to finish."
        )
    store = Store(folder, manifest)
    return labelled(store.read(), manifest["layout"], store.labels())


def labelled(arrays: Mapping[str, np.ndarray], layout: Mapping[str, Any], labels: xr.Dataset) -> xr.Dataset:
    """Unfold each array's lanes into the sweep's dimensions and trials, unless it is ragged."""
    variables = {}
    for name, array in arrays.items():
        dims, attrs = layout[name]["dims"], layout[name]["attrs"]
        leading = [labels.sizes[dim] for dim in dims[: dims.index("trial") + 1]] if "trial" in dims else [len(array)]
        variables[name] = (dims, array.reshape(*leading, *array.shape[1:]), attrs)
    return labels.assign(variables)


def _bytes(variable: Mapping[str, Any]) -> int:
    return variable["rows"] * math.prod(variable["shape"]) * np.dtype(variable["dtype"]).itemsize


def _read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / _MANIFEST).read_text())
        check_format(manifest["format_version"], FORMAT_VERSION, folder)
        short = [v["file"] for v in manifest["variables"].values() if (folder / v["file"]).stat().st_size < _bytes(v)]
    except (FileNotFoundError, json.JSONDecodeError, KeyError, TypeError) as error:
        raise InputError(f"{folder} is not a stored run, or is damaged ({error}).") from None
    if short:
        raise InputError(f"{folder} is damaged: {short[0]} is shorter than its manifest says.")
    return manifest
