"""Single synapses as tables that say where in a ring of coming steps each one delivers, and how much.

Making them takes scatters and time, so it is kept out of a trial's kernel, and if possible done once for all trials.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxneuro.attractor.model.constants import cell_numbers, delay_table, is_inhibitory, pairs, pathways, weight_table
from jaxneuro.attractor.model.matrix import Matrix
from jaxneuro.attractor.model.wiring import Ring, SharedInput, Sparse
from jaxneuro.attractor.spiking.connections import Connections, connect
from jaxneuro.attractor.spiking.context import Context
from jaxneuro.attractor.spiking.layout import Layout
from jaxneuro.attractor.spiking.transit import split_delay
from jaxneuro.engine.scatter import GROUP, Rows

# For the weight that can reach one cell in one step, were every sender to fire. A spike's two shares are up to 2 and 1
# times its weight, and their sum still fits 31 bits.
_HEADROOM = 2.0**29


class Synapse(NamedTuple):
    """The items of a table. Each is an array over (row, synapse), or a scalar if all have the same."""

    place: Int[Array, "..."]  # of its first share in the ring, counted from the present step's slot
    rest: Float[Array, "..."]  # of its delay, as in `split_delay`
    strength: dict[str, Float[Array, "..."]]  # by receptor, in fixed point


class Bundle(NamedTuple):
    """The tables that deliver to one set of gates."""

    rows: tuple[Rows, ...]
    quantum: dict[str, Float[Array, ""]]  # by receptor: the weight for which one unit of fixed point stands
    fits: Bool[Array, ""]  # whether the plan had room for them


# A bundle for each pathway, and then for each SharedInput; None for a pathway without single synapses.
Tables = tuple[Bundle | None, ...]


def make_tables(context: Context) -> Tables:
    network, plan = context.network, context.plan
    projections: list[tuple[Sparse | Matrix, Connections]] = []
    shared: list[tuple[SharedInput, Connections]] = []
    for number, (part, width) in enumerate(zip(network.wiring, plan.room, strict=True)):
        if not isinstance(part, Ring):
            key = context.key if isinstance(part, Matrix) else context.key_of(part, "wiring", number)
            made = connect(network, part, width, key, plan.method)
            (shared if isinstance(part, SharedInput) else projections).append((part, made))
    bundles = [
        _bundle([table for made in projections for table in _recurrent(context, *made, covered)], plan.layout)
        for _, covered in pathways(network)
    ]
    return *bundles, *(_bundle([_from_outside(context, *made)], plan.layout) for made in shared)


class _Table(NamedTuple):
    synapses: Synapse  # whose strengths are still plain weights
    owners: Int[Array, " rows"]
    senders: Layout
    fits: Bool[Array, ""]


def _recurrent(context: Context, part: Sparse | Matrix, made: Connections, covered: np.ndarray) -> list[_Table]:
    """For the pairs of pools that are `covered`: a table of the excitatory synapses, and one of the inhibitory."""
    network, plan, layout = context.network, context.plan, context.plan.layout
    senders = jnp.asarray(cell_numbers(network, part.source))[made.senders]
    receivers = jnp.asarray(cell_numbers(network, part.target))[made.receivers]
    pool_of = jnp.asarray(np.repeat(np.arange(len(layout.sizes)), layout.sizes))
    pair = pool_of[senders][:, None], pool_of[receivers]
    between_pools = network.delay if network.delays is None else delay_table(network)[pair]
    whole, rest = split_delay(plan.method.delay((between_pools + made.delays) / plan.dt))
    last_slot = plan.slots - 2  # for a first share
    place = jnp.minimum(whole, last_slot) * layout.size + jnp.asarray(layout.places)[receivers]

    tables, inhibits = [], is_inhibitory(network)[:, None]
    excitation = [receptor for receptor in ("ampa", "nmda") if getattr(plan, receptor)]
    for receptors, from_these in ((excitation, ~inhibits), (["gaba"], inhibits)):
        here = covered & pairs(network, part) & from_these
        if receptors and here.any():
            weights = {name: made.weights * (weight_table(network, name == "nmda") * here)[pair] for name in receptors}
            sends = jnp.asarray(here.any(1))[pool_of[senders]]
            owners = jnp.where(sends, jnp.asarray(layout.places)[senders], layout.size)
            latest = jnp.where(jnp.asarray(here)[pair] & (made.weights != 0), whole, 0).max()
            tables.append(_Table(Synapse(place, rest, weights), owners, layout, made.fits & (latest <= last_slot)))
    return tables


def _from_outside(context: Context, part: SharedInput, made: Connections) -> _Table:
    receivers = context.plan.layout.places[cell_numbers(context.network, part.target)]
    synapses = Synapse(jnp.asarray(receivers)[made.receivers], jnp.zeros(()), {"external": made.weights})
    return _Table(synapses, made.senders, Layout.of([part.cells]), made.fits)


def _bundle(tables: list[_Table], layout: Layout) -> Bundle | None:
    if not tables:
        return None
    most: dict[str, Array] = {}  # a bound on the weight that reaches any one cell
    for table in tables:
        cells = table.synapses.place % layout.size
        for receptor, weights in table.synapses.strength.items():
            busiest = jnp.zeros(layout.size, jnp.int32).at[cells].add(weights > 0).max()
            most[receptor] = most.get(receptor, 0) + busiest * weights.max()
    quantum = {receptor: jnp.maximum(weight, 1e-9) / _HEADROOM for receptor, weight in most.items()}
    fits = jnp.array([table.fits for table in tables]).all()
    return Bundle(tuple(_rows(table, quantum) for table in tables), quantum, fits)


def _rows(table: _Table, quantum: dict[str, Array]) -> Rows:
    def in_whole_groups(values: Array) -> Array:
        return jnp.pad(values, ((0, 0), (0, -values.shape[1] % GROUP))) if values.ndim else values

    strength = {receptor: weights / quantum[receptor] for receptor, weights in table.synapses.strength.items()}
    in_use = jnp.stack(list(strength.values())).any(0)
    height, width = in_use.shape
    lengths = jnp.where(in_use, jnp.arange(1, width + 1, dtype=jnp.int32)[None], 0).max(1)
    numbers = jnp.arange(height, dtype=jnp.int32)
    first = jnp.full(table.senders.size, height, jnp.int32).at[table.owners].min(numbers, mode="drop")
    last = jnp.zeros(table.senders.size, jnp.int32).at[table.owners].max(numbers + 1, mode="drop")
    return Rows(
        items=jax.tree.map(in_whole_groups, table.synapses._replace(strength=strength)),
        groups=-(-lengths // GROUP),
        owners=table.owners.astype(jnp.int32),
        first=first.reshape(table.senders.shape),
        last=last.reshape(table.senders.shape),
    )
