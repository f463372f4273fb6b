"""Errors and warnings about input that the user can correct."""

import difflib
import importlib
import inspect
import warnings
from collections.abc import Iterable
from typing import Any

_LIBRARIES = {"jaxneuro", "equinox", "jax", "dataclasses", "contextlib", "functools"}


class InputError(ValueError):
    """Input that cannot be used. The message names the cause."""


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among the `known` ones, with the nearest match."""
    names = [str(option) for option in known]
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    listed = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {listed or '(none)'}.")


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the library the cause is found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def import_extra(module: str, extra: str) -> Any:
    """An optional library, or an error that says how to get it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(f"This needs {module}. Install jaxneuro with its extra: jaxneuro[{extra}]") from error
