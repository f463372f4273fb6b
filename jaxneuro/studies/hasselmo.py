"""Hasselmo (2005): goal-directed behaviour from activity that spreads back through prefrontal minicolumns."""

from typing import Any

import jax
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxneuro.engine import run as engine
from jaxneuro.engine.time import rollout
from jaxneuro.learning.actor_critic import ActorCritic
from jaxneuro.learning.session import Session
from jaxneuro.minicolumn.threshold import ThresholdMinicolumns
from jaxneuro.plot.style import legend, panels
from jaxneuro.studies.claims import (
    Claim,
    Claims,
    Findings,
    Measure,
    Plate,
    bounded,
    broken,
    mean,
    near,
    ours,
    resampled,
    trend,
)
from jaxneuro.studies.drawing import band
from jaxneuro.tasks.maze import Maze

TD = ActorCritic(alpha_critic=0.5, alpha_actor=5.0, gamma=0.8, trace_decay=0.0)  # the paper gives no settings
_ENCODINGS = {"gated": [1, 0]}  # E1b, then E1
_STEPS, _BIN = 600, 30
_EXPLORATION = 0.05  # in alternation. The paper has "some small probability" of a random move.


def relative_rate(reward: Any, maze: Maze, width: int = _BIN) -> np.ndarray:
    """Rewards a step in bins, as a share of the best possible."""
    reward = np.asarray(reward)
    return reward.reshape(*reward.shape[:-1], -1, width).mean(-1) * (maze.shortest + 1)


def _path(ax: Axes, rat: xr.Dataset, maze: Maze, title: str) -> None:
    steps = np.arange(rat.sizes["step"])
    places = sorted(set(maze.cells))
    rows = np.array([places.index(cell) for cell in maze.cells])[rat["stimulus"].values]
    ax.plot(steps, rows, "s-", color="0.2", ms=2.5, lw=0.3)
    ax.plot(steps[rat["reward"].values > 0], rows[rat["reward"].values > 0], "s", color="C3", ms=3.5)
    ax.set_yticks(range(len(places)), [f"{y + 1},{x + 1}" for y, x in places], fontsize="small")
    ax.set(xlabel="Step (red: reward)", ylabel="Row, column", title=title)


def _map(ax: Axes, maze: Maze, rat: xr.Dataset, activity: np.ndarray, title: str) -> None:
    """Mean activity by the rat's location."""
    where = tuple(np.array(maze.cells)[rat["stimulus"].values].T)
    total, visits = np.zeros((2, *(np.max(maze.cells, 0) + 1)))
    np.add.at(total, where, activity)
    np.add.at(visits, where, 1)
    share = total / np.where(visits > 0, visits, np.nan)
    ax.imshow(share, "Greys", vmin=0, vmax=1.4)
    for row, column in np.argwhere(visits > 0):
        hue = "white" if share[row, column] > 0.75 else "black"
        ax.text(column, row, f"{share[row, column]:.0%}", ha="center", va="center", color=hue, fontsize="small")
    ax.set(xticks=[], yticks=[], facecolor="#cfe3f3")
    ax.spines[:].set_visible(True)
    ax.set_title(title, fontsize="small")


def run(quick: bool, seed: int) -> Findings:
    rats = 50 if quick else 1000
    yield _spread(seed)
    track = Maze.track(4)
    result = engine.run(ThresholdMinicolumns(track), 240, trials=rats, seed=seed, keep=["stimulus", "reward"])
    figure, (left, right) = panels(1, 2, (5.6, 3.2))
    _path(left, result.isel(trial=0, step=slice(120)), track, "The first rat on the linear track")
    band(right, np.arange(10, 240, 20), relative_rate(result["reward"], track, 20))
    right.set(xlabel="Step", ylabel="Reward rate over the best possible", title="Mean and middle 80% of rats")
    yield Plate("3", figure)
    final = mean(relative_rate(result["reward"], track, 40)[:, -1])
    yield near("fig. 3", "Final reward rate on the track, over the best possible", 1, final, 0.05, null=0.4)
    yield from _field(rats, seed)
    yield from _alternation(rats, seed)
    unspread = engine.run(ThresholdMinicolumns(retrieval_steps=1), _STEPS, trials=rats, seed=seed, keep="reward")
    yield from broken("No spread beyond the goal", _finds_the_way(relative_rate(unspread["reward"], Maze.field())))


