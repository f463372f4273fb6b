"""The best parameters of each subject, and how well they are determined, for any likelihood."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxneuro.engine.devices import gather_processes
from jaxneuro.engine.machine import count_cores, map_on_cores
from jaxneuro.engine.progress import show_progress
from jaxneuro.errors import InputError, warn
from jaxneuro.fitting.optimise.profile import Z, profile_intervals
from jaxneuro.fitting.optimise.search import find_peaks
from jaxneuro.fitting.optimise.space import Space

# Subject numbers and parameter rows, to log-likelihoods, gradients and information matrices.
Likelihood = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]

_PROBLEMS_A_SHARE = 6000  # enough to hide Python's cost of a step
_TRIALS_A_SHARE = 3e6  # few enough for progress to show


class Estimate(NamedTuple):
    theta: np.ndarray  # (subjects, parameters)
    log_likelihood: np.ndarray
    converged: np.ndarray
    error: np.ndarray  # standard errors, at most the width of the bounds
    low: np.ndarray  # 95% intervals
    high: np.ndarray
    open_ends: np.ndarray  # (subjects, 2, parameters): the interval reaches a bound before it has lost enough
    rough_ends: np.ndarray  # the search for that end gave up
    starts: np.ndarray
    agreed: np.ndarray
    lone: np.ndarray  # this and the next are as in `Peaks`: signs that a better peak may have been missed
    rivalled: np.ndarray
    covariance: np.ndarray  # from the curvature


def estimate(
    likelihood: Likelihood,
    space: Space,
    sizes: np.ndarray,
    starts: int,
    seed: int,
    cores: int | None,
    progress: bool,
    profile: bool,
    ceilings: np.ndarray | None = None,
) -> Estimate:
    """Maximise likelihood times prior by `find_peaks`, for subjects with `sizes` trials.

    The intervals come from the `profile` of that product, or else from its curvature. `ceilings` has, for each
    subject and parameter, a value at which the likelihood vanishes.
    """
    cores, each = count_cores(cores), -(-len(sizes) // jax.process_count())
    own = np.minimum(np.arange(each) + each * jax.process_index(), len(sizes) - 1)  # the last process may repeat one
    needed = max(each / _PROBLEMS_A_SHARE, sizes[own].sum() / _TRIALS_A_SHARE) * starts
    small = sizes[own].sum() * starts < 1e5  # threads would only wait for each other
    shares = np.array_split(own, 1 if small else min(int(np.ceil(needed / cores)) * cores, each))
    parts, tops = [], np.full((len(sizes), len(space)), np.inf) if ceilings is None else ceilings
    with show_progress("Subjects fitted", each, progress and jax.process_index() == 0) as advance:
        likelihood(own[:1], space.plausible[:1])  # compile once, before the threads start
        for part in map_on_cores(
            lambda who: _estimate_share(likelihood, space, who, starts, seed, profile, tops[who]), shares, cores
        ):
            parts.append(part)
            advance(len(part.theta))
    return Estimate(*(gather_processes(np.concatenate(field))[: len(sizes)] for field in zip(*parts, strict=True)))


def _estimate_share(
    likelihood: Likelihood,
    space: Space,
    subjects: np.ndarray,
    starts: int,
    seed: int,
    profile: bool,
    ceilings: np.ndarray,
) -> Estimate:
    limited = np.isfinite(ceilings).any(0)
    room = np.minimum(ceilings - space.low, space.width * 1.001) / 1.001

    def from_unit(which: Any, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A parameter with a ceiling spans the room that each subject leaves it."""
        theta, slope = space.from_unit(unit)
        if not limited.any():
            return theta, slope
        return np.where(limited, space.low + unit * room[which], theta), np.where(limited, room[which], slope)

    def posterior(who: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value, gradient, information = likelihood(who, theta)
        if not space.has_priors:
            return value, gradient, information
        prior, slope, bend = space.prior_terms(theta)
        return value + prior, gradient + slope, information + np.abs(bend)

    def objective(which: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        theta, slope = from_unit(which, unit)
        value, gradient, information = posterior(subjects[which], theta)
        return -value, -gradient * slope, information * slope[:, :, None] * slope[:, None]

    found = find_peaks(objective, space, len(subjects), starts, seed)
    if not np.isfinite(found.value).all():
        raise InputError(
            "The likelihood or its gradient is not finite at any starting point. Check that the model gives "
            "every observed choice some probability, and that each prior covers its parameter's bounds."
        )
    unit = found.point
    theta, slope = from_unit(slice(None), unit)
    value, gradient, _ = likelihood(subjects, theta)
    gradient = gradient + space.prior_terms(theta)[1] if space.has_priors else gradient
    precision = -hessian(lambda rows, x: posterior(subjects[rows], x)[1], theta, 1e-5 * slope, space.low, space.high)
    # Against a bound the posterior falls off exponentially, with the variance 1 / gradient².
    pressed = np.where((unit <= 0) | (unit >= 1), gradient, 0)
    precision += pressed[:, :, None] ** 2 * np.eye(len(space))
    # A direction that is flat, or curves the wrong way, gives huge errors to the parameters that it involves.
    covariance = covariance_from(precision, space.width, least_curvature=1e-5)
    error = np.minimum(np.sqrt(np.einsum("nii->ni", covariance)), space.width)
    if profile:
        ends, rough = profile_intervals(objective, found, covariance / slope[:, None] / slope[:, :, None])
    else:
        ends = np.clip([unit - Z * error / slope, unit + Z * error / slope], 0, 1)
        rough = np.zeros(ends.shape, bool)
    open_ends, rough = np.stack([ends[0] <= 0, ends[1] >= 1], 1), rough.swapaxes(0, 1)
    low, high = from_unit(slice(None), ends)[0]
    searches = found.starts, found.agreed, found.lone, found.rivalled
    return Estimate(theta, value, found.converged, error, low, high, open_ends, rough, *searches, covariance)


def hessian(
    gradient: Callable[[np.ndarray, np.ndarray], np.ndarray], points: np.ndarray, steps: Any, low: Any, high: Any
) -> np.ndarray:
    """Central differences of exact gradients, one-sided at a bound. `gradient` takes row numbers and new points."""
    count, size = points.shape
    result, rows = np.zeros((count, size, size)), np.tile(np.arange(count), 2)
    for j, direction in enumerate(np.eye(size)):
        ends = np.clip([points + steps * direction, points - steps * direction], low, high)
        above, below = np.split(gradient(rows, np.concatenate(ends)), 2)
        result[:, j] = (above - below) / (ends[0] - ends[1])[:, j, None]
    return np.nan_to_num((result + result.swapaxes(1, 2)) / 2, posinf=0, neginf=0)


def covariance_from(precision: np.ndarray, scale: np.ndarray, least_curvature: float) -> np.ndarray:
    """The inverse of each precision, with a floor on its curvatures in units of `scale`."""
    curvatures, directions = np.linalg.eigh(precision * np.outer(scale, scale))
    inverse = np.einsum("nij,nj,nkj->nik", directions, 1 / np.maximum(curvatures, least_curvature), directions)
    return inverse * np.outer(scale, scale)


def warn_of_doubts(found: Estimate, name: str) -> None:
    doubts = {
        "did not converge. See the column `converged`.": ~found.converged,
        "have an interval whose end was not found, and is too wide. See `rough_ends`.": found.rough_ends.any((1, 2)),
        "reached their best peak from one start alone, so there may be a better. See `doubtful`, and raise `starts`.": (
            found.lone
        ),
    }
    for doubt, marked in doubts.items():
        if marked.any():
            warn(f"{name}: {marked.sum():,} of {marked.size:,} {doubt}")


def summarise(found: Estimate, space: Space, sizes: np.ndarray, subjects: pd.Index) -> pd.DataFrame:
    """The table of a fit."""
    count, ends = len(space), [f"{name}_{end}" for end in ("low", "high") for name in space.names]
    columns: dict[str, Any] = dict(zip(space.names, found.theta.T, strict=True))
    scores = {
        "log_likelihood": found.log_likelihood,
        "aic": 2 * count - 2 * found.log_likelihood,
        "bic": count * np.log(np.maximum(sizes, 1)) - 2 * found.log_likelihood,
        "trials": sizes,
        "converged": found.converged,
        "at_bound": _names(
            space.names, np.minimum(found.theta - space.low, space.high - found.theta) < 1e-4 * space.width
        ),
        "unidentified": _names(space.names, found.error > space.width / 2),
        "open_ends": _names(ends, found.open_ends.reshape(len(sizes), -1)),
        "rough_ends": _names(ends, found.rough_ends.reshape(len(sizes), -1)),
        "starts": found.starts,
        "starts_agreed": found.agreed,
        "doubtful": found.lone | found.rivalled,
    }
    for name in columns.keys() & {*scores, "subject", "model"}:
        raise InputError(f"A parameter cannot be called {name!r}: the table of results uses that name.")
    columns |= scores
    for j, name in enumerate(space.names):
        columns |= {f"{name}_se": found.error[:, j], f"{name}_low": found.low[:, j], f"{name}_high": found.high[:, j]}
    return pd.DataFrame(columns, subjects)


def _names(names: Sequence[str], flagged: np.ndarray) -> list[str]:
    return [" ".join(name for name, flag in zip(names, row, strict=True) if flag) for row in flagged.tolist()]
