"""Learning with reaction times: python fits/reaction_times.py rlddm_data.csv

The example data of HDDMrl (Pedersen & Frank 2020, Comput Brain Behav 3:458-471), under the BSD 2-clause licence. The
file is in hddm/examples of github.com/hddm-devs/hddm.
"""

import sys

import jaxneuro as jn

trials = jn.read_trials(sys.argv[1], stimulus="cond", rt="rt")
print(trials)

fits = [jn.fit(model, trials, hierarchical=True) for model in (jn.RLDDM(), jn.DriftDiffusion(jn.QLearningDual()))]
print(jn.compare(fits).to_string(), fits[1].group, sep="\n\n")
jn.write_report(fits, "reaction_times.html")
