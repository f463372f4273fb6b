"""Loh (2007), chapter 4: less NMDA or GABA conductance makes working memory unstable."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from jaxneuro.analysis.rates import mean_rates
from jaxneuro.attractor.meanfield.landscape import flow
from jaxneuro.attractor.model.network import Network
from jaxneuro.attractor.model.protocol import Protocol, Stimulus
from jaxneuro.attractor.model.weights import balanced_weights
from jaxneuro.attractor.presets.catalogue import preset
from jaxneuro.attractor.simulation.simulate import simulate
from jaxneuro.engine.sweep import Linked
from jaxneuro.plot import meanfield
from jaxneuro.plot.style import colour, legend, panels
from jaxneuro.studies.claims import Claim, Claims, Findings, Measure, Plate, broken, mean, near, ours, resampled, trend
from jaxneuro.studies.loh_visuomotor import DT

NAMES = ["normal", "less NMDA", "less GABA", "less of both"]
SCALES = {"nmda_scale": [1, 0.955, 1, 0.955], "gaba_scale": [1, 1, 0.91, 0.91]}
CONDITIONS = {"condition": Linked(NAMES, SCALES)}


_DISTRACTED = Protocol(
    3000, [Stimulus("S1", 120, 0, 500, name="cue"), Stimulus("S2", 0, 1000, 1500, name="distractor")]
)
_EDGE = "w+ = 2.1 lies at the edge of persistence. Our observations show how this moves with w+."


def _change(place: str, claim: str, sign: int, values: list[Measure], condition: int) -> Claim:
    """The claim that a condition raises (+1) or lowers (-1) a value."""
    words, limits = ("higher", (0, np.inf)) if sign > 0 else ("lower", (-np.inf, 0))
    return trend(place, f"{claim}, {NAMES[condition]} minus normal", words, values[condition].minus(values[0]), *limits)


def run(quick: bool, seed: int) -> Findings:
    yield from _flow()
    yield from _stability(12 if quick else 1000, seed)
    network = preset("working-memory").network
    yield from _wandering(network, 60_000, 2 if quick else 20, seed)
    yield from _distraction(network, [0, 20, 80] if quick else [0, 20, 40, 60, 80], 8 if quick else 200, seed)
    yield from _across_cohesion(4 if quick else 300, seed)
    unstructured = simulate(*preset("working-memory", w_plus=1.0), trials=8, seed=seed, dt=DT)
    yield from broken("w+ = 1", [_keeps_the_cue(unstructured), *_has_two_states(_landscape(w_plus=1.0))])


def _keeps_the_cue(cued: xr.Dataset) -> Claim:
    rate = mean(mean_rates(cued, 2000).sel(pool="S1"))
    return trend("§4.2.3", "Mean rate of S1 in the last second of cued trials, in Hz", "persists, above 10", rate, 10)


def _stability(trials: int, seed: int) -> Findings:
    sweep = {"cue.rate": [0, 120]} | CONDITIONS
    result = simulate(
        *preset("working-memory"), trials=trials, seed=seed, dt=DT, bin_width=50, currents=True, sweep=sweep
    )
    uncued, cued = (result.isel({"cue.rate": i}) for i in range(2))
    quiet = (mean_rates(uncued, 2000).sel(pool=["S1", "S2"]) < 10).all("pool")
    holding = mean_rates(cued, 2000).sel(pool="S1") > 10
    yield from _examples(uncued, cued, holding)

    shares = {"spontaneous": list(map(mean, quiet)), "persistent": list(map(mean, holding))}
    figure, (ax,) = panels(size=(6, 3.8))
    for offset, (state, values) in zip((-0.2, 0.2), shares.items(), strict=True):
        heights, errors = 100 * np.transpose([value.minus(values[0]) for value in values[1:]])[:2]
        ax.bar(
            np.arange(3) + offset,
            heights,
            0.38,
            yerr=errors,
            label=f"{state} state ({values[0].value:.0%} when normal)",
        )
    ax.axhline(0, color="black", lw=0.8)
    ax.set_xticks(range(3), NAMES[1:])
    ax.set(ylabel="Change in trials that stay (points)", title="Stability against the normal network")
    legend(ax, loc="upper center", bbox_to_anchor=(0.5, -0.1))
    yield Plate("4.4", figure)
    yield _keeps_the_cue(cued.isel(condition=0))
    yield near("§4.2.5", "Cued trials that persist, normal", 0.9, shares["persistent"][0], 0.06).noting(_EDGE)
    held = mean(mean_rates(cued, 2000).sel(pool="S1")[3][holding[3].values])
    yield ours("fig. 4.2", "Rate of S1 in cued trials that persist, less of both, in Hz", held).noting(
        "The thesis's 'approximately 30 Hz' describes one example trial."
    )
    for state, signs in (("persistent", (-1, 1, -1)), ("spontaneous", (1, -1, -1))):
        for condition, sign in enumerate(signs, 1):
            yield _change("fig. 4.4", f"Stability of the {state} state", sign, shares[state], condition)
    yield from _signal_to_noise(uncued, cued)


def _landscape(w_plus: float = 1.6, **changes: Any) -> xr.Dataset:
    pools = {"S": 80, "NS": 320}
    return flow(Network(pools, 100, balanced_weights(pools, w_plus), **changes), "S", np.linspace(0, 42, 421))


def _depth(landscape: xr.Dataset) -> Measure:
    """Of the persistent state's basin: the area under the flow that leads up to it, in Hz²."""
    return Measure(float(landscape["flow"].sel(held=slice(3, None)).clip(min=0).integrate("held")))


