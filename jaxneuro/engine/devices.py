"""Devices and processes. Lanes never talk to each other, so each device takes a slice and results are gathered."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

from jaxneuro.errors import InputError, unknown

_PLATFORMS = {"cpu": "cpu", "gpu": "gpu", "cuda": "gpu", "tpu": "tpu"}


@contextlib.contextmanager
def use_device(device: str | None) -> Iterator[None]:
    """Within the block, compute on all devices of one kind: "cpu", "gpu" or "tpu". None leaves JAX's choice.

    A kind that is missing is an error, never a silent run on the CPU.
    """
    if device is None:
        yield
        return
    if str(device).lower() not in _PLATFORMS:
        raise unknown("device", device, _PLATFORMS)
    try:
        first = jax.local_devices(backend=_PLATFORMS[device.lower()])[0]
    except RuntimeError:
        raise InputError(
            f"JAX finds no {device.upper()} on this machine. For an NVIDIA card, install the extra jaxneuro[cuda] "
            "and check that nvidia-smi works."
        ) from None
    with jax.default_device(first):
        yield


def current_platform() -> str:
    """Where new arrays go: "cpu", "gpu" or "tpu"."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def local_devices() -> tuple[Any, ...]:
    return tuple(jax.local_devices(backend=current_platform()))


def over_devices(function: Callable[..., Any], split: tuple[bool, ...], devices: tuple[Any, ...]) -> Callable[..., Any]:
    """Give each device a slice of the arguments marked in `split`, and a copy of the others."""
    if len(devices) <= 1:
        return function
    specs = tuple(PartitionSpec("lanes") if is_split else PartitionSpec() for is_split in split)
    mesh = Mesh(np.array(devices), ("lanes",))
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=PartitionSpec("lanes"), check_vma=False)


def gather(part: np.ndarray) -> np.ndarray:
    """Join one array of the same shape from each process. Every process must call this, in the same order."""
    if jax.process_count() == 1:
        return part
    raw = np.ascontiguousarray(part).reshape(-1).view(np.uint8)  # as bytes, whatever JAX's precision
    joined = np.asarray(multihost_utils.process_allgather(raw, tiled=True)) if raw.size else raw
    return joined.view(part.dtype).reshape(len(part) * jax.process_count(), *part.shape[1:])


def from_first_process(number: int) -> int:
    return int(gather(np.array([number]))[0])
