"""Spike trains for neo and Elephant."""

from typing import Any

import numpy as np
import xarray as xr

from jaxneuro.analysis.rates import spike_table, trial_end, trial_start
from jaxneuro.engine.checks import check_count
from jaxneuro.errors import import_extra


def to_neo(run: xr.Dataset) -> Any:
    """A `neo.Block` with a segment for each trial, and in it a spike train for every neuron, silent ones included.

    Segments are annotated with the trial and any swept values; trains with `neuron` and `pool`. Select trials first:
    the limit is a million trains.

    Args:
        run: A result with ``spikes=True``.

    Returns:
        The block, for Elephant and other tools.

    Raises:
        InputError: If the extra "neo" is not installed, or the result kept no spikes.

    >>> run = jn.simulate(*jn.preset("working-memory"), trials=8, spikes=True)
    >>> len(jn.to_neo(run.sel(trial=[0])).segments[0].spiketrains)
    500
    """
    neo = import_extra("neo", "neo")
    spike_table(run.isel({dim: slice(1) for dim in run["rate"].dims if dim not in ("time", "pool")}))
    counts, pools, end = run["spike_count"], np.repeat(run["pool"].values, run["pool_size"].values), trial_end(run)
    check_count("The number of spike trains", counts.size * len(pools), at_most=1_000_000)
    block = neo.Block(name="jaxneuro simulation")
    for index in np.ndindex(counts.shape):
        one = run.isel(dict(zip(counts.dims, index, strict=True)))
        table = spike_table(one).sort_values(["neuron", "time"])
        trains = np.split(table["time"].to_numpy(), np.searchsorted(table["neuron"], np.arange(1, len(pools))))
        segment = neo.Segment(**{str(name): label.item() for name, label in one["spike_count"].coords.items()})
        segment.spiketrains.extend(
            [
                neo.SpikeTrain(times, end, "ms", t_start=trial_start(run), neuron=i, pool=str(pools[i]))
                for i, times in enumerate(trains)
            ]
        )
        block.segments.append(segment)
    return block
