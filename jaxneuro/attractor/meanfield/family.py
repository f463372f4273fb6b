"""A network and its drive as a function of named parameters."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxneuro.attractor.meanfield.fixed_point import ByPool, drive_rates
from jaxneuro.attractor.meanfield.transfer import Pools
from jaxneuro.attractor.network import Network, pool_index
from jaxneuro.attractor.setup import Setup
from jaxneuro.engine.checks import check_values
from jaxneuro.engine.fields import get_field, set_fields
from jaxneuro.errors import InputError

Source = Network | Setup | Callable[..., Network | Setup]
_DRIVE = "drive."


def final_drive(setup: Setup) -> Any:
    """The stimuli that are still on when the trial ends, summed by pool."""
    network, protocol = setup
    pools = np.eye(len(network.names))
    on = (
        pools[pool_index(network, s.pool)] * (s.rate * (protocol.stop_of(s) >= protocol.duration))
        for s in protocol.stimuli
    )
    return sum(on, np.zeros(len(pools)))


@dataclasses.dataclass(frozen=True)
class Family:
    """A name is a field, or a keyword if the source is a function. "drive.S1" adds to one pool's drive."""

    source: Source
    drive: ByPool = None

    def __call__(self, values: Mapping[str, Any]) -> tuple[Network, Pools]:
        """Traceable. Concrete values are checked."""
        own = {name: value for name, value in values.items() if not name.startswith(_DRIVE)}
        built = self.source(**own) if callable(self.source) else set_fields(self._explicit(), own)
        check_values(built)
        network = built.network if isinstance(built, Setup) else built
        drive = drive_rates(
            network, final_drive(built) if isinstance(built, Setup) and self.drive is None else self.drive
        )
        for name in values.keys() - own.keys():
            drive = drive + np.eye(len(drive))[pool_index(network, name.removeprefix(_DRIVE))] * values[name]
        return network, drive_rates(network, drive)

    def arrays(self, values: Mapping[str, Any]) -> tuple[Network, Pools]:
        """The same with every field an array of floats, so that any values and sources share a compiled solver."""
        network, drive = self(values)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(float)), (network.explicit(), drive))

    def current(self, name: str) -> float:
        if name.startswith(_DRIVE):
            return 0.0
        if callable(self.source):
            raise InputError(f"Give {name!r} a starting value: the parameters of a function have none of their own.")
        value = get_field(self._explicit(), name)
        if np.ndim(value):
            raise InputError(f"{name!r} is an array. Name one entry, as in weights.0.1.")
        return float(value)

    def _explicit(self) -> Network | Setup:
        if isinstance(self.source, Setup):
            return self.source.checked()
        if not isinstance(self.source, Network):
            raise InputError("Expected a Network, a preset, or a function that returns one.")
        return self.source.explicit()
