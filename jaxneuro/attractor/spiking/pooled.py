"""All-to-all synapses (A.4 to A.6). A pool needs only the sum of each other pool's gates."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxneuro.attractor.model.constants import delay_table, is_common, is_inhibitory, weight_table
from jaxneuro.attractor.model.kernel import Term, fast_kernel, strength
from jaxneuro.attractor.model.sums import sum_cells, weighted_input
from jaxneuro.attractor.spiking.mechanism import Context, Drive, Mechanism, Spikes, Window, total
from jaxneuro.attractor.spiking.nmda import delayed_gates, entry, largest_gate, remember
from jaxneuro.attractor.spiking.plan import Plan

Table = Float[Array, "from to"]  # `to` has length 1 where every target sees the same
_TIMES = ("tau_ampa", "tau_ampa_rise", "tau_gaba", "tau_gaba_rise")


class Pooled(Mechanism):
    traces: tuple[Table, ...]  # summed AMPA or GABA gates, for each term of their kernel
    decays: tuple[Table, ...]
    fast: tuple[Table, ...]
    in_transit: Float[Array, "delay pools"]  # a ring of recent spike counts
    delay: Array  # in steps
    history: Float[Array, "past excitatory"]  # summed NMDA gates, newest first
    nmda: Table
    largest: Any
    now: tuple[Array, Array]  # AMPA and GABA onto each pool, in this step
    plan: Plan = eqx.field(static=True)

    @classmethod
    def build(cls, context: Context, factors: Table) -> "Pooled":
        """`factors` multiply the network's weights: 0 for synapses that are handled elsewhere."""
        network, plan, unit = context.network, context.plan, context.unit
        pools, excitatory, inhibits = len(network.names), len(network.pools), is_inhibitory(network)[:, None]
        by_target = network.delays is not None or not all(is_common(network, name) for name in _TIMES)

        def by_sender(ampa: Any, gaba: Any) -> Table:
            return jnp.where(inhibits, jnp.broadcast_to(gaba, (1, pools)), jnp.broadcast_to(ampa, (1, pools)))

        terms = [
            Term(*map(by_sender, *pair))
            for pair in zip(fast_kernel(network, "ampa"), fast_kernel(network, "gaba"), strict=True)
        ]
        synapse = by_sender(strength(network, unit, "ampa"), strength(network, unit, "gaba"))
        decays = tuple(term.decay(plan.dt)[:, : pools if by_target else 1] for term in terms)
        delay = jnp.round(delay_table(network) / plan.dt).astype(int)
        return cls(
            traces=tuple(map(jnp.zeros_like, decays)),
            decays=decays,
            fast=tuple(weight_table(network) * factors * (synapse * term.mean(plan.dt)) for term in terms),
            in_transit=jnp.zeros((plan.delay_steps + 1, pools)),
            delay=delay[0, 0] if network.delays is None else delay,
            history=jnp.zeros((plan.history, excitatory)),
            nmda=(weight_table(network, nmda=True) * factors * strength(network, unit, "nmda")[None])[:excitatory],
            largest=jnp.asarray(largest_gate(network, plan.span)),
            now=(jnp.zeros(pools), jnp.zeros(pools)),
            plan=plan,
        )

    def before_step(self, bits: Array) -> Self:
        def summed(senders: slice) -> Array:
            return total(*(weighted_input(t[senders], w[senders]) for t, w in zip(self.traces, self.fast, strict=True)))

        return dataclasses.replace(self, now=(summed(np.s_[: len(self.nmda)]), summed(np.s_[len(self.nmda) :])))

    def drive(self, slab: int) -> Drive:
        rows = self.plan.layout.slabs[slab].rows
        return Drive(ampa=rows(self.now[0]), gaba=rows(self.now[1]))

    def held(self, slab: int) -> Drive:
        if not self.plan.nmda:
            return Drive()
        delay = self.delay[: len(self.nmda)] if self.delay.ndim else self.delay
        gates = delayed_gates(self.history[..., None], delay / self.plan.window)
        return Drive(nmda=self.plan.layout.slabs[slab].rows(weighted_input(gates, self.nmda)))

    def after_step(self, spikes: Spikes, now: Array) -> Self:
        ring, arriving = self.in_transit, spikes.counts[:, None]
        if self.plan.delay_steps:
            ring = jax.lax.dynamic_update_index_in_dim(ring, spikes.counts, now % len(ring), 0)
            arriving = entry(ring[..., None], (now - self.delay) % len(ring))
        traces = tuple(trace * decay + arriving for trace, decay in zip(self.traces, self.decays, strict=True))
        return dataclasses.replace(self, traces=traces, in_transit=ring)

    def close_window(self, window: Window) -> Self:
        if not window.nmda:
            return self
        summed = self.plan.layout.in_pool_order({b: sum_cells(s, self.largest) for b, s in window.nmda.items()})
        return dataclasses.replace(self, history=remember(self.history, summed[: len(self.nmda)]))
