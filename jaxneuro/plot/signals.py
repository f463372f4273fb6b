"""Figures of how spikes vary, and of what goes with the choice."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxneuro.analysis.rates import trial_end, trial_start
from jaxneuro.analysis.variability import fano_factor, interval_cv, noise_correlations
from jaxneuro.plot.periods import shade_stimuli
from jaxneuro.plot.spiking import one_point
from jaxneuro.plot.style import axes_or_new, colour, legend, literal, only, panels


def variability(run: xr.Dataset, start: float | None = None, stop: float | None = None) -> Figure:
    """Fano factors, CVs of intervals and noise correlations, in the window of `jaxneuro.spike_counts`.

    Args:
        run: A result with ``spikes=True``.
        start, stop: In ms.

    Returns:
        The figure.

    Raises:
        InputError: If the result has a sweep that this figure cannot show. Select one point first.

    >>> run = jn.simulate(*jn.preset("working-memory"), trials=8, spikes=True)
    >>> figure = jn.plot.variability(run)
    """
    run = one_point(run)
    fano, pairs = fano_factor(run, start, stop), noise_correlations(run, start, stop)
    figure, (left, middle, right) = panels(1, 3, (4.2, 3.4))
    _by_pool(left, fano, "Fano factor")
    _by_pool(middle, interval_cv(run, start, stop), "CV of intervals")
    top, names = max(float(abs(pairs).fillna(0).max()), 1e-3), [literal(pool) for pool in pairs["pool"].values]
    figure.colorbar(right.imshow(pairs, cmap="RdBu_r", vmin=-top, vmax=top), label="Mean noise correlation")
    right.set_xticks(range(len(names)), names, rotation=90 * (len(names) > 6))
    right.set_yticks(range(len(names)), names)
    figure.suptitle("{:g} to {:g} ms, in {:,} trials".format(*fano.attrs["window"], run.sizes["trial"]))
    return figure


def _by_pool(ax: Axes, values: xr.DataArray, label: str) -> None:
    pools, finite = values["neuron_pool"].values, np.isfinite(values.values)
    edges = np.histogram_bin_edges(values.values[finite], 30).tolist()
    for index, pool in enumerate(dict.fromkeys(pools)):
        own = values.values[finite & (pools == pool)]
        shares = np.full(len(own), 1 / max(len(own), 1))
        ax.hist(own, edges, weights=shares, histtype="step", lw=1.4, color=colour(index), label=literal(pool))
    ax.set(xlabel=label, ylabel="Share of the pool's neurons")
    legend(ax)


def choice_probability(area: xr.DataArray, ax: Axes | None = None) -> Axes:
    """A result of `jaxneuro.choice_probability`: of pools over time, or of single neurons.

    Args:
        area: That result.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        The axes.

    >>> run = jn.simulate(*jn.preset("wong-wang", coherence=0), trials=40)
    >>> ax = jn.plot.choice_probability(jn.choice_probability(run["rate"], jn.choices(run, ["A", "B"])))
    """
    ax, label = axes_or_new(ax), f"Choice probability for {literal(area.attrs.get('target', 'the target'))}"
    if "neuron" in area.dims:
        _by_pool(ax, only(area, "neuron"), label)
        ax.axvline(0.5, color="0.6", lw=0.8)
        return ax
    area = only(area, "time", "pool")
    for index, own in enumerate(area.transpose("pool", "time") if "pool" in area.dims else [area]):
        ax.plot(
            own["time"], own, color=colour(index), label=literal(own["pool"].item()) if "pool" in own.coords else None
        )
    ax.axhline(0.5, color="0.6", lw=0.8)
    ax.set(xlabel="Time (ms)", ylabel=label, ylim=(-0.02, 1.08))
    shade_stimuli(ax, area)
    legend(ax, outside=True)
    return ax


def kernel(found: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The result of `jaxneuro.psychophysical_kernel`, with 95% bands, for each input that varies.

    Args:
        found: That result.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        The axes.

    >>> run = jn.simulate(*jn.preset("wong-wang", coherence=0), trials=40, sweep={"A.noise": [5]}, inputs=True)
    >>> ax = jn.plot.kernel(jn.psychophysical_kernel(run, jn.choices(run, ["A", "B"])))
    """
    found, ax = only(found, "time", "stimulus"), axes_or_new(ax)
    found, units = found if "stimulus" in found.dims else found.expand_dims("stimulus"), []
    for index in range(found.sizes["stimulus"]):
        own = found.isel(stimulus=index)
        if own["kernel_sem"].max() > 1e-9:
            band, name = 1.96 * own["kernel_sem"], own["stimulus"].item()
            units.append(own["input_units"].item())
            ax.plot(own["time"], own["kernel"], color=colour(index), label=literal(f"{name} ({units[-1]})"))
            ax.fill_between(own["time"], own["kernel"] - band, own["kernel"] + band, fc=colour(index), alpha=0.2)
    ax.axhline(0, color="0.6", lw=0.8)
    ax.set(xlabel="Time (ms)", xlim=(trial_start(found), trial_end(found)), title="Psychophysical kernel")
    ax.set_ylabel(f"Input if {literal(found.attrs['target'])} won, less if not ({' or '.join(dict.fromkeys(units))})")
    shade_stimuli(ax, found)
    legend(ax, outside=True)
    return ax
