"""What does the spiking circuit lack for monkey 2? python fits/roitman.py roitman_rts.csv

Data as in dots.py. One likelihood is learned for a circuit with four additions. Taking each away then costs seconds.
The training trials are kept in the folder roitman-trials, so an interrupted run resumes.
"""

import sys

import jaxneuro as jn
from jaxneuro.studies.roitman import READING, read, with_urgency

FREE = {
    "input": jn.Free(0, 60),
    "gain": jn.Free(20, 120),
    "urgency": jn.Free(0, 80),
    "w_plus": jn.Free(1.5, 1.8),
    "noise": jn.Free(0, 16),
    "non_decision_spread": jn.Free(),
}
AS_IN_THE_PRESET = {"urgency": 0, "noise": 4, "w_plus": 1.7, "non_decision_spread": 0}

trials = read(sys.argv[1], 2)
sizes = {"simulations": 14_000, "fresh_trials": 4000, "store": "roitman-trials"}
full = jn.fit_circuit(with_urgency, trials, parameters=FREE, name="all four", **READING, **sizes)
print(full.table.T, full.check.round(3), sep="\n")
jn.plot.save(jn.plot.circuit_fit(full), "roitman.png")

fewer = [
    jn.fit(full.model.replace(**{name: value}), trials, name=f"without {name}")
    for name, value in AS_IN_THE_PRESET.items()
]
print(jn.compare([full, *fewer, jn.fit("ddm-collapsing", trials)]).iloc[:, :4].round(1))
