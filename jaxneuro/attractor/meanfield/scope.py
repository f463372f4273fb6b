"""What the mean field can describe: pools of like cells, joined all to all."""

from typing import Any

from jaxneuro.attractor.model.network import Network
from jaxneuro.attractor.model.protocol import Current, Input
from jaxneuro.attractor.model.rate_circuit import RateCircuit
from jaxneuro.engine.checks import check_count
from jaxneuro.errors import InputError

MAX_POOLS = 200
_ADVICE = "Simulate it with spikes, or leave that out."


def check_network(network: Any) -> None:
    if isinstance(network, RateCircuit):
        raise InputError("This takes a Network. For a RateCircuit, use fixed_points, phase_plane or simulate.")
    if not isinstance(network, Network):
        raise InputError(f"Expected a Network, not a {type(network).__name__}. A preset has one as .network.")
    check_count("The number of pools in a mean field", len(network.pools), at_most=MAX_POOLS)
    for part in network.wiring:
        raise InputError(
            f"The mean field has one rate for each pool, but the wiring {part.name!r} gives each cell its own input. "
            + _ADVICE
        )
    for part in network.cells:
        if part.varied:
            raise InputError(
                f"The mean field has one rate for each pool, but the cells of {', '.join(part.pools)} differ in "
                f"{', '.join(sorted(part.varied))}. {_ADVICE}"
            )


def check_input(stimulus: Input) -> None:
    if stimulus._is_shaped or (isinstance(stimulus, Current) and stimulus.cell_noise is not None):
        what = "profile" if stimulus._is_shaped else "cell_noise"
        raise InputError(
            f"Rates are one for each pool, but the {what}{stimulus._of} gives each cell its own input. {_ADVICE}"
        )
