"""Spiking trials a second beside Brian2 and BrainPy, on all cores. Brian2 needs a C++ compiler."""

import functools

import numpy as np
from common import CORES, HERE, Report, peer_python, run_script, timed, warm_and_cold

import jaxneuro as jn
from jaxneuro.attractor.description import describe

# Trials a core: ours, then each peer's.
NETWORKS = {"working-memory": (128, 32), "visuomotor": (48, 32)}
PEERS = {"Brian2": ("brian2_network.py", 15), "BrainPy": ("brainpy_network.py", 1)}  # with the ratio to reach


def main() -> None:
    report, python = Report("Spiking"), peer_python("requirements.txt")
    for name, (ours, theirs) in NETWORKS.items():
        setup = jn.preset(name).checked()
        label = f"{sum(setup.network.sizes):,} neurons"
        work = functools.partial(jn.simulate, *setup, trials=ours * CORES, progress=False)
        seconds, compiling, run = warm_and_cold(work)
        rates = run["rate"].mean("time").values
        report.add(f"{label}, jaxneuro: trials a second", ours * CORES / seconds)
        report.add(f"{label}, jaxneuro: seconds compiling", compiling)
        for peer, (script, target) in PEERS.items():
            job = describe(setup) | {"dt": 0.1, "cores": CORES, "trials": theirs * CORES, "dtype": "float32"}
            answer = run_script(python, HERE / "peers" / script, job)
            speed = ours * CORES / timed(work)[0]  # again, straight after the peer, as a shared machine drifts
            peer_speed, peer_rates = len(answer["rates"]) / answer["seconds"], np.array(answer["rates"])
            error = np.sqrt(rates.var(0) / len(rates) + peer_rates.var(0) / len(peer_rates))
            report.add(f"{label}, {peer}: trials a second", peer_speed)
            report.add(f"{label}, jaxneuro just after it: trials a second", speed)
            report.add(f"{label}, {peer}: seconds compiling", answer["compile"])
            report.add(f"{label}: speed over {peer}'s", speed / peer_speed, at_least=target)
            gap = np.abs(peer_rates.mean(0) - rates.mean(0)) / error
            report.add(f"{label}: largest gap to {peer}'s pool rates, in standard errors", gap.max(), at_most=4)
    report.finish()


if __name__ == "__main__":
    main()
