"""A network and its protocol as plain data, for files."""

import base64
import inspect
import io
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from scipy import sparse

from jaxneuro.attractor.model.cells import Cells, Plasticity
from jaxneuro.attractor.model.matrix import Matrix
from jaxneuro.attractor.model.measurement import Measurement
from jaxneuro.attractor.model.mechanism import Mechanism
from jaxneuro.attractor.model.network import Network
from jaxneuro.attractor.model.part import Part, our_class
from jaxneuro.attractor.model.protocol import Current, Protocol, Stimulus
from jaxneuro.attractor.model.rate_circuit import RateCircuit
from jaxneuro.attractor.model.saved_mechanisms import KEYS, describe_own, stand_in
from jaxneuro.attractor.model.setup import Setup
from jaxneuro.attractor.model.shipped import SHIPPED, Adaptation
from jaxneuro.attractor.model.synapse_counts import resizing_factor
from jaxneuro.attractor.model.weights import balanced_weights
from jaxneuro.attractor.model.wiring import Ring, SharedInput, Sparse
from jaxneuro.errors import InputError, unknown, warn

_WIRING = {"ring": Ring, "sparse": Sparse, "matrix": Matrix, "shared-input": SharedInput}
_KINDS = _WIRING | SHIPPED
_PARTS = ("cells", "adaptation", "plasticity", "wiring", "mechanisms")
_OF_ONE_KIND = {"cells": Cells, "plasticity": Plasticity}
_EVERY_POOL = {Matrix: ["source", "target"], SharedInput: ["target"]}  # what a file may leave out
_EVERY_POOL |= dict.fromkeys(SHIPPED.values(), ["pools"])


def _as_text(matrix: Any) -> str:
    """The same for the same matrix, as a store's identity needs: an npz file would hold the time."""
    buffer = io.BytesIO()
    for array in (matrix.data, matrix.indices, matrix.indptr, np.array(matrix.shape)):
        np.save(buffer, array)
    return base64.b64encode(zlib.compress(buffer.getvalue(), 1)).decode()


def _from_text(text: str) -> Any:
    buffer = io.BytesIO(zlib.decompress(base64.b64decode(text)))
    *parts, shape = (np.load(buffer) for _ in range(4))
    return sparse.csr_array(tuple(parts), tuple(shape))


def describe(setup: Setup, keep_matrix: Callable[[Any], str] = _as_text) -> dict[str, Any]:
    """Dicts, lists, text and numbers, from which `from_description` makes an equal setup.

    `keep_matrix` gives the text that stands for a sparse matrix.
    """

    def plain(value: Any) -> Any:
        if isinstance(value, Mechanism) and type(value) not in SHIPPED.values():
            return describe_own(value)
        if isinstance(value, Measurement):
            return value.text
        if isinstance(value, eqx.Module):
            kind = next(({"kind": name} for name, ours in _KINDS.items() if isinstance(value, ours)), {})
            fields = {name: getattr(value, name) for name in _arguments(our_class(value))}
            return kind | {name: plain(own) for name, own in fields.items() if not _is_empty(own)}
        if isinstance(value, Mapping):
            return {name: plain(own) for name, own in value.items()}
        if isinstance(value, tuple):
            return list(map(plain, value))
        return keep_matrix(value) if sparse.issparse(value) else np.asarray(value).tolist()

    kind = {"kind": "rate-circuit"} if isinstance(setup.network, RateCircuit) else {}
    return {"network": kind | plain(setup.network), "protocol": {"stimuli": []} | plain(setup.protocol)}


def from_description(description: Mapping[str, Any], find_matrix: Callable[[str], Any] = _from_text) -> Setup:
    _check_keys("the file", description, ["network", "protocol"], required=["network", "protocol"])
    network, protocol = description["network"], description["protocol"]
    _check_keys("[protocol]", protocol, _arguments(Protocol), ["duration"])
    stimuli = [
        _build(Current if "amplitude" in table else Stimulus, "[[protocol.stimuli]]", table)
        for table in _tables(protocol, "protocol", "stimuli")
    ]
    if isinstance(network, Mapping) and "kind" in network:
        built = _build_kind({"rate-circuit": RateCircuit}, "[network]", network)
    else:
        built = _network(network, find_matrix)
    setup = Setup(built, Protocol(protocol["duration"], stimuli))
    setup.checked()
    return setup


