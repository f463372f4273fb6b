"""One time step of the membrane (A.1 to A.6).

A refractory cell needs no voltage, so its entry holds CLOCK plus the steps it must still wait. That saves an
array, and whole numbers count exactly however long the trial is.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxneuro.attractor.network import Network, magnesium_block

CLOCK = 1024.0  # above every voltage that a Network accepts
PADDING = 1e30  # a clock that never runs down
POLYNOMIAL_TOLERANCE = 2e-4  # largest relative error allowed in the magnesium block

_NODES = np.cos(np.pi * (np.arange(5) + 0.5) / 5)  # Chebyshev points, which spread the error evenly
_NODES_TO_POWERS = np.linalg.inv(np.vander(_NODES))


class BlockPolynomial(NamedTuple):
    """The magnesium block over the voltages that a cell can reach, without an exponential or a division."""

    centre: Any
    half_range: Any
    coefficients: tuple[Any, ...]

    @classmethod
    def fit(cls, network: Network, xp: ModuleType = jnp) -> "BlockPolynomial":
        lowest = xp.minimum(
            xp.minimum(network.v_leak, network.v_reset), xp.minimum(network.v_inhibitory, network.v_excitatory)
        )
        centre, half_range = (network.v_threshold + lowest) / 2, (network.v_threshold - lowest) / 2
        values = [magnesium_block(network, centre + half_range * float(node), xp) for node in _NODES]
        coefficients = tuple(
            sum(float(weight) * value for weight, value in zip(row, values, strict=True)) / half_range**power
            for row, power in zip(_NODES_TO_POWERS, range(len(_NODES) - 1, -1, -1), strict=True)
        )
        return cls(centre, half_range, coefficients)

    def __call__(self, voltage: Any) -> Any:
        offset, total = voltage - self.centre, self.coefficients[0]
        for coefficient in self.coefficients[1:]:
            total = total * offset + coefficient
        return total

    def error(self, network: Network, xp: ModuleType = jnp) -> Any:
        """The largest relative error over the range."""
        shape = (-1,) + (1,) * xp.ndim(self.coefficients[0])
        voltage = self.centre + self.half_range * xp.linspace(-1, 1, 41).reshape(shape)
        return xp.abs(self(voltage) / magnesium_block(network, voltage, xp) - 1).max()


def visible_voltage(network: Network, cells: Array) -> Array:
    return jnp.where(cells >= CLOCK, network.v_reset, cells)


def advance_cells(
    network: Network, cells: Array, excitation: Array, passive: Array, pull: Array, fired: Array
) -> Array:
    """Cells one step later.

    Conductances are averaged over the step and multiplied by dt / C. `excitation` reverses at V_E; `passive` is
    leak and GABA together, and `pull` their sum weighted by reversal. `fired` is the clock's value at a spike.
    """
    voltage = visible_voltage(network, cells)
    total = excitation + passive
    drift = pull - passive * voltage + excitation * (network.v_excitatory - voltage)
    # The trapezoid rule, held back from overshooting equilibrium: V stays between the reversal potentials.
    voltage = voltage + drift / jnp.where(total < 2, 1 + 0.5 * total, total)
    return jnp.where(cells > CLOCK, cells - 1, jnp.where(voltage >= network.v_threshold, fired, voltage))
