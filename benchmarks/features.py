"""What a circuit's features cost, on all cores: when on, as rates, and in memory for sparse wiring."""

import sys

import numpy as np
from common import CORES, Report, gigabytes_for, timed
from release_cases import with_every_feature

import jaxneuro as jn

ROUNDS = 5


def when_on(report: Report) -> None:
    plain = jn.preset("decision")
    featured, with_inputs = with_every_feature()
    differing = featured.replace(cells=[*featured.cells, jn.Cells(["A", "B", "NS"], spread={"v_leak": 1})])
    cases = [(plain, "spiking", 16), ((featured, with_inputs), "spiking", 16)]
    cases += [((differing, with_inputs), "spiking", 16), (plain, "rate", 2048)]

    def seconds_a_trial(setup: tuple, model: str, trials_a_core: int) -> float:
        trials = trials_a_core * CORES
        seconds, _ = timed(lambda: jn.simulate(*setup, model=model, trials=trials, progress=False))
        return seconds / trials

    # The cases take turns, because a shared machine drifts. The first round compiles.
    _, *rounds = [[seconds_a_trial(*case) for case in cases] for _ in range(1 + ROUNDS)]
    base, with_features, with_differences, rates = np.transpose(rounds)
    report.add("all pool-level features: time over the plain network's", np.median(with_features / base), at_most=1.5)
    report.add("with cells that differ as well", np.median(with_differences / base))
    report.add("decision: RateModel trials a second", 1 / np.median(rates))
    report.add("decision: RateModel speed over spiking", np.median(base / rates), at_least=100)


def sparse_memory(report: Report) -> None:
    program = (
        "import jaxneuro as jn;"
        "net = jn.Network({'E': 4 * n}, n, wiring=jn.Sparse(in_degree=100));"
        "jn.simulate(net, jn.Protocol(50), trials=2, progress=False)"
    )
    base, small, large = (gigabytes_for(f"n = {n}; {program}") for n in (100, 10_000, 40_000))
    report.add("200,000 cells with 100 synapses each: peak GB", large)
    report.add("its extra memory over that of 50,000 cells", (large - base) / (small - base), at_most=5)


def main(names: list[str]) -> None:
    report = Report("Features")
    for part in (when_on, sparse_memory):
        if not names or part.__name__ in names:
            part(report)
    report.finish()


if __name__ == "__main__":
    main(sys.argv[1:])
