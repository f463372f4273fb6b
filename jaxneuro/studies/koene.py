"""Koene & Hasselmo (2005): integrate-and-fire minicolumns in the go/no-go task, and learning by exploration."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxneuro.engine import run as engine
from jaxneuro.engine.sweep import Linked
from jaxneuro.minicolumn.circuit import MINICOLUMN, PERIOD
from jaxneuro.minicolumn.spiking import HOLD, SpikingMinicolumns
from jaxneuro.minicolumn.threshold import ThresholdMinicolumns
from jaxneuro.plot.style import legend, panels
from jaxneuro.studies.claims import Findings, Measure, Plate, bounded, mean, near, trend
from jaxneuro.studies.hasselmo import relative_rate
from jaxneuro.tasks.go_no_go import GoNoGoTask
from jaxneuro.tasks.maze import Maze

COLUMNS = ["Srm", "Srnm", "Surm", "Go", "NoGo", "Reward"]
TASK = GoNoGoTask(order=(0, 1, 2, 1, 2, 0))
TRAINING, TESTS = slice(7), slice(7, 13)


def _named(cell: str) -> str:
    population, *columns = cell.split()
    return f"{population}({', '.join(COLUMNS[int(i)] for i in columns)})"


def _traces(trials: xr.Dataset, cells: Sequence[str], title: str, span: slice = slice(None)) -> Figure:
    figure, axes = panels(len(cells), 1, (10, 1.05), sharex=True, sharey=True)
    length = float(trials["time"][-1])
    time = (np.arange(trials.sizes["step"])[:, None] * length + trials["time"].values).ravel()[span]
    for ax, cell in zip(axes, cells, strict=True):
        ax.plot(time / 1000, trials["voltage"].sel(cell=cell).values.ravel()[span], color="0.15", lw=0.5)
        ax.set_ylabel(f"{_named(cell)}\nmV", rotation=0, ha="right", va="center")
        for border in np.arange(1, trials.sizes["step"]) * length / 1000:
            ax.axvline(border, color="C3", lw=0.6)
    axes[0].set_title(title)
    axes[-1].set_xlabel("Time (s)")
    return figure


def _events(ax: Axes, trials: xr.Dataset, model: SpikingMinicolumns) -> None:
    """The task's input trains, and the spikes that the input stage makes of them."""
    cycle, counts = PERIOD / 1000, trials["spike_count"].sel(cell=[f"relay {i}" for i in range(6)]).values
    for number in range(trials.sizes["step"]):
        trial, start = trials.isel(step=number), number * model.cycles
        events = [(0, trial["stimulus"])] + [(model.delay + 1, 3 + trial["choice"])] * int(trial["choice"] >= 0)
        for at, column in events + [(model.delay + 1 + HOLD, 5)] * int(trial["reward"] > 0):
            ax.barh(int(column), 2 * cycle, 0.6, (start + at) * cycle, color="0.65")
        ax.axvline(start * cycle, color="C3", lw=0.6)
    when, relay = np.nonzero(counts.reshape(-1, 6))
    ax.plot((when + 0.3) * cycle, relay, "|", color="black", ms=16)
    ax.set_yticks(range(6), COLUMNS)
    ax.set(xlabel="Time (s). Grey: input trains of 40 Hz. Black: spikes of the input stage.", ylim=(5.6, -0.6))


def _raster(ax: Axes, trials: xr.Dataset, cell: str, title: str) -> None:
    for row, counts in enumerate(trials["spike_count"].sel(cell=cell).values):
        ax.scatter(
            np.flatnonzero(counts) * PERIOD / 1000,
            np.full(np.count_nonzero(counts), row),
            60,
            "black",
            marker="|",
            linewidths=counts[counts > 0],
        )
    ax.set_yticks(range(trials.sizes["step"]), [COLUMNS[s] for s in trials["stimulus"].values])
    ax.set(
        xlabel="Time in the trial (s)",
        ylim=(trials.sizes["step"] - 0.5, -0.5),
        xlim=(-0.1, 3.5),
        title=f"{_named(cell)}: {title}",
    )


def run(quick: bool, seed: int) -> Findings:
    model = SpikingMinicolumns(TASK, record="voltage")
    animal = engine.run(model, 13, seed=seed).isel(trial=0)
    training, tests, per_cycle = animal.isel(step=TRAINING), animal.isel(step=TESTS), round(PERIOD / model.dt)
    for number, trials, title in (
        ("2", training, "The seven guided trials"),
        ("10", tests, "Six test trials: the network responds"),
    ):
        figure, (ax,) = panels(size=(10, 3))
        _events(ax, trials, model)
        ax.set_title(title)
        yield Plate(number, figure)
    cells, span = (
        [f"{stage} {i}" for stage in ("newest", "previous") for i in (0, 3, 5)][:5],
        slice(14 * per_cycle, 27 * per_cycle),
    )
    yield Plate(
        "6",
        _traces(
            animal.isel(step=[2]),
            cells,
            "The buffer persists by its ADP, and each new item pushes out the oldest",
            span,
        ),
    )
    thalamic = [f"a {i}" for i in range(6)]
    yield Plate("7", _traces(training, thalamic, "The a cells in training"))
    yield Plate("8", _traces(tests, thalamic, "The a cells in the test trials"))
    span = slice(4 * per_cycle, 7 * per_cycle)
    yield Plate(
        "9",
        _traces(animal.isel(step=[9]), ["a 2", "g_i 2 3", "c_o 2 3", "motor 3"], "Convergence in a Surm trial", span),
    )
    shown = {
        "11": {"a 0": "the instruction", "c_o 0 3": "the chosen action", "a 5": "the reward"},
        "12": {
            "a 3": "movement",
            "g_i 3 5": "the goal's spread",
            "g_i 2 3": "a longer path",
            "g_o_specific 0 3": "end-stopped in Srm",
        },
    }
    for number, roles in shown.items():
        figure, axes = panels(1, len(roles), (4.2, 2.8))
        for ax, (cell, title) in zip(axes, roles.items(), strict=True):
            _raster(ax, tests, cell, title)
        yield Plate(number, figure)
    yield bounded("Correct responses in the six test trials", "6", Measure(float(tests["correct"].sum())), 6, 6)
    yield from _selective(tests, model)
    yield from _robustness(1 if quick else 24, seed)
    yield from _exploration(4 if quick else 100, seed)


