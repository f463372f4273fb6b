"""Single synapses, driven by events: a spike adds its cell's row of weights to its receivers' own gates."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from jaxneuro.attractor.model.constants import among, cell_numbers, delay_table, weight_table
from jaxneuro.attractor.model.kernel import Kernel, fast_kernel, strength
from jaxneuro.attractor.model.wiring import SharedInput
from jaxneuro.attractor.spiking.connections import Connections
from jaxneuro.attractor.spiking.layout import BySlab, Layout
from jaxneuro.attractor.spiking.mechanism import Context, Drive, Mechanism, Spikes, total
from jaxneuro.attractor.spiking.nmda import event_kernel
from jaxneuro.engine.random import random_words, stream_ids
from jaxneuro.engine.scatter import Events, add_rows

_HEADROOM = 2.0**29  # for the weight that can reach one cell in one step, were every sender to fire
_FIRST_SHARED_STREAM = 2**31


class _Receptor(NamedTuple):
    weights: Float[Array, "rows width"]  # in fixed point
    pending: Int[Array, " slots*cells"]  # what will arrive at each cell, in a ring of steps
    traces: BySlab  # for each term of the kernel
    decays: BySlab
    conductances: BySlab


class Receivers(eqx.Module):
    """The gates of the cells that one table of synapses reaches."""

    receptors: dict[str, _Receptor]
    places: Int[Array, "rows width"]  # in `pending`, from the present step
    shapes: tuple[tuple[int, tuple[int, int]], ...] = eqx.field(static=True)  # of the slabs reached

    @classmethod
    def build(
        cls, context: Context, target: Any, table: Connections, steps: Any, slots: int, sent: dict[str, Any]
    ) -> "Receivers":
        """`sent` has for each receptor: its kernel, its conductance onto each pool, and each synapse's weight."""
        layout, dt, pools = context.plan.layout, context.plan.dt, (len(context.network.names),)
        slabs = {b: layout.slabs[b] for b in layout.holding(among(context.network, target))}
        cells = len(layout.flat_neurons(list(slabs)))
        places = jnp.asarray(layout.places(cell_numbers(context.network, target), list(slabs)))[table.receivers]
        busiest = jnp.zeros(cells, jnp.int32).at[places].add(table.weights > 0).max()

        def receptor(kernel: Kernel, conductance: Array, weights: Array) -> _Receptor:
            scale = _HEADROOM / jnp.maximum(weights.max() * busiest, 1e-9)
            decays = [jnp.broadcast_to(term.decay(dt), pools) for term in kernel]
            gains = [conductance * term.mean(dt) / scale for term in kernel]
            return _Receptor(
                weights * scale,
                jnp.zeros(slots * cells, jnp.int32),
                {b: [jnp.zeros(slab.shape) for _ in kernel] for b, slab in slabs.items()},
                *({b: list(map(slab.rows, own)) for b, slab in slabs.items()} for own in (decays, gains)),
            )

        shapes = tuple((b, slab.shape) for b, slab in slabs.items())
        places = (jnp.clip(steps, 0, slots - 1) * cells + places).astype(jnp.int32)
        return cls({name: receptor(*own) for name, own in sent.items()}, places, shapes)

    def drive(self, slab: int) -> dict[str, Array]:
        return {
            name: total(*map(jnp.multiply, own.conductances[slab], own.traces[slab]))
            for name, own in self.receptors.items()
            if slab in own.traces
        }

    def receive(self, fired: Array, rows: Array, amounts: dict[str, Any], now: Array) -> "Receivers":
        """Send the rows of the senders that `fired`, and take in whatever arrives at this step."""
        sizes, receptors = [height * width for _, (height, width) in self.shapes], list(self.receptors.values())
        cells = sum(sizes)
        slots = len(receptors[0].pending) // cells
        # Clearing the last step's slot only now lets XLA update the ring in place.
        spent, origin = ((step % slots * cells).astype(jnp.int32) for step in (now - 1, now))
        empty = jnp.zeros(cells, jnp.int32)
        cleared = tuple(jax.lax.dynamic_update_slice(own.pending, empty, [spent]) for own in receptors)
        weights, sent = tuple(own.weights for own in receptors), tuple(map(amounts.get, self.receptors))
        pending, after = add_rows(cleared, Events(fired, rows, self.places, origin, weights, sent)), {}
        for (name, own), ring in zip(self.receptors.items(), pending, strict=True):
            arrivals = jnp.split(jax.lax.dynamic_slice(ring, [origin], [cells]), np.cumsum(sizes)[:-1])
            traces = {
                b: [
                    trace * decay + new.reshape(shape)
                    for trace, decay in zip(own.traces[b], own.decays[b], strict=True)
                ]
                for (b, shape), new in zip(self.shapes, arrivals, strict=True)
            }
            after[name] = own._replace(pending=ring, traces=traces)
        return dataclasses.replace(self, receptors=after)


