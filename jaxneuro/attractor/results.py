"""What a result remembers of how it was made."""

import json
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from jaxneuro.attractor.setup import Setup, from_description
from jaxneuro.engine.fields import set_fields
from jaxneuro.engine.sweep import Grid, Linked
from jaxneuro.errors import InputError


def has_setup(run: Any) -> bool:
    return {"network", "protocol", "settings"} <= getattr(run, "attrs", {}).keys()


def setup_of(run: xr.Dataset) -> Setup:
    """The network and protocol of a result, before any sweep."""
    if not has_setup(run):
        raise InputError("This is not a result of simulate: it does not hold its network and protocol.")
    with warnings.catch_warnings(action="ignore"):  # they were given when it was simulated
        return from_description({name: json.loads(run.attrs[name]) for name in ("network", "protocol")})


def settings_of(run: xr.Dataset) -> dict[str, Any]:
    """The options of `simulate` that give this result, narrowed to the trials and sweep points that it still has."""
    settings = json.loads(run.attrs["settings"])
    for name, axis in settings["sweep"].items():
        if name not in run.coords:
            raise InputError(f"This result has lost its {name}. Select from it, and do not average or drop it.")
        labels = np.atleast_1d(run[name].values)
        kept = [axis["labels"].index(label) for label in labels.tolist()]
        fields = {field: [values[i] for i in kept] for field, values in axis["fields"].items()}
        settings["sweep"][name] = Linked(labels, fields)
    if "trial" in run.coords:
        settings["trials"] = np.atleast_1d(run["trial"].values).tolist()
    return settings


def setups_in(run: xr.Dataset) -> Iterator[Setup]:
    """The network and protocol at each point of the sweep that a result still has, in row-major order."""
    setup = setup_of(run)
    grid = Grid(setup, settings_of(run)["sweep"])
    for point in range(grid.size):
        yield set_fields(setup, {name: column[0] for name, column in grid.values(np.array([point])).items()})


def setup_at(run: xr.Dataset) -> Setup:
    """The same for a result that has been narrowed to one point."""
    return next(setups_in(run))
