"""Figures. Each function takes a result and, where it draws one panel, an optional Axes."""

from jaxneuro.plot.choices import chronometric, decisions, psychometric
from jaxneuro.plot.spiking import outcomes, overview, raster, rates, single_trials
from jaxneuro.plot.style import save

__all__ = [
    "chronometric",
    "decisions",
    "outcomes",
    "overview",
    "psychometric",
    "raster",
    "rates",
    "save",
    "single_trials",
]
