"""Okatan (2009): learning-related hippocampal activity as reward-predictive value."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from jaxneuro.analysis.change import adaptive_rate, change_point, slope_test
from jaxneuro.analysis.learning_curve import learning_curve
from jaxneuro.engine import run as engine
from jaxneuro.fitting.papers.td_cells import cell_rates, fit_cell
from jaxneuro.learning.td_cells import ChangingCells, LocationSceneSession
from jaxneuro.plot import learning
from jaxneuro.plot.style import legend, panels
from jaxneuro.studies.claims import (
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
from jaxneuro.studies.okatan_fields import place_cells
from jaxneuro.tasks.location_scene import DELAY, SCENE, LocationSceneTask

TRIALS = np.arange(1, 56)  # the paper does not state the length of a session
PERIODS = [DELAY, SCENE, DELAY, DELAY]  # in which each neuron is measured
_CELLS, _TASK = ChangingCells.published(), LocationSceneTask(scenes=1)  # scenes do not interact
_MOST_SPIKES = 96


def in_period(per_step: np.ndarray, cell: int) -> np.ndarray:
    return per_step[..., slice(*(ms // 100 for ms in PERIODS[cell]))]


def winning_counts(rate: np.ndarray) -> np.ndarray:
    """From rates (..., cell, step), the exact chance that each cell wins with each count: (..., cell, count)."""
    chance, turns = in_period(rate, 0)[..., None] / 1000, np.exp(-2j * np.pi * np.fft.rfftfreq(_MOST_SPIKES))
    at = np.maximum(np.fft.irfft(np.prod(1 - chance + chance * turns, -2) ** 100), 0)
    below, wins = np.cumsum(at, -1) - at, np.zeros(at.shape)
    for node, weight in zip(*np.polynomial.legendre.leggauss(2), strict=True):  # over a uniform tie-breaker
        beaten = below + at * (node + 1) / 2 + 1e-300
        wins += weight / 2 * at * beaten.prod(-2, keepdims=True) / beaten
    return wins


def first_lasting(holds: np.ndarray) -> np.ndarray:
    """The first trial from which something holds to the end; one past the end if it does not."""
    return (~holds * TRIALS).max(-1) + 1


def run(quick: bool, seed: int) -> Findings:
    sessions = 60 if quick else 1000
    result = engine.run(LocationSceneSession(_CELLS, _TASK), len(TRIALS), trials=sessions, seed=seed)
    curves = learning_curve(result["correct"].values, chance=0.25)
    yield from _single_cells(result.isel(trial=0))
    yield _example(engine.run(LocationSceneSession(_CELLS, _TASK, spikes=True), len(TRIALS), seed=seed).isel(trial=0))
    yield from _quartiles(result)
    figure, (ax,) = panels(size=(6, 3.8))
    for cell in range(4):
        share = result["reward"][:, :, cell].mean("trial").values
        margin = 1.96 * np.sqrt(share * (1 - share) / sessions)
        ax.fill_between(TRIALS, share - margin, share + margin, alpha=0.25, lw=0)
        ax.plot(TRIALS, share, label=f"neuron {cell + 1}")
    ax.set(xlabel="Trial", ylabel="Mean reward received", title="Reward inversion, with 95% intervals")
    legend(ax)
    yield Plate("5", figure)
    yield from _decisions(result, curves)
    yield from _changes(result, curves)
    yield from place_cells(len(TRIALS))
    yield from _ideal_observer(8 if quick else 100, seed)
    yield from _learns(result)
    still = LocationSceneSession(_CELLS.replace(alpha=np.zeros(4)), _TASK)
    yield from broken("No TD learning", _learns(engine.run(still, len(TRIALS), trials=sessions, seed=seed)))


def _learns(result: xr.Dataset) -> Claims:
    yield bounded(
        "fig. 6", "Correct in the last five trials", "learns", mean(result["correct"][:, -5:].mean("step")), 0.9
    )
    for cell, words, limits in ((0, "increases", (5, np.inf)), (1, "decreases", (-np.inf, -5))):
        rates = in_period(result["rate"].values[:, :, cell], cell).mean(-1)
        yield trend(
            "fig. 3", f"Change of neuron {cell + 1}'s rate in Hz", words, mean(rates[:, -1] - rates[:, 0]), *limits
        )


def _single_cells(session: xr.Dataset) -> Findings:
    figure, axes = panels(1, 2, (5.6, 3.9))
    outcomes = session["correct"].values
    for cell, ax, published in zip((0, 1), axes, ("always", "never"), strict=True):
        counts, period = in_period(session["count"].values[:, cell], cell).sum(-1), PERIODS[cell]
        table = fit_cell(counts, outcomes, period=period)
        ax.scatter(
            TRIALS,
            counts * 1000 / (period[1] - period[0]),
            14,
            np.where(outcomes, "black", "white"),
            edgecolors="black",
        )
        for schedule, row in table.iterrows():
            model = ChangingCells(*row[["alpha", "gamma", "beta0", "beta1"]])
            ax.plot(
                TRIALS,
                cell_rates(model, outcomes, str(schedule), period=period),
                "--" if schedule == "never" else "-",
                label=f"reward: {schedule}",
            )
        ax.set(xlabel="Trial (filled: correct)", ylabel="Rate (Hz)", title=f"Simulated neuron {cell + 1}")
        legend(ax)
        gain = Measure(round(2 * (table["log_likelihood"][published] - table["log_likelihood"]["outcome"]), 1))
        yield ours("fig. 2", f"Simulated neuron {cell + 1}: likelihood ratio of '{published}' over 'outcome'", gain)
    figure.suptitle("The paper's recordings are not available: these cells are simulated")
    yield Plate("2", figure)


def _example(session: xr.Dataset) -> Plate:
    figure, axes = panels(4, 4, (3.5, 2.4))
    extent, outcomes = (0, 1500, len(TRIALS) + 0.5, 0.5), session["correct"].values
    for cell in range(4):
        value, rate, raster, mean_rate = axes[4 * cell : 4 * cell + 4]
        for ax, name, top in ((value, "value", 1), (rate, "rate", 42)):
            figure.colorbar(
                ax.imshow(session[name][:, cell], "gray", aspect="auto", extent=extent, vmin=0, vmax=top), ax=ax
            )
        trial, ms = np.nonzero(session["spikes"].values[:, cell])
        raster.scatter(ms, trial + 1, 1.2, "black", linewidths=0)
        for ax, title in ((value, "value"), (rate, "intensity (Hz)"), (raster, "spikes")):
            ax.set(
                xlim=extent[:2],
                ylim=extent[2:],
                xlabel="Time (ms)",
                ylabel="Trial",
                title=f"Neuron {cell + 1}: {title}",
            )
        rates = 10 * in_period(session["count"].values[:, cell], cell).mean(-1)
        mean_rate.scatter(TRIALS, rates, 10, np.where(outcomes, "black", "white"), edgecolors="black", linewidths=0.6)
        mean_rate.set(
            xlabel="Trial (filled: correct)", ylabel="Hz", title="Scene period" if cell == 1 else "Delay period"
        )
    return Plate("3", figure)


def _quartiles(result: xr.Dataset) -> Findings:
    learned = learning_curve(result["correct"].values, chance=0.25, start="chance")["learning_trial"].values
    usable = (learned > 2) & (learned < TRIALS[-1])
    rates, learned = adaptive_rate(result["count"].values[usable, :, 0], bin_width=100), learned[usable, None]
    quartile = (np.greater_equal(TRIALS, [learned / 2 + 0.5, learned, (learned + TRIALS[-1]) / 2])).sum(0)
    figure, axes = panels(1, 4, (3.2, 3), sharey=True)
    for q, ax in enumerate(axes):
        band(
            ax,
            np.arange(50, 1500, 100),
            np.einsum("sk,skt->st", (quartile == q) / (quartile == q).sum(1)[:, None], rates),
        )
        ax.set(
            xlabel="Time (ms)",
            ylabel="Filtered rate of neuron 1 (Hz)",
            title=f"Q{q + 1}, {'after' if q > 1 else 'before'} learning",
        )
    figure.suptitle("Mean and middle 80% of sessions")
    yield Plate("4", figure)
    yield bounded("fig. 4", "Sessions in which learning is detected, starting at chance", "all", mean(usable), 0.99)


def _decisions(result: xr.Dataset, curves: xr.Dataset) -> Findings:
    wins = np.array([winning_counts(rate) for rate in result["rate"].values.astype(float)])
    control = np.asarray(_CELLS.control(np.arange(_MOST_SPIKES)))
    if_won = (1 - control) / 4 + control * (np.arange(4) == 0)[:, None]
    true, correct = first_lasting(wins[:, :, 0].sum(-1) > 0.95), (wins * if_won).sum((-2, -1))
    estimated, found = curves["learning_trial"].values, curves["learned"].values
    both = found & (true <= TRIALS[-1])
    figure, axes = panels(2, 2, (5, 3.3))
    density = np.array([np.histogram(if_won, 25, (0, 1), weights=trial)[0] for trial in wins[0]])
    figure.colorbar(
        axes[0].imshow(density.T, "Greys", aspect="auto", origin="lower", extent=(0.5, 55.5, 0, 1)), ax=axes[0]
    )
    order = np.argsort(if_won.ravel())
    cumulative = np.cumsum(wins[0].reshape(len(TRIALS), -1)[:, order], 1)
    low, high = (if_won.ravel()[order][(cumulative < q).sum(1)] for q in (0.05, 0.95))
    axes[1].plot(TRIALS, correct[0], label="mean")
    axes[1].fill_between(TRIALS, low, high, alpha=0.2, lw=0, label="5th to 95th percentile")
    for ax, title in zip(axes, ("Distribution given the spikes, first session", "Its mean and range"), strict=False):
        ax.axvline(true[0], color="C3", label=f"true learning trial, {true[0]}")
        ax.set(xlabel="Trial", ylabel="Probability correct", title=title)
    legend(axes[1])
    learning.learning_curve(curves.isel(session=0), axes[2]).set_title("The state-space estimate")
    axes[3].hist((estimated - true)[both], np.arange(-40.5, 20), color="0.5")
    axes[3].set(xlabel="Estimated minus true learning trial", ylabel="Sessions", title="All sessions")
    yield Plate("6", figure)
    # Two of the paper's standard errors and two of ours come to about half a trial.
    yield near("fig. 6", "True learning trial", 38.8, mean(true[true <= TRIALS[-1]]), 0.5).noting(
        "The session's length and the step of the reward are not stated, and move these trials."
    )
    yield near("fig. 6", "Estimated learning trial", 30.5, mean(estimated[found]), 0.5)
    yield near("fig. 6", "Estimated minus true learning trial", -8.2, mean((estimated - true)[both]), 0.5)
    yield near("fig. 6", "Sessions with no learning detected", 0.037, mean(~found), 0.017).noting(
        "This depends on the session's length, which is not stated."
    )
    at_true = mean(correct[both, true[both] - 1])
    yield near("fig. 6", "Probability correct at the true learning trial", 0.95, at_true, 0.005, null=1)
    at_estimate = mean(curves["probability"].values[found, estimated[found].astype(int) - 1])
    yield near("fig. 6", "Estimated probability correct at the estimated learning trial", 0.67, at_estimate, 0.01, 0.25)


def _changed_at(raw: np.ndarray) -> int:
    """The first trial from which 95% of sessions differ, the same way, from their own first trial."""
    low, high = np.quantile(raw - raw[:, :1], [0.025, 0.975], axis=0)
    return int(first_lasting((low > 0) | (high < 0)))


def _changes(result: xr.Dataset, curves: xr.Dataset) -> Findings:
    figure, axes = panels(2, 3, (4.3, 3.2))
    paper: list[Any] = [(22, 26, 27.1, 2), (17, 17.5, 23.8, 1)]
    for cell, (change, by_raw, by_filter, degree) in enumerate(paper):
        counts = result["count"].values[:, :, cell]
        raw, filtered = (in_period(x, cell).mean(-1) for x in (10 * counts, adaptive_rate(counts, bin_width=100)))
        low, high = np.quantile(raw - raw[:, :1], [0.025, 0.975], axis=0)
        true, name = _changed_at(raw), f"neuron {cell + 1}"
        course, *histograms = axes[3 * cell : 3 * cell + 3]
        course.plot(TRIALS, raw[0], ".", color="C3", label="raw")
        course.plot(TRIALS, filtered[0], color="C0", label="filtered")
        course.plot(
            TRIALS, in_period(result["rate"].values[0, :, cell], cell).mean(-1), color="black", label="intensity"
        )
        course.fill_between(TRIALS, low, high, color="0.85", label="change from trial 1, 95%")
        course.axvline(true, color="0.3", ls=":")
        course.set(xlabel="Trial", ylabel="Rate (Hz)", title=f"{name.capitalize()}: changed at trial {true}")
        legend(course, fontsize="x-small")
        changed = resampled(lambda chosen, raw=raw: _changed_at(raw[chosen]), len(raw))  # type: ignore[misc]
        yield near("fig. 7", f"Neural change trial of {name}", change, changed, 1)
        for ax, kind, rates, published in zip(
            histograms, ("raw", "filtered"), (raw, filtered), (by_raw, by_filter), strict=True
        ):
            points = change_point(rates).trial
            ax.hist(points - true, np.arange(-8.5, 18), color="0.5")
            ax.set(xlabel="Estimated minus true change trial", ylabel="Sessions", title=f"Change point of {kind} rates")
            yield near("fig. 7", f"Change point of {name}, {kind} rates", published, mean(points), 0.5)
        tested = np.flatnonzero(curves["learning_trial"].values > 8)[:40]
        before = curves["learning_trial"].values[tested]
        tests = [
            slope_test(in_period(counts[i], cell).sum(-1), k, degree=degree, lower_terms=False, permutations=500)
            for i, k in zip(tested, before, strict=True)
        ]
        claim, found = f"Sessions with a significant slope before learning, {name}", [t.p_value < 0.05 for t in tests]
        yield trend("fig. 7", claim, "significant in the one shown", mean(found), 0.5).noting(
            "The model is b0 + b2 k², with the 'quadratic slope' as its only slope." * (degree == 2)
        )
    yield Plate("7", figure)


def _ideal_observer(repeats: int, seed: int) -> Findings:
    chance = 0.25 + 0.75 * special.expit(0.2 * (np.arange(1, 51) - 25))  # A9
    pooled = np.array([1, 3, 10, 30, 100, 300, 1000])
    totals = np.repeat(pooled, repeats)[:, None] * np.ones(50, int)
    curves = learning_curve(np.random.default_rng(seed).binomial(totals, chance), totals, chance=0.25)
    found = curves["learning_trial"].values.reshape(len(pooled), repeats)
    figure, axes = panels(2, 2, (5, 3.3))
    axes[0].plot(np.arange(1, 51), chance)
    axes[0].axhline(0.25, color="0.5", ls=":")
    axes[0].set(xlabel="Trial", ylabel="Probability correct", ylim=(0, 1), title="The true curve, always above chance")
    for ax, row in zip(axes[1:], (0, 4), strict=False):
        learning.learning_curve(curves.isel(session=row * repeats), ax).set_title(f"Estimated from M = {pooled[row]}")
    axes[3].plot(pooled, np.nanmean(found, 1), "o-")
    axes[3].fill_between(pooled, *np.nanquantile(found, [0.025, 0.975], axis=1), alpha=0.2, lw=0)
    axes[3].set(xscale="log", xlabel="Sessions pooled, M", ylabel="Learning trial", title="Mean and 95% range")
    yield Plate("9", figure)
    means = [mean(row[~np.isnan(row)]) for row in found]
    for earlier, later in ((0, 4), (4, 6)):
        claim = f"Learning trial at M = {pooled[later]:,} minus that at M = {pooled[earlier]}"
        yield trend("fig. 9", claim, "earlier", means[later].minus(means[earlier]), high=0)
    for row, draw in ((0, 23), (4, 14)):
        claim = f"Share of our draws at M = {pooled[row]} that are no later than the paper's one, trial {draw}"
        yield ours("fig. 9", claim, mean(found[row] <= draw))
