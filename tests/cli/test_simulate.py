import subprocess
import sys

import pytest
import xarray as xr
from matplotlib.image import imread

import jaxneuro as jn


@pytest.mark.slow
def test_a_file_gives_a_table_figures_and_a_result_that_runs_again(command):
    net = jn.Network({"$x^$": 16, "_B": 16}, 8)
    jn.write_network(net, jn.Protocol(200, [jn.Stimulus("$x^$", 0, 50, name="cue")]), "net.toml")
    line = "simulate net.toml --trials 3 --seed 4 --set gaba_scale=0.9 --sweep cue.rate=0,2000 --spikes"
    status, out, _ = command(line + " --choices $x^$,_B --out run.nc --plot run.png --plot-curves curves.png")
    assert status == 0
    assert "share above 10 Hz" in out
    assert "chose _B" in out
    assert imread("run.png").std() > 0
    saved = jn.load_run("run.nc")
    assert '"gaba_scale": 0.9' in saved.attrs["network"]
    xr.testing.assert_equal(jn.rerun(saved), saved)


@pytest.mark.slow
def test_stronger_evidence_gives_faster_and_better_decisions(command):
    assert command("simulate decision --trials 10 --sweep coherence=-0.512,0.128 --out run.nc")[0] == 0
    curves = jn.psychometric(jn.choices(jn.load_run("run.nc"), ["A", "B"]))
    assert curves["p_target"][0] == 0
    assert curves["p_target"][1] > 0.5
    assert curves["reaction_time"].sel(outcome="other")[0] < curves["reaction_time"].sel(outcome="target")[1]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("working-memroy", "Did you mean 'working-memory'"),
        ("absent.toml", "no such file"),
        ("decision --trials 0", "trials"),
        ("decision --set coherance=1", "also takes: coherence"),
        ("decision --set nmda_scale=-1", "nmda_scale"),
        ("decision --sweep coherence=a,b", "needs numbers"),
        ("decision --window 0,9000", "within 0 to 4000"),
        ("decision --choices A,Z", "Unknown pool 'Z'"),
        ("decision --out nowhere/run.nc", "no folder"),
        ("decision --plot run.xyz", "figure format"),
        ("decision --out a.png --plot a.png", "named twice"),
    ],
)
def test_bad_input_exits_with_2(command, line, cause):
    status, _, errors = command("simulate " + line)
    assert status == 2
    assert cause in errors


def test_importing_starts_no_backend_and_help_needs_no_jax():
    script = """
import sys, jaxneuro.cli
assert "jax" not in sys.modules and "numpy" not in sys.modules
import jax, jaxneuro
before = dict(jax.config.values)
for name in jaxneuro.__all__:
    getattr(jaxneuro, name)
assert not jax._src.xla_bridge.backends_are_initialized()
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", script], check=True)
