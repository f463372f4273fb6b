"""Adaptation: d[Ca]/dt = -[Ca] / τ + jump at each spike, and C dV/dt gains -g [Ca] (V - reversal).

Once a window is enough: a cell that fires is refractory for the rest of it.
"""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp

from jaxneuro.attractor.model.cells import Adaptation
from jaxneuro.attractor.model.constants import among
from jaxneuro.attractor.model.kernel import Term
from jaxneuro.attractor.spiking.layout import BySlab
from jaxneuro.attractor.spiking.mechanism import Context, Drive, Mechanism, Window


class Calcium(Mechanism):
    level: BySlab  # in jumps
    conductance: BySlab  # for one jump, over the coming window
    course: Term
    decay: Any
    reversal: Any

    @classmethod
    def build(cls, context: Context, part: Adaptation) -> "Calcium":
        layout, span, adapts = context.plan.layout, context.plan.span, among(context.network, part.pools)
        course, slabs = Term(part.tau), {b: layout.slabs[b] for b in layout.holding(adapts)}
        conductance = adapts * context.unit * (part.g * part.jump * course.mean(span))
        level = {b: jnp.zeros(slab.shape) for b, slab in slabs.items()}
        return cls(
            level,
            {b: slab.rows(conductance) for b, slab in slabs.items()},
            course,
            course.decay(span),
            part.reversal,
        )

    def held(self, slab: int) -> Drive:
        if slab not in self.level:
            return Drive()
        conductance = self.conductance[slab] * self.level[slab]
        return Drive(shunt=conductance, pull=conductance * self.reversal)

    def close_window(self, window: Window) -> Self:
        level = {
            b: level * self.decay + window.sent[b] * self.course.decay(window.age[b]) for b, level in self.level.items()
        }
        return dataclasses.replace(self, level=level)
