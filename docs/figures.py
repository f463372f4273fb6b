"""Draw the pictures of the presets: python docs/figures.py. It takes about two minutes."""

from pathlib import Path

from matplotlib import pyplot

import jaxneuro as jn

IMAGES = Path(__file__).with_name("images")
COHERENCE = {"coherence": [0, 0.032, 0.064, 0.128, 0.256, 0.512]}


def row(count: int) -> tuple:
    return pyplot.subplots(1, count, figsize=(4.4 * count, 3.2), layout="constrained")


def rings() -> None:
    figure, axes = pyplot.subplots(2, 3, figsize=(13.2, 6.2), layout="constrained")
    for name, (above, below) in zip(("ring", "ring-murray", "ring-plastic"), axes.T, strict=True):
        run = jn.simulate(*jn.preset(name), trials=64)
        jn.plot.heat_map(run, ax=above).set_title(name)
        jn.plot.bump_drift(jn.bump_drift(jn.bump(run)), below)
    jn.plot.save(figure, IMAGES / "rings.png")


def pools() -> None:
    figure, (memory, cell) = row(2)
    jn.plot.rates(jn.simulate(*jn.preset("object-memory"), trials=48), ax=memory).set_title("object-memory")
    spikes = jn.spike_table(jn.simulate(*jn.preset("adapting-cell"), spikes=True))
    for name, own in spikes.groupby("pool", observed=True)["time"]:
        cell.plot(own, 1000 / own.diff(), ".-", label=name)
    cell.axvspan(200, 1200, color="black", alpha=0.07, lw=0)
    cell.set(title="adapting-cell", xlabel="Time (ms)", ylabel="1 / interval (Hz)", xlim=(0, 600), ylim=(0, 110))
    cell.legend(frameon=False)
    jn.plot.save(figure, IMAGES / "pools.png")


def rate_circuits() -> None:
    figure, axes = pyplot.subplots(2, 3, figsize=(13.2, 6.2), layout="constrained")
    rules = {"wong-wang": {}, "wong-wang-ampa": {}, "selective-inhibition": {"rule": "gap", "smooth": 40}}
    for (name, rule), (above, below) in zip(rules.items(), axes.T, strict=True):
        jn.plot.phase_plane(jn.phase_plane(jn.preset(name, coherence=0)), above).set_title(name)
        run = jn.simulate(*jn.preset(name), trials=1000, sweep=COHERENCE)
        jn.plot.psychometric(jn.psychometric(jn.choices(run, ["A", "B"], **rule)), below)
    jn.plot.save(figure, IMAGES / "rate-circuits.png")


if __name__ == "__main__":
    jn.plot.save(jn.plot.overview(jn.simulate(*jn.preset("working-memory"), trials=200)), IMAGES / "working-memory.png")
    rings()
    pools()
    rate_circuits()
