"""A plain diffusion for random dots: python fits/dots.py roitman_rts.csv

Data of Roitman & Shadlen (2002), J Neurosci 22:9475-9489, as tabulated under the MIT licence in doc/downloads of
github.com/mwshinn/PyDDM. With fixed bounds the model's slowest times are far too slow, as its check shows.
"""

import sys

import jaxneuro as jn

trials = jn.read_trials(sys.argv[1], choice="correct", reward=False, rt="rt", use={"drift": "coh"}, where="rt > 0.1")
print(trials)

fitted = jn.fit(jn.DDM(), trials)
print(fitted)
jn.write_report(fitted, "dots.html")
