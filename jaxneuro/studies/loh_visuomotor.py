"""Loh (2007), chapter 2: multistability as a source of exploration in a visuomotor mapping."""

import numpy as np
import xarray as xr

from jaxneuro.analysis.rates import mean_rates
from jaxneuro.attractor.meanfield.phase_diagram import phase_diagram
from jaxneuro.attractor.meanfield.search import are_same
from jaxneuro.attractor.model.setup import Setup
from jaxneuro.attractor.presets.catalogue import EXTERNAL_SYNAPSES, visuomotor
from jaxneuro.attractor.simulation.simulate import simulate
from jaxneuro.plot.meanfield import phases
from jaxneuro.plot.style import colour, legend, panels
from jaxneuro.studies.claims import Claims, Findings, Measure, Plate, bounded, broken, mean, near, ours, trend

DT = 0.25  # ms, for all of the thesis's spiking runs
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
    contexts = np.arange(161) / 1000
    along = phase_diagram(visuomotor, {"context": contexts * EXTERNAL_SYNAPSES}, starts=STARTS)
    reference = along.sel(context=80, method="nearest")
    rates = reference["rate"].values
    attractors = reference["rate"][[not are_same(rate, rates[:i]).any() for i, rate in enumerate(rates)]]
    yield from _kinds_of_attractor(reference)
    yield ours("fig. 2.2", "Distinct attractors that the five starts reach", Measure(len(attractors))).noting(
        "The thesis marks three. The fourth has AR raised, and also gives the correct response."
    )
    yield from _trials(attractors, 24 if quick else 2000, seed)
    yield from _context(along, contexts)
    plane = phase_diagram(visuomotor, PLANE, starts=STARTS)
    yield from _plane(plane)
    yield from _deco_and_rolls(plane, 12 if quick else 200, seed)

    def equal(weight: float) -> Setup:
        return visuomotor(w_oi=weight, w_io=weight, w_ip=weight, w_pi=weight)

    networks = phase_diagram(equal, {"weight": PLANE["w_oi"]}, starts=STARTS)
    cued, prompted = (_responses(own)[0] for own in (networks.isel(start=[0]), networks))
    claim = "Of 51 networks with equal weights between layers, those that give the correct response to the cue"
    yield bounded("§2.3", claim, "none", Measure(float(cued.sum())), 0, 0).noting(
        "The question is whether they can 'perform the mapping task', so the start has only the object raised. "
        f"From starts that already favour a movement, {int(prompted.sum())} keep the correct one."
    )
    yield from broken("All weights between layers 1", _kinds_of_attractor(networks.sel(weight=1, method="nearest")))
    late = mean_rates(simulate(*equal(1.0), trials=12, seed=seed, dt=DT), 1500, 2000)
    gap = mean(late.sel(pool="L") - late.sel(pool="R"))
    yield from broken("The same", [trend("fig. 2.3", "L minus R in Hz, all trials", "correct response", gap, 5)])


def _kinds_of_attractor(points: xr.Dataset) -> Claims:
    kinds = Measure(sum(map(float, _responses(points))))
    yield bounded("§2.3", "Kinds of attractor among correct, wrong and undecided", "3", kinds, 3, 3)


def _context(along: xr.Dataset, contexts: np.ndarray) -> Findings:
    gap = along["rate"].sel(pool="L") - along["rate"].sel(pool="R")
    figure, (ax,) = panels(size=(6, 4))
    ax.plot(3 + contexts, gap.where(along["converged"]), ".", color=colour(0), ms=4)
    ax.axvline(3.1, color="0.6", ls=":")
    ax.set(xlabel="Context input (Hz a synapse)", ylabel="L minus R (Hz)", title="Attractors from the five starts")
    yield Plate("2.4", figure)
    correct, wrong, neither = _responses(along)
    largest = Measure(round(float(abs(gap[0]).max()), 4))
    yield bounded("fig. 2.4", "Largest L minus R with no context, in Hz", "0", largest, 0, 0.1)
    joined = Measure(3 + contexts[(correct & wrong & neither).values].min(initial=9))
    yield near("fig. 2.4", "Context at which the undecided state joins the other two", 3.08, joined, 0.005, null=3)
    highest = Measure(3 + contexts[(correct | wrong).values].max())
    yield near("§2.3", "Highest context with a response", 3.14, highest, 0.005, null=3)


