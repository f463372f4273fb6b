"""JAX's cache of compiled code, which commands turn on and keep sound."""

import contextlib
import logging
import os
import warnings
from pathlib import Path

import platformdirs

from jaxneuro.files import discard

_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_COMPILER_LOG = logging.getLogger("jax._src.compiler")


def cache_compiled_code() -> None:
    """Through the environment, so that JAX need not be imported yet and the user's own settings win."""
    with contextlib.suppress(OSError):  # a home that cannot be written only costs time
        folder = platformdirs.user_cache_path("jaxneuro", ensure_exists=True)
        if os.access(folder, os.W_OK):
            os.environ.setdefault(_FOLDER, str(folder))
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.3")
    _COMPILER_LOG.setLevel(logging.DEBUG)
    _COMPILER_LOG.addFilter(_remove_missed_entry)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")


def _remove_missed_entry(record: logging.LogRecord) -> bool:
    """An entry that is there and yet missed is damaged. Returns whether the user asked for such lines of the log.

    JAX writes entries in place and never overwrites one, so a kill or a full disk would leave it cut for good.
    It logs a miss just before it compiles and writes. Its warning would not do: fits delay or silence warnings.
    """
    is_miss = str(record.msg).startswith("PERSISTENT COMPILATION CACHE MISS")
    if is_miss and isinstance(record.args, tuple) and (folder := os.environ.get(_FOLDER)):
        key = record.args[-1]
        discard(Path(folder, f"{key}-cache"))
    return logging.getLogger("jax").isEnabledFor(record.levelno) or bool(_COMPILER_LOG.handlers)
