"""One time step of the membrane (A.1 to A.6).

One would expect two arrays, for voltages and for refractory clocks. But a refractory cell needs no voltage, so its
entry holds CLOCK plus the steps that it must still wait, and a step writes one array less.

A spike is placed where the straight line between two voltages meets the threshold, and a cell whose wait ends inside
a step integrates for the rest of it. Rounding both to whole steps would lower rates in proportion to dt.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxneuro.attractor.model.constants import by_pool, magnesium_block
from jaxneuro.attractor.spiking.mechanism import Context, Drive, total

CLOCK = 1024.0
PADDING = 1e30  # a clock that never runs down
_LEAST_CLOCK = CLOCK - 2  # above every voltage. A refractory period shorter than a step leaves a negative wait.
_MOST_OF_A_STEP = 0.999


class Membrane(eqx.Module):
    """The constants of one slab's cells."""

    leak: Any  # times dt / C, like every conductance
    v_leak: Any
    v_threshold: Any
    v_reset: Any
    v_excitatory: Any
    v_inhibitory: Any
    nmda_slope: Any  # the negative slope conductance of an open NMDA channel near threshold, over its conductance
    fired: Any  # the clock of a cell that spikes at the very end of a step,
    fired_early: Any  # and at its very start
    lightness: Any  # its pool's capacitance over its own; None if they are the same
    interpolates: bool = eqx.field(static=True)

    @classmethod
    def build(cls, context: Context, slab: int) -> "Membrane":
        network, plan, rows = context.network, context.plan, context.plan.layout.slabs[slab].rows
        own = {name: context.constant(name, slab) for name in ("v_leak", "v_threshold", "v_reset", "v_inhibitory")}
        lightness = rows(by_pool(network, "capacitance")) / context.constant("capacitance", slab)
        wait = jnp.asarray(context.constant("refractory", slab) / plan.dt, float)
        fired = CLOCK + (wait if plan.interpolates else jnp.round(wait))
        near = (network.v_reset + network.v_threshold) / 2
        return cls(
            leak=rows(context.unit) * context.constant("g_leak", slab),
            v_excitatory=network.v_excitatory,
            nmda_slope=network.magnesium_slope * (1 - magnesium_block(network, near)) * (network.v_excitatory - near),
            fired=fired,
            fired_early=jnp.maximum(fired - _MOST_OF_A_STEP, jnp.nextafter(fired - 1, fired)),
            lightness=lightness if context.differs_by_cell("capacitance", slab) else None,
            interpolates=plan.interpolates,
            **own,
        )

    def start(self, share: Array) -> Array:
        """Voltages that lie this share of the way from rest to threshold."""
        lowest = jnp.minimum(self.v_leak, self.v_reset)
        return (lowest + (self.v_threshold - lowest) * share).astype(float)

    def voltage(self, cells: Array) -> Array:
        return jnp.where(cells >= _LEAST_CLOCK, self.v_reset, cells)

    def just_fired(self, cells: Array) -> Array:
        return (cells >= self.fired_early) & (cells <= self.fired)

    def advance(self, cells: Array, drive: Drive, open_share: Any) -> Array:
        """Cells one step later. `open_share` is the magnesium block, as a function of the voltage."""
        voltage = self.voltage(cells)
        nmda = None if drive.nmda is None else drive.nmda * open_share(voltage)
        unblocking = None if nmda is None or not self.interpolates else nmda * self.nmda_slope
        excitation = total(drive.external, drive.ampa, nmda)
        passive = total(self.leak, drive.gaba, drive.shunt)
        pull = total(self.leak * self.v_leak + drive.gaba * self.v_inhibitory, drive.pull)
        if self.lightness is not None:
            excitation, passive, pull = (term * self.lightness for term in (excitation, passive, pull))
            unblocking = None if unblocking is None else unblocking * self.lightness
        change = change_in_a_step(voltage, excitation, self.v_excitatory, passive, pull, unblocking)
        if not self.interpolates:
            voltage = voltage + change
            return jnp.where(cells > CLOCK, cells - 1, jnp.where(voltage >= self.v_threshold, self.fired, voltage))
        free_share = jnp.where(cells >= _LEAST_CLOCK, CLOCK + 1 - cells, 1)
        voltage = voltage + change * free_share
        clock = self.fired - (voltage - self.v_threshold) / change
        clock = jnp.where(clock > self.fired_early, clock, self.fired_early)
        return jnp.where(cells >= CLOCK + 1, cells - 1, jnp.where(voltage >= self.v_threshold, clock, voltage))


def change_in_a_step(
    voltage: Array, excitation: Any, reversal: Any, passive: Any, pull: Any, unblocking: Any = None
) -> Array:
    """The trapezoid rule, held back from overshooting equilibrium.

    `excitation` reverses at `reversal`. `passive` is every other conductance, and `pull` their sum weighted by
    their own reversal potentials. `unblocking` allows for the magnesium block lifting during the step.
    """
    conductance = excitation + passive
    drift = pull - passive * voltage + excitation * (reversal - voltage)
    if unblocking is None:
        return drift / jnp.where(conductance < 2, 1 + 0.5 * conductance, conductance)
    damping = 1 + 0.5 * (conductance - unblocking)
    return drift / jnp.where(damping > conductance, damping, conductance)
