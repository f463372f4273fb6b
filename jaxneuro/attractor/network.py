"""The description of a network, shared by the spikes, the rate dynamics and the mean field."""

import dataclasses
from collections.abc import Mapping, Sized
from typing import Any

import equinox as eqx
import numpy as np

from jaxneuro.attractor.cells import Adaptation, Cells, Plasticity
from jaxneuro.attractor.matrix import Matrix
from jaxneuro.attractor.network_checks import check_joint_values, check_structure
from jaxneuro.attractor.origin import Origin
from jaxneuro.attractor.part import Part, PoolSizes, constant, switch, voltage
from jaxneuro.attractor.wiring import Ring, SharedInput, Sparse
from jaxneuro.engine.checks import as_real_array, check_count, is_traced
from jaxneuro.engine.labels import in_order
from jaxneuro.engine.parameters import check_fields
from jaxneuro.engine.units import Plausible
from jaxneuro.errors import InputError, unknown, warn

INHIBITORY = "IH"

# nS a synapse in the thesis's network of 400 excitatory and 100 inhibitory neurons.
_FROM_EXCITATORY = {"g_ampa_e": 0.208, "g_ampa_i": 0.162, "g_nmda_e": 0.654, "g_nmda_i": 0.516}
_FROM_INHIBITORY = {"g_gaba_e": 2.5, "g_gaba_i": 1.946}
_TABLES = ("weights", "nmda_weights", "delays")


def _recurrent() -> Any:
    return constant(None, Plausible(2, 30_000, "nS"))  # the range is for the sum over all senders


def _as_inhibitory(given: Any) -> Any:
    return PoolSizes(given) if isinstance(given, Mapping) else check_count("inhibitory", given)


def _listed(*kinds: type) -> Any:
    """A field that takes one part of these kinds, or a list of them."""

    def convert(given: Any) -> tuple[Any, ...]:
        parts = tuple(given) if isinstance(given, list | tuple) else () if given is None else (given,)
        for part in parts:
            if not isinstance(part, kinds):
                names = " or ".join(kind.__name__ for kind in kinds)
                raise InputError(f"Expected {names}, or a list of them, not a {type(part).__name__}.")
        return parts

    return eqx.field(default=(), converter=convert)


