"""A network and its drive along one parameter, with their slopes, at a cost that needs no compiling.

Nearly always the fields are smooth in the parameter, and a Chebyshev series gives them to rounding error.
Where they are not, the function that builds them is compiled instead.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from jaxneuro.attractor.meanfield.family import Family
from jaxneuro.engine.fields import without_text

_DEGREES = (4, 24)
_EXACT = 1e-12


def line_through(family: Family, parameter: str, low: float, high: float, unit: float) -> Callable[[Any], Any]:
    """A function from a value to `family.arrays` there, and their change for a step of `unit`. It needs float64."""

    def flat(place: float) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # the ends have had theirs
            network, drive = family({parameter: float(np.clip(low + (high - low) * (place + 1) / 2, low, high))})
        leaves = jax.tree.leaves(without_text((network.explicit(), drive)))
        return np.concatenate([np.ravel(leaf) for leaf in leaves], dtype=float)

    with jax.enable_x64(True):
        leaves, structure = jax.tree.flatten(family.arrays({parameter: low}))
        for degree in _DEGREES:
            places = chebyshev.chebpts2(degree + 3)
            values = np.array([flat(place) for place in places])
            series = chebyshev.chebfit(places, values - values[0], degree)
            if np.allclose(
                chebyshev.chebval(places, series).T + values[0], values, rtol=0, atol=_EXACT * np.abs(values).max(0)
            ):
                break
        else:
            return jax.jit(
                lambda x: jax.jvp(lambda own: family.arrays({parameter: own}), (x,), (jnp.full_like(x, unit),))
            )
    slopes, ends = chebyshev.chebder(series, scl=2 * unit / (high - low)), np.cumsum([leaf.size for leaf in leaves])

    def unpacked(numbers: np.ndarray) -> Any:
        parts = [numbers[end - leaf.size : end].reshape(leaf.shape) for leaf, end in zip(leaves, ends, strict=True)]
        return jax.tree.unflatten(structure, parts)

    def at(value: Any) -> Any:
        place: Any = 2 * (float(value) - low) / (high - low) - 1
        return unpacked(values[0] + chebyshev.chebval(place, series)), unpacked(chebyshev.chebval(place, slopes))

    return at
