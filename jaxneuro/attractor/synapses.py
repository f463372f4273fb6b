"""Recurrent synapses (A.8 to A.11). All-to-all pools need only each pool's sum of gates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxneuro.attractor.network import Network


class NmdaGates(NamedTuple):
    rise: Array  # x (A.10)
    open: Array  # s (A.9)


def step_average(tau: Array, dt: float) -> Array:
    """The mean over one step of a trace that starts at 1 and decays."""
    return -jnp.expm1(-dt / tau) * tau / dt


def advance_nmda(network: Network, gates: NmdaGates, fired: Array, age: Array, span: float) -> NmdaGates:
    """Gates `span` ms later, for cells that `fired` at most once, `age` ms before the end of that time."""
    rise = gates.rise * jnp.exp(-span / network.tau_nmda_rise)
    rise = jnp.where(fired, rise + jnp.exp(age * (-1 / network.tau_nmda_rise)), rise)
    # x and its integral are exact. Only the order of saturation and decay in s is approximate (Strang splitting).
    lost = jnp.where(fired, gates.rise + 1, gates.rise) - rise
    closed = jnp.exp(-network.nmda_alpha * network.tau_nmda_rise * lost)
    half_decay = jnp.exp(-span / 2 / network.tau_nmda_decay)
    return NmdaGates(rise, (1 - (1 - gates.open * half_decay) * closed) * half_decay)


def sum_gates(gates: Float[Array, "pools width"]) -> Float[Array, " pools"]:
    """Row sums in fixed point. A float sum would depend on its order, which changes with the chunk size."""
    whole = jnp.result_type(int)
    scale = 2.0 ** (min(jnp.iinfo(whole).bits, 52) - 1 - gates.shape[-1].bit_length())
    return (gates * scale + 0.5).astype(whole).sum(-1).astype(gates.dtype) / scale


def delayed_gates(history: Float[Array, "past pools"], delay: Array) -> Float[Array, " pools"]:
    """Summed gates at the middle of the coming window, `delay` windows ago. `history` has the newest first."""
    position = delay - 0.5
    index = jnp.clip(jnp.floor(position), 0, len(history) - 2).astype(int) if len(history) > 2 else 0
    newer, older = history[index], history[index + 1]
    return jnp.maximum(newer + (position - index) * (older - newer), 0)


def weighted_input(sources: Float[Array, " from"], weights: Float[Array, "from to"]) -> Float[Array, " to"]:
    """`sources @ weights` in a fixed order and at full precision, on every device and at every chunk size."""

    def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return total + pair[0] * pair[1], None

    return jax.lax.scan(add, jnp.zeros_like(weights[0]), (sources, weights), unroll=16)[0]
