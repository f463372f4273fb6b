"""Reading a spiking result."""

import numpy as np
import pandas as pd
import xarray as xr

from jaxneuro.engine.checks import check_number
from jaxneuro.errors import InputError


def trial_end(run: xr.Dataset) -> float:
    return float(run["time"][-1] + run["bin_width"][-1] / 2)


def readout_window(duration: float) -> tuple[float, float]:
    """The last third of a trial."""
    return float(f"{duration * 2 / 3:.3g}"), duration


def check_run(run: xr.Dataset) -> None:
    if not isinstance(run, xr.Dataset) or "rate" not in run or "time" not in run.dims or not run.sizes["time"]:
        raise InputError("Expected a result of simulate, with its rates over time.")


def check_window(start: float, stop: float, first: float, last: float) -> None:
    check_number("The window", [start, stop])
    if not first - 1e-6 <= start < stop <= last + 1e-6:
        raise InputError(f"The window {start:g} to {stop:g} ms must run forwards within {first:g} to {last:g} ms.")


def mean_rates(run: xr.Dataset, start: float | None = None, stop: float | None = None) -> xr.DataArray:
    """Each trial's pool rates in Hz, averaged from `start` to `stop` ms. The default is the whole trial."""
    check_run(run)
    opens, closes = run["time"] - run["bin_width"] / 2, run["time"] + run["bin_width"] / 2
    start, stop = float(opens[0]) if start is None else start, trial_end(run) if stop is None else stop
    check_window(start, stop, float(opens[0]), trial_end(run))
    overlap = closes.clip(max=stop) - opens.clip(min=start)
    used = np.flatnonzero(overlap.values > 0)
    inside = {"time": slice(used[0], used[-1] + 1)}
    weights = (overlap[inside] / overlap[inside].sum()).astype(run["rate"].dtype)
    return xr.dot(run["rate"][inside], weights, dim="time").rename("rate").assign_attrs(units="Hz")


def spike_table(run: xr.Dataset) -> pd.DataFrame:
    """A row for each spike of a result, or of a selection such as ``run.sel(trial=3)``.

    The columns are any swept values, `trial`, `neuron`, `pool` and `time` in ms.
    """
    if "spike_time" not in run:
        raise InputError("This result holds no spikes. Simulate with spikes=True, or use rerun(run, spikes=True).")
    if "pool" not in run.dims or int(run["pool_size"].sum()) != run.attrs["neurons"]:
        raise InputError("Select pools from the table of spikes, not from the result before it.")
    counts = run["spike_count"]
    repeats, first = counts.values.ravel(), run["spike_first"].values.ravel()
    rows = np.repeat(first - (np.cumsum(repeats) - repeats), repeats) + np.arange(repeats.sum())
    span = slice(rows.min(), rows.max() + 1) if len(rows) else slice(0, 0)
    neuron, time = (run[name][span].values[rows - span.start] for name in ("spike_neuron", "spike_time"))
    labels = {n: np.repeat(c.broadcast_like(counts).values.ravel(), repeats) for n, c in counts.coords.items()}
    pool = np.searchsorted(np.cumsum(run["pool_size"].values), neuron, side="right")
    pools = pd.Categorical.from_codes(pool, pd.Index(run["pool"].values))
    return pd.DataFrame(labels | {"neuron": neuron, "pool": pools, "time": time})
