"""Loh (2007), chapter 4: less NMDA or GABA conductance makes working memory unstable."""

from typing import Any

import numpy as np
import xarray as xr

from jaxneuro.analysis.rates import mean_rates
from jaxneuro.attractor.meanfield.landscape import flow
from jaxneuro.attractor.network import Network
from jaxneuro.attractor.presets import working_memory
from jaxneuro.attractor.protocol import Protocol, Stimulus
from jaxneuro.attractor.simulate import simulate
from jaxneuro.attractor.weights import balanced_weights
from jaxneuro.engine.sweep import Linked
from jaxneuro.plot import meanfield
from jaxneuro.plot.style import colour, legend, panels
from jaxneuro.studies.claims import Findings, Measure, Plate, bounded, mean, near, trend

NAMES = ["normal", "less NMDA", "less GABA", "less of both"]
SCALES = {"nmda_scale": [1, 0.955, 1, 0.955], "gaba_scale": [1, 1, 0.91, 0.91]}
CONDITIONS = {"condition": Linked(NAMES, SCALES)}


def _change(claim: str, sign: int, values: list[Measure], condition: int) -> Any:
    """The claim that a condition raises (+1) or lowers (-1) a value, by more than twice the standard error."""
    gap = values[condition].minus(values[0])
    margin = float(f"{2 * gap.error:.2g}")
    limits = (margin, np.inf) if sign > 0 else (-np.inf, -margin)
    return trend(f"{claim}, {NAMES[condition]} minus normal", "higher" if sign > 0 else "lower", gap, *limits)


def run(quick: bool, seed: int) -> Findings:
    yield from _flow()
    network, protocol = working_memory()
    trials = 10 if quick else 1000
    result = simulate(
        network,
        protocol,
        trials=trials,
        seed=seed,
        bin_width=50,
        currents=True,
        sweep={"cue.rate": [0, 120]} | CONDITIONS,
    )
    uncued, cued = (result.isel({"cue.rate": i}) for i in range(2))
    quiet = (mean_rates(uncued, 2000).sel(pool=["S1", "S2"]) < 10).all("pool")
    holding = mean_rates(cued, 2000).sel(pool="S1") > 10
    yield from _examples(uncued, cued, holding)

    shares = {"spontaneous": list(map(mean, quiet)), "persistent": list(map(mean, holding))}
    figure, (ax,) = panels(size=(6, 3.8))
    for offset, (state, values) in zip((-0.2, 0.2), shares.items(), strict=True):
        heights, errors = 100 * np.transpose([value.minus(values[0]) for value in values[1:]])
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
    yield near("Cued trials that persist, normal", 0.9, shares["persistent"][0], 0.07)
    yield near(
        "Rate of S1 in those trials, in Hz", 30, mean(mean_rates(cued, 2000).sel(pool="S1")[0][holding[0].values]), 5
    )
    for state, signs in (("persistent", (-1, 1, -1)), ("spontaneous", (1, -1, -1))):
        for condition, sign in enumerate(signs, 1):
            yield _change(f"Stability of the {state} state", sign, shares[state], condition)

    yield from _wandering(network, 6_000 if quick else 60_000, 4 if quick else 20, seed)
    yield from _distraction(network, [0, 80] if quick else [0, 20, 40, 60, 80], 6 if quick else 200, seed)
    yield from _signal_to_noise(uncued, cued)


def _flow() -> Findings:
    pools = {"S": 80, "NS": 320}
    network = Network(pools, 100, balanced_weights(pools, 1.6))
    figure, (left, right) = panels(1, 2, (5.2, 3.8))
    high, barrier = [], []
    for name, nmda, gaba in zip(NAMES, *SCALES.values(), strict=True):
        landscape = flow(network.replace(nmda_scale=nmda, gaba_scale=gaba), "S", np.linspace(0, 42, 421))
        meanfield.flow(landscape, left, label=name)
        meanfield.flow(landscape.sel(held=slice(0, 8)), right, label=name)
        high.append(Measure(float(landscape["flow"].sel(held=slice(10, None)).max())))
        barrier.append(Measure(float(landscape["flow"].sel(held=slice(0, 10)).min())))
    left.set_title("Flow along one selective pool")
    right.set_title("The same, near the spontaneous state")
    yield Plate("4.1", figure)
    for condition, sign in enumerate((-1, 1, -1), 1):
        yield _change("Peak flow towards the persistent state in Hz", sign, high, condition)
    for condition, sign in ((1, -1), (3, 1)):
        yield _change("Lowest flow above the spontaneous state in Hz", sign, barrier, condition)
    yield trend(
        "Lowest flow above the spontaneous state in Hz, normal",
        "negative: a stable state near 2 Hz",
        barrier[0],
        high=0,
    )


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
    result = simulate(network, Protocol(duration), trials=trials, seed=seed, bin_width=100, sweep=CONDITIONS)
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
        "Uncued long trials that visit both attractors, less of both", "wanders between them", mean(visits_both), 0.5
    )


def _distraction(network: Network, strengths: list[int], trials: int, seed: int) -> Findings:
    protocol = Protocol(3000, [Stimulus("S1", 120, 0, 500), Stimulus("S2", 0, 1000, 1500, name="distractor")])
    result = simulate(
        network, protocol, trials=trials, seed=seed, bin_width=50, sweep={"distractor.rate": strengths} | CONDITIONS
    )
    shares = [list(map(mean, row)) for row in mean_rates(result, 2000).sel(pool="S1") > 10]
    figure, (ax,) = panels(size=(6, 3.8))
    for index, name in enumerate(NAMES):
        ax.errorbar(strengths, *np.transpose([row[index] for row in shares]), fmt="o-", color=colour(index), label=name)
    ax.set(
        xlabel="Distractor on S2 (Hz)",
        ylabel="Share of trials in which S1 persists",
        ylim=(0, 1),
        title="Distractibility",
    )
    legend(ax)
    yield Plate("4.6", figure)
    yield trend(
        "Persistence lost to a distractor of 80 Hz, less of both",
        "more distractible",
        shares[0][3].minus(shares[-1][3]),
        0.1,
    )
    yield _change("Persistence with a distractor of 20 Hz", 1, shares[1], 2)
    yield bounded(
        "Persistence at 80 Hz, less GABA minus normal", "equal", shares[-1][2].minus(shares[-1][0]), -0.1, 0.1
    )


def _signal_to_noise(uncued: xr.Dataset, cued: xr.Dataset) -> Findings:
    # As in models of the BOLD signal, the total is the sum of the currents' sizes: with signs they nearly cancel.
    baseline, signal = (abs(part["current"].sel(pool="S1").mean("time")).sum("receptor") for part in (uncued, cued))
    index = signal - baseline.mean("trial")
    values, count = (index.mean("trial") / index.std("trial", ddof=1)).values, index.sizes["trial"]
    ratios = [Measure(float(value), float(np.sqrt((1 + value**2 / 2) / count))) for value in values]
    figure, (ax,) = panels(size=(5.5, 3.8))
    ax.bar(NAMES, values, yerr=[ratio.error for ratio in ratios], color=[colour(i) for i in range(4)])
    ax.set(ylabel="Mean over SD across trials", title="Signal-to-noise ratio of S1's synaptic current")
    yield Plate("4.7", figure)
    for condition in (1, 2, 3):
        yield _change("Signal-to-noise ratio", -1, ratios, condition)
