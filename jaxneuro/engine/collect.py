"""From a stream of chunks to a labelled result, in memory or through a store on disk."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxneuro import __version__
from jaxneuro.engine import parts
from jaxneuro.engine.batch import Batch
from jaxneuro.engine.devices import current_platform, floats_in_a_vector, from_first_process
from jaxneuro.engine.kernel import wants_one_kernel
from jaxneuro.engine.locks import has_locks
from jaxneuro.engine.machine import check_memory
from jaxneuro.engine.manifest import PROGRAM, Layout, check_identity
from jaxneuro.engine.netcdf import why_unwritable
from jaxneuro.engine.parts import Part
from jaxneuro.engine.random import GENERATOR
from jaxneuro.engine.store import (
    check_folder,
    check_room_to_finish,
    found_at,
    is_whole,
    labelled,
    open_store,
    part_folders,
    writing,
)
from jaxneuro.errors import InputError, warn
from jaxneuro.files import PathLike

Dims = Mapping[str, Sequence[str]]
Chunks = Iterator[tuple[range, dict[str, np.ndarray]]]
Stream = Callable[[int, Mapping[str, int]], Chunks]  # from the first lane wanted, and the rows already kept

VERSION = "version of JAX or jaxneuro"
VERSIONS = {"jaxneuro_version": __version__, "jax_version": jax.__version__, "numpy_version": np.__version__}


def check_fits(batch: Batch, store: PathLike | None, advice: str) -> None:
    """Refuse a run that the memory, or the disk of its store, has no room for."""
    batch.check_fits(0 if store else batch.kept_bytes, advice)
    if store and not is_whole(folder := Path(store).expanduser()):
        with parts.unless_joined(folder):
            check_room_to_finish(batch.part.folder(folder) if batch.part else folder, len(batch.span), batch.kept_bytes)


def collect(
    batch: Batch,
    stream: Stream,
    dims: Dims,
    labels: xr.Dataset,
    advice: str,
    store: PathLike | None,
    ragged: Dims | None = None,
    units: Mapping[str, str] | None = None,
    pointers: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """`dims` names the axes of one lane's variables. `ragged` ones are just joined end to end.

    `pointers` are the variables that hold places in a ragged one. Call `check_fits` before making the labels.
    """
    if batch.part and (store is None or jax.process_count() > 1):
        raise InputError("A part needs a store to go into, and runs in a single process.")
    taken = {"trial", *dims, *labels.variables, *(dim for axes in dims.values() for dim in axes)}
    for name in taken & set(batch.grid.axes):
        raise InputError(f"The result already has a {name!r}. Sweep it by a longer path, or rename it with Linked.")
    axes = {name: [*batch.grid.axes, "trial", *own] for name, own in dims.items()} | {
        n: list(d) for n, d in (ragged or {}).items()
    }
    attrs = {name: {"units": unit} for name, unit in (units or {}).items()}
    layout: Layout = {name: {"dims": own, "attrs": attrs.get(name, {})} for name, own in axes.items()}
    for name, target in (pointers or {}).items():
        layout[name]["points_into"] = target
    trials = np.arange(len(batch.trials)) if isinstance(batch.trials, range) else np.asarray(batch.trials)
    labels = labels.assign_coords(batch.grid.coords | {"trial": trials}).assign_attrs(
        {"generator": GENERATOR} | labels.attrs | VERSIONS | {"seed": int(batch.seed)}
    )
    if cause := why_unwritable(labels, {name: like.dtype for name, like in batch.shapes.items()}):
        if store is not None:
            raise InputError(f"Cannot write {store}: {cause}")
        warn(f"save_run will not be able to write this result: {cause}")
    if batch.part and store is not None:
        return _as_part(batch, batch.part, stream, Path(store).expanduser(), layout, labels)
    if store is None:
        result = labelled(_in_memory(batch, stream(0, {}), set(ragged or ()), advice), layout, labels)
    else:
        result = _through_store(batch, stream, store, layout, labels)
    for name in batch.grid.axes:
        if result.sizes[name] > 1 and all(
            _is_flat(result[variable], name) for variable in batch.shapes if variable in dims
        ):
            warn(f"The sweep of {name} changed nothing: all its values gave exactly the same result.")
    return result


def _is_flat(values: xr.DataArray, dim: str) -> bool:
    """Trial by trial, so that a result on disk is read only as far as its first difference."""
    along = values.transpose("trial", dim, ...).variable
    return all(np.array_equal(trial.values[1:], trial.values[:-1], equal_nan=True) for trial in along)


def software() -> dict[str, object]:
    """The part of every store's identity that says what computed it."""
    return {"device": current_platform(), VERSION: f"{jax.__version__} {__version__}"}


