"""How much of a signal's variance a condition explains."""

import xarray as xr

from jaxneuro.errors import unknown


def explained_variance(values: xr.DataArray, condition: str, repeats: str = "trial") -> xr.DataArray:
    """The share of variance that lies between the levels of the dimension `condition`; 0 if there is no variance."""
    for dim in {condition, repeats} - set(values.dims):
        raise unknown("dimension", dim, values.dims)
    total = values.var([condition, repeats])
    return values.mean(repeats).var(condition) / total.where(total != 0, 1)
