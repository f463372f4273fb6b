"""The probability of a correct response on each trial, and the trial at which it rose above chance."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from jaxneuro.analysis.state_space import smooth
from jaxneuro.engine.checks import as_real_array, check_count, check_listable, check_number
from jaxneuro.engine.machine import check_memory
from jaxneuro.errors import InputError, unknown

STARTS = ("chance", "estimated", "free")
MAX_TRIALS = 100_000


def learning_curve(
    correct: Any,
    totals: Any = 1,
    *,
    chance: float = 0.5,
    start: str = "free",
    confidence: float = 0.95,
    variance: float = 0.25,
    progress: bool = True,
) -> xr.Dataset:
    """The state-space learning curve of Smith et al. (2004), for one session or many of any lengths.

    Args:
        correct: 1 or 0 on each trial, with NaN for a missing one; or a list or dict of such sessions.
        totals: For binomial data, the attempts on each trial: one number, or shaped like `correct`.
        chance: The probability of a correct guess.
        start: The state before the first trial is at "chance", is "estimated", or is "free" (Smith's flags 0, 1, 2).
        confidence: Of each bound alone, so 0.95 gives a 90% band.
        variance: The walk's variance at the start of EM.
        progress: Show progress on standard error.

    Returns:
        Over (session, trial), the median `probability`, its bounds `low` and `high`, and the `observed` share; NaN
        past a session's end. Over session: `learning_trial`, the first from which `low` stays above chance, NaN
        where `learned` is False; `variance`; `steps` of EM; and `converged`, False if EM was stopped at 4,000 steps.

    Raises:
        InputError: If the outcomes are not counts, or exceed `totals`.

    >>> bool(jn.learning_curve([0, 1, 0, 0, 1, 0] + [1] * 20, chance=0.25)["learned"])
    True
    """
    if start not in STARTS:
        raise unknown("start", start, STARTS)
    check_number("chance", chance, at_least=1e-6, at_most=1 - 1e-6, scalar=True)
    check_number("confidence", confidence, at_least=0.5, at_most=1 - 1e-9, scalar=True)
    check_number("variance", variance, above=0, at_most=100, scalar=True)
    names, hits, single = _sessions("correct", correct)
    made, tried, lengths = _padded(names, hits, totals)
    longest = made.shape[1]
    walk, moments = smooth(np.stack([made.T, tried.T]), lengths, chance, STARTS.index(start), variance, progress)
    mean, spread = np.where(np.arange(longest) < lengths[:, None], moments.swapaxes(1, 2), np.nan)
    spread, observed = special.ndtri(confidence) * np.sqrt(spread), made / np.where(tried > 0, tried, np.nan)
    first = ((mean <= spread) * np.arange(1, longest + 1)).max(1) + 1
    learned = first <= walk.length
    curves = {"probability": mean, "low": mean - spread, "high": mean + spread}
    by_trial = {name: special.expit(special.logit(chance) + x) for name, x in curves.items()} | {"observed": observed}
    by_session = {"learning_trial": np.where(learned, first, np.nan), "learned": learned, "variance": walk.variance}
    by_session |= {"steps": walk.steps.astype(int), "converged": walk.done > 0}
    variables = {n: (("session", "trial"), x) for n, x in by_trial.items()} | {
        n: ("session", x) for n, x in by_session.items()
    }
    result = xr.Dataset(
        variables, {"session": names, "trial": np.arange(1, longest + 1)}, {"chance": chance, "confidence": confidence}
    )
    return result.isel(session=0, drop=True) if single else result


def _padded(names: list[Any], hits: list[np.ndarray], totals: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Checked hits and attempts as (sessions, trials), with no attempts where a trial is missing; and the lengths."""
    lengths = np.array([len(session) for session in hits])
    check_count("The number of trials in a session", lengths.max(), at_most=MAX_TRIALS)
    check_memory(len(hits) * lengths.max() * 120.0, "The learning curves", "Analyse long and short sessions apart.")
    inside = np.arange(lengths.max()) < lengths[:, None]
    made, tried = np.zeros((2, *inside.shape))
    made[inside] = np.concatenate(hits)
    if np.isscalar(totals):
        tried[inside] = as_real_array("totals", totals)
    else:
        attempts = _sessions("totals", totals)[1]
        if [len(session) for session in attempts] != lengths.tolist():
            raise InputError("totals must be one number, or have the same trials as correct.")
        tried[inside] = np.concatenate(attempts)
    tried[np.isnan(made)], made[np.isnan(made)] = 0, 0
    for i, k in np.argwhere(~((made >= 0) & (made <= tried) & (made % 1 == 0) & (tried % 1 == 0))):
        raise InputError(
            f"Session {names[i]!r}, trial {k + 1}: {made[i, k]:g} correct out of {tried[i, k]:g} is impossible."
        )
    for i in np.flatnonzero(~tried.any(1)):
        raise InputError(f"Session {names[i]!r} has no trial with a response.")
    return made, tried, lengths


def _sessions(what: str, given: Any) -> tuple[list[Any], list[np.ndarray], bool]:
    if isinstance(given, pd.DataFrame):
        raise InputError(f"{what} must be a column, an array or a dict of sessions, not a whole table.")
    check_listable(what, given)
    if not hasattr(given, "__len__") or not len(given):
        raise InputError(f"{what} holds no trials.")
    listed = list(
        given.values() if isinstance(given, Mapping) else np.asarray(given) if hasattr(given, "shape") else given
    )
    single = not isinstance(given, Mapping) and np.ndim(listed[0]) == 0
    sessions = [as_real_array(what, session) for session in ([listed] if single else listed)]
    if any(session.ndim != 1 for session in sessions):
        raise InputError(f"Each session in {what} must be a flat list of trials.")
    return list(given if isinstance(given, Mapping) else range(len(sessions))), sessions, single