def _plane(plane: xr.Dataset) -> Findings:
    correct, wrong, neither = _responses(plane)
    figure, (ax,) = panels(size=(7, 5))
    phases(correct + 2 * wrong + 4 * (neither & (correct | wrong)), ax, names=_RESPONSES)
    ax.plot(1.1, 2.6, "o", color="white", mec="black")
    ax.set_title("Responses that the five starts reach")
    yield Plate("2.5", figure)
    both = correct & wrong
    backwards = Measure(float((both & (plane["w_io"] > plane["w_oi"])).sum() / both.sum()))
    yield trend(
        "fig. 2.5", "Share of the points with both responses that have w_io > w_oi", "most", backwards, 0.5
    ).noting("They 'are present in an area with stronger connectivity' that way. The text does not say all.")
    yield ours("fig. 2.5", "Share of the plane with both responses", Measure(float(both.mean()))).noting(
        "The thesis speaks of fine-tuning, but gives neither a share nor the range of its scan."
    )


def _deco_and_rolls(plane: xr.Dataset, trials: int, seed: int) -> Findings:
    """The thesis gives no weights for their network: only its region of figure 2.5, and that w_oi > w_io."""
    correct, wrong, neither = _responses(plane)
    region = correct & ~wrong & ~neither & (plane["attractors"] == 1) & (plane["w_oi"] > plane["w_io"])
    claim = "Points with w_oi > w_io whose only attractor is the correct response, as for Deco & Rolls"
    yield trend("§2.3", claim, "a region", Measure(float(region.sum())), 0)
    if not region.any():
        return
    points = region.to_series().loc[lambda inside: inside].index.to_frame(index=False)
    centre = points.loc[((points - points.mean()) ** 2).sum(axis=1).idxmin()]
    result = simulate(*visuomotor(**centre.to_dict()), trials=trials, seed=seed, dt=DT, bin_width=20)
    left, right = (mean_rates(result, 1500, 2000).sel(pool=pool) for pool in "LR")
    where = f"w_oi = {centre['w_oi']:.3g}, w_io = {centre['w_io']:.3g}"
    claim = "Spiking trials at that region's centre that end in the wrong response"
    yield trend("§2.3", claim, "no exploration", mean(left < 0.7 * right), high=0.05).noting(f"At {where}.")
    figure, (course, ends) = panels(1, 2, (5, 3.6))
    for pool in ("A", "AL", "AR", "L", "R"):
        course.plot(result["time"], result["rate"].sel(pool=pool).mean("trial"), label=pool)
    course.set(xlabel="Time (ms)", ylabel="Mean rate (Hz)", title=f"A single attractor: {where}")
    legend(course)
    ends.hist(left - right, 20, color="0.55")
    ends.set(xlabel="L minus R, 1,500 to 2,000 ms (Hz)", ylabel="Trials", title="How the trials end")
    yield Plate("deco-rolls", figure)


def _trials(attractors: xr.DataArray, trials: int, seed: int) -> Findings:
    result = simulate(*visuomotor(), trials=trials, seed=seed, dt=DT, bin_width=20)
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
        yield near("fig. 2.2", f"Share of trials with {name}", published, mean(inside), _precision(published))
        gaps.append(mean((late.sel(pool="L") - late.sel(pool="R"))[inside]))
        for pool, ax in zip(_SELECTIVE, axes, strict=True) if inside.any() else ():
            course = result["rate"].sel(pool=pool)[inside].mean("trial")
            ax.plot(result["time"], course, color=colour(index), label=f"{name} ({inside.sum()})")
    for pool, ax in zip(_SELECTIVE, axes, strict=True):
        ax.hlines(attractors.sel(pool=pool), 1500, 2000, "black", ":", label="mean field")
        ax.set(title=pool, xlabel="Time (ms)", ylabel="Rate (Hz)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    yield Plate("2.3", figure)
    yield trend("fig. 2.3", "L minus R in Hz, trials with A above 40 Hz", "correct response", gaps[0], 5)
    yield trend("fig. 2.3", "L minus R in Hz, trials with A from 10 to 40 Hz", "no preference", gaps[1], -5, 5)
    yield trend("fig. 2.3", "L minus R in Hz, trials with A below 10 Hz", "wrong response", gaps[2], high=-5)


def _precision(share: float) -> float:
    """Two standard errors of the difference between two runs of the thesis's 2,000 trials."""
    return round(2 * (2 * share * (1 - share) / 2000) ** 0.5, 3)
