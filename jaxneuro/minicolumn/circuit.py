"""The populations and fixed synapses of the spiking minicolumns (Koene & Hasselmo 2005).

Times are ms within the 125 ms theta cycle. Encoding fills the first half and retrieval the second. A population has
a cell for each pair of minicolumns [own, other], for each minicolumn, or one for the whole network.
Conductances are peaks in nS; docs/koene.md says which are published and which were chosen.
"""

from typing import NamedTuple

PERIOD = 125.0
ALWAYS, ENCODING, RETRIEVAL = (0.0, PERIOD), (0.0, 60.0), (60.0, PERIOD)
_READ = (0.0, 30.0)  # when a buffer's spikes are passed on; its later ones only load it

# Rise and fall in ms, and reversal in mV.
KINETICS = {"fast": (1, 2, 0), "medium": (2, 4, 0), "slow": (12, 20, 0), "inhibitory": (1, 10, -70)}

PAIRED = ("g_i", "g_o_specific", "g_o_diffuse", "c_i", "c_o", "filter", "c_newest", "c_previous", "c_carry")
COLUMNAR = ("a", "newest", "previous", "carry", "relay", "known", "current", "end_stop", "winner", "motor")
SINGLE = ("shift", "clear", "motor_winner")
PERSISTENT = ("newest", "previous", "c_newest", "c_previous")  # these have the after-depolarisation
MINICOLUMN = ("a", "g_i", "g_o_specific", "g_o_diffuse", "c_i", "c_o")  # the paper's own populations


class Wire(NamedTuple):
    source: str
    target: str
    kinetics: str
    conductance: float
    phase: tuple[float, float] = ALWAYS  # theta suppresses transmission outside it


def _buffer(newest: str, previous: str, carry: str) -> list[Wire]:
    """First in, first out. A shift silences both stages, and what the first held is carried into the second."""
    return [
        Wire(newest, carry, "slow", 0.9, _READ),
        Wire("shift", carry, "fast", 3.0),
        Wire(carry, previous, "slow", 3.0),
        *(Wire("shift", stage, "inhibitory", 20.0) for stage in (newest, previous)),
        *(Wire("clear", stage, "inhibitory", 40.0) for stage in (newest, previous)),
    ]


WIRES = (
    # The input stage turns a spike train into one theta-locked spike, unless the buffer already holds its item.
    Wire("senses", "relay", "slow", 0.45),
    Wire("newest", "known", "fast", 8.0, _READ),
    Wire("known", "relay", "inhibitory", 100.0),
    Wire("relay", "shift", "fast", 8.0),
    Wire("relay", "newest", "slow", 3.0),
    Wire("context", "clear", "fast", 8.0),
    *_buffer("newest", "previous", "carry"),
    *_buffer("c_newest", "c_previous", "c_carry"),
    # Encoding, in the order of the paper's figure 4.
    Wire("previous", "a", "fast", 8.0, _READ),
    Wire("newest", "a", "fast", 8.0, _READ),
    Wire("a", "g_o_diffuse", "fast", 5.2),
    Wire("a", "g_i", "slow", 1.0),
    Wire("g_i", "c_o", "fast", 6.0, ENCODING),
    Wire("g_o_diffuse", "c_i", "fast", 2.5),
    Wire("c_i", "c_newest", "fast", 8.0, (27.0, 60.0)),
    Wire("c_previous", "c_i", "fast", 8.0, _READ),
    Wire("c_previous", "filter", "medium", 4.0, _READ),
    Wire("filter", "g_o_specific", "medium", 4.5),
    # Retrieval.
    Wire("g_o_specific", "g_o_diffuse", "fast", 10.0, RETRIEVAL),
    Wire("newest", "current", "slow", 1.0, _READ),
    Wire("current", "end_stop", "fast", 8.0),
    Wire("end_stop", "g_o_specific", "inhibitory", 300.0),
    Wire("end_stop", "g_o_diffuse", "inhibitory", 300.0),
    Wire("current", "c_o", "slow", 1.0),
    Wire("g_i", "c_o", "fast", 2.5, RETRIEVAL),
    Wire("c_o", "winner", "fast", 10.0, RETRIEVAL),
    Wire("winner", "c_o", "inhibitory", 100.0),
    Wire("command", "motor", "fast", 10.0, RETRIEVAL),  # the c_o cells from state to action minicolumns
    Wire("motor", "motor_winner", "fast", 10.0),
    Wire("motor_winner", "motor", "inhibitory", 600.0),
    Wire("walls", "motor", "inhibitory", 100.0),
)

# Theta reaches each population at its own phase, as a fast synaptic input: the time, and the conductance.
PULSES = {
    "previous": (2.0, 3.2),
    "newest": (14.0, 3.2),
    "c_newest": (14.0, 3.2),
    "c_previous": (20.0, 3.2),
    "relay": (34.0, 3.2),
    "current": (55.0, 3.2),
}
DESIRE = (63.0, 10.0)  # to the reward minicolumn's g_o
URGE = (108.0, 6.0)  # to the motor cells, if the animal explores
RHYTHMIC = {"g_o_diffuse": 0.3, "c_o": 0.25, "c_i": 0.3}  # steady nS while encoding


class Plastic(NamedTuple):
    source: str
    target: str
    first: float  # nS
    encoding: float  # the most that it transmits while encoding
    strongest: float


PLASTIC = {
    "W_g": Plastic("g_o_diffuse", "g_i", 1.2, 1.9, 7.0),
    "W_c": Plastic("c_o", "c_i", 1.5, 1.7, 1.7),
    "W_ig": Plastic("g_i", "g_o_specific", 0.02, 0.02, 7.0),
    "W_ic": Plastic("c_i", "c_o", 0.02, 0.4, 0.4),
}
BETWEEN_COLUMNS = ("W_g", "W_c")  # one to one; the others are all to all within a minicolumn
