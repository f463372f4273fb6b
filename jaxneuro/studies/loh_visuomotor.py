"""Loh (2007), chapter 2: multistability as a source of exploration in a visuomotor mapping."""

import numpy as np
import xarray as xr

from jaxneuro.analysis.rates import mean_rates
from jaxneuro.attractor.meanfield.search import are_same, phase_diagram
from jaxneuro.attractor.presets import EXTERNAL_SYNAPSES, visuomotor
from jaxneuro.attractor.setup import Setup
from jaxneuro.attractor.simulate import simulate
from jaxneuro.plot.meanfield import phases
from jaxneuro.plot.style import colour, panels
from jaxneuro.studies.claims import Findings, Measure, Plate, bounded, mean, near, trend

STARTS = [{"A": 40}, *({"A": 40, pool: 20} for pool in ("AL", "BR", "AR", "BL"))]
PLANE = {"w_oi": np.arange(10, 61) * 0.05, "w_io": np.arange(10, 61) * 0.05}  # the text gives the step, not the range
_SELECTIVE = ["A", "B", "AL", "BR", "AR", "BL", "L", "R"]
_CLUSTERS = {"A above 40 Hz": (40, np.inf, 0.72), "A from 10 to 40 Hz": (10, 40, 0.13), "A below 10 Hz": (-1, 10, 0.15)}
_RESPONSES = ["none", "correct", "wrong", "correct, wrong", "-", "correct, none", "wrong, none", "all three"]


def _responses(points: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """Whether any start ends with L at least 30% above R, 30% below it, and neither."""
    left, right = (points["rate"].sel(pool=pool, drop=True) for pool in "LR")
    correct, wrong = left > 1.3 * right, left < 0.7 * right
    return tuple((kind & points["converged"]).any("start") for kind in (correct, wrong, ~correct & ~wrong))  # type: ignore[return-value]


def run(quick: bool, seed: int) -> Findings:
    contexts = np.arange(0, 161, 20 if quick else 1) / 1000
    along = phase_diagram(visuomotor, {"context": contexts * EXTERNAL_SYNAPSES}, starts=STARTS)
    reference = along.sel(context=80, method="nearest")
    rates = reference["rate"].values
    attractors = reference["rate"][[not are_same(rate, rates[:i]).any() for i, rate in enumerate(rates)]]
    yield near("Attractors reached from the five starts", 3, Measure(len(attractors)), 0, (3, 5))
    yield from _trials(attractors, 24 if quick else 2000, seed)

    gap = along["rate"].sel(pool="L") - along["rate"].sel(pool="R")
    figure, (ax,) = panels(size=(6, 4))
    ax.plot(3 + contexts, gap.where(along["converged"]), ".", color=colour(0), ms=4)
    ax.axvline(3.1, color="0.6", ls=":")
    ax.set(xlabel="Context input (Hz a synapse)", ylabel="L minus R (Hz)", title="Attractors from the five starts")
    yield Plate("2.4", figure)
    correct, wrong, neither = _responses(along)
    yield bounded("Largest L minus R with no context, in Hz", "0", Measure(float(abs(gap[0]).max())), 0, 0.1)
    joined = 3 + contexts[(correct & wrong & neither).values]
    yield near("Context at which the undecided state joins the other two", 3.08, Measure(joined.min(initial=9)), 0.01)
    yield near("Highest context with a response", 3.14, Measure(3 + contexts[(correct | wrong).values].max()), 0.01)

    plane = phase_diagram(
        visuomotor, {name: axis[2::10] if quick else axis for name, axis in PLANE.items()}, starts=STARTS
    )
    correct, wrong, neither = _responses(plane)
    figure, (ax,) = panels(size=(7, 5))
    phases(correct + 2 * wrong + 4 * (neither & (correct | wrong)), ax, names=_RESPONSES)
    ax.plot(1.1, 2.6, "o", color="white", mec="black")
    ax.set_title("Responses that the five starts reach")
    yield Plate("2.5", figure)
    both = correct & wrong
    backwards = Measure(float((both & (plane["w_io"] > plane["w_oi"])).sum() / both.sum()))
    yield trend("Share of the points with both responses that have w_io > w_oi", "all", backwards, 0.95)
    yield trend("Share of the plane with both responses", "needs fine tuning", Measure(float(both.mean())), 1e-9, 0.2)

    def equal(weight: float) -> Setup:
        return visuomotor(w_oi=weight, w_io=weight, w_ip=weight, w_pi=weight)

    correct, wrong, _ = _responses(
        phase_diagram(equal, {"weight": PLANE["w_oi"][:: 10 if quick else 1]}, starts=STARTS)
    )
    yield bounded(
        "Share of networks with equal weights between layers that respond",
        "none",
        Measure(float((correct | wrong).mean())),
        0,
        0,
    )


def _trials(attractors: xr.DataArray, trials: int, seed: int) -> Findings:
    result = simulate(*visuomotor(), trials=trials, seed=seed, bin_width=20)
    late = mean_rates(result, 1500, 2000)
    figure, axes = panels(2, 4, (3.4, 2.8), sharex=True)
    for pool, ax in zip(_SELECTIVE, axes, strict=True):
        ax.hist(late.sel(pool=pool), np.arange(0, 102, 3), color="0.55", log=True)
        ax.plot(
            attractors.sel(pool=pool),
            np.full(len(attractors), 0.03),
            "^",
            color=colour(3),
            transform=ax.get_xaxis_transform(),
        )
        ax.set(title=pool, xlabel="Rate, 1,500 to 2,000 ms (Hz)", ylabel="Trials")
    for border in (10, 40):
        axes[0].axvline(border, color="black", ls="--", lw=0.8)
    figure.suptitle(f"{trials:,} trials. Triangles mark the mean field's attractors.")
    yield Plate("2.2", figure)

    figure, axes = panels(2, 4, (3.6, 2.8), sharex=True)
    gaps = []
    for index, (name, (low, high, published)) in enumerate(_CLUSTERS.items()):
        inside = ((late.sel(pool="A") > low) & (late.sel(pool="A") <= high)).values
        yield near(f"Share of trials with {name}", published, mean(inside), 0.04)
        gaps.append(mean((late.sel(pool="L") - late.sel(pool="R"))[inside]))
        for pool, ax in zip(_SELECTIVE, axes, strict=True) if inside.any() else ():
            course = result["rate"].sel(pool=pool)[inside].mean("trial")
            ax.plot(result["time"], course, color=colour(index), label=f"{name} ({inside.sum()})")
    for pool, ax in zip(_SELECTIVE, axes, strict=True):
        ax.hlines(attractors.sel(pool=pool), 1500, 2000, "black", ":", label="mean field")
        ax.set(title=pool, xlabel="Time (ms)", ylabel="Rate (Hz)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    yield Plate("2.3", figure)
    yield trend("L minus R in Hz, trials with A above 40 Hz", "correct response", gaps[0], 5)
    yield trend("L minus R in Hz, trials with A from 10 to 40 Hz", "no preference", gaps[1], -5, 5)
    yield trend("L minus R in Hz, trials with A below 10 Hz", "wrong response", gaps[2], high=-5)
