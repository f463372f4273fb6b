"""Panels that several studies draw."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes


def heat_map(
    ax: Axes, values: xr.DataArray, title: str, mark: tuple[float, float] | None = None, **options: Any
) -> None:
    """A table over two parameters, the first of them upwards. `mark` is the reference point, as (x, y)."""
    rows, columns = values.dims
    mesh = ax.pcolormesh(values[columns], values[rows], values, shading="nearest", **options)
    ax.figure.colorbar(mesh, ax=ax)
    if mark:
        ax.plot(*mark, "o", color="white", mec="black")
    ax.set(xlabel=str(columns), ylabel=str(rows), title=title)


def band(ax: Axes, x: Any, runs: Any, **style: Any) -> None:
    """The mean over the first axis, within the range of the middle 80% of runs."""
    (line,) = ax.plot(x, np.mean(runs, 0), **style)
    ax.fill_between(x, *np.quantile(runs, [0.1, 0.9], axis=0), color=line.get_color(), alpha=0.18, lw=0)
