"""How much of a signal's variance a condition explains."""

import xarray as xr

from jaxneuro.errors import unknown


def explained_variance(values: xr.DataArray, condition: str, repeats: str = "trial") -> xr.DataArray:
    """The share of variance that lies between the levels of the dimension `condition`; 0 if there is no variance.

    Args:
        values: Any labelled array.
        condition, repeats: Two of its dimensions.

    Returns:
        A share from 0 to 1, over the other dimensions.

    Raises:
        InputError: If `values` lacks one of the two.

    >>> run = jn.simulate(*jn.preset("working-memory"), trials=8)
    >>> selectivity = jn.explained_variance(run["rate"].sel(pool=["S1", "S2"]), "pool")
    """
    for dim in {condition, repeats} - set(values.dims):
        raise unknown("dimension", dim, values.dims)
    total = values.var([condition, repeats])
    return values.mean(repeats).var(condition) / total.where(total != 0, 1)
