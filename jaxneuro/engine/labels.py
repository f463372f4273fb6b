"""Labelled input is read by its labels, never by its order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxneuro.errors import InputError


def labels_along(value: Any) -> list[list[str]] | None:
    """The labels on each axis of a pandas or xarray object. None if it has none, or only a count from 0."""
    if hasattr(value, "to_pandas") and value.ndim in (1, 2):
        value = value.to_pandas()
    axes = getattr(value, "axes", None)
    if axes is None or all(list(axis) == list(range(len(axis))) for axis in axes):
        return None
    return [list(map(str, axis)) for axis in axes]


def in_order(what: str, value: Any, *names: Sequence[Any]) -> Any:
    """An array whose axes follow `names`, from a labelled one or from nested dicts. Anything else is left alone."""
    if isinstance(value, Mapping):
        rows = list(value.values())
        places = _places(what, list(map(str, value)), names[0])
        return [in_order(what, rows[place], *names[1:]) if names[1:] else rows[place] for place in places]
    labels = labels_along(value)
    if labels is None or len(labels) != len(names):
        return value
    return np.asarray(value)[np.ix_(*(_places(what, *pair) for pair in zip(labels, names, strict=True)))]


def _places(what: str, labels: list[str], names: Sequence[Any]) -> list[int]:
    wanted, place = list(map(str, names)), {label: i for i, label in enumerate(labels)}
    if sorted(labels) != sorted(wanted):
        raise InputError(
            f"The labels of {what} ({', '.join(labels[:12])}) must be {', '.join(wanted[:12])}, in any order. "
            "To go by position, give a plain array."
        )
    return [place[name] for name in wanted]
