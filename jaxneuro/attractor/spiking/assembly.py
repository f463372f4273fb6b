"""From a network's description to the mechanisms that it needs, and no others."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxneuro.attractor.model.constants import is_inhibitory, pairs
from jaxneuro.attractor.model.matrix import Matrix
from jaxneuro.attractor.model.protocol import Current
from jaxneuro.attractor.model.wiring import Ring, SharedInput
from jaxneuro.attractor.spiking.calcium import Calcium
from jaxneuro.attractor.spiking.connections import connect
from jaxneuro.attractor.spiking.external import External
from jaxneuro.attractor.spiking.footprint import Footprint
from jaxneuro.attractor.spiking.injection import Injection
from jaxneuro.attractor.spiking.mechanism import Context, Mechanism
from jaxneuro.attractor.spiking.own_synapse import OwnSynapse
from jaxneuro.attractor.spiking.pathway import Pathway
from jaxneuro.attractor.spiking.pooled import Pooled
from jaxneuro.attractor.spiking.ring import series
from jaxneuro.attractor.spiking.synapses import SharedSources, Synapses


def assemble(context: Context) -> tuple[Mechanism, ...]:
    network, inputs = context.network, context.protocol.stimuli
    made = [realise(context, number) for number in range(len(network.wiring))]
    plastic = [(part, pairs(network, part)) for part in network.plasticity]
    static = ~np.any([np.zeros((len(network.names),) * 2, bool), *(covered for _, covered in plastic)], 0)
    return (
        External.build(context),
        *(
            SharedSources.build(context, part, number, *made[number])
            for number, part in enumerate(network.wiring)
            if isinstance(part, SharedInput)
        ),
        *(Injection.build(context, number) for number, own in enumerate(inputs) if isinstance(own, Current)),
        *(Calcium.build(context, part) for part in network.adaptation),
        *(
            Pathway.build(context, part, covered.any(1), _wiring(context, covered, made))
            for part, covered in [(None, static), *plastic]
            if covered.any()
        ),
    )


def realise(context: Context, number: int) -> tuple[Any, Any]:
    """A ring's series or a table of synapses, and whether the plan has room for it."""
    part, room = context.network.wiring[number], context.plan.room[number]
    if isinstance(part, Ring):
        return series(part, room)
    key = None if isinstance(part, Matrix) else context.key_of(part, "wiring", number)
    return connect(context.network, part, room, key)


def _wiring(context: Context, covered: np.ndarray, made: list[tuple[Any, Any]]) -> list[Mechanism]:
    """The mechanisms for the synapses between the pairs of pools that are `covered`."""
    network, plan, inhibits = context.network, context.plan, is_inhibitory(context.network)[:, None]
    pooled: Any = covered * 1.0  # the mean weight that the all-to-all sums carry
    own: Any = covered * 1.0  # and the weight in them of a cell onto itself
    finer: list[Mechanism] = []
    for part, slots, (detail, in_plan) in zip(network.wiring, plan.slots, made, strict=True):
        if isinstance(part, SharedInput) or not (here := covered & pairs(network, part)).any():
            continue
        if isinstance(part, Ring):
            pooled, own = jnp.where(here, detail[0], pooled), jnp.where(here, 2 * detail.sum() - detail[0], own)
            finer.append(Footprint.build(context, part, detail, in_plan))
        else:
            pooled, own = pooled * ~here, own * ~here
            kinds = here & ~inhibits & (plan.ampa or plan.nmda), here & inhibits
            finer += [Synapses.build(context, part, detail, in_plan, kind, slots) for kind in kinds if kind.any()]
    if not network.autapses:
        single = [pairs(network, part) for part in network.wiring if not isinstance(part, Ring | SharedInput)]
        summed = np.diag(covered & ~np.any([np.zeros_like(covered), *single], 0))
        finer += [OwnSynapse.build(context, jnp.diag(own), slab) for slab in plan.layout.holding(summed)]
    return [Pooled.build(context, pooled), *finer]
