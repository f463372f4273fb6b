"""Planning against habit in the two-step task: python fits/two_step.py two_step.csv

Data of Zorowitz, Solis, Niv & Bennett (2023), doi:10.1038/s41562-023-01640-7, under the MIT licence: the task rows
of the jsPsych files in 02_Replication/raw/prolific of github.com/nivlab/sciops, with a subject column.
"""

import sys

import jaxneuro as jn

roles = {"state": "state", "second_choice": "state_2_choice"}
trials = jn.read_trials(sys.argv[1], where="trial > 0", choice="state_1_choice", reward="outcome", use=roles)
print(trials)

models = {"hybrid": jn.TwoStep(), "habit": jn.TwoStep(w=0), "planning": jn.TwoStep(w=1, alpha_1=0, trace_decay=0)}
fits = [jn.fit(model, trials, name=name) for name, model in models.items()]
print(jn.compare(fits).to_string(), jn.predictive_check(fits[0]), sep="\n\n")
jn.write_report(fits, "two_step.html")
