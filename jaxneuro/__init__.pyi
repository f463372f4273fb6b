# The public names. Everything else may change between releases.
from . import plot as plot
from .attractor.network import Network as Network
from .attractor.network import balanced_weights as balanced_weights
from .attractor.presets import preset as preset
from .attractor.protocol import Protocol as Protocol
from .attractor.protocol import Stimulus as Stimulus
from .attractor.simulate import rerun as rerun
from .attractor.simulate import simulate as simulate
from .attractor.spiking import SpikingModel as SpikingModel
from .engine.fields import set_fields as set_fields
from .engine.run import run as run
from .engine.sweep import Linked as Linked
from .engine.time import rollout as rollout
from .errors import InputError as InputError

__version__: str
