"""The time to 1% accuracy in rates, with each tool at its own best step and method. Brian2 needs a C++ compiler.

A steady input drives one pool of the working-memory network to about 60 Hz. A step counts as accurate if that pool and
the inhibitory one lie within 1% of their converged rates, or are not shown to lie outside by two standard errors.
"""

import functools
from collections.abc import Callable

import numpy as np
from common import CORES, HERE, Report, peer_python, run_script, warm_and_cold

import jaxneuro as jn
from jaxneuro.attractor.model.description import describe
from jaxneuro.attractor.model.setup import Setup

SETUP = Setup(jn.preset("working-memory").network, jn.Protocol(1000, [jn.Stimulus("S1", 240, 0, 1000)])).checked()
POOLS = [0, -1]
Timed = tuple[float, np.ndarray]  # trials a second, and each trial's rates


def ours(dt: float, trials: int = 512) -> Timed:
    seconds, _, run = warm_and_cold(functools.partial(jn.simulate, *SETUP, trials=trials, dt=dt, progress=False), 1)
    return trials / seconds, run["rate"].mean("time").values[:, POOLS]


def brian2(plain: bool, dt: float) -> Timed:
    job = describe(SETUP) | {"dt": dt, "cores": CORES, "trials": 96, "dtype": "float32", "plain": plain}
    answer = run_script(peer_python("requirements.txt"), HERE / "peers" / "brian2_network.py", job)
    return len(answer["rates"]) / answer["seconds"], np.array(answer["rates"])[:, POOLS]


def speeds(report: Report, name: str, run: Callable[[float], Timed], steps: list[float], truth: np.ndarray) -> dict:
    """Trials a second at each step, down to the first that is accurate."""
    found = {}
    for dt in steps:
        found[dt], rates = run(dt)
        errors = rates.mean(0) / truth.mean(0) - 1
        doubt = 2 * np.sqrt(rates.var(0) / len(rates) + truth.var(0) / len(truth)) / truth.mean(0)
        report.add(f"{name}, {dt} ms: percent off (± {100 * doubt.max():.1f})", 100 * max(errors, key=abs))
        report.add(f"{name}, {dt} ms: trials a second", found[dt])
        if (np.abs(errors) - doubt <= 0.01).all():
            break
    return found


def main() -> None:
    report = Report("Time to 1% accuracy")
    truth = jn.simulate(*SETUP, trials=256, dt=0.025, seed=1)["rate"].mean("time").values[:, POOLS]
    report.add("converged rate of the driven pool, Hz", truth[:, 0].mean())
    plain = speeds(report, "Brian2, plain Euler", functools.partial(brian2, True), [0.1, 0.05, 0.02], truth)
    at_usual_step = ours(0.1)[0]
    corrected = speeds(report, "Brian2, second order", functools.partial(brian2, False), [0.2, 0.1, 0.05], truth)
    best = min(speeds(report, "jaxneuro", ours, [0.5, 0.25, 0.1], truth).values())
    report.add("our ns a neuron-step on one core, at 0.1 ms", 1e9 * CORES / at_usual_step / 5e6)
    report.add("speed over Brian2's fastest model, both at 0.1 ms", at_usual_step / plain[0.1], at_least=25)
    report.add("speed over Brian2 at 1%", best / max(min(plain.values()), min(corrected.values())), at_least=50)
    report.finish()


if __name__ == "__main__":
    main()
