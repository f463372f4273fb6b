"""Okatan (2009), figure 8: what TD learning predicts for place cells on the way to a goal.

The paper sketches this figure. Here it is computed: a Gaussian field multiplies the rate of a changing cell with
neuron 1's learning rate and neuron 2's discount, which is the paper's only one below 1. Every run is rewarded.
"""

import jax.numpy as jnp
import numpy as np

from jaxneuro.learning.td_cells import ChangingCells
from jaxneuro.plot.style import legend, panels
from jaxneuro.studies.claims import Findings, Measure, Plate, trend
from jaxneuro.tasks.location_scene import STEPS

_CENTRES, _WIDTH = np.array([2.0, 7.0, 12.0]), 1.0  # in steps from the start. The goal is the last.
_CELL = ChangingCells.published(alpha=0.367, gamma=0.97, initial=0.0)


def gains(trials: int) -> np.ndarray:
    """The factor by which learning has raised the rate, over (trial, step)."""
    values = [_CELL.start(1)]
    for _ in range(trials - 1):
        values.append(_CELL.learn(values[-1], jnp.ones(1)))
    return np.exp(_CELL.beta1 * np.concatenate(values))


def place_cells(trials: int) -> Findings:
    places = np.linspace(0, STEPS - 1, 141)
    gain = np.array([np.interp(places, np.arange(STEPS), own) for own in gains(trials)])
    fields = np.exp(_CELL.beta0 - 0.5 * ((places - _CENTRES[:, None]) / _WIDTH) ** 2)
    rates = gain[:, None] * fields  # (trial, cell, place)
    totals = rates.sum(-1) / fields.sum(-1)
    figure, axes = panels(2, 1, (8, 2.8), sharex=True, sharey=True)
    shown = {"A. If each field grew evenly": totals[..., None] * fields, "B. As TD predicts": rates}
    for ax, (title, own) in zip(axes, shown.items(), strict=True):
        for number, quarter in enumerate(np.array_split(own, 4)):
            lines = ax.plot(STEPS - 1 - places, quarter.mean(0).T, color=f"{0.75 - 0.25 * number}")
            lines[0].set_label(f"Q{number + 1} of the session")
        ax.set(ylabel="Rate (Hz)", title=title, xlim=(STEPS - 1, 0))
    axes[1].set_xlabel("Steps from the goal. The animal runs to the right.")
    legend(axes[0], outside=True)
    yield Plate("8", figure)

    halfway = (totals > (1 + totals[-1]) / 2).argmax(0) + 1
    centres = (rates * places).sum(-1) / rates.sum(-1)
    claim = "Least rise in final gain from one field to the next nearer the goal"
    yield trend("fig. 8", claim, "a value gradient", Measure(float(np.diff(totals[-1]).min())), 0)
    claim = "Least lead, in trials, of a field's growth over that of the next farther"
    yield trend("fig. 8", claim, "starts near the goal", Measure(float(-np.diff(halfway).max())), 0)
    claim = "Shift of the middle field towards the goal while it grows, over its final shift, in steps"
    shift = Measure(float(centres[halfway[1] - 1, 1] - centres[-1, 1]))
    yield trend("fig. 8B", claim, "propagates backward", shift, 0)
