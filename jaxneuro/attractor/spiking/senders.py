"""Single cells' gates, delayed and averaged over the coming window, for wiring that is renewed once a window.

A fast gate's charge is exact. What a spike should have sent within its own window follows in the next.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxneuro.attractor.model.kernel import Kernel
from jaxneuro.attractor.spiking.nmda import delayed_gates, entry, remember
from jaxneuro.attractor.spiking.plan import Plan


class FastSenders(eqx.Module):
    traces: tuple[Array, ...]  # at the end of the coming window, for each term of the kernel
    kernel: Kernel
    sent: Float[Array, "past ..."]  # in earlier windows, newest first
    age: Float[Array, "past ..."]
    delay: Any  # ms
    mean: Array
    span: float = eqx.field(static=True)

    @classmethod
    def build(cls, plan: Plan, kernel: Kernel, delay: Any, shape: tuple[int, ...]) -> "FastSenders":
        cells, past = jnp.zeros(shape), jnp.zeros((plan.delay_steps // plan.window, *shape))
        return cls((cells,) * len(kernel), kernel, past, past, delay, cells, plan.span)

    def advance(self, sent: Array, age: Array, catch_up: bool = True) -> "FastSenders":
        """Without `catch_up`, charge that fell within the spike's own window is dropped."""
        past, waited = (self.sent, self.age), jnp.zeros((), int)
        if len(self.sent):
            waited = jnp.floor(self.delay / self.span + 1e-4).astype(int)
            both = [jnp.concatenate([new[None], old]) for new, old in zip((sent, age), past, strict=True)]
            past, (sent, age) = (both[0][:-1], both[1][:-1]), (entry(own, waited) for own in both)
        since = age + waited * self.span - self.delay  # its arrival, at the window's start; negative if still to come
        traces, charge = [], jnp.zeros(())
        for term, trace in zip(self.kernel, self.traces, strict=True):
            arrived = sent * term.decay(since + self.span)
            traces.append(trace * term.decay(self.span) + arrived)
            left = jnp.minimum(arrived * (1 / jnp.maximum(term.decay(self.span), 1e-30)), sent)  # as the window opens
            due = sent if catch_up else jnp.where(waited > 0, sent, left)
            charge += (trace + due - traces[-1]) * (term.tau * term.gain)
        return dataclasses.replace(self, traces=tuple(traces), sent=past[0], age=past[1], mean=charge / self.span)


class SlowSenders(eqx.Module):
    history: Float[Array, "past ..."]  # of the NMDA gates, newest first
    delay: Any  # in windows

    @classmethod
    def build(cls, plan: Plan, delay: Any, shape: tuple[int, ...]) -> "SlowSenders":
        return cls(jnp.zeros((plan.history, *shape)), delay / plan.span)

    def advance(self, gates: Array) -> "SlowSenders":
        return SlowSenders(remember(self.history, gates), self.delay)

    @property
    def mean(self) -> Array:
        return delayed_gates(self.history, self.delay)
