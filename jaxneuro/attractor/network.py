"""The description of a network, shared by the spiking simulation and the mean field."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxneuro.attractor.origin import Origin
from jaxneuro.engine.checks import as_real, as_real_array, check_count, check_number, check_order, is_traced
from jaxneuro.engine.labels import in_order
from jaxneuro.engine.units import Plausible
from jaxneuro.errors import InputError, unknown, warn

INHIBITORY = "IH"

# nS a synapse in the thesis's network of 400 excitatory and 100 inhibitory neurons.
_FROM_EXCITATORY = {"g_ampa_e": 0.208, "g_ampa_i": 0.162, "g_nmda_e": 0.654, "g_nmda_i": 0.516}
_FROM_INHIBITORY = {"g_gaba_e": 2.5, "g_gaba_i": 1.946}


class Pools(Mapping[str, int]):
    """Pool names and sizes, in order. Unlike a dict, it can be part of a compiled function's signature."""

    def __init__(self, sizes: Mapping[str, int]) -> None:
        if not isinstance(sizes, Mapping) or not sizes:
            raise InputError("pools must map at least one name to a size, as in {'S1': 40, 'NS': 360}.")
        for name in sizes:
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"A pool's name must be text, not {name!r}.")
        if INHIBITORY in sizes:
            raise InputError(f"{INHIBITORY!r} is the inhibitory pool: give its size as `inhibitory`.")
        self._sizes = {name: check_count(f"The size of pool {name!r}", size) for name, size in sizes.items()}

    def __getitem__(self, name: str) -> int:
        return self._sizes[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._sizes)

    def __len__(self) -> int:
        return len(self._sizes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mapping) and list(self.items()) == list(other.items())

    def __hash__(self) -> int:
        return hash(tuple(self.items()))

    def __repr__(self) -> str:
        return repr(self._sizes)


def _constant(default: float | None, usual: Plausible, **limits: float) -> Any:
    limits = limits or {"at_least": 0}
    return eqx.field(default=default, converter=as_real, metadata={"limits": limits, "usual": usual})


def _voltage(default: float, low: float, high: float) -> Any:
    return _constant(default, Plausible(low, high, "mV"), at_least=-500, at_most=500)


def _recurrent() -> Any:
    return _constant(None, Plausible(2, 30_000, "nS"))  # the range is for the sum over all senders