def _peak(landscape: xr.Dataset) -> Measure:
    return Measure(float(landscape["flow"].sel(held=slice(10, None)).max()))


def _has_two_states(landscape: xr.Dataset) -> Claims:
    yield trend("fig. 4.1", "Peak flow above 10 Hz, normal", "positive: a persistent state", _peak(landscape), 0)


def _flow() -> Findings:
    figure, (left, right) = panels(1, 2, (5.2, 3.8))
    landscapes = [_landscape(nmda_scale=nmda, gaba_scale=gaba) for nmda, gaba in zip(*SCALES.values(), strict=True)]
    for name, landscape in zip(NAMES, landscapes, strict=True):
        meanfield.flow(landscape, left, label=name)
        meanfield.flow(landscape.sel(held=slice(0, 8)), right, label=name)
    left.set_title("Flow along one selective pool")
    right.set_title("The same, near the spontaneous state")
    yield Plate("4.1", figure)
    yield from _has_two_states(landscapes[0])
    depths, (normal, _, less_gaba, _) = list(map(_depth, landscapes)), landscapes
    onto_pyramids = _depth(_landscape(g_gaba_e=0.91 * Network({"E": 400}, 100).explicit().g_gaba_e))
    peak = _peak(less_gaba).minus(_peak(normal)).value
    readings = (
        f"Ruled out: the depth as the peak flow, which changes by {peak:.2f} Hz. "
        f"With less GABA onto excitatory cells alone the area changes by {onto_pyramids.minus(depths[0]).value:+.0f}, "
        "but the text lowers the conductance as such."
    )
    for condition, sign in enumerate((-1, 1, -1), 1):
        claim = _change("fig. 4.1", "Area under the flow into the persistent state in Hz²", sign, depths, condition)
        yield claim.noting(readings * (condition == 2))
    barrier = [Measure(float(own["flow"].sel(held=slice(0, 10)).min())) for own in landscapes]
    claim_of_rest = "Lowest flow above the spontaneous state in Hz"
    for condition, sign in ((1, -1), (3, 1)):
        yield _change("fig. 4.1", claim_of_rest, sign, barrier, condition)
    yield trend("fig. 4.1", f"{claim_of_rest}, normal", "negative: a stable state near 2 Hz", barrier[0], high=0)


def _examples(uncued: xr.Dataset, cued: xr.Dataset, holding: xr.DataArray) -> Findings:
    figure, axes = panels(1, 2, (5.2, 3.6), sharey=True)
    resting = mean_rates(uncued, 2000).sel(pool="S1") < 10
    for ax, title, result, stable in zip(
        axes, ("No cue", "Cue from 0 to 500 ms"), (uncued, cued), (resting, holding), strict=True
    ):
        for name, chosen in (("stable", stable[3].values), ("unstable", ~stable[3].values)):
            if chosen.any():
                ax.plot(result["time"], result["rate"].sel(pool="S1")[3][chosen][0], label=f"first {name} trial")
        ax.set(xlabel="Time (ms)", ylabel="Rate of S1 (Hz)", title=f"{title}, {NAMES[3]}")
        legend(ax)
    yield Plate("4.2", figure)


def _wandering(network: Network, duration: int, trials: int, seed: int) -> Findings:
    result = simulate(network, Protocol(duration), trials=trials, seed=seed, dt=DT, bin_width=100, sweep=CONDITIONS)
    rate = result["rate"].sel(pool=["S1", "S2"]).rolling(time=10, center=True, min_periods=1).mean()
    figure, axes = panels(4, 1, (9, 1.8), sharex=True, sharey=True)
    for name, ax in zip(NAMES, axes, strict=True):
        ax.plot(result["time"] / 1000, rate.sel(condition=name, trial=0), label=["S1", "S2"])
        ax.set(title=f"{name}, first trial", ylabel="Rate (Hz)")
    axes[-1].set_xlabel("Time (s)")
    legend(axes[0], outside=True)
    yield Plate("4.5", figure)
    visits_both = (rate.sel(condition=NAMES[3]) > 10).any("time").all("pool")
    yield trend(
        "fig. 4.5", "Uncued trials of 60 s that visit both attractors, less of both", "wanders", mean(visits_both), 0.5
    )