def _network(table: Any, find_matrix: Callable[[str], Any]) -> Network:
    extra = ["w_plus", "selective", "conductances_for"]
    _check_keys("[network]", table, [*_arguments(Network), *extra], ["pools", "inhibitory"])
    network = dict(table)
    if "w_plus" in network:
        if "weights" in network:
            raise InputError("[network] takes either weights or w_plus, not both.")
        network["weights"] = balanced_weights(network["pools"], network.pop("w_plus"), network.pop("selective", None))
    elif "selective" in network:
        raise InputError("selective needs w_plus beside it in [network].")
    for name in _PARTS:
        network[name] = [_part(name, entry, find_matrix) for entry in _tables(table, "network", name)]
    sizes = network.pop("conductances_for", None)
    return _rescaled(Network(**network), sizes)


def _part(field: str, table: dict[str, Any], find_matrix: Callable[[str], Any]) -> Part:
    """One of those in this field of a network."""
    where = f"[[network.{field}]]"
    if field in ("adaptation", "mechanisms") and "class" in table:
        _check_keys(where, table, KEYS, ["class"])
        return stand_in(table)
    if field == "mechanisms":
        return _build_kind(SHIPPED, where, table)
    if field == "adaptation":
        return _build_kind({field: Adaptation}, where, {"kind": field} | table)
    if field in _OF_ONE_KIND:
        return _build(_OF_ONE_KIND[field], where, table)
    matrices = {key: find_matrix(table[key]) for key in ("weights", "delays") if isinstance(table.get(key), str)}
    return _build_kind(_WIRING, where, table | matrices)


def _rescaled(network: Network, sizes: Any) -> Network:
    """The network with its recurrent conductances moved from the `sizes` that they were written for to its own."""
    if sizes is None:
        return network
    _check_keys("conductances_for", sizes, ["excitatory", "inhibitory"], ["excitatory", "inhibitory"])
    meant = Network({"all": sizes["excitatory"]}, sizes["inhibitory"])._senders
    resized = [name for name, count in network._senders.items() if getattr(network, name) and count != meant[name]]
    factors = {name: resizing_factor(network, name, meant[name]) for name in resized}
    changed = {name: getattr(network, name) * factor for name, factor in factors.items() if factor != 1}
    if changed:
        warn(f"The sizes differ from conductances_for, so {', '.join(changed)} were rescaled to keep the total input.")
    return network.replace(**changed)


def _tables(holder: Mapping[str, Any], where: str, name: str) -> list[dict[str, Any]]:
    tables = holder.get(name, [])
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"Head each of the {name} with [[{where}.{name}]], in double brackets.")
    return tables


def _build_kind(kinds: Mapping[str, type], where: str, table: Mapping[str, Any]) -> Any:
    if not isinstance(table.get("kind"), str) or table["kind"] not in kinds:
        raise unknown(f"kind in {where}:", table.get("kind"), kinds)
    return _build(kinds[table["kind"]], where, {key: value for key, value in table.items() if key != "kind"})


def _build(kind: Any, where: str, table: Mapping[str, Any]) -> Any:
    table, arguments = dict.fromkeys(_EVERY_POOL.get(kind, [])) | dict(table), _arguments(kind)
    _check_keys(
        where, table, arguments, [name for name, default in arguments.items() if default is inspect.Parameter.empty]
    )
    return kind(**table)


def _arguments(kind: Any) -> dict[str, Any]:
    """The public arguments of a class, with their defaults."""
    parameters = list(inspect.signature(kind.__init__).parameters.values())[1:]
    return {own.name: own.default for own in parameters if not own.name.startswith("_")}


def _is_empty(value: Any) -> bool:
    return value is None or (isinstance(value, tuple | dict) and not value)


def _check_keys(where: str, table: Any, known: Any, required: list[str]) -> None:
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a table of keys and values.")
    for key in table:
        if key not in known:
            raise unknown(f"key in {where}:", key, known)
    for key in required:
        if key not in table:
            raise InputError(f"{key!r} is missing from {where}.")
