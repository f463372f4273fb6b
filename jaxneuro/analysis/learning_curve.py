"""The probability of a correct response on each trial, and the trial at which it rose above chance."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from jaxneuro.analysis.state_space import smooth
from jaxneuro.engine.checks import as_real_array, check_number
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
        start: The state before the first trial is at "chance", is "estimated", or is "free" (Smith's flags 0, 1, 2).
        confidence: Of each bound alone, so 0.95 gives a 90% band.
        variance: The walk's variance at the start of EM.

    Returns:
        Over (session, trial), the median `probability`, its bounds `low` and `high`, and the `observed` share; NaN
        past a session's end. Over session: `learning_trial`, the first from which `low` stays above chance, NaN
        where `learned` is False; `variance`; `steps` of EM; and `converged`, False if EM was stopped at 4,000 steps.
    """
    if start not in STARTS:
        raise unknown("start", start, STARTS)
    check_number("chance", chance, at_least=1e-6, at_most=1 - 1e-6, scalar=True)
    check_number("confidence", confidence, at_least=0.5, at_most=1 - 1e-9, scalar=True)
    check_number("variance", variance, above=0, at_most=100, scalar=True)
    names, hits, single = _sessions("correct", correct)
    attempts = [np.full(len(x), totals, float) for x in hits] if np.isscalar(totals) else _sessions("totals", totals)[1]
    if [len(x) for x in attempts] != [len(x) for x in hits]:
        raise InputError("totals must be one number, or have the same trials as correct.")
    longest = max(map(len, hits))
    check_memory(len(hits) * longest * 80, "The learning curves", "Analyse long and short sessions apart.")
    for name, made, tried in zip(names, hits, attempts, strict=True):
        tried[np.isnan(made)], made[np.isnan(made)] = 0, 0
        wrong = ~((made >= 0) & (made <= tried) & (made % 1 == 0) & (tried % 1 == 0))
        if wrong.any():
            k = wrong.argmax()
            raise InputError(f"Session {name!r}, trial {k + 1}: {made[k]:g} correct out of {tried[k]:g} is impossible.")
        if not tried.any() or len(made) > MAX_TRIALS:
            raise InputError(f"Session {name!r} must have from 1 to {MAX_TRIALS:,} trials with a response.")

    walk, moments = smooth(hits, attempts, chance, STARTS.index(start), variance, progress)
    mean, spread, observed = np.full((3, len(hits), longest), np.nan)
    for i, (x, v) in enumerate(moments):
        mean[i, : len(x)], spread[i, : len(x)] = x, stats.norm.ppf(confidence) * np.sqrt(v)
        observed[i, : len(x)] = hits[i] / np.where(attempts[i] > 0, attempts[i], np.nan)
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


def _sessions(what: str, given: Any) -> tuple[list[Any], list[np.ndarray], bool]:
    if isinstance(given, pd.DataFrame):
        raise InputError(f"{what} must be a column, an array or a dict of sessions, not a whole table.")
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
