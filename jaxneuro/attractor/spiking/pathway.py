"""All the recurrent synapses that share one rule of release: the sending cells' state, and the wiring that it feeds."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, UInt32

from jaxneuro.attractor.model.cells import Plasticity
from jaxneuro.attractor.model.constants import is_inhibitory
from jaxneuro.attractor.model.network import Network
from jaxneuro.attractor.model.sums import sum_cells
from jaxneuro.attractor.spiking.layout import BySlab
from jaxneuro.attractor.spiking.mechanism import Context, Drive, Mechanism, Spikes, Window, combined
from jaxneuro.attractor.spiking.nmda import NmdaGates, advance_nmda, event_jump
from jaxneuro.attractor.spiking.plan import Plan
from jaxneuro.attractor.spiking.release import Release
from jaxneuro.attractor.spiking.synapses import Synapses


class Pathway(Mechanism):
    wiring: tuple[Mechanism, ...]
    release: BySlab  # empty if the synapses are not plastic
    amounts: BySlab  # what each cell would send in this window
    gates: BySlab  # NMDA
    jumps: BySlab  # what each cell would add to it, if that is sent as events
    network: Network
    fast: tuple[int, ...] = eqx.field(static=True)  # the slabs whose fast gates are in use
    plan: Plan = eqx.field(static=True)

    @classmethod
    def build(cls, context: Context, part: Plasticity | None, sends: Any, wiring: list[Mechanism]) -> "Pathway":
        network, plan = context.network, context.plan
        layout, inhibits = plan.layout, is_inhibitory(network)
        shapes = {b: layout.slabs[b].shape for b in layout.holding(sends)}
        release = {b: Release.at_rest(part, shape, plan.span) for b, shape in shapes.items()} if part else {}
        with_nmda = layout.holding(sends & ~inhibits & plan.nmda)
        gates = {b: NmdaGates(jnp.zeros(shapes[b]), jnp.zeros(shapes[b])) for b in with_nmda}
        constants = eqx.tree_at(lambda own: own.wiring, network, ())  # a matrix must not be carried twice
        fast = layout.holding(sends & (inhibits | plan.ampa))
        return cls(tuple(wiring), {}, {}, {}, {}, constants, fast, plan)._with_senders(release, gates)

    def _with_senders(self, release: BySlab, gates: BySlab) -> Self:
        amounts = {b: own.amount for b, own in release.items()}
        as_events = any(isinstance(own, Synapses) for own in self.wiring)
        jumps = {
            b: event_jump(self.network, own, amounts.get(b, 1.0), self.plan.span)
            for b, own in gates.items()
            if as_events
        }
        return dataclasses.replace(self, release=release, amounts=amounts, gates=gates, jumps=jumps)

    def before_step(self, bits: UInt32[Array, "2"]) -> Self:
        return dataclasses.replace(self, wiring=tuple(own.before_step(bits) for own in self.wiring))

    def drive(self, slab: int) -> Drive:
        return combined(own.drive(slab) for own in self.wiring)

    def held(self, slab: int) -> Drive:
        return combined(own.held(slab) for own in self.wiring)

    def after_step(self, spikes: Spikes, now: Array) -> Self:
        counts = spikes.counts
        if self.release:
            sums = {b: sum_cells(jnp.where(spikes.fired[b], self.amounts[b], 0)) for b in self.fast}
            counts = self.plan.layout.in_pool_order(sums) if sums else jnp.zeros_like(counts)
        sent = Spikes(spikes.fired, counts, self.amounts, self.jumps)
        return dataclasses.replace(self, wiring=tuple(own.after_step(sent, now) for own in self.wiring))

    def close_window(self, window: Window) -> Self:
        sent = window.sent | {b: window.sent[b] * amount for b, amount in self.amounts.items()}
        gates = {
            b: advance_nmda(self.network, own, sent[b], window.age[b], self.plan.span) for b, own in self.gates.items()
        }
        release = {b: own.advance(window.fired[b]) for b, own in self.release.items()}
        window = window._replace(sent=sent, nmda={b: own.open for b, own in gates.items()})
        wiring = tuple(own.close_window(window) for own in self.wiring)
        return dataclasses.replace(self, wiring=wiring)._with_senders(release, gates)

    def within_plan(self) -> Any:
        return jnp.array([own.within_plan() for own in self.wiring]).all()
