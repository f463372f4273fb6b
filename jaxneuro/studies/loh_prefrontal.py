"""Loh (2007), chapter 3: a direction input from the basal ganglia selects an association in prefrontal cortex."""

import numpy as np
import xarray as xr

from jaxneuro.analysis.rates import mean_rates
from jaxneuro.analysis.selectivity import explained_variance
from jaxneuro.attractor.meanfield.search import phase_diagram
from jaxneuro.attractor.presets import EXTERNAL_SYNAPSES, prefrontal
from jaxneuro.attractor.simulate import simulate
from jaxneuro.plot.style import colour, legend, panels
from jaxneuro.studies.claims import Findings, Measure, Plate, bounded, mean, near, trend

_INPUT = "Direction input λ_dir (Hz a synapse)"


def _only_al(rates: xr.DataArray) -> xr.DataArray:
    return (rates.sel(pool="AL", drop=True) > 10) & (rates.sel(pool=["BR", "AR", "BL"]) < 10).all("pool")


def _selectivity(rate: xr.DataArray) -> xr.DataArray:
    """The share of the variance in AL and AR that direction explains (3.3 to 3.5, about the mean)."""
    return explained_variance(rate.sel(pool=["AL", "AR"]), "pool", "trial")


def run(quick: bool, seed: int) -> Findings:
    yield from _slices(6 if quick else 41)
    inputs = np.array([0, 0.05, 0.06, 0.1]) if quick else np.arange(11) / 100
    trials, sweep = 10 if quick else 200, {"direction.rate": inputs * EXTERNAL_SYNAPSES}
    result = simulate(*prefrontal(), trials=trials, seed=seed, bin_width=20, sweep=sweep)
    result = result.rename({"direction.rate": "input"}).assign_coords(input=inputs)
    identified, after_cue = _only_al(mean_rates(result, 1500, 2000)), result["time"] - 500

    rate, hit = result["rate"].sel(input=0.06), identified.sel(input=0.06).values
    curves = {
        name: _selectivity(rate[chosen]) for name, chosen in (("identified", hit), ("missed", ~hit)) if chosen.sum() > 1
    }
    figure, (ax,) = panels(size=(6, 3.8))
    for name, curve in curves.items():
        ax.plot(after_cue, curve, label=name)
    ax.axvspan(0, 500, color="0.93", label="cue")
    ax.set(
        xlabel="Time from cue onset (ms)", ylabel="Variance explained by direction", title="Selectivity at λ_dir = 0.06"
    )
    legend(ax)
    yield Plate("3.2", figure)
    gap = curves["identified"] - curves["missed"] if len(curves) == 2 else after_cue * np.nan
    early, late = (
        Measure(float(gap.sel(time=span).mean(skipna=False))) for span in (slice(500, 1500), slice(1500, 2000))
    )
    yield trend("Selectivity, identified minus missed, in the first second", "almost identical", early, -0.1, 0.1)
    yield trend("Selectivity, identified minus missed, in the last 500 ms", "separate", late, 0.1)

    figure, axes = panels(2, 3, (3.8, 2.6), sharex=True, sharey=True)
    for name, chosen in (("identified", identified.sel(input=0.05)), ("missed", ~identified.sel(input=0.05))):
        for pool, ax in zip(result["pool"].values, axes, strict=True) if chosen.any() else ():
            course = result["rate"].sel(input=0.05, pool=pool)[chosen.values][0]
            ax.plot(after_cue, course.rolling(time=3, center=True, min_periods=1).mean(), label=f"first trial {name}")
            ax.axhline(10, color="0.6", ls=":")
            ax.set(title=pool, xlabel="Time from cue onset (ms)", ylabel="Rate (Hz)")
    legend(axes[1])
    yield Plate("3.4", figure)

    cue = mean_rates(result, 600, 900)
    figure, (ax,) = panels(size=(5.5, 3.8))
    for pool in ("AL", "AR"):
        ax.errorbar(inputs, *np.transpose([mean(row) for row in cue.sel(pool=pool)]), fmt="o-", label=pool)
    ax.set(xlabel=_INPUT, ylabel="Rate, 100 to 400 ms after cue onset (Hz)", title="Activity around the cue")
    legend(ax)
    yield Plate("3.5", figure)
    al, ar = (mean((cue[-1] - cue[0]).sel(pool=pool)) for pool in ("AL", "AR"))
    yield trend("Rise of AL's cue rate from λ_dir = 0 to 0.1, in Hz", "steady increase", al, 3)
    yield trend(
        "Change of AR's cue rate, as a share of AL's rise",
        "stays level",
        Measure(ar.value / al.value, ar.error / al.value),
        -0.2,
        0.2,
    )

    selectivity = _selectivity(result["rate"].sel(time=slice(600, 900))).mean("time")
    figure, (ax,) = panels(size=(5.5, 3.8))
    ax.plot(
        inputs, selectivity, "o", inputs, np.polyval(np.polyfit(inputs, selectivity, 1), inputs), "--", color=colour(0)
    )
    ax.set(xlabel=_INPUT, ylabel="Variance explained by direction", title="Selectivity around the cue")
    yield Plate("3.6", figure)
    yield trend(
        "Correlation of cue selectivity with λ_dir",
        "about linear",
        Measure(np.corrcoef(inputs, selectivity)[0, 1]),
        0.95,
    )

    shares = dict(zip(inputs, map(mean, identified), strict=True))
    figure, (ax,) = panels(size=(5.5, 3.8))
    ax.errorbar(inputs, *np.transpose(list(shares.values())), fmt="o-", label=f"{trials} trials each")
    ax.plot([0, 0.06, 0.1], [0, 0.69, 1], "kx", label="thesis")
    ax.set(xlabel=_INPUT, ylabel="Share of trials identified", title="Identification")
    legend(ax)
    yield Plate("3.7", figure)
    yield near("Identified at λ_dir = 0", 0, shares[0], 0.02)
    yield near("Identified at λ_dir = 0.06", 0.69, shares[0.06], 0.1)  # two standard errors of the thesis's 100 trials
    yield bounded("Identified at λ_dir = 0.1", "almost 1", shares[0.1], 0.9)


def _slices(grid: int) -> Findings:
    sweep = {"w_m": np.arange(5, 11) / 10, "direction": np.linspace(0, 320, grid), "w_plus": np.linspace(1, 3, grid)}
    points = phase_diagram(prefrontal, sweep, starts=[{"AL": 40, "AR": 40}])
    selective = (_only_al(points["rate"]) & points["converged"]).isel(start=0)
    figure, axes = panels(2, 3, (3.6, 3), sharex=True, sharey=True)
    for region, ax in zip(selective, axes, strict=True):
        ax.pcolormesh(sweep["w_plus"], sweep["direction"] / EXTERNAL_SYNAPSES, region, cmap="Greys", vmin=0, vmax=2)
        ax.set(title=f"w_m = {float(region['w_m']):g}", xlabel="w+", ylabel="λ_dir (Hz a synapse)")
    axes[2].plot([1.8, 1.8], [0, 0.1], "--", color=colour(3), lw=2)
    figure.suptitle("Grey: AL alone above 10 Hz in the mean field. Dashed: the spiking runs.")
    yield Plate("3.3", figure)
    w_a = (1 - 0.1 * (points["w_plus"] + points["w_m"])) / 0.8
    ordered = selective & (points["w_plus"] > w_a) & (w_a > points["w_m"])
    yield bounded(
        "Share of selective networks with w+ > w_a > w_m",
        "all",
        Measure(float(ordered.sum() / selective.sum())),
        1,
        1,
        (0.9, 1),
    )
