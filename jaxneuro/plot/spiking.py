"""Figures of a spiking result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxneuro.analysis.rates import check_run, mean_rates, readout_window, spike_table, trial_end, trial_start
from jaxneuro.attractor.rerun import rerun
from jaxneuro.errors import InputError, unknown
from jaxneuro.plot.style import axes_or_new, colour, legend, literal, panels, sweep_points

_MAX_POINTS = 6  # rows in an overview
_RASTER_CELLS = 20  # from each pool


def swept_dims(run: xr.Dataset) -> list[Any]:
    return [dim for dim in run["rate"].dims if dim not in ("trial", "time", "pool")]


def one_point(run: xr.Dataset) -> xr.Dataset:
    check_run(run)
    run = run.squeeze([dim for dim in swept_dims(run) if run.sizes[dim] == 1])
    if swept_dims(run):
        raise InputError(f"Select one point of the sweep first, as in run.isel({{{swept_dims(run)[0]!r}: 0}}).")
    return run


def _pools(run: xr.Dataset, chosen: Sequence[str] | str | None) -> list[tuple[str, Any]]:
    names = np.atleast_1d(run["pool"].values).tolist()
    chosen = [chosen] if isinstance(chosen, str) else names if chosen is None else chosen
    for name in set(chosen) - set(names):
        raise unknown("pool", name, names)
    return [(name, colour(names.index(name))) for name in chosen]


def _pool_rate(rate: xr.DataArray, pool: str) -> xr.DataArray:
    rate = rate.sel(pool=pool) if "pool" in rate.dims else rate
    return rate if "trial" in rate.dims else rate.expand_dims("trial")


def rates(run: xr.Dataset, pools: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Each pool's rate, averaged over trials."""
    run, ax = one_point(run), axes_or_new(ax)
    for pool, hue in _pools(run, pools):
        ax.plot(run["time"], _pool_rate(run["rate"], pool).mean("trial"), color=hue, lw=1.2, label=literal(pool))
    ax.set(xlabel="Time (ms)", ylabel="Rate (Hz)", title=f"Mean of {run.sizes.get('trial', 1):,} trials")
    ax.set_ylim(bottom=0)
    legend(ax, outside=True)
    return ax


def single_trials(
    run: xr.Dataset, pool: str | None = None, ax: Axes | None = None, *, count: int = 8, smooth: float = 100.0
) -> Axes:
    """One pool's rate in the first `count` trials, averaged over `smooth` ms. The default is the first pool."""
    run, ax = one_point(run), axes_or_new(ax)
    pool, hue = _pools(run, pool)[0]
    bins = int(np.clip(round(smooth / float(run["bin_width"][0])), 1, max(run.sizes["time"] // 10, 1)))
    rate = _pool_rate(run["rate"], pool).isel(trial=slice(count)).rolling(time=bins, center=True, min_periods=1)
    lines = ax.plot(run["time"], rate.mean().transpose("time", "trial"), color=hue, lw=0.9, alpha=0.65)
    ax.set(xlabel="Time (ms)", ylabel="Rate (Hz)", title=f"{literal(pool)} in {len(lines)} single trials")
    ax.set_ylim(bottom=0)
    return ax


def raster(run: xr.Dataset, trial: int | None = None, ax: Axes | None = None) -> Axes:
    """The spikes of 20 cells a pool in one trial, which is simulated again if its spikes were not kept."""
    run, ax = one_point(run), axes_or_new(ax)
    numbers = np.atleast_1d(run["trial"].values).tolist()
    trial = numbers[0] if trial is None else trial
    if trial not in numbers:
        raise unknown("trial", trial, numbers)
    one = run if "spike_time" in run else rerun(run, trials=[trial], spikes=True, progress=False)
    spikes = spike_table(one.sel(trial=trial) if "trial" in one.dims else one)
    first = dict(zip(one["pool"].values, one["pool_size"].cumsum().values - one["pool_size"].values, strict=True))
    pools = _pools(run, None)
    for row, (pool, hue) in enumerate(pools):
        shown = spikes[(spikes["pool"] == pool) & (spikes["neuron"] < first[pool] + _RASTER_CELLS)]
        height = row - 0.45 + 0.9 * (shown["neuron"] - first[pool] + 0.5) / _RASTER_CELLS
        ax.scatter(shown["time"], height, s=1.5, color=hue, linewidths=0, rasterized=True)
    ax.set_yticks(range(len(pools)), [literal(pool) for pool, _ in pools])
    ax.set(
        xlabel="Time (ms)",
        xlim=(trial_start(run), trial_end(run)),
        ylim=(len(pools) - 0.5, -0.5),
        title=f"Spikes in trial {trial}",
    )
    return ax


def outcomes(
    run: xr.Dataset,
    pools: Sequence[str] | None = None,
    ax: Axes | None = None,
    *,
    window: tuple[float, float] | None = None,
) -> Axes:
    """How trials end: the distribution of mean rates in `window`, by default the last third of the trial,
    or as much of that as has steady input.

    The default pools are the two whose rates vary most between trials.
    """
    run, ax = one_point(run), axes_or_new(ax)
    start, stop = window or readout_window(run)
    means = mean_rates(run, start, stop)
    shown = _pools(run, pools or _most_variable(means)[:2])
    edges = np.linspace(0, max(float(_pool_rate(means, pool).max()) for pool, _ in shown) * 1.02 + 1e-3, 31).tolist()
    for pool, hue in shown:
        ax.hist(_pool_rate(means, pool), edges, color=hue, alpha=0.6, label=literal(pool))
    ax.set(xlabel=f"Rate from {start:g} to {stop:g} ms (Hz)", ylabel="Trials", title="Outcomes")
    legend(ax)
    return ax


def _most_variable(means: xr.DataArray) -> list[str]:
    names = np.atleast_1d(means["pool"].values).tolist()
    names = [name for name in names if name not in ("IH", "NS")] or names
    return sorted(names, key=lambda pool: -float(_pool_rate(means, pool).std()))


def overview(run: xr.Dataset, *, window: tuple[float, float] | None = None) -> Figure:
    """Mean rates, single trials, a raster and the outcomes. A sweep gets a row for each of up to six points."""
    check_run(run)
    points = list(sweep_points(run, swept_dims(run)))
    shown = [points[i] for i in np.unique(np.linspace(0, len(points) - 1, _MAX_POINTS).round().astype(int))]
    figure, axes = panels(2, 2, (5.6, 3.4)) if len(shown) == 1 else panels(len(shown), 4, (4.2, 2.8))
    window = window or readout_window(run)
    varied = _most_variable(mean_rates(run, *window))
    for row, (label, point) in enumerate(shown):
        mean, single, spikes, ends = axes[4 * row : 4 * row + 4]
        rates(point, ax=mean).set_title(f"{label}\n{mean.get_title()}".strip())
        single_trials(point, varied[0], single)
        raster(point, ax=spikes)
        outcomes(point, varied[:2], ends, window=window)
    if len(shown) < len(points):
        figure.suptitle(f"{len(shown)} of the sweep's {len(points):,} points")
    return figure