def _finds_the_way(rates: np.ndarray) -> Claims:
    final = rates[:, -5:].mean(-1)
    yield near("fig. 4B", "Final reward rate in the open field with E1b", 1, mean(final), 0.05, null=0.23)
    # Fifteen of fifteen rule out a share below 0.82.
    yield bounded("fig. 4B", "Rats on the shortest path with E1b", "all of 15", mean(final > 0.95), 0.82)


def _spread(seed: int) -> Plate:
    track = Maze.track(3)
    learned = jax.jit(lambda key: rollout(ThresholdMinicolumns(track), key, 200)[0].synapses)(jax.random.key(seed))
    spreads = [ThresholdMinicolumns(track, steps).retrieve(learned) for steps in range(1, 7)]
    east = track.moves.index("east")
    units = {
        "East: g_i from Reward": [s.gi_state[2, -1] for s in spreads],
        "East: g_o to 'go east'": [s.go_state[2, east] for s in spreads],
        "'go east': g_o to Centre": [s.go_action[1, east] for s in spreads],
        "Centre: g_i from 'go east'": [s.gi_state[1, east] for s in spreads],
        "Centre: g_o to 'go east'": [s.go_state[1, east] for s in spreads],
        "'go east': g_o to West": [s.go_action[0, east] for s in spreads],
        "West: g_i from 'go east'": [s.gi_state[0, east] for s in spreads],
    }
    figure, (ax,) = panels(size=(6.5, 3.6))
    ax.pcolormesh(range(1, 7), list(units), np.array(list(units.values())), cmap="Greys", vmax=1.2, edgecolors="white")
    ax.invert_yaxis()
    ax.set(xlabel="Retrieval step (dark: active)", title="Reverse spread from the goal, after learning")
    return Plate("2", figure)


def _field(rats: int, seed: int) -> Findings:
    field, middles = Maze.field(), np.arange(_BIN / 2, _STEPS, _BIN)
    keep = ["stimulus", "reward", "g_o", "g_i", "c_o"]
    result = engine.run(ThresholdMinicolumns(field), _STEPS, trials=rats, seed=seed, sweep=_ENCODINGS, keep=keep)
    rates = relative_rate(result["reward"], field)
    figure, axes = panels(2, 2, (5.6, 3))
    for row, name in enumerate(["E1b", "E1"]):
        _path(axes[2 * row], result.isel(gated=row, trial=0, step=slice(200)), field, f"{name}: the first rat")
        band(axes[2 * row + 1], middles, rates[row])
        axes[2 * row + 1].set(
            xlabel="Step", ylabel="Reward rate over the best", title=f"{name}: mean and middle 80%", ylim=(-0.03, 1.05)
        )
    yield Plate("4", figure)
    yield from _finds_the_way(rates[0])
    yield near("fig. 4C", "Final reward rate with E1", 0.6, mean(rates[1, :, -5:].mean(-1)), 0.1, null=1)
    head_start = mean((rates[1] - rates[0])[:, :2].mean(-1))
    yield trend("fig. 4C", "Reward rate in the first 60 steps, E1 minus E1b", "E1 is faster", head_start, 0)

    td = relative_rate(engine.run(Session(TD, field), _STEPS, trials=rats, seed=seed, keep="reward")["reward"], field)
    figure, (ax,) = panels(size=(6, 3.8))
    band(ax, middles, rates[0], label="minicolumns, E1b")
    band(ax, middles, td, label="TD actor-critic")
    ax.set(xlabel="Step", ylabel="Reward rate over the best possible", title="Open field: mean and middle 80% of rats")
    legend(ax)
    yield Plate("5", figure)

    def slowness(chosen: np.ndarray) -> float:
        model, peer = (np.interp(0.8, np.maximum.accumulate(own[chosen].mean(0)), middles) for own in (rates[0], td))
        return float(model / peer)

    yield ours("fig. 5", "Steps to 80% of the best rate, over those of TD", resampled(slowness, rats)).noting(
        "The paper has about 2, but gives no TD settings, and ours decide this."
    )

    gated, stages = result.isel(gated=0), {"first 40 steps": slice(40), "later steps": slice(40, None)}
    figure, axes = panels(2, 5, (2.3, 2.6))
    rat = gated.isel(trial=0)
    busiest = np.argsort(-rat["g_o"].sum("step").values.ravel(), kind="stable")[:3]
    shown = [("g_o", unit) for unit in busiest] + [(n, rat[n].sum("step").values.argmax()) for n in ("g_i", "c_o")]
    for row, (stage, steps) in enumerate(stages.items()):
        for ax, (name, unit) in zip(axes[5 * row :], shown, strict=False):
            (state, move), part = divmod(unit, field.actions), rat.isel(step=steps)
            title = (
                f"{name} of place {field.cells[state][0] + 1},{field.cells[state][1] + 1}, {field.moves[move]}\n{stage}"
            )
            _map(ax, field, part, part[name].values[:, state, move], title)
    figure.suptitle(
        "The first rat's most active units: share of steps active, by the rat's place. Blue was not visited."
    )
    yield Plate("6", figure)
    early, late = (gated["g_o"].isel(step=steps).mean(["step", "state", "move"]) for steps in stages.values())
    yield trend(
        "fig. 6",
        "Share of steps on which a g_o unit is active, late minus early",
        "firing spreads",
        mean(late - early),
        0,
    )


