"""Spiking trials a second beside Brian2 and BrainPy, on all cores. Brian2 needs a C++ compiler."""

import functools

import numpy as np
from common import CORES, HERE, Report, peer_python, run_script, warm_and_cold

import jaxneuro as jn
from jaxneuro.attractor.setup import describe

# Trials a core: ours, then each peer's.
NETWORKS = {"working-memory": (128, 32), "visuomotor": (48, 32)}
PEERS = {
    "Brian2": ("brian2_network.py", ["float32"], 15),
    "BrainPy": ("brainpy_network.py", ["float32"], 1),
}


def main() -> None:
    report, python = Report("Spiking"), peer_python("requirements.txt")
    for name, (ours, theirs) in NETWORKS.items():
        setup = jn.preset(name).checked()
        label = f"{sum(setup.network.sizes):,} neurons"
        work = functools.partial(jn.simulate, *setup, trials=ours * CORES, progress=False)
        seconds, compiling, run = warm_and_cold(work)
        speed, rates = ours * CORES / seconds, run["rate"].mean("time").values
        report.add(f"{label}, jaxneuro: trials a second", speed)
        report.add(f"{label}, jaxneuro: seconds compiling", compiling)
        for peer, (script, dtypes, target) in PEERS.items():
            job = describe(setup) | {"dt": 0.1, "cores": CORES, "trials": theirs * CORES}
            answers = [run_script(python, HERE / "peers" / script, job | {"dtype": dtype}) for dtype in dtypes]
            best = min(answers, key=lambda answer: answer["seconds"])
            peer_speed = len(best["rates"]) / best["seconds"]
            peer_rates = np.concatenate([answer["rates"] for answer in answers])
            error = np.sqrt(rates.var(0) * (1 / len(rates) + 1 / len(peer_rates)))
            report.add(f"{label}, {peer}: trials a second", peer_speed)
            report.add(f"{label}, {peer}: seconds compiling", best["compile"])
            report.add(f"{label}: speed over {peer}'s", speed / peer_speed, at_least=target)
            gap = np.abs(peer_rates.mean(0) - rates.mean(0)) / error
            report.add(f"{label}: largest gap to {peer}'s pool rates, in standard errors", gap.max(), at_most=4)
    report.finish()


if __name__ == "__main__":
    main()
