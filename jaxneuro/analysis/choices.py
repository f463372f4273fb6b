"""Choices and reaction times from pool rates, and their psychometric curves."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import optimize, special, stats

from jaxneuro.analysis.rates import check_run, check_window, trial_end, trial_start
from jaxneuro.attractor.results import input_times
from jaxneuro.engine.checks import check_number
from jaxneuro.engine.units import Plausible
from jaxneuro.errors import InputError, unknown, warn

UNDECIDED = "none"


def choices(
    run: xr.Dataset,
    pools: Sequence[str],
    *,
    threshold: float = 15.0,
    start: float | None = None,
    stop: float | None = None,
    smooth: float = 50.0,
) -> xr.Dataset:
    """The first of `pools` to reach `threshold` Hz in each trial, and when.

    Rates are averaged over the preceding `smooth` ms. If several pools cross in one bin, the higher wins.
    A trial with a pool over the threshold at the onset is `premature`, and makes no choice.

    Args:
        start: When the race begins, in ms. The default is the onset of the first stimulus to one of the pools,
            at each point of the sweep.
        stop: The deadline in ms. The default is the end of the trial.

    Returns:
        `choice` (a pool's name, or "none"), `decided`, `premature`, and `reaction_time` in ms from `start`,
        which is NaN exactly where no choice was made.
    """
    check_run(run)
    pools = [pools] if isinstance(pools, str) else list(pools)
    check_pools(pools, run["pool"].values.tolist())
    check_number("threshold", threshold, above=0, scalar=True)
    check_number("smooth", smooth, at_least=0, scalar=True)
    Plausible(1, 500, "Hz").check("threshold", threshold)
    Plausible(1, 5000, "ms").check("smooth", smooth)
    rate = run["rate"].sel(pool=pools).transpose(..., "time", "pool")
    like = rate.isel(time=0, pool=0, drop=True)
    if start is not None:
        Plausible(5, 1e7, "ms").check("start", start)
    onsets = _onsets(run, pools) if start is None else xr.DataArray(start)
    stop = trial_end(run) if stop is None else stop
    for onset in np.unique(onsets):
        check_window(onset, stop, trial_start(run), trial_end(run))
    closes, starts = (run["time"] + run["bin_width"] / 2).values, onsets.broadcast_like(like).values[..., None]
    if not np.allclose(np.diff(closes), run["bin_width"][1:]):
        raise InputError("Choices need an unbroken stretch of time, but bins have been selected away from this result.")
    bins = min(max(round(smooth / float(run["bin_width"][0])), 1), run.sizes["time"])
    begun = closes > starts + 1e-9
    racing = begun & (closes <= stop + 1e-9)

    summed = np.cumsum(rate.values, axis=-2, dtype=float)
    summed[..., bins:, :] -= summed[..., :-bins, :].copy()
    smoothed = summed / np.minimum(np.arange(1, len(closes) + 1), bins)[:, None]
    highest = smoothed.max(-1, keepdims=True)
    clear_lead = np.isclose(smoothed, highest, rtol=1e-6).sum(-1) == 1  # a tie waits for the next bin
    over = highest[..., 0] >= threshold * (1 - 1e-6)
    premature = (over[..., :-1] & ~begun[..., :-1] & begun[..., 1:]).any(-1)
    crossed = over & clear_lead & racing & ~premature[..., None]
    decided, when = crossed.any(-1), crossed.argmax(-1)
    if premature.any():
        warn(
            f"In {premature.sum():,} of {premature.size:,} trials a pool was over the threshold before the onset. "
            "They are marked premature, and count as no choice."
        )
    winner = np.take_along_axis(smoothed.argmax(-1), when[..., None], -1)[..., 0]
    variables = {
        "choice": (like.dims, np.where(decided, np.array(pools)[winner], UNDECIDED)),
        "decided": (like.dims, decided),
        "premature": (like.dims, premature),
        "reaction_time": (like.dims, np.where(decided, closes[when] - starts[..., 0], np.nan), {"units": "ms"}),
    }
    origin = starts.item(0) if np.ptp(starts) == 0 else "each trial's own onset"
    return xr.Dataset(variables, like.coords, {"pools": pools, "threshold": threshold, "start": origin})


def check_pools(pools: Sequence[str], known: Sequence[str]) -> None:
    for pool in pools:
        if pool not in known:
            raise unknown("pool", pool, known)
    if not pools or len(set(pools)) < len(pools) or UNDECIDED in pools:
        raise InputError(f"Name each competing pool once, and none of them {UNDECIDED!r}.")


def psychometric(made: xr.Dataset, along: str | None = None, *, target: str | None = None) -> xr.Dataset:
    """Psychometric and chronometric curves from `choices` on a sweep.

    Args:
        along: The swept dimension that holds the evidence. It may be left out if there is only one.
        target: The pool that positive evidence favours. The default is the first.

    Returns:
        Along the sweep: `p_target` among decided trials, with the 95% Wilson interval `p_low` to `p_high`;
        `undecided`; and `reaction_time` with `reaction_time_sem` for `outcome` "target" and "other".
        With two pools and three or more levels, also the fit of 1 - exp(-(c/α)^β)/2, as `alpha` and `beta`.
        A value that no trial informs is NaN.
    """
    swept = [str(dim) for dim in made["choice"].dims if dim != "trial"]
    if along is None and len(swept) != 1:
        raise InputError(f"A psychometric curve needs one swept dimension, named in `along`; this has {swept}.")
    along = along or swept[0]
    if along not in swept:
        raise unknown("swept dimension", along, swept)
    pools = np.atleast_1d(made.attrs["pools"]).tolist()
    target = target or pools[0]
    check_pools([target], pools)
    hit = made["choice"] == target
    hits, total = hit.sum("trial"), made["decided"].sum("trial")
    low, high = wilson_interval(hits, total.where(total > 0))
    outcome = xr.concat([hit, made["decided"] & ~hit], "outcome").assign_coords(outcome=["target", "other"])
    times = made["reaction_time"].where(outcome)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # outcomes that never occurred
        timing = {
            "reaction_time": times.mean("trial"),
            "reaction_time_sem": times.std("trial", ddof=1) / np.sqrt(outcome.sum("trial")),
        }
    shares = {"p_target": hits / total.where(total > 0), "p_low": low, "p_high": high}
    curves = xr.Dataset(shares | {"undecided": 1 - made["decided"].mean("trial")} | timing)
    if len(pools) == 2 and made.sizes[along] >= 3 and made[along].dtype.kind in "iuf":
        curves["alpha"], curves["beta"] = xr.apply_ufunc(
            _fit_weibull,
            made[along],
            hits,
            total,
            input_core_dims=[[along]] * 3,
            output_core_dims=[[], []],
            vectorize=True,
        )
    return curves.assign_attrs(along=along, target=target)


def wilson_interval(hits: xr.DataArray, total: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    z = stats.norm.ppf(0.975)
    half = z * (hits * (total - hits) / total + z**2 / 4) ** 0.5
    return (hits + z**2 / 2 - half) / (total + z**2), (hits + z**2 / 2 + half) / (total + z**2)


def weibull(evidence: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    """The chance of choosing the target. Negative evidence favours the other pool."""
    return 0.5 - 0.5 * np.sign(evidence) * np.expm1(-((np.abs(evidence) / alpha) ** beta))


def _fit_weibull(evidence: np.ndarray, hits: np.ndarray, total: np.ndarray) -> tuple[float, float]:
    def loss(logs: np.ndarray) -> float:
        p = np.clip(weibull(evidence, *np.exp(logs)), 1e-12, 1 - 1e-12)
        return -np.sum(special.xlogy(hits, p) + special.xlogy(total - hits, 1 - p))

    levels = np.log(np.abs(evidence[(evidence != 0) & (total > 0)]))
    if len(set(levels)) >= 2:
        bounds = np.array([[levels.min() - 2, levels.max() + 2], [-2, 2.5]])
        fits = [optimize.minimize(loss, [level, 0.0], bounds=bounds, method="Nelder-Mead") for level in levels]
        best = min(fits, key=lambda fit: fit.fun)
        on_slope = np.abs(np.abs(weibull(evidence, *np.exp(best.x)) - 0.5) - 0.25) < 0.249
        if best.success and on_slope.sum() >= 2 and np.abs(bounds - best.x[:, None]).min() > 1e-3:
            return tuple(np.exp(best.x))
    warnings.warn("These choices do not determine a Weibull curve: alpha and beta are NaN.", stacklevel=2)
    return np.nan, np.nan


def _onsets(run: xr.Dataset, pools: Sequence[str]) -> xr.DataArray:
    """The first stimulus to one of the pools, for each trial and point of the sweep."""
    times = input_times(run)
    starts = [start for stimulus, start, _ in times if stimulus.pool in pools] or [xr.DataArray(0.0)]
    return xr.concat(xr.broadcast(*starts), "input").min("input").astype(float)
