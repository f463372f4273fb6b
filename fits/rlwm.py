"""Fit RLWM and Q-learning to 79 people: python fits/rlwm.py Expe1.mat

Data of Collins & Frank (2012), doi:10.1111/j.1460-9568.2011.07980.x, under the MIT licence.
The file is RLWM/DataSets/Expe1.mat in github.com/AnneCollins/WMH.
"""

import sys

import jaxneuro as jn

table = jn.read_trials(sys.argv[1], missing=-1).source
table["choice"] = table["choice"].where(table["rt"] > 0.15)  # the author's rule for valid responses
trials = jn.read_trials(table)
print(trials)

rlwm = jn.fit(jn.RLWM(capacity=jn.Free(2, 5)), trials)
plain = jn.fit(jn.QLearning(initial=1 / 3, forget=jn.Free()), trials)
print(rlwm.table[list(rlwm.parameters)].describe(), jn.compare([rlwm, plain]).to_string(), sep="\n\n")
jn.plot.save(jn.plot.predictive_curves(jn.predictive_curves(rlwm, by="ns")), "rlwm.png")
