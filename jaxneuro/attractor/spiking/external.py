"""Each cell's own Poisson input: background and stimuli, through one AMPA gate (A.3, A.7)."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxneuro.attractor.model.constants import by_pool, pool_index
from jaxneuro.attractor.model.inputs import Schedule, targets_of
from jaxneuro.attractor.model.kernel import Term
from jaxneuro.attractor.model.protocol import Stimulus
from jaxneuro.attractor.spiking.layout import BySlab
from jaxneuro.attractor.spiking.mechanism import Context, Drive, Mechanism
from jaxneuro.attractor.spiking.plan import Plan, largest_mean
from jaxneuro.engine.random import add_poisson, poisson_thresholds, random_words, stream_ids


class _Stream(NamedTuple):
    """A stimulus with a profile or a weight, whose spikes are drawn apart from the background's."""

    shares: Array  # over its pool's slab
    weight: Any
    thresholds: Array


class External(Mechanism):
    gates: BySlab
    decay: BySlab
    conductance: BySlab
    background: Float[Array, " pools"]
    offsets: BySlab  # Hz, where the cells of a pool differ
    targets: Float[Array, "inputs pools"]
    streams: dict[int, _Stream]  # by input
    thresholds: BySlab
    in_plan: Array
    homes: tuple[tuple[int, int], ...] = eqx.field(static=True)  # each stream's input, and its slab
    plan: Plan = eqx.field(static=True)

    @classmethod
    def build(cls, context: Context) -> "External":
        network, inputs, plan = context.network, context.protocol.stimuli, context.plan
        layout, gate, background = plan.layout, Term(by_pool(network, "tau_ampa")), by_pool(network, "background")
        slabs = dict(enumerate(layout.slabs))
        pools = {i: pool_index(network, inputs[i].pool) for i, _ in plan.own_levels}
        streams = {
            i: _Stream(
                layout.onto_pool(pool, inputs[i]._shares(network.sizes[pool])),
                1.0 if inputs[i].weight is None else inputs[i].weight,
                jnp.zeros((levels, *slabs[layout.locate(pool)[0]].shape), jnp.uint32),
            )
            for (i, levels), pool in zip(plan.own_levels, pools.values(), strict=True)
        }
        joins = [isinstance(s, Stimulus) and not s._has_own_synapses for s in inputs]
        return cls(
            gates={
                b: jnp.zeros(slab.shape) + context.constant("background", b) / 1000 * slab.rows(gate.tau)
                for b, slab in slabs.items()
            },
            decay={b: slab.rows(gate.decay(plan.dt)) for b, slab in slabs.items()},
            conductance={
                b: slab.rows(context.unit) * context.constant("g_external", b) * slab.rows(gate.mean(plan.dt))
                for b, slab in slabs.items()
            },
            background=background,
            offsets={
                b: context.constant("background", b) - slab.rows(background)
                for b, slab in slabs.items()
                if context.differs_by_cell("background", b)
            },
            targets=targets_of(network, context.protocol, joins),
            streams=streams,
            thresholds={},
            in_plan=jnp.array(True),
            homes=tuple((i, layout.locate(pool)[0]) for i, pool in pools.items()),
            plan=plan,
        )._expecting(background)

    def open_window(self, schedule: Schedule, t: Array) -> Self:
        after, streams = self._expecting(self.background + schedule.summed(self.targets)), {}
        in_plan = after.in_plan
        for i, stream in self.streams.items():
            mean, levels = jnp.maximum(schedule.values[i], 0) * (self.plan.dt / 1000), len(stream.thresholds)
            streams[i] = stream._replace(thresholds=poisson_thresholds(mean * stream.shares, levels))
            in_plan &= mean * stream.shares.max() <= largest_mean(levels)
        return dataclasses.replace(after, streams=streams, in_plan=in_plan)

    def _expecting(self, rates: Float[Array, " pools"]) -> Self:
        plan, thresholds = self.plan, {}
        means = jnp.maximum(rates, 0) * (plan.dt / 1000)
        shared, in_plan = poisson_thresholds(means, max(plan.levels)), means <= np.vectorize(largest_mean)(plan.levels)
        for b, slab in enumerate(plan.layout.slabs):
            levels = max(plan.levels[pool] for pool in slab.pools)
            thresholds[b] = slab.rows(shared[:levels])
            if b in self.offsets:
                own = jnp.maximum(slab.rows(rates) + self.offsets[b], 0) * (plan.dt / 1000)
                thresholds[b] = poisson_thresholds(own, levels)
                in_plan &= own.max() <= largest_mean(levels)
        return dataclasses.replace(self, thresholds=thresholds, in_plan=in_plan.all())

    def before_step(self, bits: UInt32[Array, "2"]) -> Self:
        gates = {b: self.add_arrivals(b, gates * self.decay[b], bits) for b, gates in self.gates.items()}
        return dataclasses.replace(self, gates=gates)

    def add_arrivals(self, slab: int, gates: Array, bits: UInt32[Array, "2"]) -> Array:
        cells, numbers = sum(self.plan.layout.sizes), self.plan.layout.neurons(slab)

        def words(turn: int) -> Array:
            return random_words(stream_ids(cells, turn * cells)[numbers], bits, self.plan.generator)

        gates = add_poisson(gates, words(0), self.thresholds[slab])
        for i in (i for i, home in self.homes if home == slab):
            gates = add_poisson(gates, words(i + 1), self.streams[i].thresholds, self.streams[i].weight)
        return gates

    def drive(self, slab: int) -> Drive:
        return Drive(external=self.conductance[slab] * self.gates[slab])

    def within_plan(self) -> Array:
        return self.in_plan
