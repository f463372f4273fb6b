"""Throughput against batch size on the CPU and any GPU, as devices.csv and devices.png. Arguments are batch sizes."""

import contextlib
import functools
import sys

import jax
import numpy as np
import pandas as pd
from common import Report, warm_and_cold

import jaxneuro as jn
from jaxneuro.plot.style import legend, panels

MEMORY = jn.preset("working-memory").network


def spiking(size: int) -> np.ndarray:
    run = jn.simulate(MEMORY, jn.Protocol(300, [jn.Stimulus("S1", 120)]), trials=size, progress=False)
    return jn.mean_rates(run).values[:, 0]


@jax.jit
@jax.vmap
def _persistent(scale: jax.Array) -> jax.Array:
    return jn.fixed_point(MEMORY.replace(nmda_scale=scale), {"S1": 30}).rates[0]


def mean_field(size: int) -> np.ndarray:
    return np.asarray(_persistent(np.linspace(0.96, 1.05, size)))


@functools.cache
def _subjects(size: int) -> jn.Trials:
    return jn.read_trials(
        jn.play(jn.QLearning(alpha=0.3, beta=4), jn.Bandit(reverse_every=50), 200, subjects=size, progress=False)
    )


def fitting(size: int) -> np.ndarray:
    return jn.fit(jn.QLearning(), _subjects(size), starts=5, progress=False).table["log_likelihood"].to_numpy()


def main() -> None:
    sizes, rows, report = [int(size) for size in sys.argv[1:]] or [16, 128, 1024, 8192], [], Report("Devices")
    for work in (spiking, mean_field, fitting):
        last = {}
        for device in ("cpu", "gpu"):
            with contextlib.ExitStack() as stack:
                try:
                    stack.enter_context(jn.use_device(device))
                except jn.InputError:
                    continue
                for size in sizes:
                    seconds, compiling, last[device] = warm_and_cold(functools.partial(work, size), 1)
                    rows.append((work.__name__, device, size, size / seconds, compiling))
                    report.add(f"{work.__name__}, {device}, batch of {size}: a second", size / seconds)
        if len(last) == 2:
            error = np.sqrt((last["cpu"].var() + last["gpu"].var()) / sizes[-1])
            gap = abs(last["cpu"].mean() - last["gpu"].mean()) / error
            report.add(f"{work.__name__}: gap between devices, in standard errors", gap, at_most=4)
    table = pd.DataFrame(rows, columns=["work", "device", "batch", "a_second", "seconds_compiling"])
    table.to_csv("devices.csv", index=False)
    figure, axes = panels(1, 3)
    for ax, (work, part) in zip(axes, table.groupby("work", sort=False), strict=True):
        for device, line in part.groupby("device"):
            ax.loglog(line["batch"], line["a_second"], "o-", label=device)
        ax.set(title=work.replace("_", " "), xlabel="Batch size", ylabel="Trials, solves or subjects a second")
        ax.set_ylim(10 ** np.floor(np.log10(part["a_second"].min())), 10 ** np.ceil(np.log10(part["a_second"].max())))
        legend(ax)
    jn.plot.save(figure, "devices.png")
    report.finish()


if __name__ == "__main__":
    main()
