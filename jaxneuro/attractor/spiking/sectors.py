"""A ring's rate in sectors of equal angle."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxneuro.attractor.model.wiring import Ring

_SECTORS = 72


def ring_pools(network: Any) -> list[str]:
    joined = {
        pool for part in getattr(network, "wiring", ()) if isinstance(part, Ring) for pool in part.source + part.target
    }
    return [pool for pool in network.names if pool in joined]


def default_sectors(network: Any, pools: list[str]) -> int:
    return min([_SECTORS, *(network.sizes[network.names.index(pool)] for pool in pools)])


def share_firing(fired: Bool[Array, " width"], cells: int, sectors: int) -> Float[Array, " sectors"]:
    """Sector k is centred on 360° k / sectors. A cell on an edge is shared, so that no angle is biased."""
    # In units of 1 / (2 cells sectors) of a turn, every edge is a whole number, and the sums are exact.
    opens = (2 * np.arange(sectors)[:, None] - 1) * cells
    members = (opens + sectors) // (2 * sectors) + np.arange(-(-cells // sectors) + 1)
    overlap = np.minimum((2 * members + 1) * sectors, opens + 2 * cells) - np.maximum(
        (2 * members - 1) * sectors, opens
    )
    return jnp.where(jnp.take(fired, members % cells, mode="clip"), overlap.clip(0).astype(np.int32), 0).sum(1) / (
        2.0 * cells
    )
