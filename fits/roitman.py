"""What does the spiking circuit lack for monkey 2? python fits/roitman.py roitman_rts.csv

Data as in dots.py. The monkey's slow responses end abruptly, so the circuit and the diffusion are each given ways to
hurry. Every circuit has its evidence's noise free, in place of its inhibition.
"""

import sys

import pandas as pd

import jaxneuro as jn
from jaxneuro.studies.roitman import READING, URGENT, read, with_urgency

FALLING = {"input": jn.Free(0, 70), "threshold": jn.Free(4, 30), "threshold_collapse": jn.Free(0, 2)}
CIRCUITS = {
    "rising input": {"threshold": jn.Free(4, 16)},
    "falling threshold": FALLING | {"urgency": 0},
    "both, and a stronger urgency": FALLING | {"urgency": jn.Free(0, 200)},
}
DIFFUSIONS = {"diffusion": jn.CollapsingDDM(), "diffusion with urgency": jn.CollapsingDDM(urgency=jn.Free())}
SCORES = ["at_bound", "log_likelihood", "bic", "log_likelihood_fresh", "fresh_expected", "fresh_scatter"]

trials = read(sys.argv[1], 2)
fits = [
    jn.fit_circuit(with_urgency, trials, parameters=URGENT | free, name=name, **READING)
    for name, free in CIRCUITS.items()
]
fits += [jn.fit(model, trials, name=name) for name, model in DIFFUSIONS.items()]
rows = pd.DataFrame({fit.name: fit.table.iloc[0] for fit in fits})
print(rows.loc[[*dict.fromkeys(name for fit in fits for name in fit.parameters), *SCORES]].to_string())
jn.plot.save(jn.plot.circuit_fit(fits[0]), "roitman.png")
