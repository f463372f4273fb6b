"""Spiking trials in, a labelled result out."""

import functools
import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxneuro.attractor.network import Network, pool_index
from jaxneuro.attractor.preset_fields import with_preset_axes
from jaxneuro.attractor.protocol import Protocol
from jaxneuro.attractor.recording import RECEPTORS, Recording
from jaxneuro.attractor.results import settings_of, setup_of
from jaxneuro.attractor.setup import Setup, describe
from jaxneuro.attractor.spike_stream import spike_chunks
from jaxneuro.attractor.spiking import SpikingModel
from jaxneuro.engine.batch import Batch, Trials, byte_size, trial_numbers
from jaxneuro.engine.checks import check_count, check_number
from jaxneuro.engine.collect import collect
from jaxneuro.engine.devices import use_device
from jaxneuro.engine.random import GENERATOR
from jaxneuro.engine.run import name_axes
from jaxneuro.engine.sweep import Grid, Sweep
from jaxneuro.engine.units import Plausible
from jaxneuro.errors import InputError
from jaxneuro.files import PathLike

Neurons = Sequence[int] | Mapping[str, Sequence[int]]

_DEFAULT_BIN = 10.0  # ms
_EXPECTED_RATE = 12.0  # Hz: the first guess at room for spikes
_DIMS = {
    "rate": ("time", "pool"),
    "current": ("time", "pool", "receptor"),
    "voltage": ("voltage_time", "neuron"),
    "spike_count": (),
    "spike_first": (),
}
_UNITS = {"rate": "Hz", "current": "nA", "voltage": "mV"} | dict.fromkeys(
    ["time", "bin_width", "voltage_time", "spike_time"], "ms"
)
_ADVICE = "Use fewer trials or a longer bin_width, record less, or stream to a store."


