"""Fields that hold either a number or a `Free`, which asks for that number to be fitted."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx

from jaxneuro.engine.checks import as_real, check_number, check_order
from jaxneuro.engine.units import Plausible
from jaxneuro.errors import InputError, unknown, warn


@dataclasses.dataclass(frozen=True)
class Free:
    """A parameter to be fitted. What is left out comes from the model's own default.

    Args:
        low, high: Its bounds.
        prior: A frozen SciPy distribution, a NumPyro one, or a JAX function that gives the log density.
        by: A column of the data. The parameter takes a separate value for each of that column's values.
        plausible: The range within the bounds where the search starts and from which recovery draws.

    Raises:
        InputError: From the model that takes it, for bounds that are missing, in the wrong order or past the
            parameter's limits.

    >>> model = jn.QLearning(beta=jn.Free(0, 20), alpha=jn.Free(by="drug"))
    """

    low: float | None = None
    high: float | None = None
    _: dataclasses.KW_ONLY
    prior: Any = None
    by: str | None = None
    plausible: tuple[float, float] | None = None


def parameter(
    default: Free | float,
    free: Free | None = None,
    low: float = -math.inf,
    high: float = math.inf,
    usual: Plausible | None = None,
) -> Any:
    """A field with a default, the bounds it gets when freed, and the limits that no value may pass."""
    metadata = {"free": free, "limits": {"at_least": low, "at_most": high}, "usual": usual}
    return eqx.field(default=default, converter=as_real, metadata=metadata)


def fraction(default: Free | float, free: Free | None = None) -> Any:
    return parameter(default, free or Free(0, 1), 0, 1)


def is_off(value: Any) -> bool:
    """Whether a parameter is known, while tracing, to be zero, so that its term can be left out."""
    return isinstance(value, float) and value == 0


def check_fields(
    module: Any, of: str = "", scalar: bool = False, shared: Mapping[str, tuple[float, float]] | None = None
) -> None:
    """Refuse any field that is past its "limits", and query one outside its "usual" range.

    `of` follows the field's name in messages. The usual range of a field in `shared` is for a sum: the field is
    queried if the first count times it is still too small, or the second count times it is too large.
    """
    for field in dataclasses.fields(module):
        value, limits = getattr(module, field.name), field.metadata.get("limits")
        if limits is None or (value is None and field.default is None):
            continue
        if isinstance(value, Free) and isinstance(module, Parameters):
            free = completed(field.name, value, _usual(field))
            check_number(f"Each bound of {field.name}", [free.low, free.high], **limits)
            continue
        check_number(field.name + of, value, scalar=scalar, **limits)
        if usual := field.metadata.get("usual"):
            most, fewest = (shared or {}).get(field.name, (1, 1))
            Plausible(usual.low / most, usual.high / fewest, usual.unit).check(field.name + of, value)


class Parameters(eqx.Module):
    """A module whose fields are checked against their limits and may be `Free`."""

    def __check_init__(self) -> None:
        self._check_values()

    def _check_values(self) -> None:
        check_fields(self)

    def _free(self) -> dict[str, Free]:
        """The parameters to be fitted, with everything filled in."""
        fields = (field for field in dataclasses.fields(self) if isinstance(getattr(self, field.name), Free))
        return {field.name: completed(field.name, getattr(self, field.name), _usual(field)) for field in fields}

    def _names(self) -> list[str]:
        return [field.name for field in dataclasses.fields(self)]

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed."""
        for name in changes.keys() - self._names():
            raise unknown(f"parameter of {type(self).__name__}:", name, self._names())
        return dataclasses.replace(self, **changes)


def check_all_set(model: Any) -> None:
    free = list(model._free()) if isinstance(model, Parameters) else []
    if free:
        raise InputError(f"To simulate {type(model).__name__}, give numbers for: {', '.join(free)}.")


def _usual(field: dataclasses.Field[Any]) -> Free:
    return field.default if isinstance(field.default, Free) else field.metadata.get("free") or Free()


def completed(name: str, given: Free, usual: Free) -> Free:
    """`given`, checked, with what it leaves out taken from `usual`."""
    low, high = (getattr(usual, end) if getattr(given, end) is None else getattr(given, end) for end in ("low", "high"))
    if low is None or high is None:
        raise InputError(f"{name} needs bounds to be fitted, as in Free(0, 1).")
    check_number(f"Each bound of {name}", [low, high])
    check_order(f"The lower bound of {name}", low, "its upper bound", high)
    if given.plausible is not None and not max(given.plausible[0], low) < min(given.plausible[1], high):
        warn(f"The plausible range of {name} is not used: no part of it lies within the bounds.")
    first, last = given.plausible or usual.plausible or (low, high)
    plausible = (max(first, low), min(last, high)) if first < high and last > low else (low, high)
    prior = usual.prior if given.prior is None else given.prior
    return Free(float(low), float(high), prior=prior, by=given.by or usual.by, plausible=plausible)
