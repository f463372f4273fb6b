"""One time step of the membrane (A.1 to A.6).

A refractory cell needs no voltage, so its entry holds CLOCK plus the steps it must still wait. That saves an
array, and whole numbers count exactly however long the trial is.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxneuro.attractor.constants import by_pool
from jaxneuro.attractor.mechanisms.mechanism import Context, Drive, total

CLOCK = 1024.0  # above every voltage that a Network accepts
PADDING = 1e30  # a clock that never runs down


class Membrane(NamedTuple):
    """The constants of one block's cells."""

    leak: Any  # times dt / C, like every conductance
    v_leak: Any
    v_threshold: Any
    v_reset: Any
    v_excitatory: Any
    v_inhibitory: Any
    fired: Any  # a cell's clock as it spikes
    lightness: Any  # its pool's capacitance over its own; None if they are the same

    @classmethod
    def build(cls, context: Context, block: int) -> "Membrane":
        network, rows = context.network, context.plan.layout.blocks[block].rows
        own = {name: context.constant(name, block) for name in ("v_leak", "v_threshold", "v_reset", "v_inhibitory")}
        lightness = rows(by_pool(network, "capacitance")) / context.constant("capacitance", block)
        return cls(
            leak=rows(context.unit) * context.constant("g_leak", block),
            v_excitatory=network.v_excitatory,
            fired=CLOCK + jnp.round(context.constant("refractory", block) / context.plan.dt),
            lightness=lightness if context.differs_by_cell("capacitance", block) else None,
            **own,
        )

    def start(self, share: Array) -> Array:
        """Voltages that lie this share of the way from rest to threshold."""
        lowest = jnp.minimum(self.v_leak, self.v_reset)
        return (lowest + (self.v_threshold - lowest) * share).astype(float)

    def voltage(self, cells: Array) -> Array:
        return jnp.where(cells >= CLOCK, self.v_reset, cells)

    def advance(self, cells: Array, drive: Drive, open_share: Any) -> Array:
        """Cells one step later. `open_share` is the magnesium block, as a function of the voltage."""
        voltage = self.voltage(cells)
        nmda = None if drive.nmda is None else drive.nmda * open_share(voltage)
        excitation = total(drive.external, drive.ampa, nmda)
        passive = total(self.leak, drive.gaba, drive.shunt)
        pull = total(self.leak * self.v_leak + drive.gaba * self.v_inhibitory, drive.pull)
        if self.lightness is not None:
            excitation, passive, pull = (term * self.lightness for term in (excitation, passive, pull))
        voltage = integrate(voltage, excitation, self.v_excitatory, passive, pull)
        return jnp.where(cells > CLOCK, cells - 1, jnp.where(voltage >= self.v_threshold, self.fired, voltage))


def integrate(voltage: Array, excitation: Any, reversal: Any, passive: Any, pull: Any) -> Array:
    """The trapezoid rule, held back from overshooting equilibrium.

    `excitation` reverses at `reversal`. `passive` is every other conductance, and `pull` their sum weighted by
    their own reversal potentials.
    """
    conductance = excitation + passive
    drift = pull - passive * voltage + excitation * (reversal - voltage)
    return voltage + drift / jnp.where(conductance < 2, 1 + 0.5 * conductance, conductance)
