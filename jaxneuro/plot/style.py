"""What all figures share."""

from collections.abc import Iterator
from typing import Any, TypeVar

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from jaxneuro.errors import InputError, unknown
from jaxneuro.files import PathLike, atomic, check_place

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def literal(text: object) -> str:
    """A user's label, safe from being read as mathematics or as a hidden legend entry."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def colour(index: int) -> Any:
    return mpl.colormaps["tab20"](2 * index % 20 + index // 10 % 2)


def panels(rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.6, 3.3), **options: Any) -> Any:
    """A new figure and a flat list of its axes."""
    from matplotlib import pyplot  # choosing a backend waits until a figure is wanted

    figsize = (size[0] * columns, size[1] * rows)
    figure, axes = pyplot.subplots(rows, columns, figsize=figsize, layout="constrained", squeeze=False, **options)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, list(axes.flat)


def axes_or_new(ax: Axes | None) -> Axes:
    return ax or panels(size=(6, 3.8))[1][0]


def legend(ax: Axes, outside: bool = False, **options: Any) -> None:
    entries = len(ax.get_legend_handles_labels()[1])
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if outside else {}
    if 0 < entries <= 24:
        ax.legend(**{"frameon": False, "fontsize": "small", "ncols": 1 + entries // 13} | place | options)


def sweep_points(data: Labelled, dims: list[Any]) -> Iterator[tuple[str, Labelled]]:
    """Each point of the given dimensions, with a label for it."""
    for index in np.ndindex(*(data.sizes[dim] for dim in dims)):
        point = data.isel(dict(zip(dims, index, strict=True)))
        yield literal(", ".join(f"{dim} = {short(point[dim].item())}" for dim in dims)), point


def only(data: Labelled, *dims: str) -> Labelled:
    """The data, which must have been narrowed to these dimensions."""
    data = data.squeeze([dim for dim, size in data.sizes.items() if size == 1 and dim not in dims])
    for dim in set(data.dims) - set(dims):
        raise InputError(f"Select one point of the sweep first, as in .isel({{{dim!r}: 0}}).")
    return data


def short(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def check_figure_path(path: PathLike) -> None:
    kinds = sorted(set(FigureCanvasBase.get_supported_filetypes()) - {"pgf", "raw", "rgba"})
    kind = check_place(path).suffix[1:].lower()
    if kind not in kinds:
        raise unknown(f"figure format in {path}:", kind, kinds)


def save(drawn: Figure | Axes, path: PathLike) -> None:
    """Write a figure, or the one that an Axes belongs to, and close it.

    Args:
        drawn: What a function of `plot` returned.
        path: A file that ends in .png, .pdf or .svg.

    Raises:
        InputError: If the file cannot be written, or its format is unknown.

    >>> run = jn.simulate(*jn.preset("working-memory"), trials=8)
    >>> jn.plot.save(jn.plot.rates(run), "rates.png")
    """
    from matplotlib import pyplot

    figure = drawn.get_figure(root=True) if isinstance(drawn, Axes) else drawn
    if not isinstance(figure, Figure):
        raise InputError("save takes a Figure or an Axes, and then a path.")
    check_figure_path(path)
    with atomic(path) as partial:
        figure.savefig(partial, dpi=130)
    pyplot.close(figure)
