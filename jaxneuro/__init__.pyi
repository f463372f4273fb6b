# The public names. Everything else may change between releases.
from . import plot as plot
from .analysis.choices import choices as choices
from .analysis.choices import psychometric as psychometric
from .analysis.rates import mean_rates as mean_rates
from .analysis.rates import spike_table as spike_table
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
from .io.network_file import read_network as read_network
from .io.network_file import write_network as write_network
from .io.results import load_run as load_run
from .io.results import save_run as save_run

__version__: str