def _selective(tests: xr.Dataset, model: SpikingMinicolumns) -> Findings:
    """A response is half a spike a cycle more than with empty buffers, in some kind of trial."""
    parts = [cell.split() for cell in tests["cell"].values]
    counted = [name in MINICOLUMN and len(set(columns)) == len(columns) for name, *columns in parts]
    counts = tests["spike_count"].isel(cell=counted).astype(float)
    idle, action = counts.isel(cycle=-1)[tests["ends"].values].mean("step"), model.delay + 2
    phases = {
        "at the instruction": (1, action, 37),
        "before the reward": (action, action + HOLD, 75),
        "at the reward": (action + HOLD, -1, 57),
    }
    for phase, (first, last, published) in phases.items():
        responds = (counts.isel(cycle=slice(first, last)).mean("cycle") - idle).groupby(tests["stimulus"]).mean() >= 0.5
        selective = float((responds.any("stimulus") & ~responds.all("stimulus")).sum())
        claim = f"Selective responses {phase} (of {sum(counted)} cells; the paper has 328)"
        yield near(claim, published, Measure(selective), round(published / 5), (published / 3, published * 3))
    spreading = [cell for cell in counts["cell"].values if cell.startswith("g_")]
    always = (counts.sel(cell=spreading).isel(cycle=slice(1, model.delay)) > 0).all(["step", "cycle"])
    yield near("Cells of g_i and g_o that fire throughout every trial", 24, Measure(float(always.sum())), 5, (8, 72))
    stopped = (
        counts.sel(cell="g_o_specific 0 3")
        .isel(cycle=slice(2, model.delay))
        .mean("cycle")
        .groupby(tests["stimulus"])
        .mean()
    )
    yield trend(
        "Spikes a cycle of g_o(Srm), in Srnm minus Srm trials",
        "end-stopped",
        Measure(float(stopped[1] - stopped[0])),
        0.5,
    )


def _robustness(animals: int, seed: int) -> Findings:
    levels = {"noise": [0, 0.25, 0.5, 0.75, 1, 1.5], "jitter": [0, 0.025, 0.05, 0.1, 0.15, 0.2]}
    fields = {"noise": levels["noise"] + [0] * 6, "jitter": [0] * 6 + levels["jitter"]}
    sweep = {"case": Linked(range(12), fields)}
    result = engine.run(SpikingMinicolumns(TASK), 13, trials=animals, seed=seed, sweep=sweep, keep="correct")
    tests = result["correct"].isel(step=TESTS).values.reshape(2, 6, animals, -1)
    figure, axes = panels(1, 2, (5, 3.5), sharey=True)
    for ax, values, right, label in zip(
        axes, levels.values(), tests, ("Membrane noise (mV)", "SD of each cell's conductances (share)"), strict=True
    ):
        ax.errorbar(
            values, *np.transpose([mean(level.mean(-1)) for level in right]), fmt="o-", label="test trials correct"
        )
        ax.plot(values, right.all(-1).mean(-1), "s--", label="animals with all six correct")
        ax.set(xlabel=label, ylabel="Share", ylim=(-0.03, 1.03))
    legend(axes[0])
    yield Plate("robustness", figure)
    yield trend("Test trials correct with 0.5 mV of noise", "not tested", mean(tests[0, 2].mean(-1)), 0.8)
    yield trend("Test trials correct with 5% jitter", "not tested", mean(tests[1, 2].mean(-1)), 0.8)


def _exploration(animals: int, seed: int) -> Findings:
    track, steps, width = Maze.track(3), 48, 6
    models: dict[str, Any] = {
        "integrate-and-fire": SpikingMinicolumns(track, delay=HOLD - 1, explore=1),
        "threshold units, E1": ThresholdMinicolumns(track, gated=0),
        "threshold units, E1b": ThresholdMinicolumns(track),
        "no learning": ThresholdMinicolumns(track, exploration=1),
    }
    figure, (ax,) = panels(size=(6.2, 3.9))
    for name, model in models.items():
        spiking = isinstance(model, SpikingMinicolumns)
        reward = engine.run(model, steps, trials=animals if spiking else 10 * animals, seed=seed, keep="reward")[
            "reward"
        ]
        rates = relative_rate(reward, track, width)
        ax.errorbar(
            np.arange(width / 2, steps, width), *np.transpose([mean(x) for x in rates.T]), fmt="o-", ms=3, label=name
        )
        if spiking:
            yield trend(
                "Final reward rate on a track, learning by its own exploration",
                "too slow to try",
                mean(rates[:, -2:].mean(-1)),
                0.9,
            )
    ax.set(
        xlabel="Step",
        ylabel="Reward rate over the best possible",
        title="Learning a track of three places by exploration",
    )
    legend(ax)
    yield Plate("exploration", figure)
