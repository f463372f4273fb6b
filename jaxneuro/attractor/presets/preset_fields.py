"""A preset's own parameters, such as `coherence`, as the fields of the network and protocol that they move."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxneuro.attractor.model.setup import Setup
from jaxneuro.attractor.presets.catalogue import PRESETS
from jaxneuro.engine.checks import check_number
from jaxneuro.engine.fields import named_leaves
from jaxneuro.engine.sweep import Linked, Sweep, as_labels, check_points
from jaxneuro.errors import InputError

Built = Any  # a network, or a Setup


def preset_values(built: Built) -> tuple[str, dict[str, Any]]:
    """The preset that this came from, and the values of all its parameters; or "" and none."""
    parts = built if isinstance(built, Setup) else [built]
    origin = next((part._origin for part in parts if part._origin.preset), None)
    if origin is None:
        return "", {}
    defaults = {name: p.default for name, p in inspect.signature(PRESETS[origin.preset]).parameters.items()}
    return origin.preset, defaults | dict(origin.parameters)


def fields_moved(built: Built, names: Iterable[str]) -> Callable[[Mapping[str, Any]], dict[str, Any]]:
    """A traceable function from values of these preset parameters to the values of the fields that they reach."""
    name, values = preset_values(built)

    def leaves(changes: Mapping[str, Any]) -> dict[str, Any]:
        setup = PRESETS[name](**{**values, **changes}).checked()
        return named_leaves(setup if isinstance(built, Setup) else setup.network)

    own, original, reached = named_leaves(built), leaves({}), []
    for parameter in names:
        with warnings.catch_warnings(action="ignore"):  # the nudge need not be plausible
            nudged = leaves({parameter: 0.99 * values[parameter] or 0.01})
        paths = [path for path in original if not np.array_equal(original[path], nudged[path])]
        if not paths:
            raise InputError(f"{parameter} changes nothing here. If it sets a stimulus, pass the whole preset.")
        for path in paths:
            current = own.get(path, np.nan)
            if np.shape(current) != np.shape(original[path]) or not np.allclose(current, original[path]):
                raise InputError(
                    f"{parameter} of the preset {name} sets {path}, which you have changed. Write a function that "
                    "builds your network from the parameter, and sweep Linked.from_function of it."
                )
        reached += paths
    return lambda changes: {path: value for path, value in leaves(changes).items() if path in reached}


def with_preset_axes(setup: Setup, sweep: Sweep | None) -> Sweep | None:
    """The sweep, with each preset parameter linked to its fields."""
    if not isinstance(sweep, Mapping):
        return sweep
    check_points(sweep.values())
    own = preset_values(setup)[1]
    return {
        name: _axis(setup, name, values) if name in own and not isinstance(values, Linked) else values
        for name, values in sweep.items()
    }


def _axis(setup: Setup, name: str, values: Any) -> Linked:
    check_number(f"each value swept for {name}", values)
    column = np.asarray(values, float)
    if column.ndim != 1 or not len(column):
        raise InputError(f"The sweep of {name!r} needs a list of one or more numbers.")
    move = fields_moved(setup, [name])
    rows = [move({name: value}) for value in column.tolist()]
    return Linked(as_labels(values, column), {path: [row[path] for row in rows] for path in rows[0]})
