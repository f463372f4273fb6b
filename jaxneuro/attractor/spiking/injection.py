"""An injected current: C dV/dt gains profile × (level + shared noise + the cell's own noise)."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxneuro.attractor.model.constants import pool_index
from jaxneuro.attractor.model.inputs import Schedule, colour
from jaxneuro.attractor.spiking.mechanism import Context, Drive, Mechanism, marked
from jaxneuro.engine.random import fold_in, normals

_CELLS = 2  # keeps the key of the cells' noise apart from that of the shared noise


class Injection(Mechanism):
    push: Array  # mV a step for one nA, over the pool's slab
    cell_noise: Any  # nA
    wander: Array | None  # each cell's noise, in standard deviations
    current: Array  # nA, in this window
    number: int = eqx.field(static=True)  # among the protocol's inputs
    slab: int = eqx.field(static=True)

    @classmethod
    def build(cls, context: Context, number: int) -> "Injection":
        layout, given = context.plan.layout, context.protocol.stimuli[number]
        pool = pool_index(context.network, given.pool)
        b = layout.locate(pool)[0]
        shares = layout.slabs[b].rows(marked(len(layout.sizes), pool))
        if given._is_shaped:
            shares = layout.onto_pool(pool, given._shares(layout.sizes[pool]))
        wander = None if given.cell_noise is None else jnp.zeros(layout.slabs[b].shape)
        current = jnp.zeros(()) if wander is None else wander
        return cls(1000 * context.unit[pool] * shares, given.cell_noise, wander, current, number, b)

    def open_window(self, schedule: Schedule, t: Array) -> Self:
        i = self.number
        if self.wander is None:
            return dataclasses.replace(self, current=schedule.values[i])
        fresh = normals(fold_in(fold_in(schedule.keys[i], _CELLS), t), self.wander.shape)
        wander = colour(self.wander, fresh, schedule.interval[i], t)
        current = schedule.values[i] + schedule.share[i] * self.cell_noise * wander
        return dataclasses.replace(self, wander=wander, current=current)

    def held(self, slab: int) -> Drive:
        return Drive(pull=self.push * self.current) if slab == self.slab else Drive()
