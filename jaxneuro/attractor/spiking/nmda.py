"""Each sending cell's NMDA gate: ds/dt = -s / τ_decay + α x (1 - s), where x jumps and decays (A.9, A.10)."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxneuro.attractor.model.kernel import Kernel, Term
from jaxneuro.attractor.model.network import Network

MAX_EVENT_STEP = 2.0  # the largest α τ_rise, and
MAX_EVENT_RISE = 0.2  # the largest τ_rise / τ_decay, for which a gate may be sent as events
_TERMS = 16


class NmdaGates(NamedTuple):
    rise: Array  # x
    open: Array  # s


def advance_nmda(network: Network, gates: NmdaGates, sent: Array, age: Array, span: float) -> NmdaGates:
    """Gates `span` ms later, for cells that `sent` so much of a spike, `age` ms before the end of that time."""
    if not network.nmda_saturates:
        course = Term(network.tau_nmda_decay)
        return gates._replace(open=gates.open * course.decay(span) + sent * course.decay(age))
    rise, fired = gates.rise * jnp.exp(-span / network.tau_nmda_rise), sent > 0
    rise = jnp.where(fired, rise + sent * jnp.exp(age * (-1 / network.tau_nmda_rise)), rise)
    # x and its integral are exact. Only the order of saturation and decay in s is approximate (Strang splitting).
    lost = gates.rise + sent - rise
    closed = jnp.exp(-network.nmda_alpha * network.tau_nmda_rise * lost)
    half_decay = jnp.exp(-span / 2 / network.tau_nmda_decay)
    return NmdaGates(rise, (1 - (1 - gates.open * half_decay) * closed) * half_decay)


def largest_gate(network: Network, span: float) -> Any:
    return 1.0 if network.nmda_saturates else network.tau_nmda_decay / span + 1


def remember(history: Float[Array, "past ..."], newest: Array) -> Array:
    return jnp.concatenate([newest[None], history[:-1]])


def delayed_gates(history: Float[Array, "past ..."], delay: Any) -> Array:
    """Gates at the middle of the coming window, `delay` windows ago. `history` has the newest first."""
    position = delay - 0.5
    index = jnp.clip(jnp.floor(position), 0, len(history) - 2).astype(int) if len(history) > 2 else 0
    newer, older = (entry(history, index + step) for step in (0, 1))
    return jnp.maximum(newer + (position - index) * (older - newer), 0)


def entry(history: Array, index: Any) -> Array:
    """`history[index]`, where each element may have an index of its own."""
    return jnp.take_along_axis(history, index[None], 0)[0] if jnp.ndim(index) else history[index]


def event_kernel(network: Network) -> Kernel:
    """Two exponentials with the tail and the area of a gate that opens from rest. They start at 0, as it does."""
    if not network.nmda_saturates:
        return (Term(network.tau_nmda_decay),)
    step = jnp.maximum(network.nmda_alpha * network.tau_nmda_rise, 1e-3)
    lag = sum(step**k / (k * math.factorial(k)) for k in range(1, 11)) / jnp.expm1(step)
    return Term(network.tau_nmda_decay), Term(lag * network.tau_nmda_rise, -1.0)


def event_jump(network: Network, gates: NmdaGates, amount: Any, span: float) -> Any:
    """What a spike in the middle of the coming window would add to the gate's slow tail.

    It is worked out from the cell's true gate, so the errors of one spike do not carry over to the next.
    """
    if not network.nmda_saturates:
        return amount * jnp.ones_like(gates.open)
    rise, opened = advance_nmda(network, gates, jnp.zeros(()), jnp.zeros(()), span / 2)
    ratio = network.tau_nmda_rise / network.tau_nmda_decay

    def tail(x: Array) -> Array:
        """s exp(t / τ_decay) for large t: the exact solution of A.9, by the series of the incomplete gamma function."""
        push, series = network.nmda_alpha * network.tau_nmda_rise * x, jnp.zeros(())
        for k in range(_TERMS, 0, -1):
            series = (1 + series) * push * (1 / (k - ratio))
        return jnp.exp(-push) * (opened + series)

    return tail(rise + amount) - tail(rise)