def _distraction(network: Network, strengths: list[int], trials: int, seed: int) -> Findings:
    sweep = {"distractor.rate": strengths} | CONDITIONS
    result = simulate(network, _DISTRACTED, trials=trials, seed=seed, dt=DT, bin_width=50, sweep=sweep)
    shares = [list(map(mean, row)) for row in mean_rates(result, 2000).sel(pool="S1") > 10]
    figure, (ax,) = panels(size=(6, 3.8))
    for index, name in enumerate(NAMES):
        ax.errorbar(
            strengths, *np.transpose([row[index][:2] for row in shares]), fmt="o-", color=colour(index), label=name
        )
    ax.set(
        xlabel="Distractor on S2 (Hz)",
        ylabel="Share of trials in which S1 persists",
        ylim=(0, 1),
        title="Distractibility",
    )
    legend(ax)
    yield Plate("4.6", figure)
    lost = shares[0][3].minus(shares[-1][3])
    yield trend("fig. 4.6", "Persistence lost to a distractor of 80 Hz, less of both", "distractible", lost, 0)
    yield _change("fig. 4.6", "Persistence with a distractor of 20 Hz", 1, shares[1], 2)
    gap = shares[-1][2].minus(shares[-1][0])
    yield trend("fig. 4.6", "Persistence at 80 Hz, less GABA minus normal", "coincides", gap, -0.1, 0.1).noting(_EDGE)


def _ratios(uncued: xr.Dataset, cued: xr.Dataset) -> list[Measure]:
    # As in models of the BOLD signal, the total is the sum of the currents' sizes: with signs they nearly cancel.
    baseline, signal = (
        abs(part["current"].sel(pool="S1").mean("time")).sum("receptor").values for part in (uncued, cued)
    )

    def ratio(condition: int, chosen: np.ndarray) -> float:
        index = signal[condition, chosen] - baseline[condition, chosen].mean()
        return index.mean() / (index.std(ddof=1) or np.nan)

    return [resampled(functools.partial(ratio, condition), signal.shape[1]) for condition in range(len(signal))]


def _signal_to_noise(uncued: xr.Dataset, cued: xr.Dataset) -> Findings:
    ratios = _ratios(uncued, cued)
    figure, (ax,) = panels(size=(5.5, 3.8))
    heights, errors, _ = np.transpose(ratios)
    ax.bar(NAMES, heights, yerr=errors, color=[colour(i) for i in range(4)])
    ax.set(ylabel="Mean over SD across trials", title="Signal-to-noise ratio of S1's synaptic current")
    yield Plate("4.7", figure)
    for condition in (1, 2, 3):
        yield _change("fig. 4.7", "Signal-to-noise ratio", -1, ratios, condition).noting(_EDGE * (condition == 2))


def _across_cohesion(trials: int, seed: int) -> Findings:
    """The three claims that depend on how firmly the normal network persists."""
    protocols = Linked(["uncued", "cued", "distracted"], {"cue.rate": [0, 120, 120], "distractor.rate": [0, 0, 80]})
    sweep, cohesions = {"protocol": protocols, "gaba_scale": [1, 0.91]}, (2.1, 2.15, 2.2, 2.25)
    measures: dict[tuple[str, str, float], list[Measure]] = {
        ("§4.2.5", "Cued trials that persist, normal", 0.9): [],
        ("fig. 4.6", "Persistence at 80 Hz, less GABA minus normal", 0): [],
        ("fig. 4.7", "Signal-to-noise ratio, less GABA minus normal", 0): [],
    }
    for w_plus in cohesions:
        network = preset("working-memory", w_plus=w_plus).network
        result = simulate(
            network, _DISTRACTED, trials=trials, seed=seed, dt=DT, bin_width=50, currents=True, sweep=sweep
        )
        _, cued, distracted = ([*map(mean, own)] for own in mean_rates(result, 2000).sel(pool="S1") > 10)
        ratios = _ratios(result.sel(protocol="uncued"), result.sel(protocol="cued"))
        found = cued[0], distracted[1].minus(distracted[0]), ratios[1].minus(ratios[0])
        for series, measure in zip(measures.values(), found, strict=True):
            series.append(measure)
    figure, axes = panels(1, 3, (4.4, 3.4))
    for ax, ((place, claim, published), series) in zip(axes, measures.items(), strict=True):
        ax.errorbar(cohesions, *np.transpose(series)[:2], fmt="o-")
        ax.axhline(published, color="0.5", ls=":")
        ax.set(xlabel="w+", xticks=cohesions, title=claim.replace(", ", ",\n"))
        for w_plus, measure in zip(cohesions[1:], series[1:], strict=True):
            yield ours(place, f"At w+ = {w_plus}: {claim}", measure)
    figure.suptitle("Dotted: the thesis has almost 0.9, no difference, and a ratio below 0", fontsize="medium")
    yield Plate("w-plus", figure)
