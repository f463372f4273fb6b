"""Measurements that have been made already: in this process, and in the user's cache folder."""

import contextlib
import functools
import hashlib
import json
from collections.abc import Callable
from pathlib import Path

import platformdirs

from jaxneuro.attractor.model.description import describe
from jaxneuro.attractor.model.measurement import Measurement
from jaxneuro.attractor.model.setup import Setup
from jaxneuro.errors import InputError
from jaxneuro.files import atomic

_MADE: dict[Path, Measurement] = {}  # for a home that cannot be written


def folder() -> Path:
    return platformdirs.user_cache_path("jaxneuro") / "measured"


def cached(measure: Callable[[], Measurement], setup: Setup, dt: float, seed: int) -> Measurement:
    """A cache that is damaged, or cannot be written, only costs time."""
    identity = json.dumps([describe(setup), dt, seed, _our_code()])
    path = folder() / hashlib.sha256(identity.encode()).hexdigest()
    with contextlib.suppress(OSError, InputError, UnicodeError):
        return _MADE.get(path) or Measurement(path.read_text(encoding="ascii"))
    _MADE[path] = measurement = measure()
    with contextlib.suppress(OSError, InputError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as partial:
            partial.write_text(measurement.text, encoding="ascii")
    return measurement


@functools.cache
def _our_code() -> str:
    """A digest of the code that runs and measures cells, so that no other version's measurement is taken for ours."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