def this_machine() -> dict[str, str]:
    """What may differ when a store resumes, as long as the program comes out the same."""
    return {
        "NumPy": np.__version__,
        "a processor": "with AVX-512" if floats_in_a_vector() == 16 else "without AVX-512",
        "the route": "one kernel" if wants_one_kernel(current_platform()) else "batched",
    }


def _identity(batch: Batch, labels: xr.Dataset) -> dict[str, object]:
    settings = {name: value for name, value in labels.attrs.items() if name not in VERSIONS}
    return {
        "seed": int(batch.seed),
        "set of trials": digest_of(labels["trial"].values),
        "sweep": digest_of(batch.grid.describe()),
        **software(),
        "mechanism's code": labels.attrs.get("mechanism_code"),
        PROGRAM: digest_of(*batch.essence(), settings),
    }


def _as_part(batch: Batch, part: Part, stream: Stream, store: Path, layout: Layout, labels: xr.Dataset) -> xr.Dataset:
    """Run this job's share. What it returns has the labels alone, and as `parts_left` how many are unfinished."""
    identity, machine, span = _identity(batch, labels), this_machine(), batch.span
    check_folder(store)
    if whole := found_at(store):
        check_identity(store, whole.manifest, identity, machine)
        if not (part_folders(store) or is_whole(store)):
            raise InputError(f"{store} holds a run that was begun in one piece. Finish it so, or name a new folder.")
    else:
        identity |= {parts.AMONG: part.among}
        parts.check_siblings(store, identity, machine)
        identity |= batch.rounding_settings()
        with writing(part.folder(store), identity, len(span), layout, labels, machine) as writer:
            done = span.start + writer.manifest["done"]
            for lanes, arrays in stream(done, writer.rows) if done < span.stop else ():
                writer.append(lanes.stop - span.start, arrays)
    if has_locks(store):  # or else two jobs might join at once, and it is left to `load_run`
        parts.join_unless_busy(store)
    return labels.assign_attrs(parts_left=len(parts.unfinished(store)))


def _through_store(batch: Batch, stream: Stream, store: PathLike, layout: Layout, labels: xr.Dataset) -> xr.Dataset:
    identity, folder = _identity(batch, labels), Path(store).expanduser()
    rounding = batch.rounding_settings()  # in every process, since they agree on it together
    with contextlib.ExitStack() as held:
        writer, done = None, -1
        try:
            if jax.process_index() == 0:
                parts.join(folder)
                identity |= {} if is_whole(folder) else rounding
                writer = held.enter_context(writing(store, identity, batch.lanes, layout, labels, this_machine()))
                done = writer.manifest["done"]
        finally:
            done = from_first_process(done)  # even on a refusal, so that the others do not wait for ever
        if done < 0:
            raise InputError(f"The first process could not write to {store}.")
        for lanes, arrays in stream(done, writer.rows if writer else {}) if done < batch.lanes else ():
            if writer:
                writer.append(lanes.stop, arrays)
    from_first_process(0)
    return open_store(store)


def _in_memory(batch: Batch, chunks: Chunks, ragged: set[str], advice: str) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    pieces: dict[str, list[np.ndarray]] = {name: [] for name in sorted(ragged)}
    held = 0
    for lanes, results in chunks:
        for name, part in results.items():
            if name in ragged:
                pieces[name].append(part)
                held += part.nbytes
            else:
                if name not in arrays:
                    arrays[name] = np.empty((batch.lanes, *part.shape[1:]), part.dtype)
                arrays[name][lanes.start : lanes.stop] = part
        if held:
            check_memory(2 * held / lanes.stop * batch.lanes - held, "The result", advice)
    return arrays | {name: np.concatenate(pieces.pop(name)) for name in list(pieces)}


def digest_of(*items: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(items):
        digest.update(leaf.encode() if isinstance(leaf, str) else np.asarray(leaf).tobytes())
    return digest.hexdigest()
