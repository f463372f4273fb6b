"""Wiring that needs no single synapses, because a few sums say all there is to know about its senders.

Sums over cells are in fixed point or in a fixed order: see `model/sums.py`.
"""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxneuro.attractor.model.sums import fixed_point_scale, to_fixed_point, weighted_input
from jaxneuro.attractor.spiking.element import Drive
from jaxneuro.attractor.spiking.layout import Grid, Layout
from jaxneuro.engine.devices import current_platform
from jaxneuro.engine.marked import Marked


class Projection(eqx.Module):
    """From the sending cells to sums, from those to the receivers' gates, and from those to the cells' conductances."""

    layout: Layout = eqx.field(static=True)

    @abc.abstractmethod
    def no_spikes(self) -> Array:
        """An empty tally."""

    @abc.abstractmethod
    def add_spikes(self, tally: Array, cells: Marked, amount: Array) -> Array:
        """The tally with an `amount` from 0 to 1 for each of these cells."""

    @abc.abstractmethod
    def tallied(self, tally: Array) -> Array:
        """The sums that a tally stands for."""

    @abc.abstractmethod
    def summed(self, values: Grid, largest: ArrayLike) -> Array:
        """The same sums of a value from 0 to `largest` for every cell."""

    @abc.abstractmethod
    def weighted(self, sums: Array) -> Array:
        """What they give the receivers' gates."""

    @abc.abstractmethod
    def drive(self, received: Array) -> Drive:
        """From such gates."""


class AllToAll(Projection):
    """A pool needs only the sum of each other pool's gates (A.4 to A.6)."""

    weights: Float[Array, "from to"]
    receptor: str = eqx.field(static=True)
    senders: range = eqx.field(static=True)

    def no_spikes(self) -> Array:
        return jnp.zeros(len(self.layout.sizes), int)

    def add_spikes(self, tally: Array, cells: Marked, amount: Array) -> Array:
        return tally + cells.total_by_group(to_fixed_point(amount, self._scale), self.layout.pool_of_row)

    def tallied(self, tally: Array) -> Float[Array, "from 1"]:
        return tally[self.senders.start : self.senders.stop, None].astype(float) / self._scale

    def summed(self, values: Grid, largest: ArrayLike) -> Float[Array, "from 1"]:
        return self.tallied(self.layout.sum_by_pool(to_fixed_point(values, self._scale / largest))) * largest

    def weighted(self, sums: Float[Array, "from to"]) -> Float[Array, " to"]:
        return weighted_input(sums, self.weights)

    def drive(self, received: Array) -> Drive:
        return Drive(**{self.receptor: self.layout.by_row(received)})

    @property
    def _scale(self) -> float:
        return fixed_point_scale(max(self.layout.sizes))


class Tuned(Projection):
    """The tuned part of a ring, as Fourier modes. The untuned part, mode 0, is all-to-all."""

    analysis: Float[Array, "waves rows width"]  # over the whole grid
    gains: Float[Array, " waves"]
    synthesis: Float[Array, "waves rows width"]  # over the target's rows
    receptor: str = eqx.field(static=True)
    source: int = eqx.field(static=True)
    target: int = eqx.field(static=True)

    def no_spikes(self) -> Array:
        return jnp.zeros(len(self.gains), int)

    def add_spikes(self, tally: Array, cells: Marked, amount: Array) -> Array:
        return tally + cells.total(to_fixed_point(cells.read(self.analysis) * amount[None], self._scale))

    def tallied(self, tally: Array) -> Float[Array, " waves"]:
        return tally.astype(float) / self._scale

    def summed(self, values: Grid, largest: ArrayLike) -> Float[Array, " waves"]:
        rows, scale = self.layout.rows_of(self.source), self._scale / largest
        by_column = weighted_input(values[rows, None], self.analysis[:, rows].swapaxes(0, 1))
        return to_fixed_point(by_column, scale).sum(1).astype(float) / scale

    def weighted(self, sums: Array) -> Array:
        return sums * self.gains

    def drive(self, received: Array) -> Drive:
        # Unrolled, the sum would be repeated for each use of it, and a CPU would read all the waves at once.
        conductances = weighted_input(received, self.synthesis, unroll=2 if current_platform() == "cpu" else 64)
        return Drive(**{self.receptor: self.layout.onto_grid(self.target, conductances)})

    @property
    def _scale(self) -> float:
        return fixed_point_scale(self.layout.sizes[self.source])


class OwnSynapse(Projection):
    """No autapses: each cell's own gate is taken back out of its pool's sum, by a negative weight."""

    weights: dict[str, Grid]  # by receptor. A cell has one fast gate, which is either AMPA or GABA.

    def no_spikes(self) -> Grid:
        return jnp.zeros(self.layout.shape)

    def add_spikes(self, tally: Grid, cells: Marked, amount: Array) -> Grid:
        return cells.write(tally, amount)

    def tallied(self, tally: Grid) -> Grid:
        return tally

    def summed(self, values: Grid, largest: ArrayLike) -> Grid:
        return values

    def weighted(self, sums: Grid) -> Grid:
        return sums  # the weights are left to `drive`, so that both fast receptors share one array

    def drive(self, received: Grid) -> Drive:
        return Drive(**{receptor: received * weights for receptor, weights in self.weights.items()})
