"""What the spiking step asks of a mechanism, and what it tells it."""

import functools
import operator
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxneuro.attractor.model.cells import SPREAD_LIMIT
from jaxneuro.attractor.model.constants import by_pool, cell_numbers, is_common
from jaxneuro.attractor.model.inputs import Schedule
from jaxneuro.attractor.model.network import Network
from jaxneuro.attractor.model.protocol import Protocol
from jaxneuro.attractor.spiking.layout import BySlab
from jaxneuro.engine.random import fold_in, normals, own_key

if TYPE_CHECKING:
    from jaxneuro.attractor.spiking.plan import Plan


class Drive(NamedTuple):
    """What acts on the cells of one slab during a step. None is nothing, and costs nothing.

    Conductances are averaged over the step and multiplied by dt / C, which makes them pure numbers.
    """

    external: Any = None
    ampa: Any = None
    nmda: Any = None  # before the magnesium block
    gaba: Any = None
    shunt: Any = None  # any other conductance
    pull: Any = None  # mV a step: injected current, and each shunt times its reversal potential


class Spikes(NamedTuple):
    """Those of one time step."""

    fired: BySlab
    counts: Float[Array, " pools"]  # weighted by `amounts`, if there are any
    amounts: BySlab | None = None  # the share of a full spike that each cell sends
    nmda_jumps: BySlab | None = None


class Window(NamedTuple):
    """The spikes of the window just ended. No cell fires twice in one."""

    fired: BySlab
    age: BySlab  # ms from the spike to the window's end
    sent: BySlab  # the share of a full spike, and 0 for a cell that did not fire
    nmda: BySlab | None = None  # each cell's gate


class Mechanism(eqx.Module):
    """Constants and state, made once a trial. Each method returns the next state; the default leaves it as it is.

    Whatever is slow belongs in the methods that run once a window, which is up to ten steps.
    """

    def open_window(self, schedule: Schedule, t: Array) -> Self:
        return self

    def before_step(self, bits: UInt32[Array, "2"]) -> Self:
        return self

    def drive(self, slab: int) -> Drive:
        return Drive()

    def held(self, slab: int) -> Drive:
        """The part of the drive that stays the same throughout a window."""
        return Drive()

    def after_step(self, spikes: Spikes, now: Array) -> Self:
        return self

    def close_window(self, window: Window) -> Self:
        return self

    def within_plan(self) -> Any:
        return True


class Context(NamedTuple):
    """All that a mechanism is built from."""

    network: Network
    protocol: Protocol
    plan: "Plan"
    key: PRNGKeyArray  # the trial's

    @property
    def unit(self) -> Float[Array, " pools"]:
        """dt / C for one nS."""
        return self.plan.dt / (1000 * by_pool(self.network, "capacitance"))

    def key_of(self, part: Any, purpose: str, number: int) -> PRNGKeyArray:
        """The key for what is random in a part: the same in every trial, unless the part says otherwise."""
        key = own_key(0 if part.seed is None else part.seed, purpose, number)
        return fold_in(fold_in(self.key, _word(key, 0)), _word(key, 1)) if part.per_trial else key

    def differs_by_cell(self, name: str, slab: int) -> bool:
        here = {self.network.names[pool] for pool in self.plan.layout.slabs[slab].pools}
        return any(name in cells.varied and here & set(cells.pools) for cells in self.network.cells)

    def constant(self, name: str, slab: int) -> Any:
        """A cell constant for one slab: a scalar, a column, or a value for each cell, whichever is enough."""
        network, layout = self.network, self.plan.layout
        if not self.differs_by_cell(name, slab):
            return (
                getattr(network, name) if is_common(network, name) else layout.slabs[slab].rows(by_pool(network, name))
            )
        offsets = jnp.zeros(sum(network.sizes) + 1)  # the last serves the padding
        for number, cells in enumerate(network.cells):
            if name in cells.varied:
                own = cell_numbers(network, cells.pools)
                drawn = jnp.clip(normals(self.key_of(cells, name, number), own.shape), -SPREAD_LIMIT, SPREAD_LIMIT)
                offsets = offsets.at[own].add(cells.offsets.get(name, 0) + cells.spread.get(name, 0) * drawn)
        return layout.slabs[slab].rows(by_pool(network, name)) + offsets[layout.neurons(slab)]


def _word(key: PRNGKeyArray, which: int) -> Array:
    return jax.random.key_data(key)[which]


def total(*terms: Any) -> Any:
    """The sum of those that are not None, or None."""
    present = [term for term in terms if term is not None]
    return functools.reduce(operator.add, present) if present else None


def combined(drives: Iterable[Drive]) -> Drive:
    return Drive(*(total(*terms) for terms in zip(Drive(), *drives, strict=True)))


def marked(count: int, pool: int) -> np.ndarray:
    return np.arange(count) == pool
