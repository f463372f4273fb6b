"""A small circuit with every feature."""

import numpy as np
from scipy import sparse

import jaxneuro as jn

RNG = np.random.default_rng(1)
PLAIN = jn.Network({"P": 36, "R": 20}, {"I1": 10, "I2": 6}, background=3200)
NET = PLAIN.replace(
    autapses=False,
    delay=0.6,
    cells=jn.Cells("R", g_leak=22, spread={"v_leak": 1.5}, per_trial=True),
    adaptation=jn.Adaptation("R", g=10),
    plasticity=jn.Plasticity("P", "P", release=0.5, facilitation=200, depression=100),
    wiring=[
        jn.Ring("P", width=30),
        jn.Sparse("R", ["R", "I1"], probability=0.3, spread=0.3, delay_spread=0.3),
        jn.Matrix("I2", "P", sparse.random_array((6, 36), density=0.5, rng=RNG) * 3),
        jn.SharedInput("R", 20, 30, 0.5, probability=0.5),
    ],
)
PROTOCOL = jn.Protocol(
    80,
    [
        jn.Current("P", 0.2, 10, 50, centre=90, width=40, noise=0.03, cell_noise=0.02, name="push"),
        jn.Stimulus("R", [100, 0, 300], 20, 80, interval=20, name="cue"),
    ],
)