def simulate(
    network: Network,
    protocol: Protocol,
    *,
    trials: Trials = 1,
    seed: int = 0,
    sweep: Sweep | None = None,
    independent_noise: bool = False,
    dt: float = 0.1,
    bin_width: float | None = None,
    dtype: Any = "float32",
    spikes: bool = False,
    currents: bool = False,
    voltages: Neurons = (),
    summary: Callable[[dict[str, Any]], dict[str, Any]] | None = None,
    store: PathLike | None = None,
    device: str | None = None,
    chunk: int | None = None,
    cores: int | None = None,
    progress: bool = True,
    _generator: int = GENERATOR,
) -> xr.Dataset:
    """Run spiking trials of a network.

    Args:
        trials: How many, or a list of trial numbers. Trial k of a seed is always the same.
        sweep: Fields of the network or of a stimulus, or parameters of the preset, with their values. Each adds a
            leading dimension.
        independent_noise: Give each point of the sweep its own random numbers. By default trial k has the same ones
            at every point, which makes differences between points more precise, but correlates their errors.
        dt: The time step in ms.
        bin_width: The ms over which rates and currents are averaged. The default is 10.
        dtype: "float32" or "float64".
        spikes: Keep every spike. Read them with `spike_table`.
        currents: Keep each pool's mean current through each receptor.
        voltages: Neurons whose voltage is kept at every step: numbers in pool order, or ``{"S1": [0, 1]}``.
        summary: A JAX function from one trial's arrays ("rate", and "current" or "voltage" if asked for) to a
            dict. It runs on the device, and only what it returns is kept, with the trial's `mean_rate`.
        store: A folder to stream the result into. The same call resumes an interrupted run.
        device: "cpu" or "gpu". The default is JAX's choice.
        chunk: Trials computed together. The default suits the machine.
        cores: Cores to use. The default is all of them.

    Returns:
        ``rate`` with dimensions (sweep..., trial, time, pool) in Hz, and whatever else was asked for.
        `time` is the centre of each bin. The attributes hold all that `rerun` needs.
    """
    setup = Setup(network, protocol).checked()
    sweep, bin_steps = with_preset_axes(setup, sweep), _bin_steps(protocol, dt, bin_width)
    neurons = _neuron_numbers(network, voltages)
    dtype = _precision(dtype)
    if summary and spikes:
        raise InputError("A summary replaces the other results, so it cannot go with spikes=True.")
    with jax.enable_x64(dtype == "float64"), use_device(device):
        model = SpikingModel(*setup, dt=dt, sweep=sweep, _bin_steps=bin_steps, _generator=_generator)
        expected = math.ceil(sum(network.sizes) * protocol.duration / 1000 * _EXPECTED_RATE) if spikes else 0
        recording = Recording(bin_steps // model.plan.window, bool(currents), neurons, min(expected, 2**30), summary)
        cells = sum(len(block.pools) * block.width for block in model.plan.blocks)
        lane_bytes = max(cells, 512) * 4 * np.dtype(dtype).itemsize  # even the smallest runs best with trials first
        batch = Batch(
            recording,
            model,
            Grid(model, sweep),
            trial_numbers(trials),
            seed,
            lane_bytes,
            chunk,
            cores,
            independent_noise=bool(independent_noise),
        )
        batch.check_fits(0 if store else byte_size(batch.shapes), _ADVICE)  # before the coordinates are made
        settings = {
            "trials": len(batch.trials) if isinstance(batch.trials, range) else batch.trials,
            "seed": int(seed),
            "sweep": batch.grid.describe(),
            "independent_noise": bool(independent_noise),
            "dt": float(dt),
            "bin_width": bin_steps * float(dt),
            "dtype": dtype,
            "spikes": bool(spikes),
            "currents": bool(currents),
            "voltages": neurons,
        }
        attrs = {name: json.dumps(part) for name, part in (describe(setup) | {"settings": settings}).items()}
        labels = xr.Dataset(
            None,
            _coordinates(model, bin_steps, recording),
            attrs | {"dt": float(dt), "neurons": sum(network.sizes), "generator": _generator},
        )
        for name in _UNITS.keys() & labels.variables.keys():
            labels[name].attrs["units"] = _UNITS[name]
        dims = {name: _DIMS[name] for name in [*batch.shapes, "spike_first"] if name in _DIMS}
        if summary:
            dims = {
                name: name_axes(name, like.shape, (), _guess_axes(name, like.shape, labels))
                for name, like in batch.shapes.items()
            }
        if spikes:
            ragged = {"spike_time": ["spike"], "spike_neuron": ["spike"]}
            return collect(
                batch,
                functools.partial(spike_chunks, batch, progress, _ADVICE),
                dims,
                labels,
                _ADVICE,
                store,
                ragged,
                _UNITS,
            )
        return collect(
            batch,
            lambda start, _: batch.chunks(progress, start),
            dims,
            labels,
            _ADVICE,
            store,
            units=None if summary else _UNITS,
        )


def rerun(run: xr.Dataset, **changes: Any) -> xr.Dataset:
    """Simulate a result again, with any of `simulate`'s options changed.

    ``rerun(run, trials=[17], spikes=True)`` gives the spikes of trial 17. A sweep is narrowed to the points
    that `run` still has, so ``rerun(run.sel(nmda_scale=1.0))`` runs that one.
    """
    setup, settings = setup_of(run), settings_of(run)
    selected = [] if "sweep" in changes else [name for name in settings["sweep"] if name not in run.dims]
    generator = int(run.attrs.get("generator", 1))
    return simulate(*setup, **settings | changes, _generator=generator).squeeze(selected)


def _precision(dtype: Any) -> str:
    for name in ("float32", "float64"):
        if dtype is not None and np.dtype(name) == dtype:
            return name
    raise InputError(f"dtype must be 'float32' or 'float64', not {dtype!r}.")


def _bin_steps(protocol: Protocol, dt: float, bin_width: float | None) -> int:
    check_number("dt", dt, above=0, scalar=True)
    width = _DEFAULT_BIN if bin_width is None else bin_width
    check_number("bin_width", width, above=0, scalar=True)
    Plausible(0.002, 1, "ms").check("dt", dt)
    if protocol.duration < width:
        raise InputError(
            f"The trial ({protocol.duration:g} ms) is shorter than one bin ({width:g} ms). "
            "Times are in milliseconds, not seconds."
        )
    steps = max(round(width / dt), 1)
    if bin_width is not None and not math.isclose(steps * dt, width, rel_tol=1e-6):
        raise InputError(
            f"bin_width ({width:g} ms) must be a whole number of steps of dt ({dt:g} ms). Times are in ms."
        )
    return steps


def _neuron_numbers(network: Network, voltages: Neurons) -> tuple[int, ...]:
    if isinstance(voltages, Mapping):
        pools = {name: pool_index(network, name) for name in voltages}
        groups = [(f" of {n}", sum(network.sizes[:p]), network.sizes[p], voltages[n]) for n, p in pools.items()]
    else:
        groups = [("", 0, sum(network.sizes), voltages)]
    numbers = [
        first + check_count(f"A neuron{of} in voltages", index, at_least=0, at_most=size - 1)
        for of, first, size, indices in groups
        for index in np.ravel(indices).tolist()
    ]
    return tuple(dict.fromkeys(numbers))


def _coordinates(model: SpikingModel, bin_steps: int, recording: Recording) -> dict[str, Any]:
    network, dt, steps = model.network, model.plan.dt, model.steps * model.plan.window
    edges = np.append(np.arange(0, steps, bin_steps), steps) * dt
    coords = {
        "time": ((edges[:-1] + edges[1:]) / 2).round(9),
        "bin_width": ("time", np.diff(edges).round(9)),
        "pool": list(network.names),
        "pool_size": ("pool", list(network.sizes)),
    }
    if recording.currents:
        coords["receptor"] = list(RECEPTORS)
    if recording.neurons:
        coords["voltage_time"] = (np.arange(1, steps + 1) * dt).round(9)
        coords["neuron"] = list(recording.neurons)
        coords["neuron_pool"] = ("neuron", np.repeat(network.names, network.sizes)[list(recording.neurons)])
    return coords


def _guess_axes(name: str, shape: tuple[int, ...], labels: xr.Dataset) -> dict[str, list[str]]:
    """An axis of a summary that is as long as just one of the result's takes that one's name."""
    matches = [[str(dim) for dim, size in labels.sizes.items() if size == length] for length in shape]
    axes = [found[0] for found in matches if len(found) == 1]
    return {name: axes} if len(set(axes)) == len(shape) else {}
