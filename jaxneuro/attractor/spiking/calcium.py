"""Adaptation: d[Ca]/dt = -[Ca] / τ + jump at each spike, and C dV/dt gains -g [Ca] (V - reversal).

Once a window is enough: a cell that fires is refractory for the rest of it.
"""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxneuro.attractor.model.cells import Adaptation
from jaxneuro.attractor.model.constants import among
from jaxneuro.attractor.model.kernel import Term
from jaxneuro.attractor.spiking.context import Context
from jaxneuro.attractor.spiking.element import Drive, Element, PastSpike
from jaxneuro.attractor.spiking.layout import Grid


class Calcium(Element):
    level: Grid  # in jumps
    conductance: Grid  # for one jump, over the coming window
    course: Term
    decay: Array  # over a window
    reversal: Array

    @classmethod
    def build(cls, context: Context, part: Adaptation) -> "Calcium":
        layout, span = context.plan.layout, context.plan.span
        course = Term(part.tau)
        conductance = among(context.network, part.pools) * context.unit * (part.g * part.jump * course.mean(span))
        return cls(
            level=jnp.zeros(layout.shape),
            conductance=layout.by_row(conductance),
            course=course,
            decay=course.decay(span),
            reversal=part.reversal,
        )

    def held(self) -> Drive:
        conductance = self.conductance * self.level
        return Drive(shunt=conductance, pull=conductance * self.reversal)

    def on_past_spike(self, spike: PastSpike) -> Self:
        at_start = self.course.decay(spike.age) / self.decay  # so that it is right once the window has closed
        return self.replace(level=spike.cells.write(self.level, spike.cells.read(self.level) + at_start))

    def close_window(self, nmda: Grid | None) -> Self:
        return self.replace(level=self.level * self.decay)
