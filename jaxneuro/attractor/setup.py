"""A network with its protocol, and their description as plain data for files."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxneuro.attractor.network import Network, balanced_weights, pool_index
from jaxneuro.attractor.protocol import Protocol, Stimulus
from jaxneuro.errors import InputError, unknown, warn


class Setup(NamedTuple):
    """What `preset` and `read_network` return. Unpack it: ``simulate(*setup)``."""

    network: Network
    protocol: Protocol

    def checked(self) -> "Setup":
        """The same with defaults written out, if the two belong together."""
        if not (isinstance(self.network, Network) and isinstance(self.protocol, Protocol)):
            given = " and ".join(type(part).__name__ for part in self)
            raise InputError(f"Expected a Network and a Protocol, in that order, not {given}.")
        for stimulus in self.protocol.stimuli:
            pool_index(self.network, stimulus.pool)
        return Setup(self.network.explicit(), self.protocol)


def describe(setup: Setup) -> dict[str, Any]:
    """Dicts, lists, text and numbers, from which `from_description` makes an equal setup."""
    stimuli = [_plain_fields(stimulus) for stimulus in setup.protocol.stimuli]
    return {
        "network": _plain_fields(setup.network),
        "protocol": {"duration": setup.protocol.duration, "stimuli": stimuli},
    }


def from_description(description: Mapping[str, Any]) -> Setup:
    _check_keys("the file", description, ["network", "protocol"], required=["network", "protocol"])
    network, protocol = description["network"], description["protocol"]
    _check_keys(
        "[network]",
        network,
        [*_field_names(Network), "w_plus", "selective", "conductances_for"],
        ["pools", "inhibitory"],
    )
    _check_keys("[protocol]", protocol, _field_names(Protocol), ["duration"])
    network, stimuli = dict(network), protocol.get("stimuli", [])
    if "w_plus" in network:
        if "weights" in network:
            raise InputError("[network] takes either weights or w_plus, not both.")
        network["weights"] = balanced_weights(network["pools"], network.pop("w_plus"), network.pop("selective", None))
    elif "selective" in network:
        raise InputError("selective needs w_plus beside it in [network].")
    if not isinstance(stimuli, list):
        raise InputError("Head each stimulus with [[protocol.stimuli]], in double brackets.")
    for stimulus in stimuli:
        _check_keys("[[protocol.stimuli]]", stimulus, _field_names(Stimulus), ["pool", "rate"])
    sizes = network.pop("conductances_for", None)
    setup = Setup(
        _rescaled(Network(**network), sizes), Protocol(protocol["duration"], [Stimulus(**s) for s in stimuli])
    )
    setup.checked()
    return setup


def _rescaled(network: Network, sizes: Any) -> Network:
    """The network with its recurrent conductances moved from the `sizes` that they were written for to its own."""
    if sizes is None:
        return network
    _check_keys("conductances_for", sizes, ["excitatory", "inhibitory"], ["excitatory", "inhibitory"])
    meant = Network({"all": sizes["excitatory"]}, sizes["inhibitory"])._senders
    given = [name for name, count in network._senders.items() if getattr(network, name) and count != meant[name]]
    if given:
        warn(f"The sizes differ from conductances_for, so {', '.join(given)} were rescaled to keep the total input.")
    return network.replace(**{name: getattr(network, name) * meant[name] / network._senders[name] for name in given})


def _field_names(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if not field.name.startswith("_")]


def _plain_fields(module: Any) -> dict[str, Any]:
    values = {name: getattr(module, name) for name in _field_names(module)}
    return {
        name: dict(value) if isinstance(value, Mapping) else np.asarray(value).tolist()
        for name, value in values.items()
        if value is not None
    }


def _check_keys(where: str, table: Any, known: list[str], required: list[str]) -> None:
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a table of keys and values.")
    for key in table:
        if key not in known:
            raise unknown(f"key in {where}:", key, known)
    for key in required:
        if key not in table:
            raise InputError(f"{key!r} is missing from {where}.")
