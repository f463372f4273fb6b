"""A ring's footprint as a Fourier series. It is smooth, so a few modes are enough."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxneuro.attractor.model.sums import weighted_input
from jaxneuro.attractor.model.wiring import Ring
from jaxneuro.errors import InputError

MAX_MODES = 512
_TOLERANCE = 1e-4  # root-mean-square error in the weights, against peak - floor
_ANGLES = (np.arange(1024) + 0.5) * (180 / 1024)  # over half of the ring


def _cosines(modes: int) -> np.ndarray:
    return np.cos(np.outer(np.radians(_ANGLES), np.arange(modes + 1))) / len(_ANGLES)


def modes_needed(ring: Ring) -> int:
    """For every width of a sweep."""
    widths = np.unique(ring.width)
    widths = np.quantile(widths, np.linspace(0, 1, min(len(widths), 50)), method="nearest")
    gaussians = np.exp(-0.5 * (_ANGLES / widths[:, None]) ** 2)
    power = 2 * (gaussians @ _cosines(2 * MAX_MODES - 1)[:, 1:]) ** 2
    left_out = np.cumsum(power[:, ::-1], 1)[:, ::-1].max(0)
    modes = int(np.sum(left_out > _TOLERANCE**2))
    if modes > MAX_MODES or widths[0] < _ANGLES[1]:
        raise InputError(f"The width{ring._of} is too narrow for a Ring. Give such wiring as a Matrix.")
    return max(modes, 1)


def series(ring: Ring, modes: int) -> tuple[Float[Array, " modes+1"], Any]:
    """The mean of W(d) cos(k d) for each k from 0, and whether that many modes are enough."""
    gaussian = jnp.exp(-0.5 * (jnp.asarray(_ANGLES, float) / ring.width) ** 2)
    shape = weighted_input(gaussian, jnp.asarray(_cosines(modes + 1), float))
    floor = (1 - ring.peak * shape[0]) / (1 - shape[0]) if ring.floor is None else ring.floor
    enough = (jnp.abs(shape[-1]) <= 2 * _TOLERANCE) & (floor >= -1e-6)
    return (ring.peak - floor) * shape[:-1] + floor * (np.arange(modes + 1) == 0), enough


def waves(cells: int, modes: int) -> Float[Array, "2*modes cells"]:
    """The cosine of each mode from 1 at each cell's angle, and then the sine."""
    turns = jnp.arange(1, modes + 1)[:, None] * jnp.arange(cells)[None] % cells * (2 * np.pi / cells)
    return jnp.concatenate([jnp.cos(turns), jnp.sin(turns)])
