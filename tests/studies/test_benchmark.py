"""`jaxneuro benchmark` on two CPU devices."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxneuro.studies.benchmark import rounding_gap, statistical_gap

# The second device is given 3% less NMDA, as a faulty compiler might.
FAULT = """
import jax
from jaxneuro.studies import benchmark
sound = benchmark.preset
def faulty(name):
    setup = sound(name)
    scale = 1 - 0.03 * jax.config.jax_default_device.id
    return setup._replace(network=setup.network.replace(g_nmda_e=scale * setup.network.explicit().g_nmda_e))
benchmark.preset = faulty
"""


def test_gaps_tell_chance_and_rounding_from_a_fault():
    first, second = np.random.default_rng(0).normal(10, 1, (2, 400, 3))
    assert statistical_gap(first, second) < 1 < statistical_gap(first, second + np.array([[0, 0.5, 0]]))
    assert rounding_gap(first, first * (1 + 1e-6)) < 1 < rounding_gap(first, first * 1.001)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["", FAULT], ids=["sound", "faulty"])
def test_two_devices_agree_unless_one_is_faulty(fault, tmp_path):
    line = "benchmark --devices cpu:0,cpu:1 --sizes 128 --work spiking" + " --work mean-field --work fitting" * (
        not fault
    )
    script = f"{fault}\nfrom jaxneuro.cli import main\nmain({line.split()})"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"})
    assert done.returncode == bool(fault)
    table = pd.read_csv(tmp_path / "benchmark.csv")
    assert table["agrees"].dropna().tolist() == (["no"] if fault else ["yes"] * 3)
    assert (tmp_path / "benchmark.png").exists()
