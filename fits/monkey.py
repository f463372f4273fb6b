"""Fit 1,106 runs of reversal learning: python fits/monkey.py all_stats_costa.mat

Data of Trepka, Spitmaan, Bari, Costa, Cohen & Soltani (2021), Nat Commun 12:6567, under the MIT licence. The file is
datasets/preprocessed/all_stats_costa.mat in github.com/DartmouthCCNL/trepka_etal_natcomm_2021.
"""

import sys

import jaxneuro as jn

trials = jn.read_trials(sys.argv[1], choice="c", reward="r")  # each run counts as a subject
print(trials)

fits = [jn.fit(model, trials) for model in (jn.QLearningDual(), jn.QLearning(), jn.WinStayLoseShift())]
print(fits[0].table[list(fits[0].parameters)].median(), jn.compare(fits).to_string(), sep="\n\n")
jn.plot.save(jn.plot.fits(fits), "monkey.png")
