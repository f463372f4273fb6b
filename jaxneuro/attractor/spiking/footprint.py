"""The tuned part of a ring's input: the gates' Fourier modes, weighted and summed again, once a window.

The untuned part, mode 0, is all-to-all, and `Pooled` sends it at every step.
"""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxneuro.attractor.model.constants import delay_table, pool_index, weight_table
from jaxneuro.attractor.model.kernel import fast_kernel, strength
from jaxneuro.attractor.model.sums import weighted_input
from jaxneuro.attractor.model.wiring import Ring
from jaxneuro.attractor.spiking.layout import Layout
from jaxneuro.attractor.spiking.mechanism import Context, Drive, Mechanism, Window
from jaxneuro.attractor.spiking.ring import waves
from jaxneuro.attractor.spiking.senders import FastSenders, SlowSenders

_GROUP = 16  # cells; every row of a slab is a whole number of these


class Footprint(Mechanism):
    fast: FastSenders | None
    slow: SlowSenders | None
    analysis: Float[Array, "groups waves group"]
    synthesis: Float[Array, "waves cells"]
    gains: dict[str, Float[Array, " waves"]]  # by receptor
    in_plan: Array
    receptor: str = eqx.field(static=True)  # of the fast gate
    pools: tuple[int, int] = eqx.field(static=True)  # source, target
    layout: Layout = eqx.field(static=True)

    @classmethod
    def build(cls, context: Context, ring: Ring, series: Array, in_plan: Array) -> "Footprint":
        network, plan, modes = context.network, context.plan, len(series) - 1
        source, target = (pool_index(network, pools[0]) for pools in (ring.source, ring.target))
        excites, width = source < len(network.pools), plan.layout.slabs[plan.layout.locate(source)[0]].width
        receptor = "ampa" if excites else "gaba"
        delay = jnp.round(delay_table(network).at[source, target].get(mode="clip") / plan.dt) * plan.dt
        kernel = jax.tree.map(lambda x: x[target] if jnp.ndim(x) else x, fast_kernel(network, receptor))
        sending = jnp.pad(waves(network.sizes[source], modes), ((0, 0), (0, width - network.sizes[source])))
        synapse = {
            name: weight_table(network, name == "nmda")[source, target] * strength(network, context.unit, name)[target]
            for name in (receptor, "nmda")
        }
        return cls(
            fast=FastSenders.build(plan, kernel, delay, (width,)) if plan.ampa or not excites else None,
            slow=SlowSenders.build(plan, delay, (width,)) if plan.nmda and excites else None,
            analysis=sending.reshape(2 * modes, -1, _GROUP).swapaxes(0, 1),
            synthesis=waves(network.sizes[target], modes),
            gains={name: 2 * g * jnp.tile(series[1:], 2) for name, g in synapse.items()},
            in_plan=in_plan,
            receptor=receptor,
            pools=(source, target),
            layout=plan.layout,
        )

    def held(self, slab: int) -> Drive:
        senders = {self.receptor: self.fast, "nmda": self.slow}
        if slab != self.layout.locate(self.pools[1])[0]:
            return Drive()
        return Drive(**{name: self._spread(name, own.mean) for name, own in senders.items() if own is not None})

    def _spread(self, receptor: str, gates: Array) -> Array:
        partial = weighted_input(gates.reshape(-1, 1, _GROUP), self.analysis)
        amplitudes = weighted_input(jnp.ones(_GROUP), partial.T) * self.gains[receptor]
        return self.layout.onto_pool(self.pools[1], weighted_input(amplitudes, self.synthesis))

    def close_window(self, window: Window) -> Self:
        b, row = self.layout.locate(self.pools[0])
        fast = None if self.fast is None else self.fast.advance(window.sent[b][row], window.age[b][row])
        slow = None if self.slow is None or not window.nmda else self.slow.advance(window.nmda[b][row])
        return dataclasses.replace(self, fast=fast, slow=slow)

    def within_plan(self) -> Array:
        return self.in_plan
