"""A network with its protocol."""

from typing import Any, NamedTuple

from jaxneuro.attractor.model.constants import pool_index
from jaxneuro.attractor.model.network import Network
from jaxneuro.attractor.model.protocol import Protocol
from jaxneuro.attractor.model.rate_circuit import RateCircuit
from jaxneuro.errors import InputError


class Setup(NamedTuple):
    """What `preset` and `read_network` return. Unpack it: ``simulate(*setup)``."""

    network: Any  # a Network or a RateCircuit
    protocol: Protocol

    def checked(self) -> "Setup":
        """The same with defaults written out, if the two belong together."""
        if not (isinstance(self.network, Network | RateCircuit) and isinstance(self.protocol, Protocol)):
            given = " and ".join(type(part).__name__ for part in self)
            raise InputError(f"Expected a Network and a Protocol, in that order, not {given}.")
        for stimulus in self.protocol.stimuli:
            pool = pool_index(self.network, stimulus.pool)
            if stimulus.profile is not None and isinstance(self.network, Network):
                size, shape = self.network.sizes[pool], stimulus.profile.shape
                if shape != (size,):
                    raise InputError(f"The profile{stimulus._of} has shape {shape}, but its pool has {size} cells.")
        return Setup(self.network.explicit(), self.protocol)
