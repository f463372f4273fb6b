"""From a network's description to the elements that it needs, and no others."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxneuro.attractor.model.constants import is_inhibitory, pairs, pathways, pool_index, weight_table
from jaxneuro.attractor.model.kernel import Kernel, fast_kernel, strength
from jaxneuro.attractor.model.matrix import Matrix
from jaxneuro.attractor.model.protocol import Current
from jaxneuro.attractor.model.wiring import Ring, SharedInput, Sparse
from jaxneuro.attractor.spiking.calcium import Calcium
from jaxneuro.attractor.spiking.context import Context
from jaxneuro.attractor.spiking.element import Element
from jaxneuro.attractor.spiking.external import External
from jaxneuro.attractor.spiking.gates import FastGates, SlowGates
from jaxneuro.attractor.spiking.injection import Injection
from jaxneuro.attractor.spiking.layout import Grid
from jaxneuro.attractor.spiking.nmda import NmdaKinetics
from jaxneuro.attractor.spiking.pathway import Pathway
from jaxneuro.attractor.spiking.projections import AllToAll, OwnSynapse, Projection, Tuned
from jaxneuro.attractor.spiking.ring import series, waves
from jaxneuro.attractor.spiking.synapses import SharedSources, Synapses
from jaxneuro.attractor.spiking.tables import Bundle, Tables

Pairs = Bool[np.ndarray, "from to"]
Factors = Float[Array, "from to"]  # on the network's weights


def assemble(context: Context, tables: Tables) -> tuple[Element, ...]:
    network, bundles = context.network, iter(tables)
    elements: list[Element] = [External.build(context)]
    for number, given in enumerate(context.protocol.stimuli):
        if isinstance(given, Current):
            elements.append(Injection.build(context, number))
    elements += [Calcium.build(context, part) for part in network.adaptation]
    for plasticity, covered in pathways(network):
        excites = bool(covered[: len(network.pools)].any())
        elements.append(Pathway.build(context, plasticity, excites, _wiring(context, covered, next(bundles))))
    for number, part in enumerate(network.wiring):
        if isinstance(part, SharedInput) and (bundle := next(bundles)):
            elements.append(SharedSources.build(context, part, number, bundle))
    return tuple(elements)


def _wiring(context: Context, covered: Pairs, bundle: Bundle | None) -> list[Element]:
    """The elements for the synapses between the pairs of pools that are `covered`."""
    network = context.network
    elements: list[Element] = [] if bundle is None else [Synapses.build(context, bundle)]
    summed = covered.copy()  # the pairs that have no single synapses
    for part in network.wiring:
        if isinstance(part, Sparse | Matrix):
            summed &= ~pairs(network, part)
    mean_weights = own_weights = jnp.asarray(summed, float)
    for part, modes in zip(network.wiring, context.plan.room, strict=True):
        if isinstance(part, Ring) and (here := covered & pairs(network, part)).any():
            amplitudes = series(part, modes)[0]
            mean_weights = jnp.where(here, amplitudes[0], mean_weights)
            own_weights = jnp.where(here, 2 * amplitudes.sum() - amplitudes[0], own_weights)  # at a distance of 0
            elements += _tuned(context, part, amplitudes[1:])
    elements += _all_to_all(context, summed, mean_weights)
    if not network.autapses:
        elements += _own_synapses(context, np.diag(summed), own_weights)
    return elements


def _receptors(context: Context, sends: Bool[np.ndarray, " pools"]) -> dict[str, Bool[np.ndarray, " pools"]]:
    """The receptors through which these pools act, each with the pools that use it."""
    inhibits = is_inhibitory(context.network)
    users = {"ampa": ~inhibits & context.plan.ampa, "nmda": ~inhibits & context.plan.nmda, "gaba": inhibits}
    return {receptor: pools for receptor, pools in users.items() if (pools & sends).any()}


def _conductances(context: Context, receptor: str) -> Float[Array, "from to"]:
    """One synapse's, times dt / C."""
    network = context.network
    return weight_table(network, receptor == "nmda") * strength(network, context.unit, receptor)[None]


