"""What a circuit's features cost, on all cores: when off, when on, as rates, and for sparse wiring."""

import json
import subprocess
import sys
import tempfile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import CORES, HERE, Report, warm_and_cold

import jaxneuro as jn
from jaxneuro.engine.machine import compiler_options
from jaxneuro.engine.scatter import Events, add_rows

PLAIN_RELEASE = "493fe9e"  # has none of the features
TIME_PRESETS = """
import json, time, jaxneuro as jn
def seconds(name):
    start = time.perf_counter()
    jn.simulate(*jn.preset(name), trials={cores} * (64 if name == "working-memory" else 16), progress=False)
    return time.perf_counter() - start
names = "working-memory visuomotor prefrontal decision".split()
print(json.dumps({{name: min(seconds(name) for _ in range(4)) for name in names}}))
"""


def speed(setup: Any, trials: int, **options: Any) -> tuple[float, float]:
    seconds, compiling, _ = warm_and_cold(lambda: jn.simulate(*setup, trials=trials * CORES, progress=False, **options))
    return trials * CORES / seconds, compiling


def when_off(report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", PLAIN_RELEASE], cwd=HERE.parent, capture_output=True, check=True)
        subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
        command = [sys.executable, "-c", TIME_PRESETS.format(cores=CORES)]
        before, now = (json.loads(subprocess.check_output(command, cwd=own)) for own in (folder, HERE.parent))
    for name in now:
        report.add(f"{name}: time over that of a release without features", now[name] / before[name], at_most=1.05)


def when_on(report: Report) -> None:
    plain, protocol = jn.preset("decision")
    weights = np.pad(plain.weights, (0, 2), constant_values=1)
    featured = plain.replace(
        inhibitory={"I1": 200, "I2": 200},
        weights=weights,
        nmda_weights=1.05 * weights[:3],
        autapses=False,
        cells=jn.Cells("I2", capacitance=0.25, background=2350),
        adaptation=jn.Adaptation(["A", "B"], g=2),
        plasticity=jn.Plasticity(["A", "B"], ["A", "B"], release=0.9, facilitation=500, depression=100),
        tau_ampa_rise=0.4,
        tau_gaba_rise=0.5,
    )
    inputs = [*protocol.stimuli, jn.Current("A", 0.01, 1000, noise=0.005), jn.Stimulus("NS", 0, 1000, ramp_to=20)]
    differing = featured.replace(cells=[*featured.cells, jn.Cells(["A", "B", "NS"], spread={"v_leak": 1})])
    base = speed((plain, protocol), 16)[0]
    ours, compiling = speed((featured, jn.Protocol(4000, inputs)), 16)
    report.add("all pool-level features: time over the plain network's", base / ours, at_most=1.5)
    report.add("all pool-level features: seconds compiling", compiling)
    report.add("with cells that differ as well", base / speed((differing, jn.Protocol(4000, inputs)), 16)[0])
    rates, compiling = speed((plain, protocol), 2048, model="rate")
    report.add("decision: spiking trials a second", base)
    report.add("decision: RateModel trials a second", rates)
    report.add("decision: RateModel seconds compiling", compiling)
    report.add("decision: RateModel speed over spiking", rates / base, at_least=100)


def rate_accuracy(report: Report) -> None:
    """How `RateModel` follows the spiking `decision` preset; and with weaker recurrence."""
    sweep = {"coherence": [0, 0.032, 0.064, 0.128, 0.256, 0.512]}
    for model, trials, w_plus in (("spiking", 200, 1.7), ("rate", 2000, 1.7), ("rate", 2000, 1.63)):
        run = jn.simulate(*jn.preset("decision", w_plus=w_plus), trials=trials, sweep=sweep, model=model)
        made = jn.choices(run, ["A", "B"], stop=3000)
        curves = jn.psychometric(made)
        print(f"{model}, w_plus = {w_plus}: correct", curves["p_target"].values.round(2), end=" ")
        print(
            "ms", made["reaction_time"].mean("trial").values.round(), "undecided", curves["undecided"].values.round(2)
        )
        report.add(f"decision, {model}, w_plus = {w_plus}: the Weibull threshold", float(curves["alpha"]))


def product_or_events(report: Report, cells: int = 2000, width: int = 400, lanes: int = 16, steps: int = 500) -> None:
    """The sum alone, for a chunk of trials at 4 Hz and 20% wiring."""
    rng = np.random.default_rng(0)
    fired, places = rng.random((steps, lanes, cells)) < 4e-4, rng.integers(cells, size=(cells, width), dtype=np.int32)

    def by_events(total: Any, marked: Any, weights: Any) -> Any:
        return add_rows((total,), Events(marked, jnp.arange(cells), places, jnp.int32(0), (weights,), (None,)))[0]

    def seconds(add: Any, dtype: Any, shape: tuple[int, int]) -> float:
        def run(fired: Any, weights: Any) -> Any:
            step = jax.vmap(add, (0, 0, None))
            return jax.lax.scan(lambda t, own: (step(t, own, weights), None), jnp.zeros((lanes, cells), dtype), fired)

        program, weights = jax.jit(run, compiler_options=compiler_options("cpu")), jnp.ones(shape)
        return warm_and_cold(lambda: jax.block_until_ready(program(fired, weights)))[0]

    product = seconds(lambda total, marked, weights: total + marked @ weights, float, (cells, cells))
    report.add(
        "a matrix product's time over the event-driven sum's", product / seconds(by_events, jnp.int32, (cells, width))
    )


def sparse_memory(report: Report) -> None:
    program = (
        "import sys, jaxneuro as jn; n = int(sys.argv[1]);"
        "net = jn.Network({'E': 4 * n}, n, wiring=jn.Sparse(in_degree=100));"
        "jn.simulate(net, jn.Protocol(50), trials=2, progress=False);"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    base, small, large = (
        int(subprocess.check_output([sys.executable, "-c", program, str(n)])) for n in (100, 10_000, 40_000)
    )
    report.add("200,000 cells with 100 synapses each: peak GB", large / 2**20)
    report.add("its extra memory over that of 50,000 cells", (large - base) / (small - base), at_most=5)


def main(names: list[str]) -> None:
    report = Report("Features")
    for part in (when_off, when_on, rate_accuracy, product_or_events, sparse_memory):
        if not names or part.__name__ in names:
            part(report)
    report.finish()


if __name__ == "__main__":
    main(sys.argv[1:])
