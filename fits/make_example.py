"""Write the simulated table that `jaxneuro fit example` and `example_trials` read."""

import numpy as np

import jaxneuro as jn
from jaxneuro.io.example import EXAMPLE

random = np.random.default_rng(0)
ranges = {"alpha_reward": (0.4, 0.8), "alpha_no_reward": (0.05, 0.25), "beta": (3, 7)}
truth = {name: random.uniform(*span, 12) for name, span in ranges.items()}
task = jn.MappingTask(stimuli=3, actions=2, validity=0.8)
played = jn.play(jn.QLearningDual(), task, 60, subjects=12, blocks=4, values=truth)
table = played[["subject", "block", "stimulus", "choice", "reward", "correct"]].astype(int)
table["subject"] = table["subject"].map("sim{:02}".format)
table["choice"] = table["choice"].map({0: "left", 1: "right"})
table.to_csv(EXAMPLE, index=False)