def _all_to_all(context: Context, summed: Pairs, factors: Factors) -> list[Element]:
    elements: list[Element] = []
    for receptor, pools in _receptors(context, np.asarray(summed.any(1))).items():
        first, last = (int(pool) for pool in np.flatnonzero(pools)[[0, -1]])
        weights = (_conductances(context, receptor) * factors)[first : last + 1]
        projection = AllToAll(context.plan.layout, weights, receptor, senders=range(first, last + 1))
        delay = context.delays[0, 0] if context.network.delays is None else context.delays[first : last + 1]
        if receptor == "nmda":
            elements.append(_slow_gates(context, projection, delay))
        else:
            kernel = fast_kernel(context.network, receptor)
            elements.append(FastGates.build(projection, kernel, delay, context.plan.clock))
    return elements


def _tuned(context: Context, ring: Ring, amplitudes: Float[Array, " modes"]) -> list[Element]:
    network, plan, layout = context.network, context.plan, context.plan.layout
    source, target = pool_index(network, ring.source[0]), pool_index(network, ring.target[0])
    analysis = layout.in_rows(source, waves(network.sizes[source], len(amplitudes)))
    synthesis = layout.in_rows(target, waves(network.sizes[target], len(amplitudes)))
    delay = context.delays[0, 0] if network.delays is None else context.delays[source, target]
    elements: list[Element] = []
    for receptor in _receptors(context, np.arange(len(network.names)) == source):
        gains = 2 * _conductances(context, receptor)[source, target] * jnp.tile(amplitudes, 2)
        projection = Tuned(
            layout=layout,
            analysis=layout.onto_grid(source, analysis),
            by_source_row=analysis.swapaxes(0, 1),
            gains=gains,
            along_a_row=synthesis[:, 0],
            at_row_starts=synthesis[:, :, 0],
            receptor=receptor,
            source=source,
            target=target,
        )
        if receptor == "nmda":
            elements.append(_slow_gates(context, projection, delay))
        else:
            kernel = _onto(target, fast_kernel(network, receptor))
            elements.append(plan.method.cell_gates(projection, kernel, delay, plan.clock))
    return elements


def _onto(pool: int, kernel: Kernel) -> Kernel:
    return jax.tree.map(lambda by_pool: by_pool[pool] if jnp.ndim(by_pool) else by_pool, kernel)


def _own_synapses(context: Context, sends: Bool[np.ndarray, " pools"], factors: Factors) -> list[Element]:
    network, plan, layout = context.network, context.plan, context.plan.layout
    delay = context.delays[0, 0] if network.delays is None else layout.by_row(_diagonal(context.delays))
    weights = {
        receptor: layout.by_row(-_diagonal(_conductances(context, receptor) * factors) * pools)
        for receptor, pools in _receptors(context, sends).items()
    }

    def of_own_receptor(ampa: Array, gaba: Array) -> Grid:
        return layout.by_row(jnp.where(is_inhibitory(network), gaba, ampa))

    elements: list[Element] = []
    if "nmda" in weights:
        elements.append(_slow_gates(context, OwnSynapse(layout, {"nmda": weights.pop("nmda")}), delay))
    if weights:
        kernel = jax.tree.map(of_own_receptor, fast_kernel(network, "ampa"), fast_kernel(network, "gaba"))
        elements.append(plan.method.cell_gates(OwnSynapse(layout, weights), kernel, delay, plan.clock))
    return elements


def _slow_gates(context: Context, projection: Projection, delay: Array) -> SlowGates:
    largest = NmdaKinetics.of(context.network).largest_gate(context.plan.span)
    return SlowGates.build(projection, delay, largest, context.plan.clock)


def _diagonal(table: Array) -> Array:
    return table.ravel()[:: len(table) + 1]  # `jnp.diag` branches on the platform, which one kernel cannot
