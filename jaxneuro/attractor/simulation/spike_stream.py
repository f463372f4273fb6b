"""Spikes from fixed-size buffers on the device, to one list with none lost."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxneuro.engine.batch import Batch
from jaxneuro.engine.collect import Chunks


def spike_chunks(batch: Batch, progress: bool, advice: str, done: int, rows: Mapping[str, int]) -> Chunks:
    """Chunks with each trial's spikes in order of time. On overflow, it goes on from that chunk with more room."""
    total = rows.get("spike_time", 0)
    while done < batch.span.stop:
        recording: Any = batch.trial
        for lanes, results in batch.chunks(progress, done):
            counts = results["spike_count"]
            if counts.max() > recording.spike_capacity:
                batch = dataclasses.replace(
                    batch, trial=dataclasses.replace(recording, spike_capacity=2 * int(counts.max()))
                )
                batch.check_fits(0, advice)
                break
            buffers = zip(results.pop("spikes"), counts, strict=True)
            words = np.concatenate([buffer[np.lexsort(buffer[:count].T[::-1])] for buffer, count in buffers]).T
            steps, neurons = words if len(words) == 2 else np.divmod(words[0], sum(batch.model.plan.layout.sizes))
            results["spike_first"] = total + np.cumsum(counts, dtype=np.int64) - counts
            done, total = lanes.stop, total + len(steps)
            yield (
                lanes,
                results | {"spike_time": (steps * batch.model.plan.dt).round(9), "spike_neuron": neurons.copy()},
            )