def _alternation(rats: int, seed: int) -> Findings:
    maze = Maze.figure_of_eight()
    model, forgetful = (ThresholdMinicolumns(maze, exploration=_EXPLORATION, memory=own) for own in ("recall", "none"))
    rates, without = (
        relative_rate(engine.run(own, 900, trials=rats, seed=seed, keep="reward")["reward"], maze, 45)
        for own in (model, forgetful)
    )
    rat = engine.run(model, 900, seed=seed).isel(trial=0)
    figure, axes = panels(2, 3, (4.6, 3))
    _path(axes[0], rat.isel(step=slice(-60, None)), maze, "The first rat's last 60 steps")
    band(axes[1], np.arange(22, 900, 45), rates, label="with recall")
    band(axes[1], np.arange(22, 900, 45), without, label="without")
    legend(axes[1])
    axes[1].set(xlabel="Step", ylabel="Reward rate over the best", title="Mean and middle 80% of rats")
    fork, turns = [state for state, cell in enumerate(maze.cells) if cell == (0, 2)], ("west", "east")
    visits = rat.isel(step=np.isin(rat["stimulus"], fork)).sel(move=list(turns))
    recalled = np.roll(np.array(maze.moves)[visits["choice"].values], 1)
    values = np.array([visits["values"][-1], *(visits["memory_values"][recalled == turn][-1] for turn in turns)])
    for index, move in enumerate(turns):
        axes[2].bar(np.arange(3) + 0.4 * index - 0.2, values[:, index], 0.38, label=f"go {move}")
    axes[2].set_xticks(range(3), ["the place", "recalling west", "recalling east"])
    axes[2].set(ylabel="Action value", title="At the fork, in the end", ylim=(0, 1.3 * values.max()))
    legend(axes[2], ncols=2)
    early = rat.isel(step=slice(200))
    for ax, name in zip(axes[3:], ("g_o", "g_i", "c_o"), strict=True):
        activity = early[name].values.reshape(200, -1)
        _map(ax, maze, early, activity[:, activity.sum(0).argmax()], f"The most active {name} unit, first 200 steps")
    yield Plate("7", figure)
    yield _alternates(rates)
    claim = "At the fork, the least value of turning the other way than recalled, less that of the same way"
    yield trend(
        "fig. 7B", claim, "opposite", Measure(float(min(values[1, 1] - values[1, 0], values[2, 0] - values[2, 1]))), 0
    )
    yield from broken("No recall", [_alternates(without)])


def _alternates(rates: np.ndarray) -> Claim:
    claim = "Final reward rate in spatial alternation (random turns earn about half)"
    return trend("fig. 7A", claim, "learned", mean(rates[:, -2:].mean(-1)), 0.9)
