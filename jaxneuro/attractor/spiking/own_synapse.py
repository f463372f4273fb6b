"""No autapses: each cell's own gate is taken back out of its pool's sum."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxneuro.attractor.model.constants import delay_table, weight_table
from jaxneuro.attractor.model.kernel import fast_kernel, strength
from jaxneuro.attractor.spiking.mechanism import Context, Drive, Mechanism, Window
from jaxneuro.attractor.spiking.senders import FastSenders, SlowSenders


class OwnSynapse(Mechanism):
    """For the cells of one slab."""

    fast: FastSenders | None
    slow: SlowSenders | None
    conductance: dict[str, Array]
    receptor: str = eqx.field(static=True)  # of the fast gate
    slab: int = eqx.field(static=True)

    @classmethod
    def build(cls, context: Context, factors: Float[Array, " pools"], b: int) -> "OwnSynapse":
        """`factors` multiply each pool's weight onto itself."""
        network, plan, slab = context.network, context.plan, context.plan.layout.slabs[b]
        excites = slab.pools[0] < len(network.pools)
        receptor = "ampa" if excites else "gaba"
        delay: Any = network.delay if network.delays is None else slab.rows(jnp.diag(delay_table(network)))
        delay = jnp.round(delay / plan.dt) * plan.dt
        kernel = jax.tree.map(lambda x: slab.rows(x) if jnp.ndim(x) else x, fast_kernel(network, receptor))
        own = {name: jnp.diag(weight_table(network, name == "nmda")) * factors for name in (receptor, "nmda")}
        return cls(
            fast=FastSenders.build(plan, kernel, delay, slab.shape) if plan.ampa or not excites else None,
            slow=SlowSenders.build(plan, delay, slab.shape) if plan.nmda and excites else None,
            conductance={name: slab.rows(-w * strength(network, context.unit, name)) for name, w in own.items()},
            receptor=receptor,
            slab=b,
        )

    def held(self, slab: int) -> Drive:
        senders = {self.receptor: self.fast, "nmda": self.slow} if slab == self.slab else {}
        return Drive(**{name: self.conductance[name] * own.mean for name, own in senders.items() if own is not None})

    def close_window(self, window: Window) -> Self:
        b = self.slab  # a cell feels nothing in the window of its own spike, because it is refractory
        fast = None if self.fast is None else self.fast.advance(window.sent[b], window.age[b], catch_up=False)
        slow = None if self.slow is None or not window.nmda else self.slow.advance(window.nmda[b])
        return dataclasses.replace(self, fast=fast, slow=slow)
