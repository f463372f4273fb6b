"""The mean field that suits a network."""

from jaxneuro.attractor.meanfield.current_based import CurrentField
from jaxneuro.attractor.meanfield.measured.field import MeasuredField
from jaxneuro.attractor.meanfield.transfer import ConductanceField, Steady
from jaxneuro.attractor.model.network import Network

MeanField = ConductanceField | CurrentField | MeasuredField


def mean_field(network: Network, drive: Steady) -> MeanField:
    if network.measurement:
        return MeasuredField.of(network, drive)
    return ConductanceField.of(network, drive) if network.conductances else CurrentField.of(network, drive)
