"""The membrane of an integrate-and-fire cell (A.1 to A.6).

A spike is placed where the straight line between two voltages meets the threshold, and a cell whose refractory period
ends inside a step integrates for the rest of it. Rounding both to whole steps would lower rates in proportion to dt.
Times are in steps, from the start of the present window.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxneuro.attractor.model.constants import magnesium_block
from jaxneuro.attractor.spiking.context import Context
from jaxneuro.attractor.spiking.element import Drive, total
from jaxneuro.attractor.spiking.layout import Grid
from jaxneuro.attractor.spiking.magnesium import BlockPolynomial, ExactBlock
from jaxneuro.attractor.spiking.plan import Plan
from jaxneuro.engine.elementary import after, larger, smaller
from jaxneuro.engine.marked import Marked, Reader
from jaxneuro.engine.random import plain_uniforms

_NEVER = 1e30  # steps


class CellState(NamedTuple):
    voltage: Grid  # mV. A refractory cell stays at its reset.
    release: Grid  # when its last refractory period ends


class Membrane(eqx.Module):
    """The constants of all cells."""

    leak: Grid  # times dt / C, like every conductance
    v_leak: Grid
    v_threshold: Grid
    v_reset: Grid
    v_excitatory: Grid
    v_inhibitory: Grid
    refractory: Grid
    lightness: Grid | None  # a pool's capacitance over the cell's own; None if they are the same
    open_share: BlockPolynomial | ExactBlock  # of the NMDA channels, as a function of the voltage
    open_near_threshold: Array
    nmda_slope: Array  # the negative slope conductance of an open NMDA channel there, over its conductance
    margin: Array  # the least time from the start of a step to a spike in it, so that rounding cannot move it out
    plan: Plan = eqx.field(static=True)

    @classmethod
    def build(cls, context: Context) -> "Membrane":
        network, plan = context.network, context.plan
        refractory = plan.method.refractory(context.constant("refractory") / plan.dt)
        lightness = context.pool_constant("capacitance") / context.constant("capacitance")
        near = (network.v_reset + network.v_threshold) / 2
        open_near_threshold = magnesium_block(network, near)
        rounding = jnp.finfo(refractory.dtype).eps * (refractory.max() + plan.window)
        return cls(
            leak=plan.layout.by_row(context.unit) * context.constant("g_leak"),
            v_leak=context.constant("v_leak"),
            v_threshold=context.constant("v_threshold"),
            v_reset=context.constant("v_reset"),
            v_excitatory=jnp.asarray(network.v_excitatory, float),
            v_inhibitory=context.constant("v_inhibitory"),
            refractory=refractory,
            lightness=lightness if context.differs_by_cell("capacitance") else None,
            open_share=(
                BlockPolynomial.fit(network, context.protocol, plan.polynomial)
                if plan.polynomial
                else ExactBlock.of(network)
            ),
            open_near_threshold=open_near_threshold,
            nmda_slope=network.magnesium_slope * (1 - open_near_threshold) * (network.v_excitatory - near),
            margin=jnp.maximum(1e-3, 4 * rounding),
            plan=plan,
        )

    def start(self, key: Array) -> CellState:
        """Voltages that are uniform between rest and threshold."""
        cells = self.plan.layout.cells
        lowest = jnp.minimum(self.v_leak, self.v_reset)
        voltage = lowest + (self.v_threshold - lowest) * plain_uniforms(key, cells)
        return CellState(
            voltage=jnp.where(cells < 0, self.v_reset, voltage).astype(float),
            release=jnp.where(cells < 0, _NEVER, -_NEVER).astype(float),
        )

    def change(self, voltage: Grid, drive: Drive) -> Grid:
        """The mV by which each cell would move in a whole step."""
        nmda, unblocking = None, 0.0
        if drive.nmda is not None:
            open_share = self.open_share(voltage)
            nmda = drive.nmda * open_share
            unblocking = drive.nmda * self.nmda_slope * self.plan.method.unblocked(open_share, self.open_near_threshold)
        excitation = total(drive.ampa, drive.external, nmda)
        passive = total(self.leak, drive.gaba, drive.shunt)
        inhibition = None if drive.gaba is None else drive.gaba * self.v_inhibitory
        pull = total(self.leak * self.v_leak, inhibition, drive.pull)
        terms = excitation, passive, pull, unblocking
        if self.lightness is not None:
            terms = tuple(term * self.lightness for term in terms)
        return change_in_a_step(voltage, self.v_excitatory, *terms)

    def free_share(self, release: Grid, now: Array) -> Grid:
        """The share of the step that ends `now` for which a cell is not refractory."""
        since_release = now - release
        most = 1.0
        if self.plan.brief_refractory:
            # A cell that was released within the step of its own spike makes up for the rest of that step now.
            most = jnp.where(since_release + self.refractory < 2, 2.0, 1.0)
        return smaller(larger(since_release, 0.0), most)

    def fire(self, cells: CellState, crossed: Marked, change: Grid, now: Array) -> tuple[CellState, Array]:
        """Reset the cells that have `crossed` the threshold. Also gives the time from each one's spike until `now`."""
        overshoot = crossed.read(cells.voltage) - crossed.read(self.v_threshold)
        lead = smaller(larger(overshoot / crossed.read(change), 0.0), 1 - self.margin)
        lead = self.plan.method.lead(lead)
        reset = CellState(
            voltage=crossed.write(cells.voltage, after(lead, crossed.read(self.v_reset))),
            release=crossed.write(cells.release, now - lead + crossed.read(self.refractory)),
        )
        return reset, lead

    def steps_since_spike(self, release: Grid, read: Reader) -> Array:
        """At the end of a window. The time of release tells when a cell last fired."""
        return read(self.refractory) + (self.plan.window - read(release))

    def has_fired(self, release: Grid, read: Reader) -> Array:
        """In the window that has just ended."""
        steps = self.steps_since_spike(release, read) + self.margin / 2  # whichever way `release` was rounded
        return (steps >= 0) & (steps < self.plan.window)


def change_in_a_step(
    voltage: Grid, reversal: Grid, excitation: Grid, passive: Grid, pull: Grid, unblocking: Grid
) -> Grid:
    """The trapezoid rule, held back from overshooting equilibrium.

    `excitation` reverses at `reversal`. `passive` is every other conductance, and `pull` their sum weighted by
    their own reversal potentials. `unblocking` allows for the magnesium block lifting during the step.
    """
    conductance = passive + excitation
    drift = pull + excitation * reversal - conductance * voltage
    damping = 1 - 0.5 * unblocking + 0.5 * conductance
    return drift / larger(damping, conductance)