class Network(eqx.Module):
    """Pools of integrate-and-fire cells with AMPA, NMDA and GABA synapses (Loh 2007, appendix A; Brunel & Wang 2001).

    A name ending in ``_e`` or ``_i`` belongs to the excitatory or inhibitory cell that receives the input.
    Recurrent conductances left at None take the thesis's values, scaled so that total input is the same at any size.

    Args:
        pools: The excitatory pools and their sizes.
        inhibitory: The inhibitory ones likewise, or the size of a single one called "IH".
        weights: [from, to] over all pools, excitatory first; or over the excitatory ones, which leaves the rest at 1.
            Rows of inhibitory pools multiply g_gaba. Labels are honoured, on a DataFrame or nested dicts.
        delay, delays: The ms of every recurrent synapse; or a table [from, to] over all pools.
        nmda_weights: [excitatory pools, all pools]. The default is `weights`.
        autapses: Whether a cell connects to itself.
        tau_ampa_rise, tau_gaba_rise: Rise times of the recurrent gates in ms. They leave a spike's charge as it is.
        nmda_saturates: If False, the NMDA gate jumps by 1 at a spike and decays, as the fast ones do.
        cells, adaptation, plasticity: One or more of `Cells`, `Adaptation` and `Plasticity`.
        wiring: One or more of `Ring`, `Sparse`, `Matrix` and `SharedInput`. Other pairs of pools stay all-to-all.

    Raises:
        InputError: For a value past its limits, or a table that does not fit the pools. A value that looks like another
            unit gets a warning.

    >>> jn.Network(pools={"S1": 40, "NS": 360}, inhibitory=100, nmda_scale=0.955).names
    ('S1', 'NS', 'IH')
    >>> jn.Network({"P": 130, "R": 240}, {"I1": 90, "I2": 18}, adaptation=jn.Adaptation("P", g=10)).sizes
    (130, 240, 90, 18)
    """

    pools: Mapping[str, int] = eqx.field(static=True, converter=PoolSizes)
    inhibitory: Any = eqx.field(static=True, converter=_as_inhibitory)
    weights: Any = None
    nmda_scale: Any = constant(1.0, Plausible(0, 10))  # multiplies both NMDA conductances
    gaba_scale: Any = constant(1.0, Plausible(0, 10))  # multiplies both GABA conductances
    background: Any = constant(2400.0, Plausible(20, 50_000, "Hz"))  # into each cell, over all its external synapses
    delay: Any = constant(0.0, Plausible(0.05, 50, "ms"))  # of every recurrent synapse

    capacitance_e: Any = constant(0.5, Plausible(0.01, 5, "nF"), above=0)  # C_m (A.1)
    capacitance_i: Any = constant(0.2, Plausible(0.01, 5, "nF"), above=0)
    g_leak_e: Any = constant(25.0, Plausible(1, 500, "nS"), above=0)  # g_m (A.1)
    g_leak_i: Any = constant(20.0, Plausible(1, 500, "nS"), above=0)
    refractory_e: Any = constant(2.0, Plausible(0.1, 50, "ms"))
    refractory_i: Any = constant(1.0, Plausible(0.1, 50, "ms"))
    v_leak: Any = voltage(-70.0, -100, -40)  # V_L
    v_threshold: Any = voltage(-50.0, -70, -20)
    v_reset: Any = voltage(-55.0, -100, -30)
    v_excitatory: Any = voltage(0.0, -20, 60)  # V_E: reversal of AMPA and NMDA
    v_inhibitory: Any = voltage(-70.0, -110, -40)  # V_I: reversal of GABA

    g_external_e: Any = constant(2.08, Plausible(0.05, 50, "nS"))  # (A.3)
    g_external_i: Any = constant(1.62, Plausible(0.05, 50, "nS"))
    g_ampa_e: Any = _recurrent()  # nS a synapse (A.4)
    g_ampa_i: Any = _recurrent()
    g_nmda_e: Any = _recurrent()  # nS a synapse (A.5)
    g_nmda_i: Any = _recurrent()
    g_gaba_e: Any = _recurrent()  # nS a synapse (A.6)
    g_gaba_i: Any = _recurrent()

    tau_ampa: Any = constant(2.0, Plausible(0.3, 50, "ms"), above=0)  # (A.7, A.8)
    tau_nmda_decay: Any = constant(100.0, Plausible(2, 1000, "ms"), above=0)  # (A.9)
    tau_nmda_rise: Any = constant(2.0, Plausible(0.1, 50, "ms"), above=0)  # (A.10)
    tau_gaba: Any = constant(10.0, Plausible(0.5, 300, "ms"), above=0)  # (A.11)
    nmda_alpha: Any = constant(0.5, Plausible(0.01, 10, "1/ms"))  # α (A.9)
    magnesium: Any = constant(1.0, Plausible(0.01, 20, "mM"))  # (A.5)
    magnesium_half: Any = constant(3.57, Plausible(0.1, 50, "mM"), above=0)  # blocks half the channels at 0 mV (A.5)
    magnesium_slope: Any = constant(0.062, Plausible(0.005, 0.5, "1/mV"))  # β (A.5)

    _: dataclasses.KW_ONLY
    nmda_weights: Any = None
    delays: Any = None
    autapses: bool = switch(True)
    tau_ampa_rise: Any = constant(None, Plausible(0.05, 20, "ms"))
    tau_gaba_rise: Any = constant(None, Plausible(0.05, 50, "ms"))
    nmda_saturates: bool = switch(True)
    cells: Any = _listed(Cells)
    adaptation: Any = _listed(Adaptation)
    plasticity: Any = _listed(Plasticity)
    wiring: Any = _listed(Ring, Sparse, Matrix, SharedInput)
    _origin: Origin = eqx.field(static=True, default=Origin(), repr=False)

    def __post_init__(self) -> None:
        self.pools, self.inhibitory = PoolSizes(self.pools), _as_inhibitory(self.inhibitory)
        for name in _TABLES:
            if (table := getattr(self, name)) is not None:
                setattr(self, name, as_real_array(name, in_order(name, table, *self._labels(name, table))))

    def __check_init__(self) -> None:
        check_structure(self)
        self._check_values(scalar=True)

    def _check_values(self, scalar: bool = False) -> None:
        check_fields(self, scalar=scalar, shared=self._senders)
        for part in () if scalar else self._parts:
            part._check_values()
        check_joint_values(self)

    def _labels(self, name: str, table: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The pools along each axis of a table."""
        excitatory = tuple(self.pools)
        rows = len(table) if isinstance(table, Sized) and getattr(table, "ndim", 1) > 0 else 0
        if name == "weights" and rows != len(self.names):
            return excitatory, excitatory
        return (excitatory if name == "nmda_weights" else self.names), self.names

    @property
    def _parts(self) -> tuple[Part, ...]:
        return (*self.cells, *self.adaptation, *self.plasticity, *self.wiring)

    @property
    def _all_pools(self) -> list[tuple[str, int]]:
        inhibitory = self.inhibitory if isinstance(self.inhibitory, Mapping) else {INHIBITORY: self.inhibitory}
        return [*self.pools.items(), *inhibitory.items()]

    @property
    def _senders(self) -> dict[str, int]:
        """For each recurrent conductance, the cells that send through it."""
        excitatory = sum(self.pools.values())
        return dict.fromkeys(_FROM_EXCITATORY, excitatory) | dict.fromkeys(
            _FROM_INHIBITORY, sum(self.sizes) - excitatory
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The pools in the order of every result, with the inhibitory ones last."""
        return tuple(name for name, _ in self._all_pools)

    @property
    def sizes(self) -> tuple[int, ...]:
        """Neurons in each of `names`."""
        return tuple(size for _, size in self._all_pools)

    def replace(self, **changes: Any) -> "Network":
        """A checked copy with some fields changed.

        With new sizes, the recurrent conductances that you do not name are rescaled to keep each cell's total input.

        >>> Network({"E": 800}, 200, g_gaba_e=1.25).replace(inhibitory=100).g_gaba_e
        2.5
        """
        known = [field.name for field in dataclasses.fields(self) if not field.name.startswith("_")]
        for name in changes.keys() - known:
            raise unknown("network field", name, known)
        if not changes.keys() & {"pools", "inhibitory"}:
            return dataclasses.replace(self, **changes)
        after = Network(changes.get("pools", self.pools), changes.get("inhibitory", self.inhibitory))
        given = {name: getattr(self, name) for name in self._senders if getattr(self, name) is not None}
        kept = {name: g * self._senders[name] / after._senders[name] for name, g in given.items()}
        for name in _TABLES:
            if getattr(self, name) is not None and name not in changes:
                kept[name] = self._table_for(name, after)
        return dataclasses.replace(self, **kept | changes)

    def _table_for(self, name: str, other: "Network") -> Any:
        """A table of this network, in the order of another's pools."""
        table, count = getattr(self, name), len(self.pools)
        if len(other.pools) != count or is_traced(table):
            return table
        for axis, ours in enumerate(self._labels(name, table)):
            theirs = other.names if len(ours) > count else other.names[:count]
            for part in (slice(count), slice(count, None)):
                if sorted(theirs[part]) == sorted(ours[part]):
                    order = np.arange(len(ours))
                    order[part] = [ours.index(pool) for pool in theirs[part]]
                    table = table.take(order, axis)
        before = np.average(getattr(self, name)[:count, :count], 0, self.sizes[:count])
        after = np.average(table[:count, :count], 0, other.sizes[:count])
        if name != "delays" and np.allclose(before, 1) and not np.allclose(after, 1, atol=1e-3):
            warn(f"The {name} were balanced for pools of other proportions. Give new ones from balanced_weights.")
        return table

    def explicit(self) -> "Network":
        """The same network with every default written out, so that gradients reach all of its fields."""
        listed = self.names if isinstance(self.inhibitory, Mapping) else self.pools
        defaults: dict[str, Any] = {"weights": np.ones((len(listed),) * 2)}
        defaults |= {name: g * 400 / self._senders[name] for name, g in _FROM_EXCITATORY.items()}
        defaults |= {name: g * 100 / self._senders[name] for name, g in _FROM_INHIBITORY.items()}
        unset = [name for name in defaults if getattr(self, name) is None]
        return eqx.tree_at(
            lambda network: [getattr(network, name) for name in unset],
            self,
            [defaults[name] for name in unset],
            is_leaf=lambda node: node is None,
        )
