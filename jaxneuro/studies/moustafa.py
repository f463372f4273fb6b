"""Moustafa & Maida (2007): TD learning of working-memory gating in the basal ganglia."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array

from jaxneuro.engine import run as engine
from jaxneuro.engine.fields import get_field
from jaxneuro.engine.sweep import Linked
from jaxneuro.learning.basal_ganglia import LESIONS, DelayedResponseSession
from jaxneuro.plot.style import legend, panels
from jaxneuro.studies.claims import Claims, Findings, Measure, Plate, bounded, broken, mean, near, ratio, trend
from jaxneuro.studies.drawing import band

CONDITIONS: dict[str, dict[str, float]] = {
    "intact": {},
    **{f"lesion: {name}": changes for name, changes in LESIONS.items()},
    **{f"reward probability {p}": {"reward_probability": p} for p in (0.75, 0.5, 0.25)},
    **{f"reward size {size}": {"reward_size": size} for size in (0.5, 0.25)},
    "extinction": {"extinction_after": 1000},
    "reversal": {"reversal_after": 1000},
}
LATE = slice(25, None)  # the last 250 trials
_STAGES = {"trials 1 to 50": slice(1), "trials 151 to 200": slice(3, 4), "last 250 trials": LATE}
_CUE, _REWARD = 1, 10  # places of time steps 2 and 11
_DIMS = dict.fromkeys(["motor", "gating", "waiting", "R1", "R2", "rewarded", "wrong", "last_correct"], ("block",))
_DIMS |= dict.fromkeys(["rewarded_error", "wrong_error"], ("block", "time_step")) | {
    "actor": ("block", "unit", "input")
}  # type: ignore[arg-type]


def _by_block(_: Any, records: dict[str, Array]) -> dict[str, Array]:
    kinds = {"rewarded": records["reward"] > 0, "wrong": (records["response"] >= 0) & ~records["correct"]}
    kept = {"motor": records["correct"], "gating": records["gated"], "waiting": records["waited"]} | kinds
    kept |= {"R1": records["response"] == 0, "R2": records["response"] == 1}
    kept |= {f"{name}_error": jnp.where(chosen[:, None], records["td_error"], 0) for name, chosen in kinds.items()}
    return {name: x.reshape(30, 50, *x.shape[1:]).mean(1) for name, x in kept.items()} | {
        "actor": records["actor"][49::50],
        "last_correct": records["correct"][49::50],
    }


def simulate(runs: int, seed: int) -> xr.Dataset:
    model = DelayedResponseSession()
    names = {name for changes in CONDITIONS.values() for name in changes}
    fields = {
        name: [changes.get(name, get_field(model, name)) for changes in CONDITIONS.values()] for name in sorted(names)
    }
    sweep = {"condition": Linked(list(CONDITIONS), fields)}
    return engine.run(model, 1500, trials=runs, seed=seed, sweep=sweep, summary=_by_block, dims=_DIMS)


def late(part: xr.Dataset, measure: str) -> Measure:
    return mean(part[measure][:, LATE].mean("block"))


def error(part: xr.Dataset, step: int, blocks: slice = LATE, kind: str = "rewarded") -> Measure:
    return ratio(part[f"{kind}_error"][:, blocks, step].sum("block"), part[kind][:, blocks].sum("block"))


def block_reaching(part: xr.Dataset) -> Measure:
    """The first block with 90% correct; 31 if there is none."""
    good = part["motor"].values >= 0.9 - 1e-6
    return mean(np.where(good.any(1), good.argmax(1) + 1, 31))


def perseverating(part: xr.Dataset) -> Measure:
    """The share of runs in which one response makes up over 90% of the late ones."""
    first, second = (part[name][:, LATE].sum("block") for name in ("R1", "R2"))
    return mean(np.maximum(first, second) > 0.9 * (first + second))


def _performance(result: xr.Dataset, number: str, conditions: Sequence[str]) -> Plate:
    figure, axes = panels(2, len(conditions), (4.6 if len(conditions) > 1 else 6.5, 2.9), sharex=True, sharey=True)
    blocks = np.arange(1, 31)
    for top, bottom, name in zip(axes, axes[len(conditions) :], conditions, strict=False):
        part = result.sel(condition=name)
        for measure in ("motor", "gating", "waiting"):
            band(top, blocks, part[measure].values, label=measure)
        favours_first = (part["R1"].sum("block") >= part["R2"].sum("block")).values[:, None]
        band(
            bottom,
            blocks,
            np.where(favours_first, part["R1"], part["R2"]),
            color="C3",
            label="each run's commoner response",
        )
        band(bottom, blocks, np.where(favours_first, part["R2"], part["R1"]), color="C4", label="its other response")
        top.set(
            title=name.capitalize().replace("dlpfc", "DLPFC").replace("d-units", "D-units"),
            ylabel="Share of trials",
            ylim=(-0.02, 1.02),
        )
        bottom.set(xlabel="Block of 50 trials", ylabel="Share of trials")
    legend(axes[0])
    legend(axes[len(conditions)])
    figure.suptitle(f"Mean and middle 80% of {result.sizes['trial']:,} runs", fontsize="medium")
    return Plate(number, figure)


def _errors(result: xr.Dataset, number: str, rows: Sequence[tuple[str, str]]) -> Plate:
    figure, axes = panels(len(rows), 3, (3.6, 2.5), sharex=True, sharey=True)
    for row, (name, kind) in enumerate(rows):
        part = result.sel(condition=name)
        for ax, (stage, blocks) in zip(axes[3 * row :], _STAGES.items(), strict=False):
            counts = part[kind][:, blocks].sum("block").values
            runs = part[f"{kind}_error"][:, blocks].sum("block").values[counts > 0] / counts[counts > 0, None]
            if len(runs):
                band(ax, np.arange(1, 12), runs, marker=".")
            ax.axhline(0, color="0.6", lw=0.6)
            ax.set_title(f"{name}, {kind} trials\n{stage}", fontsize="medium")
            ax.set_xticks([2, 10, 11], ["cue", "X", "R"])
            ax.set_ylabel("TD error")
    return Plate(number, figure)


def run(quick: bool, seed: int) -> Findings:
    result = simulate(100 if quick else 1000, seed)
    intact, critic, negative, d_units, dlpfc, *varied, extinction, reversal = (
        result.sel(condition=n) for n in CONDITIONS
    )
    names = list(CONDITIONS)
    for number, shown in (
        ("2", names[:1]),
        ("5", names[1:3]),
        ("6", names[3:5]),
        ("7", names[5:8]),
        ("9", names[8:10]),
        ("11", names[10:]),
    ):
        yield _performance(result, number, shown)
    yield _errors(result, "4", [("intact", "rewarded"), ("intact", "wrong")])
    yield _errors(result, "8", [(name, "rewarded") for name in names[5:8]])
    yield _errors(result, "10", [(name, "rewarded") for name in names[8:10]])
    figure, axes = panels(1, 2, (5.8, 3.8), sharey=True)
    for ax, area in zip(axes, ("SAC", "DLPFC"), strict=True):
        for cue, unit in (("A", "D1"), ("A", "D2"), ("A", "D3"), ("A", "T1"), ("A", "T2"), ("X", "T1")):
            band(
                ax,
                np.arange(1, 31) * 50,
                intact["actor"].sel(input=f"{area} {cue}", unit=unit).values,
                label=f"{cue} to {unit}",
            )
        ax.set(xlabel="Trial", ylabel="Weight", title=f"From {area} (those of B mirror those of A)")
    legend(axes[1], outside=True)
    yield Plate("3", figure)

    yield from _learning(intact)
    yield from _intact(intact)
    yield from _lesions(critic, negative, {"D-unit": d_units, "DLPFC": dlpfc})
    yield from _rewards(intact, dict(zip(names[5:10], varied, strict=True)))
    yield from _extinction(extinction)
    yield from _reversal(reversal)
    yield from broken("No critic learning", _learning(critic))


def _learning(part: xr.Dataset) -> Claims:
    yield near("§3.1", "First block with 90% correct", 10, block_reaching(part), 1)
    yield bounded("fig. 2", "Correct in the last 250 trials", "near perfect", late(part, "motor"), 0.95)
    yield trend("fig. 4", "Late TD error at the cue", "moves to the cue", error(part, _CUE), 0.5)
    yield trend("fig. 4", "Late TD error at the reward", "vanishes", error(part, _REWARD), -0.1, 0.1)


def _intact(part: xr.Dataset) -> Claims:
    d1, t1, t2 = (part["actor"][:, -1].sel(input="DLPFC A", unit=unit) for unit in ("D1", "T1", "T2"))
    yield bounded("§3.1", "Correct in the first block", "below 0.5", mean(part["motor"][:, 0]), high=0.5)
    yield near("fig. 2", "Share of response R1 after learning", 0.5, late(part, "R1"), 0.025)
    yield trend("fig. 3", "Change of the weight from DLPFC A to D1", "rises", mean(d1 - 0.3), 0)
    yield trend("fig. 3", "Change of the weight from DLPFC A to T1", "falls", mean(t1 - 0.3), high=0)
    yield trend("fig. 3", "Weight from DLPFC A to T1 minus that to T2", "positive", mean(t1 - t2), 0)
    dip = error(part, _REWARD, kind="wrong")
    yield trend("fig. 4", "Late TD error when a wrong response goes unrewarded", "a deep dip", dip, high=-0.5)


def _lesions(critic: xr.Dataset, negative: xr.Dataset, others: dict[str, xr.Dataset]) -> Claims:
    yield near("§3.2.1", "No critic learning: waits", 0.5, late(critic, "waiting"), 0.05)
    yield bounded("§3.2.1", "No critic learning: runs that perseverate", "all", perseverating(critic), 0.95)
    gained = late(critic, "gating").minus(mean(critic["gating"][:, 0]))
    yield trend("§3.2.1", "No critic learning: gating gained since the first block", "none", gained, high=0.05)
    yield bounded("§3.2.1", "No positive reward: waits", "over 0.9", late(negative, "waiting"), 0.9)
    responds = mean((negative["R1"] + negative["R2"])[:, LATE].mean("block"))
    yield near("§3.2.1", "No positive reward: responds", 0.4, responds, 0.05).noting(
        "The paper describes one typical run."
    )
    for name, part in others.items():
        yield trend("fig. 6", f"{name} lesion: runs that perseverate", "typical", perseverating(part), 0.5)
        yield bounded("fig. 6", f"{name} lesion: gates", "near zero", late(part, "gating"), high=0.05)


def _rewards(intact: xr.Dataset, varied: dict[str, xr.Dataset]) -> Claims:
    for kind in ("probability", "size"):
        richer = intact
        for name, part in ((name, part) for name, part in varied.items() if kind in name):
            step, cue = f"at {name}, minus the next higher", error(part, _CUE).minus(error(richer, _CUE))
            if kind == "probability":
                yield trend(
                    "fig. 7", f"Accuracy {step}", "lower", late(part, "motor").minus(late(richer, "motor")), high=0
                )
                surprise = error(part, _REWARD).minus(error(richer, _REWARD))
                yield trend("fig. 8", f"Reward TD error {step}", "higher", surprise, 0)
            else:
                yield trend(
                    "fig. 9", f"Blocks to 90% {step}", "slower", block_reaching(part).minus(block_reaching(richer)), 0
                )
            yield trend("fig. 8" if kind == "probability" else "fig. 10", f"Cue TD error {step}", "lower", cue, high=0)
            richer = part
    yield near("fig. 9", "Late accuracy at reward size 0.25", 0.9, late(richer, "motor"), 0.025, null=1)


def _extinction(part: xr.Dataset) -> Claims:
    after, gating = part["motor"].values[:, 20:], part["gating"]
    yield bounded(
        "§3.3.3", "Correct 200 trials into extinction", "zero", mean(part["last_correct"][:, 23]), high=0.05
    ).noting(
        f"Ruled out: one lucky run, as {(after[:, :5].min(1) == 0).mean():.1%} have a block at zero by then; and more "
        f"time, as the last block has {after[:, -1].mean():.2f}. The text rules out punishing the response."
    )
    yield trend("§3.3.3", "Gating lost in extinction", "impaired", mean(gating[:, 19] - gating[:, 29]), 0)


def _reversal(part: xr.Dataset) -> Claims:
    (first, second), gating = part["last_correct"].values[:, 20:22].T, part["gating"].values
    blocks = part["motor"].values[:, 20:].mean(0)
    yield bounded("§3.3.3", "Correct on the 50th trial of a reversal", "over 0.8", mean(first), 0.8).noting(
        "'Within one 50-trial block' is read as the level reached by its end. "
        f"That block averages {blocks[0]:.2f}, and the next {blocks[1]:.2f}."
    )
    yield bounded("§3.3.3", "Correct on its 100th trial", "near perfect", mean(second), 0.95)
    lost = gating[:, 19, None] - gating[:, 20:23]
    yield trend("§3.3.3", "Gating lost in the first block of a reversal", "drops", mean(lost[:, 0]), 0).noting(
        f"Ruled out: a later dip, as the next two blocks lose {lost[:, 1].mean():.3f} and {lost[:, 2].mean():.3f}; and "
        f"one lucky run, as {(lost.max(1) > 0.1).mean():.1%} lose over 0.1 in any of the three."
    )
