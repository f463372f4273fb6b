"""A network's fields, with their units and limits. `Network` adds the checks that need several of them."""

import dataclasses
from collections.abc import Mapping, Sized
from typing import Any

import equinox as eqx

from jaxneuro.attractor.model.cells import Cells, Plasticity
from jaxneuro.attractor.model.matrix import Matrix
from jaxneuro.attractor.model.measurement import Measurement, as_measurement
from jaxneuro.attractor.model.mechanism import Mechanism, StandIn
from jaxneuro.attractor.model.origin import Origin
from jaxneuro.attractor.model.part import Part, PoolSizes, constant, switch, voltage
from jaxneuro.attractor.model.shipped import Adaptation
from jaxneuro.attractor.model.wiring import Ring, SharedInput, Sparse
from jaxneuro.engine.checks import as_real_array, check_count
from jaxneuro.engine.labels import in_order
from jaxneuro.engine.units import Plausible
from jaxneuro.errors import InputError

INHIBITORY = "IH"

# nS a synapse in the thesis's network of 400 excitatory and 100 inhibitory neurons.
FROM_EXCITATORY = {"g_ampa_e": 0.208, "g_ampa_i": 0.162, "g_nmda_e": 0.654, "g_nmda_i": 0.516}
FROM_INHIBITORY = {"g_gaba_e": 2.5, "g_gaba_i": 1.946}
TABLES = ("weights", "nmda_weights", "delays")


def _recurrent() -> Any:
    return constant(None, Plausible(2, 30_000, "nS"))  # the range is for the sum over all senders


def _as_inhibitory(given: Any) -> Any:
    return PoolSizes(given) if isinstance(given, Mapping) else check_count("inhibitory", given)


def _listed(*kinds: type) -> Any:
    """A field that takes one part of these kinds, or a list of them."""

    def convert(given: Any) -> tuple[Any, ...]:
        parts = tuple(given) if isinstance(given, list | tuple) else () if given is None else (given,)
        for part in parts:
            if isinstance(part, type) and issubclass(part, kinds):
                raise InputError(f"Give {part.__name__} its pools and fields, as in {part.__name__}('E').")
            if not isinstance(part, kinds):
                names = " or ".join(kind.__name__ for kind in kinds if kind is not StandIn)
                raise InputError(f"Expected {names}, or a list of them, not a {type(part).__name__}.")
        return parts

    return eqx.field(default=(), converter=convert)


class NetworkFields(eqx.Module):
    """The numbers in brackets are those of the equations in Loh (2007), appendix A."""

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
    adaptation: Any = _listed(Adaptation, StandIn)
    plasticity: Any = _listed(Plasticity)
    wiring: Any = _listed(Ring, Sparse, Matrix, SharedInput)
    mechanisms: Any = _listed(Mechanism)
    conductances: bool = switch(True)
    measurement: Measurement | None = eqx.field(static=True, default=None, converter=as_measurement)
    _origin: Origin = eqx.field(static=True, default=Origin(), repr=False)

    def __post_init__(self) -> None:
        self.pools, self.inhibitory = PoolSizes(self.pools), _as_inhibitory(self.inhibitory)
        for name in TABLES:
            if (table := getattr(self, name)) is not None:
                setattr(self, name, as_real_array(name, in_order(name, table, *self._labels(name, table))))

    def _labels(self, name: str, table: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The pools along each axis of a table."""
        excitatory = tuple(self.pools)
        rows = len(table) if isinstance(table, Sized) and getattr(table, "ndim", 1) > 0 else 0
        if name == "weights" and rows != len(self.names):
            return excitatory, excitatory
        return (excitatory if name == "nmda_weights" else self.names), self.names

    @property
    def _parts(self) -> tuple[Part, ...]:
        return (*self.cells, *self.all_mechanisms, *self.plasticity, *self.wiring)

    @property
    def all_mechanisms(self) -> tuple[Mechanism, ...]:
        """Those of `adaptation`, and then those of `mechanisms`."""
        return (*self.adaptation, *self.mechanisms)

    @property
    def _all_pools(self) -> list[tuple[str, int]]:
        inhibitory = self.inhibitory if isinstance(self.inhibitory, Mapping) else {INHIBITORY: self.inhibitory}
        return [*self.pools.items(), *inhibitory.items()]

    @property
    def _senders(self) -> dict[str, int]:
        """For each recurrent conductance, the cells that send through it."""
        excitatory = sum(self.pools.values())
        return dict.fromkeys(FROM_EXCITATORY, excitatory) | dict.fromkeys(FROM_INHIBITORY, sum(self.sizes) - excitatory)

    @property
    def names(self) -> tuple[str, ...]:
        """The pools in the order of every result, with the inhibitory ones last."""
        return tuple(name for name, _ in self._all_pools)

    @property
    def sizes(self) -> tuple[int, ...]:
        """Neurons in each of `names`."""
        return tuple(size for _, size in self._all_pools)
