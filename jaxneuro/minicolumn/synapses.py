"""What the tables of `circuit` deliver to each population at one time step, and what its synapses learn.

A cell keeps the steps since its last spike. So a delayed spike needs no queue: it is a count that equals the delay.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxneuro.minicolumn import circuit
from jaxneuro.minicolumn.circuit import PERIOD, POPULATIONS, TURN

Since = dict[str, Array]
Arrival = tuple[str, str, Array]  # the target, the kinetics, and the peak conductance
_STDP_FULL, _STDP_ENDS = 20.0, 40.0  # ms from the presynaptic spike to the postsynaptic one. The second is published.


def from_wires(since: Since, index: Array, dt: float) -> Iterator[Arrival]:
    for wire in circuit.WIRES:
        delay = round(wire.delay / dt)
        sent_at = (index - delay) % round(PERIOD / dt) * dt
        passing = (sent_at >= wire.phase[0]) & (sent_at < wire.phase[1])
        yield wire.target, wire.kinetics, wire.conductance * (passing & _onto(wire.target, since[wire.source] == delay))


def from_learning(since: Since, weights: dict[str, Array], index: Array, dt: float) -> Iterator[Arrival]:
    retrieving = index * dt >= TURN
    for name, synapse in circuit.PLASTIC.items():
        fired, learned = since[synapse.source] == 0, (synapse.strongest - synapse.first) * retrieving
        strength = synapse.first + learned * weights[name]
        if synapse.between_columns:
            yield synapse.target, "usual", strength * (fired.T & ~np.eye(len(fired), dtype=bool))
        else:
            yield synapse.target, "usual", (strength * fired[:, None]).sum(-1)


def steady(target: str, since: Since, index: Array, dt: float) -> tuple[Any, Any]:
    """The excitation and the inhibition that theta and the plateaus give a population."""
    time, kind = index * dt, POPULATIONS[target]
    excitation: Any = 0.0
    if kind.open_at is None:
        inhibition = jnp.where(time < TURN, *kind.theta)
    else:
        least, most = circuit.BUFFER_THETA
        inhibition = least + (most - least) * jnp.sin(math.pi * (time - kind.open_at) / PERIOD) ** 2
    for own in (own for own in circuit.PLATEAUS if own.target == target):
        age = since[own.source] * dt
        is_open = _onto(target, (time >= TURN) & (age >= own.delay) & (time - age >= own.after))
        if own.conductance > 0:
            excitation = excitation + own.conductance * is_open
        else:
            inhibition = inhibition - own.conductance * is_open
    return excitation, inhibition


def potentiated(weights: dict[str, Array], since_at_turn: Since, rate: Any, dt: float) -> dict[str, Array]:
    """STDP, from the last spike of each cell in an encoding phase."""
    learned = {}
    for name, synapse in circuit.PLASTIC.items():
        pre, post = since_at_turn[synapse.source] * dt, since_at_turn[synapse.target] * dt
        pre, post = (pre.T, post) if synapse.between_columns else (pre[:, None], post[:, :, None])
        closeness = jnp.clip((_STDP_ENDS - (pre - post)) / (_STDP_ENDS - _STDP_FULL), 0, 1)
        learned[name] = jnp.minimum(weights[name] + rate * jnp.where((post < pre) & (pre < TURN), closeness, 0), 1)
    return learned


def _onto(target: str, marks: Array) -> Array:
    """Any of a minicolumn's cells reaches its interneuron, and any at all an interneuron of the whole network."""
    return marks.any(tuple(range(POPULATIONS[target].rank, 2)), keepdims=True)