class Network(eqx.Module):
    """All-to-all integrate-and-fire pools (Loh 2007, appendix A; Brunel & Wang 2001).

    A name ending in ``_e`` or ``_i`` belongs to the excitatory or inhibitory cell that receives the input.
    Recurrent conductances left at None take the thesis's values, scaled so that total input is the same at any size.

    >>> Network(pools={"S1": 40, "NS": 360}, inhibitory=100, nmda_scale=0.955).names
    ('S1', 'NS', 'IH')
    """

    pools: Mapping[str, int] = eqx.field(static=True, converter=Pools)  # the excitatory pools
    inhibitory: int = eqx.field(static=True, converter=lambda size: check_count("inhibitory", size))
    weights: Any = None  # [from, to] among `pools`; None is all ones. Labels are honoured.
    nmda_scale: Any = _constant(1.0, Plausible(0, 10))  # multiplies both NMDA conductances
    gaba_scale: Any = _constant(1.0, Plausible(0, 10))  # multiplies both GABA conductances
    background: Any = _constant(2400.0, Plausible(20, 50_000, "Hz"))  # into each cell, over all its external synapses
    delay: Any = _constant(0.0, Plausible(0.05, 50, "ms"))  # of every recurrent synapse

    capacitance_e: Any = _constant(0.5, Plausible(0.01, 5, "nF"), above=0)  # C_m (A.1)
    capacitance_i: Any = _constant(0.2, Plausible(0.01, 5, "nF"), above=0)
    g_leak_e: Any = _constant(25.0, Plausible(1, 500, "nS"), above=0)  # g_m (A.1)
    g_leak_i: Any = _constant(20.0, Plausible(1, 500, "nS"), above=0)
    refractory_e: Any = _constant(2.0, Plausible(0.1, 50, "ms"))
    refractory_i: Any = _constant(1.0, Plausible(0.1, 50, "ms"))
    v_leak: Any = _voltage(-70.0, -100, -40)  # V_L
    v_threshold: Any = _voltage(-50.0, -70, -20)
    v_reset: Any = _voltage(-55.0, -100, -30)
    v_excitatory: Any = _voltage(0.0, -20, 60)  # V_E: reversal of AMPA and NMDA
    v_inhibitory: Any = _voltage(-70.0, -110, -40)  # V_I: reversal of GABA

    g_external_e: Any = _constant(2.08, Plausible(0.05, 50, "nS"))  # (A.3)
    g_external_i: Any = _constant(1.62, Plausible(0.05, 50, "nS"))
    g_ampa_e: Any = _recurrent()  # nS a synapse (A.4)
    g_ampa_i: Any = _recurrent()
    g_nmda_e: Any = _recurrent()  # nS a synapse (A.5)
    g_nmda_i: Any = _recurrent()
    g_gaba_e: Any = _recurrent()  # nS a synapse (A.6)
    g_gaba_i: Any = _recurrent()

    tau_ampa: Any = _constant(2.0, Plausible(0.3, 50, "ms"), above=0)  # (A.7, A.8)
    tau_nmda_decay: Any = _constant(100.0, Plausible(2, 1000, "ms"), above=0)  # (A.9)
    tau_nmda_rise: Any = _constant(2.0, Plausible(0.1, 50, "ms"), above=0)  # (A.10)
    tau_gaba: Any = _constant(10.0, Plausible(0.5, 300, "ms"), above=0)  # (A.11)
    nmda_alpha: Any = _constant(0.5, Plausible(0.01, 10, "1/ms"))  # α (A.9)
    magnesium: Any = _constant(1.0, Plausible(0.01, 20, "mM"))  # (A.5)
    magnesium_half: Any = _constant(3.57, Plausible(0.1, 50, "mM"), above=0)  # blocks half the channels at 0 mV (A.5)
    magnesium_slope: Any = _constant(0.062, Plausible(0.005, 0.5, "1/mV"))  # β (A.5)

    _origin: Origin = eqx.field(static=True, default=Origin(), repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.weights is not None:
            names = list(Pools(self.pools))
            self.weights = as_real_array("weights", in_order("weights", self.weights, names, names))

    def __check_init__(self) -> None:
        count = len(self.pools)
        if self.weights is not None and self.weights.shape != (count, count):
            raise InputError(
                f"weights has shape {self.weights.shape}, but needs a row and a column for each of the "
                f"{count} excitatory pools ({', '.join(self.pools)})."
            )
        self._check_values(scalar=True)

    def _check_values(self, scalar: bool = False) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "limits" in field.metadata and not (value is None and field.default is None):
                check_number(field.name, value, scalar=scalar, **field.metadata["limits"])
                low, high, unit = field.metadata["usual"]
                senders = self._senders.get(field.name, 1)
                Plausible(low / senders, high / senders, unit).check(field.name, value)
        if self.weights is not None:
            check_number("every weight", self.weights, at_least=0)
            Plausible(0, 50).check("A weight", self.weights)
        check_order("v_reset", self.v_reset, "v_threshold", self.v_threshold)

    @property
    def _senders(self) -> dict[str, int]:
        """For each recurrent conductance, the cells that send through it."""
        excitatory = dict.fromkeys(_FROM_EXCITATORY, sum(self.pools.values()))
        return excitatory | dict.fromkeys(_FROM_INHIBITORY, self.inhibitory)

    @property
    def names(self) -> tuple[str, ...]:
        """The pools in the order of every result, with the inhibitory one last."""
        return (*self.pools, INHIBITORY)

    @property
    def sizes(self) -> tuple[int, ...]:
        """Neurons in each of `names`."""
        return (*self.pools.values(), self.inhibitory)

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
        if self.weights is not None and "weights" not in changes:
            kept["weights"] = self._weights_for(after)
        return dataclasses.replace(self, **kept | changes)

    def _weights_for(self, other: "Network") -> Any:
        """These weights, in the order of another network's pools."""
        if len(other.pools) != len(self.pools) or is_traced(self.weights):
            return self.weights
        same_names = set(other.pools) == set(self.pools)
        order = [self.names.index(name) for name in other.pools] if same_names else list(range(len(self.pools)))
        weights = self.weights[np.ix_(order, order)]
        before, after = np.average(self.weights, 0, self.sizes[:-1]), np.average(weights, 0, other.sizes[:-1])
        if np.allclose(before, 1) and not np.allclose(after, 1, atol=1e-3):
            warn("The weights were balanced for pools of other proportions. Give new ones from balanced_weights.")
        return weights

    def explicit(self) -> "Network":
        """The same network with every default written out, so that gradients reach all of its fields."""
        excitatory = sum(self.pools.values())
        defaults: dict[str, Any] = {"weights": np.ones((len(self.pools),) * 2)}
        defaults |= {name: g * 400 / excitatory for name, g in _FROM_EXCITATORY.items()}
        defaults |= {name: g * 100 / self.inhibitory for name, g in _FROM_INHIBITORY.items()}
        unset = [name for name in defaults if getattr(self, name) is None]
        return eqx.tree_at(
            lambda network: [getattr(network, name) for name in unset],
            self,
            [defaults[name] for name in unset],
            is_leaf=lambda node: node is None,
        )


def pool_index(network: Network, name: str) -> int:
    if name not in network.names:
        raise unknown("pool", name, network.names)
    return network.names.index(name)


def by_pool(network: Network, constant: str) -> Any:
    """A constant that has ``_e`` and ``_i`` forms, as an array over the pools."""
    is_inhibitory = np.array(network.names) == INHIBITORY
    return jnp.where(is_inhibitory, getattr(network, f"{constant}_i"), getattr(network, f"{constant}_e"))


def weights_to_all(network: Network) -> Any:
    """[from excitatory pool, to any pool]. Weights onto the inhibitory pool are 1."""
    return jnp.pad(jnp.asarray(network.weights, float), ((0, 0), (0, 1)), constant_values=1)


def magnesium_block(network: Network, voltage: Any, xp: ModuleType = jnp) -> Any:
    """The share of NMDA channels that magnesium leaves open (A.5): 1/J in A.27."""
    return 1 / (1 + network.magnesium / network.magnesium_half * xp.exp(-network.magnesium_slope * voltage))


def balanced_weights(pools: Mapping[str, int], w_plus: Any, selective: Iterable[str] | None = None) -> Any:
    """Weights with w+ inside each selective pool, and the w- onto it that keeps its mean input weight at 1.

    By default every pool but the last is selective. Differentiable in `w_plus`.

    >>> balanced_weights({"S1": 40, "S2": 40, "NS": 320}, 2.1).round(3)[0]
    array([2.1  , 0.878, 1.   ])
    """
    pools = Pools(pools)
    selective = (
        list(pools)[:-1] if selective is None else [selective] if isinstance(selective, str) else list(selective)
    )
    for name in set(selective) - set(pools):
        raise unknown("pool", name, pools)
    if not selective and len(pools) > 1:
        raise InputError("selective names no pool, so w_plus would have no effect.")
    if len(pools) == 1:
        raise InputError("Balancing needs at least two pools: a selective one and the rest.")
    chosen = np.isin(list(pools), selective)[None]
    share = np.array(list(pools.values())) / sum(pools.values())
    check_number("w_plus", w_plus, at_least=0, at_most=1 / share[chosen[0]].max(initial=1e-9), scalar=True)
    w_minus = ((1 - share * w_plus) / (1 - share))[None]
    own = np.eye(len(pools))
    return chosen * (own * w_plus + (1 - own) * w_minus) + ~chosen
