"""Design a network: find parameter values that give chosen rates."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize

from jaxneuro.attractor.constants import pool_index
from jaxneuro.attractor.meanfield.family import Family, Source, current_value
from jaxneuro.attractor.meanfield.fixed_point import ByPool, drive_rates, solve, start_rates
from jaxneuro.attractor.meanfield.transfer import MeanField, Steady
from jaxneuro.attractor.network import Network
from jaxneuro.engine.checks import check_number
from jaxneuro.errors import InputError

_PULL = 1e-5  # towards the starting values, which picks the nearest answer when there are many


@dataclasses.dataclass(frozen=True)
class Target:
    """A stable state to ask for: `rates` in Hz for some pools, under a `drive`.

    The network must reach it from `start`, which by default is those same rates.
    """

    rates: Mapping[str, float]
    start: ByPool = None
    drive: ByPool = None


@dataclasses.dataclass(frozen=True)
class Calibration:
    """The nearest network found, its parameter `values`, and a `table` of the rates asked for and achieved."""

    network: Network
    values: dict[str, float]
    table: pd.DataFrame
    reached: bool
    message: str


def calibrate(
    network: Source,
    free: Sequence[str] | Mapping[str, float],
    targets: Mapping[str, float] | Target | Sequence[Target | Mapping[str, float]],
    *,
    at: float | None = None,
    tolerance: float = 1e-3,
) -> Calibration:
    """Adjust the `free` parameters, by exact gradients, until every target is a stable state.

    `network`, `at` and the names in `free` are as in `phase_diagram`; a dict also gives their starting values, and a
    positive one stays positive. If the rates cannot be met to the relative `tolerance`, `reached` is False and a
    warning says why.
    """
    names = [free] if isinstance(free, str) else list(free)
    first = np.array(
        [free[name] if isinstance(free, Mapping) else current_value(network, name) for name in names], float
    )
    listed = [targets] if isinstance(targets, Mapping | Target) else list(targets)
    states = [item if isinstance(item, Target) else Target(item) for item in listed]
    if not names or not states or not all(state.rates for state in states):
        raise InputError("Calibration needs at least one free parameter, and a rate in each of one or more targets.")
    check_number("tolerance", tolerance, above=0, scalar=True)
    begun = dict(zip(names, first.tolist(), strict=True))
    family = Family.of(network, None, at, begun)
    example = family(begun)[0]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*outside the usual")  # the nudge need not be plausible
        family.warn_of_idle(begun, {name: value * (1 - 1e-6) or 1e-6 for name, value in begun.items()})
    wanted = np.array([start_rates(example, state.rates) for state in states])
    starts = np.array([start_rates(example, state.rates if state.start is None else state.start) for state in states])
    drives = np.array([drive_rates(example, state.drive) for state in states])
    asked = np.zeros(wanted.shape, bool)
    for row, state in zip(asked, states, strict=True):
        row[[pool_index(example, pool) for pool in state.rates]] = True
    check_number("Each target rate", wanted[asked], above=0)
    count, scale = len(names), np.where(first == 0, 1, np.abs(first))

    def values(x: Any) -> dict[str, Any]:
        return dict(zip(names, x[:count] * scale, strict=True))

    def in_each_state(drive: Steady) -> Steady:
        return Steady.of(drives).plus(Steady(*(own[None] for own in drive)))

    def attractors(x: Any) -> Any:
        varied, drive = family.arrays(values(x))
        return _attractors(varied, starts, in_each_state(drive))

    def imbalance(x: Any) -> Any:
        # First make the targets fixed points of any kind. Unlike the attractor, this is smooth across bifurcations.
        (varied, drive), rates = family.arrays(values(x)), jnp.asarray(wanted).at[~asked].set(jnp.sinh(x[count:]))
        residuals = _residuals(varied, rates, in_each_state(drive))
        return jnp.append(jnp.arcsinh(rates + residuals) - jnp.arcsinh(rates), _PULL * (x[:count] - first / scale))

    def miss(x: Any) -> Any:
        return jnp.log((attractors(x).rates[asked] + 1e-9) / wanted[asked])

    floor = np.where(first > 0, 1e-9, -np.inf)
    with jax.enable_x64(True):
        both = np.append(first / scale, np.arcsinh(starts[~asked]))
        x = _least_squares(imbalance, both, np.append(floor, np.zeros((~asked).sum())))[:count]
        try:
            if np.abs(miss(x)).max() > tolerance / 100:
                x = _least_squares(miss, x, floor)
            result, note = family({name: float(value) for name, value in values(x).items()})[0], ""
        except InputError as refusal:
            note = f"The search left the allowed values, so the network is unchanged: {refusal}"
            result, x = example, first / scale
        points = jax.device_get(attractors(x))
    number, pool = np.nonzero(asked)
    columns = {
        "state": number,
        "pool": np.array(example.names)[pool],
        "target": wanted[asked],
        "achieved": points.rates[asked],
    }
    table, error = pd.DataFrame(columns), np.abs(points.rates[asked] / wanted[asked] - 1)
    worst = table.iloc[error.argmax()]
    if error.max() > tolerance:
        note = note or f"The closest found has {worst['pool']} at {worst['achieved']:.3g} Hz, not {worst['target']:g}."
    elif not (points.stable.all() and points.valid.all()):
        note = note or "The rates are met, but a state is unstable or lies outside the approximation."
    if note:
        warnings.warn(f"The target was not reached. {note}", stacklevel=2)
    return Calibration(result, dict(zip(names, (x * scale).tolist(), strict=True)), table, not note, note or "Reached.")


# Only these are compiled, so that every call shares them.
_attractors = jax.jit(jax.vmap(solve, (None, 0, 0)))


@jax.jit
def _residuals(network: Network, rates: Any, drives: Any) -> Any:
    return jax.vmap(lambda own, drive: MeanField.of(network, drive).residual(own))(rates, drives)


def _with_slopes(residuals: Callable[[Any], Any], x: Any) -> tuple[np.ndarray, np.ndarray]:
    slopes, found = jax.jacfwd(lambda x: (residuals(x),) * 2, has_aux=True)(np.array(x))
    return np.array(found), np.array(slopes)


def _least_squares(residuals: Callable[[Any], Any], start: np.ndarray, floor: np.ndarray) -> np.ndarray:
    both = functools.lru_cache(1)(functools.partial(_with_slopes, residuals))
    settings = {"xtol": 1e-12, "ftol": 1e-12, "gtol": 1e-14, "max_nfev": 300, "bounds": (floor, np.inf)}
    return optimize.least_squares(lambda x: both(tuple(x))[0], start, lambda x: both(tuple(x))[1], **settings).x
