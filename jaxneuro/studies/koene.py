"""Koene & Hasselmo (2005): integrate-and-fire minicolumns in the go/no-go task, and learning by exploration."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxneuro.engine import run as engine
from jaxneuro.engine.sweep import Linked
from jaxneuro.minicolumn.circuit import MINICOLUMN, PERIOD, TURN, URGE_AT
from jaxneuro.minicolumn.network import Scene
from jaxneuro.minicolumn.spiking import PARTS, SpikingMinicolumns
from jaxneuro.minicolumn.threshold import ThresholdMinicolumns
from jaxneuro.plot.style import legend, panels
from jaxneuro.studies import koene_figures
from jaxneuro.studies.claims import Claim, Claims, Findings, Measure, Plate, bounded, broken, mean, ours, trend
from jaxneuro.studies.hasselmo import relative_rate
from jaxneuro.tasks.go_no_go import GoNoGoTask
from jaxneuro.tasks.maze import Maze

TASK = GoNoGoTask(order=(0, 1, 2, 1, 2, 0))
TRAINING, TESTS = slice(7), slice(7, 13)
TYPES = ("RM", "RNM", "URM")
# An event reaches the minicolumns three cycles after it begins.
INSTRUCTION, BEFORE_REWARD, AT_REWARD = slice(3, 7), slice(7, 11), slice(11, 12)
_PUBLISHED_COUNTS = {
    "at the instruction": (INSTRUCTION, "37 of 328: 21 in RM or RNM, 10 in URM, 3 in RM+URM"),
    "before the reward": (BEFORE_REWARD, "75: 40 in RM, RNM or both, 11 in URM, 17 in RM+URM"),
    "at the reward": (AT_REWARD, "57: 20 in RM+RNM, 14 in RM, 21 in RNM"),
}
_EXPERIENCED = [[s, a] for s in range(3) for a in (3, 4)] + [[3, 0], [3, 1], [3, 5], [4, 5]]
_CHUNK = 8  # lesions and robustness then share compiled code


def run(quick: bool, seed: int) -> Findings:
    model = SpikingMinicolumns(TASK, record="voltage")
    animal = engine.run(model, 13, seed=seed).isel(trial=0)
    tests = animal.isel(step=TESTS)
    yield from koene_figures.plates(animal.isel(step=TRAINING), tests, model)
    yield _answers(animal)
    yield from _buffer(model)
    yield from _single_cells(tests)
    yield from _selective(tests)
    yield from _lesions(seed)
    yield _c_items_apart(model, animal, seed)
    yield from _robustness(2 if quick else 100, seed)
    yield from _exploration(quick, seed)


def _answers(animal: xr.Dataset) -> Claim:
    correct = Measure(float(animal["correct"][TESTS].sum()))
    return bounded("fig. 10", "Correct responses in the six test trials", "6", correct, 6, 6)


def buffer_voltages(model: SpikingMinicolumns, inputs: dict[int, int], cycles: int) -> np.ndarray:
    """Over (cycle, step, minicolumn), when single items are sent at these cycles."""
    network, key, none = model._network, jax.random.key(0), jnp.int32(-1)
    cells = np.flatnonzero([name.startswith("buffer") for name in model.coords["cell"]])

    def cycle(brain: Any, item: Any) -> Any:
        brain, _, seen = network.cycle(brain, Scene(item, jnp.array(False), dict.fromkeys(URGE_AT, none)), key)
        return brain, seen["voltage"][:, cells]

    items = np.array([inputs.get(number, -1) for number in range(cycles)])
    return np.asarray(jax.jit(lambda: jax.lax.scan(cycle, network.at_rest(0.0, key), items)[1])())


def _buffer(model: SpikingMinicolumns) -> Findings:
    voltage = buffer_voltages(model, {0: 0, 4: 1, 8: 2}, 80)[..., :3]
    yield koene_figures.buffer_plate(voltage, model.dt)
    fires, when = (voltage == 0).any(1), (voltage == 0).argmax(1)
    orders = [[cell for cell in np.argsort(when[cycle]) if fires[cycle, cell]] for cycle in range(80)]
    right = [
        order == ([0, 1] if cycle < 8 else [1, 2])
        for cycle, order in enumerate(orders[:24])
        if cycle > 4 and cycle != 8
    ]
    claim = "Share of cycles in which the buffer holds the last two items, in order"
    yield bounded("fig. 6", claim, "all", Measure(float(np.mean(right))), 1, 1)
    lasted = Measure(float(fires[8:, 2].sum() * PERIOD / 1000))
    yield ours("fig. 6", "Seconds that the newer of two items lasts without input", lasted, high=8.5).noting(
        "The paper says that it decays gradually. The rate is our choice."
    )


def _by_type(tests: xr.Dataset, cycles: slice, name: str = "spike_count") -> xr.DataArray:
    """Spikes a cycle, over (stimulus, cell)."""
    return tests[name].isel(cycle=cycles).mean("cycle").groupby(tests["stimulus"]).mean()


def _single_cells(tests: xr.Dataset) -> Claims:
    def rate(cell: str, cycles: slice, name: str = "spike_count") -> np.ndarray:
        return _by_type(tests, cycles, name).sel(cell=cell).values

    instructed, chosen, paid, moved = (
        rate("a 0", INSTRUCTION),
        rate("c_o 0 3", slice(3, 11)),
        rate("a 5", AT_REWARD),
        rate("a 3", BEFORE_REWARD),
    )
    stopped, ahead, private = (
        rate(c, INSTRUCTION, "retrieval_count") for c in ("g_o_specific 0 3", "c_i 3 0", "c_i 3 2")
    )
    contrasts = [
        ("fig. 11D", "a(Srm) at the instruction, RM less any other", "selective", instructed[0] - instructed[1:].max()),
        ("fig. 11E", "c_o(Srm, Go) before the reward, in URM", "fires", chosen[2]),
        ("fig. 11E", "c_o(Srm, Go) before the reward, RM less URM", "higher", chosen[0] - chosen[2]),
        ("fig. 11F", "a(Reward) at the reward, RM or RNM less URM", "selective", paid[:2].min() - paid[2]),
        ("fig. 12A", "a(Go), RM or URM less RNM", "movement", moved[::2].min() - moved[1]),
        ("fig. 12C", "g_o(Srm) in retrieval, RNM less RM", "end-stopped", stopped[1] - stopped[0]),
        ("Results", "c_i(Go, Srm) in retrieval, the less of RM and URM", "fires in both", ahead[::2].min()),
        ("Results", "c_i(Go, Surm) in retrieval, URM less any other", "selective", private[2] - private[:2].max()),
    ]
    for place, what, published, value in contrasts:
        yield trend(place, f"Spikes a cycle of {what}", published, Measure(float(value)), 0)

    cycles, phases = koene_figures.spike_phases(tests.isel(step=0), "c_i 3 0")
    before, after = phases[cycles < BEFORE_REWARD.start], phases[cycles >= BEFORE_REWARD.start]
    shifted = Measure(float(np.mean([*(before >= TURN), *(after < TURN)])))
    claim = "Share of c_i(Go, Srm)'s spikes that fall in retrieval before the movement, and in encoding after it"
    yield bounded("Results", claim, "all", shifted, 1, 1)
    degrees = Measure(float(360 * (before.mean() - after.mean()) / PERIOD))
    yield ours("Results", "That shift, in degrees", degrees).noting("The paper has 180. The phases are our choice.")
    spreading = [cell for cell in tests["cell"].values if cell.startswith("g_")]
    always = (tests["retrieval_count"].sel(cell=spreading) > 0).mean("cycle").min("step") >= 0.5
    claim = "Cells of g_i and g_o that fire in most retrieval phases of every trial"
    yield trend("fig. 12B", claim, "some: 24 of 328", Measure(float(always.sum())), 0)


def _selective(tests: xr.Dataset) -> Claims:
    """A response is half a spike a cycle more than with empty buffers. It is filed by the trial types with it."""
    parts = [cell.split() for cell in tests["cell"].values]
    tests = tests.isel(cell=[name in MINICOLUMN and len(set(columns)) == len(columns) for name, *columns in parts])
    cleared = tests["ends"].shift(step=1, fill_value=False).values
    idle = tests["spike_count"].isel(step=cleared, cycle=slice(1, 3)).mean(["step", "cycle"])
    counts = {}
    for phase, (cycles, published) in _PUBLISHED_COUNTS.items():
        responds = (_by_type(tests, cycles) - idle >= 0.5).transpose("cell", ...).values
        kinds, numbers = np.unique(
            ["+".join(np.array(TYPES)[row]) for row in responds if row.any()], return_counts=True
        )
        counts[phase] = dict(zip(kinds, numbers, strict=True))
        listed = ", ".join(f"{number} in {kind}" for kind, number in counts[phase].items())
        yield ours("Results", f"Responses {phase}, among {len(responds)} cells", Measure(float(numbers.sum()))).noting(
            f"Ours: {listed}. The paper has {published}. It calls such counts arbitrary, as they follow the cells used."
        )
    for phase, kind, published, low, high in (
        ("before the reward", "RNM+URM", "none", 0, 0),
        ("before the reward", "RM+URM", "some", 1, np.inf),
        ("at the reward", "RM+RNM", "some", 1, np.inf),
    ):
        found = Measure(float(counts[phase].get(kind, 0)))
        yield bounded("Results", f"Responses {phase} in just {kind}", published, found, low, high)


def _varied(cases: list[dict[str, float]], animals: int, seed: int) -> xr.Dataset:
    usual = {f"lesion.{part}": 0.0 for part in PARTS} | {"noise": 0.0, "jitter": 0.0, "stdp": 0.5, "adp": 0.85}
    fields = {name: [case.get(name, value) for case in cases] for name, value in usual.items()}
    model, sweep = SpikingMinicolumns(TASK, record="spikes"), {"case": Linked(range(len(cases)), fields)}
    return engine.run(model, 13, trials=animals, seed=seed, sweep=sweep, chunk=_CHUNK)


def failures(animal: xr.Dataset) -> list[str]:
    """What an animal cannot do, of the things that an intact one does in its first test trial and after."""
    fired = animal["retrieval_count"].isel(step=TESTS.start, cycle=INSTRUCTION.start)
    filters = [cell for cell in animal["cell"].values if cell.startswith("filter")]
    abilities = {
        "responses": animal["correct"][TESTS].all(),
        "associations": np.argwhere(animal["W_g"].values[-1] > 0).tolist() == _EXPERIENCED,
        "forward spread to the action": fired.sel(cell="c_i 3 0") == 1,
        "prediction of the reward": fired.sel(cell="c_o 3 5") == 1,
        "end-stopping": fired.sel(cell="g_o_specific 0 3") == 0,
        "one item through the filter": animal["spike_count"][TESTS.start, 8].sel(cell=filters).sum() == 1,
        "a single winner": fired.sel(cell=[f"c_o 0 {i}" for i in range(6)]).sum() <= 1,
        "a single movement": animal["retrieval_count"].sel(cell=["motor 3", "motor 4"]).sum("cell").max() <= 1,
    }
    return [name for name, holds in abilities.items() if not holds]


def _lesions(seed: int) -> Claims:
    others = {"No STDP": {"stdp": 0.0}, "No ADP": {"adp": 0.0}}
    result = _varied([{}, *({f"lesion.{part}": 1.0} for part in PARTS), *others.values()], 1, seed).isel(trial=0)
    yield ours(
        "fig. 3",
        "Of eight abilities, those that an intact animal lacks",
        Measure(len(failures(result.isel(case=0)))),
        0,
        0,
    )
    for case, part in enumerate(PARTS, 1):
        lost = failures(result.isel(case=case))
        least = -np.inf if part == "c_gamma" else 1  # which has a measure of its own
        yield ours("fig. 3", f"Those lost without {part}", Measure(len(lost)), least).noting("; ".join(lost))
    for case, how in enumerate(others, 1 + len(PARTS)):
        yield from broken(how, [_answers(result.isel(case=case))])


def _c_items_apart(model: SpikingMinicolumns, intact: xr.Dataset, seed: int) -> Claim:
    def gap(animal: xr.Dataset) -> float:
        """Between the two items of the buffer of c_i, late in the third training trial."""
        spikes = [koene_figures.spike_phases(animal.isel(step=2), f"c_buffer {cell}") for cell in ("0 3", "3 0")]
        first, second = (phases[cycles == 8][0] for cycles, phases in spikes)
        return float(second - first)

    lesioned = engine.run(model.replace(lesion=["c_gamma"]), 13, seed=seed).isel(trial=0)
    return ours(
        "fig. 6",
        "ms that the items of c_i's buffer move closer without c_gamma",
        Measure(gap(intact) - gap(lesioned)),
        1,
    ).noting("The task survives this, as encoding reloads the newer item at its own phase in every cycle.")


def _robustness(animals: int, seed: int) -> Findings:
    aim = {"1 mV of noise": {"noise": 1.0}, "10% jitter": {"jitter": 0.1}, "both": {"noise": 1.0, "jitter": 0.1}}
    beyond = {"2 mV of noise": {"noise": 2.0}, "20% jitter": {"jitter": 0.2}}
    right: Any = _varied([*aim.values(), *beyond.values()], animals, seed)["correct"].values[..., TESTS].all(-1)
    for name, own in zip(aim | beyond, right, strict=True):
        yield ours(
            "Methods", f"Animals with all six tests correct, with {name}", mean(own), 0.9 if name in aim else -np.inf
        )


def _exploration(quick: bool, seed: int) -> Findings:
    animals, bins = (1, 2) if quick else (24, 10)
    mazes = {"a track of five moves": (Maze("S....G"), 24 * bins, 24), "the 3 × 3 field": (Maze.field(), 12 * bins, 12)}
    figure, axes = panels(1, 2, (5.4, 3.7), sharey=True)
    for ax, (name, (maze, steps, width)) in zip(axes, mazes.items(), strict=True):
        models: dict[str, Any] = {
            "integrate-and-fire": SpikingMinicolumns(maze, explore=1),
            "threshold units, E1b": ThresholdMinicolumns(maze),
            "no learning": ThresholdMinicolumns(maze, exploration=1),
        }
        for label, model in models.items():
            spiking = isinstance(model, SpikingMinicolumns)
            reward = engine.run(model, steps, trials=animals if spiking else 400, seed=seed, keep="reward")["reward"]
            rates = relative_rate(reward, maze, width)
            means, errors, _ = np.transpose([mean(own) for own in rates.T])
            ax.errorbar(np.arange(width / 2, steps, width), means, errors, fmt="o-", ms=3, label=label)
            if spiking:
                claim = f"Final reward rate on {name}, learning by its own exploration"
                yield ours("Discussion", claim, mean(rates[:, -2:].mean(-1)), 0.85)
        ax.set(xlabel="Step", ylabel="Reward rate over the best possible", title=f"Learning {name}")
    legend(axes[0])
    yield Plate("exploration", figure)
