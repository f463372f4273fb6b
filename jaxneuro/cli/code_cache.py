"""JAX's cache of compiled code, which commands turn on and keep sound."""

import contextlib
import os
import re
from pathlib import Path

import platformdirs

from jaxneuro.files import discard

_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_COMPLAINT = re.compile(r"Error (?:reading|writing) persistent compilation cache entry for '([^']+)'")


def cache_compiled_code() -> None:
    """Through the environment, so that JAX need not be imported yet and the user's own settings win."""
    with contextlib.suppress(OSError):  # a home that cannot be written only costs time
        folder = platformdirs.user_cache_path("jaxneuro", ensure_exists=True)
        if os.access(folder, os.W_OK):
            os.environ.setdefault(_FOLDER, str(folder))
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.3")


def mends_cache(warning: str) -> bool:
    """Whether this is JAX's warning of a bad entry. If so the entry is removed, and JAX writes it anew.

    JAX writes entries in place and never overwrites one, so a kill or a full disk would leave it cut for good.
    The warning names only the function, whose other entries go too.
    """
    complaint, folder = _COMPLAINT.match(warning), os.environ.get(_FOLDER)
    if not (complaint and folder and Path(folder).is_dir()):
        return False
    entry = re.compile(re.escape(complaint[1]) + "-[0-9a-f]+-(cache|atime)")
    for path in Path(folder).glob("*"):
        if entry.fullmatch(path.name):
            discard(path)
    return True
