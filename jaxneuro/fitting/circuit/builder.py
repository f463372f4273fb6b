"""A circuit as a function of named numbers, and the fields of its network and protocol that they move."""

import dataclasses
import inspect
import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from scipy import stats

from jaxneuro.attractor.model.setup import Setup
from jaxneuro.attractor.presets.catalogue import PRESETS, preset_parameters
from jaxneuro.attractor.presets.preset_fields import fields_moved, preset_values
from jaxneuro.engine.checks import check_values
from jaxneuro.engine.fields import find_fields, get_field, named_leaves, set_fields
from jaxneuro.errors import InputError

Source = str | Setup | Callable[..., Setup]
Box = Mapping[str, tuple[float, float]]
Columns = dict[str, np.ndarray]

_SURVEY = 256
_MOST_VARIED = 12
_MOST_CORNERS = 8  # dimensions


@dataclasses.dataclass(frozen=True)
class Builder:
    """A name is a parameter of the preset or function, or else a field of what that returns."""

    source: Source
    fixed: Mapping[str, float]
    box: Box  # the range of each name that varies, conditions too

    def __post_init__(self) -> None:
        if len(self.box) > _MOST_VARIED:
            raise InputError(f"{len(self.box)} parameters and conditions would vary. The limit is {_MOST_VARIED}.")
        if isinstance(self.source, str):
            preset_parameters(self.source)
        elif not callable(self.source):
            _as_setup(self.source)

    @property
    def centre(self) -> dict[str, float]:
        """A little off the middle, where a signed condition would hide its gain."""
        return {name: low + 0.6 * (high - low) for name, (low, high) in self.box.items()}

    def build(self, values: Mapping[str, Any]) -> Setup:
        """Traceable, if the user's function is."""
        values, known = {**self.fixed, **values}, own_parameters(self.source, [*self.fixed, *values])
        own = {name: values.pop(name) for name in known if name in values}
        if isinstance(self.source, str) or callable(self.source):
            function = PRESETS[self.source] if isinstance(self.source, str) else self.source
            try:
                inspect.signature(function).bind(**own)
            except TypeError as error:
                raise InputError(f"The function is {error}. Make it a parameter or a condition.") from None
            setup = _as_setup(function(**own))
        else:
            setup = _as_setup(self.source)
            setup = set_fields(setup, self._moves(tuple(own))(own)) if own else setup
        for name in values:
            try:
                find_fields(setup, name)
            except InputError as error:
                takes = f" The circuit's own parameters are: {', '.join(known)}." * bool(known)
                raise InputError(f"The circuit does not take {name!r}.{takes} {error}") from None
            if np.ndim(get_field(setup, name)):
                raise InputError(f"{name!r} is an array. Name one entry, as in weights.0.1.")
        return set_fields(setup, values)

    def _moves(self, names: tuple[str, ...]) -> Callable[[Mapping[str, Any]], dict[str, Any]]:
        with jax.ensure_compile_time_eval():
            return fields_moved(_as_setup(self.source), names)

    def checked(self, values: Mapping[str, float]) -> Setup:
        try:
            check_values(setup := self.build(values))
        except InputError as error:
            at = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
            raise InputError(
                f"{error}" + f" (This was at {at}.)" * bool(at and "does not take" not in str(error))
            ) from None
        return setup

    def survey(self) -> Columns:
        """Points all over the box, and its corners."""
        count = len(self.box)
        corners = np.indices((2,) * count).reshape(count, -1).T if 0 < count <= _MOST_CORNERS else np.zeros((1, count))
        unit = np.vstack([stats.qmc.Sobol(count, rng=0).random(_SURVEY), corners, np.ones(count)]) if count else corners
        return {name: low + (high - low) * unit[:, i] for i, (name, (low, high)) in enumerate(self.box.items())}

    def check_corners(self) -> None:
        for corner in itertools.islice(itertools.product(*self.box.values()), _SURVEY):
            self.checked(dict(zip(self.box, corner, strict=True)))

    def reach(self) -> dict[str, list[str]]:
        """For each name, the paths of the fields that it moves. Each end of its range is checked on the way."""
        middle = self.checked(self.centre)
        leaves, reach = named_leaves(middle), {}
        for name, ends in self.box.items():
            others = [self.checked(self.centre | {name: end}) for end in ends]
            if len({jax.tree.structure(own) for own in (middle, *others)}) > 1:
                raise InputError(f"{name} changes a size, a duration or the parts of the circuit, so it cannot vary.")
            tables = list(map(named_leaves, others))
            reach[name] = [path for path in leaves if any(not np.array_equal(leaves[path], t[path]) for t in tables)]
            if not reach[name] and ends[0] < ends[1]:
                raise InputError(f"{name} changes nothing in this circuit.")
        return reach

    def fields(self, values: Columns, paths: Iterable[str]) -> Columns:
        """The values of these fields, for each row of `values`."""
        paths = list(paths)

        def moved(row: Mapping[str, Any]) -> dict[str, Any]:
            leaves = named_leaves(self.build(row))
            return {path: leaves[path] for path in paths}

        if not paths:
            return {}
        with warnings.catch_warnings(action="ignore"):  # `reach` gave them
            try:
                with jax.enable_x64(True):
                    return jax.device_get(jax.vmap(moved)(values))
            except TypeError:  # the function needs plain numbers
                rows = [
                    moved(dict(zip(values, map(float, row), strict=True))) for row in zip(*values.values(), strict=True)
                ]
        return {path: np.array([row[path] for row in rows], float) for path in paths}


def own_parameters(source: Source, asked: Iterable[str] = ()) -> list[str]:
    """The names that go to the preset or function. One with ``**keywords`` gets all that are `asked`."""
    if isinstance(source, str):
        return preset_parameters(source)
    if not callable(source):
        return list(preset_values(_as_setup(source))[1])
    parameters = inspect.signature(source).parameters.values()
    named = [own.name for own in parameters if own.kind in (own.KEYWORD_ONLY, own.POSITIONAL_OR_KEYWORD)]
    return list(dict.fromkeys([*named, *asked])) if any(own.kind == own.VAR_KEYWORD for own in parameters) else named


def preset_name(source: Source) -> str:
    return source if isinstance(source, str) else "" if callable(source) else preset_values(_as_setup(source))[0]


def _as_setup(built: Any) -> Setup:
    if not (isinstance(built, tuple | list) and len(built) == 2):
        raise InputError(
            "The circuit must be a preset's name, a network and its protocol, or a function that returns those two."
        )
    return Setup(*built).checked()
