"""The memory that one trial touches at every step, which decides how many run together."""

import jax.numpy as jnp

from jaxneuro.attractor.model.matrix import SYNAPSE_BYTES
from jaxneuro.attractor.model.wiring import Ring
from jaxneuro.attractor.simulation.rate_model import RateModel
from jaxneuro.attractor.spiking.connections import counts
from jaxneuro.attractor.spiking.step import SpikingModel
from jaxneuro.engine.fields import find_fields, named_leaves

_FEWEST_CELLS = 512  # even the smallest network runs best with trials on the first axis
_RATE_ARRAYS = 40
_IN_TABLES = ("network.wiring", "network.weights", "network.nmda_weights", "network.delay")


def lane_bytes(model: SpikingModel | RateModel, varied: list[str]) -> int:
    """`varied` names the fields that differ between trials. Tables of synapses that they reach cannot be shared."""
    number, pools = jnp.dtype(jnp.result_type(float)).itemsize, len(model.network.names)
    if isinstance(model, RateModel):
        return number * pools * max(_RATE_ARRAYS, 4 * pools)
    plan, paths = model.plan, list(named_leaves(model))
    state = number * 4 * max(len(plan.layout.flat_neurons()), _FEWEST_CELLS)
    reached = any(paths[leaf].startswith(_IN_TABLES) for name in varied for leaf, _ in find_fields(model, name))
    for part, room, slots in zip(model.network.wiring, plan.room, plan.slots, strict=True):
        if not isinstance(part, Ring):
            senders, receivers = counts(model.network, part)
            state += slots * receivers  # only a few slots are touched in a step
            state += SYNAPSE_BYTES * room * senders * (reached or getattr(part, "per_trial", False))
    return state