class Synapses(Mechanism):
    """Those of a `Sparse` or a `Matrix` that come from excitatory cells, or those that come from inhibitory ones."""

    receivers: Receivers
    sends: Array  # for each cell of the sending slabs
    rows: Array
    repeats: Array  # the cells that have further rows
    in_plan: Any
    slabs: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def build(
        cls, context: Context, part: Any, table: Connections, in_plan: Any, covered: Any, slots: int
    ) -> "Synapses":
        """`covered` marks the pairs of pools that are sent here."""
        network, plan = context.network, context.plan
        layout: Layout = plan.layout
        slabs, pool_of = layout.holding(covered.any(1)), np.repeat(np.arange(len(layout.sizes)), layout.sizes)
        sending, receiving = cell_numbers(network, part.source), cell_numbers(network, part.target)
        pair = jnp.asarray(pool_of[sending])[table.senders][:, None], jnp.asarray(pool_of[receiving])[table.receivers]
        excites = covered[: len(network.pools)].any()
        sent = {}
        for name in [name for name in ("ampa", "nmda") if getattr(plan, name)] if excites else ["gaba"]:
            weights = table.weights * (weight_table(network, name == "nmda") * covered)[pair]
            kernel = event_kernel(network) if name == "nmda" else fast_kernel(network, name)
            sent[name] = kernel, strength(network, context.unit, name), weights
        delays = network.delay if network.delays is None else delay_table(network)[pair]
        steps = jnp.round((delays + table.delays) / plan.dt).astype(jnp.int32)
        row_of, here = np.full(len(pool_of) + 1, -1), layout.flat_neurons(slabs)  # the last serves the padding
        row_of[sending] = np.where(covered.any(1)[pool_of[sending]], np.arange(len(sending)), -1)
        place_of = np.full(len(sending), len(here))  # past the end for a cell that is sent elsewhere
        place_of[row_of[here][row_of[here] >= 0]] = np.flatnonzero(row_of[here] >= 0)
        return cls(
            Receivers.build(context, part.target, table, steps, slots, sent),
            sends=jnp.asarray(row_of[here] >= 0),
            rows=jnp.asarray(np.append(row_of[here].clip(0), np.arange(len(sending), len(table.senders))), jnp.int32),
            repeats=jnp.asarray(place_of)[table.senders[len(sending) :]],
            in_plan=jnp.asarray(in_plan & (steps * jnp.asarray(covered)[pair] < slots).all()),
            slabs=slabs,
        )

    def drive(self, slab: int) -> Drive:
        return Drive(**self.receivers.drive(slab))

    def after_step(self, spikes: Spikes, now: Array) -> Self:
        def by_row(parts: BySlab | None, sends: Any = True) -> Any:
            if not parts or self.slabs[0] not in parts:
                return None
            cells = jnp.concatenate([parts[b].ravel() for b in self.slabs]) * sends
            further = cells.at[self.repeats].get(mode="fill", fill_value=False)
            return jnp.concatenate([cells, further]) if len(self.repeats) else cells

        amounts = dict.fromkeys(["ampa", "gaba"], by_row(spikes.amounts)) | {"nmda": by_row(spikes.nmda_jumps)}
        receivers = self.receivers.receive(by_row(spikes.fired, self.sends), self.rows, amounts, now)
        return dataclasses.replace(self, receivers=receivers)

    def within_plan(self) -> Any:
        return self.in_plan


class SharedSources(Mechanism):
    """The Poisson cells of a `SharedInput`. Each fires in a step with the chance rate × dt."""

    receivers: Receivers
    threshold: UInt32[Array, ""]
    ids: UInt32[Array, " cells"]
    in_plan: Any

    @classmethod
    def build(
        cls, context: Context, part: SharedInput, number: int, table: Connections, in_plan: Any
    ) -> "SharedSources":
        sent = {"external": (fast_kernel(context.network, "ampa"), context.unit * part.g, table.weights)}
        chance = part.rate * context.plan.dt / 1000
        return cls(
            Receivers.build(context, part.target, table, 0, 1, sent),
            jnp.asarray(chance * 2.0**32).astype(jnp.uint32),
            jnp.asarray(stream_ids(part.cells, _FIRST_SHARED_STREAM + number * 2**20)),
            jnp.asarray(in_plan & (chance <= 0.5)),
        )

    def before_step(self, bits: UInt32[Array, "2"]) -> Self:
        fired = random_words(self.ids, bits) < self.threshold
        rows = jnp.arange(len(fired), dtype=jnp.int32)
        return dataclasses.replace(self, receivers=self.receivers.receive(fired, rows, {}, jnp.zeros((), int)))

    def drive(self, slab: int) -> Drive:
        return Drive(**self.receivers.drive(slab))

    def within_plan(self) -> Any:
        return self.in_plan
