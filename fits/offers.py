"""Changing offers, with both outcomes shown: python fits/offers.py data_experiment.csv

Data of Fontanesi, Gluth, Spektor & Rieskamp (2019), doi:10.3758/s13423-018-1554-2, under the MIT licence. The file is
in the data folder of github.com/laurafontanesi/rlssm.
"""

import sys

import jaxneuro as jn

trials = jn.read_trials(
    sys.argv[1],
    options=["cor_option", "inc_option"],
    define={
        "choice": "cor_option * accuracy + inc_option * (1 - accuracy)",
        "reward": "(f_cor * accuracy + f_inc * (1 - accuracy)) / 100",
        "other": "(f_cor + f_inc) / 100 - reward",
    },
    use={"forgone": "other"},
)
print(trials)

weights = {"both outcomes": 1, "the chosen alone": 0, "weighted": jn.Free()}
fits = [jn.fit(jn.QLearning(forgone_weight=weight), trials, name=name) for name, weight in weights.items()]
print(jn.compare(fits).to_string())
jn.write_report(fits, "offers.html")
