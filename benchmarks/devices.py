"""What XLA's GPU compiler makes of every model and fit, for an A100. Counts, not timings: no card is needed.

It fails if a loop over time steps or behavioural trials would wait for the host. Name rows to run only those.
See gpu_compiler.py for what to install. To time a real card, run `jaxneuro benchmark`.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from gpu_compiler import Program, card, compiled_text

import jaxneuro as jn
from jaxneuro.attractor.simulation.recording import Recording
from jaxneuro.attractor.simulation.routes import with_shared_tables
from jaxneuro.attractor.spiking import planning
from jaxneuro.engine.batch import Batch
from jaxneuro.engine.devices import floats_in_a_vector
from jaxneuro.engine.run import Rollout
from jaxneuro.engine.sweep import Grid
from jaxneuro.fitting.likelihood.by_condition import ByCondition
from jaxneuro.fitting.likelihood.gradient import Gradient
from jaxneuro.fitting.likelihood.problem import Problem
from jaxneuro.learning.catalogue import LEARNERS

LANES = 4096
MECHANISMS = [jn.AdaptiveThreshold("E"), jn.GabaB("E", 0.01, sources="IH")]
DILUTED = jn.Network({"E": 80}, 20, wiring=jn.Sparse(in_degree=10))
MODELS: dict[str, Callable[[], Any]] = {
    "ring": lambda: jn.SpikingModel(*jn.preset("ring-plastic")),
    "diluted": lambda: with_shared_tables(jn.SpikingModel(DILUTED, jn.Protocol(50)), []),  # as `simulate` runs it
    "mechanisms": lambda: jn.SpikingModel(jn.Network({"E": 80}, 20, mechanisms=MECHANISMS), jn.Protocol(50)),
    "rate-model": lambda: jn.RateModel(*jn.preset("decision")),
    "rate-circuit": lambda: jn.RateModel(*jn.preset("wong-wang")),
    "session": lambda: jn.Session(jn.Associative.published(sc=0.3), jn.MappingTask()),
    "diffusion": lambda: jn.Session(jn.DDM(drift_scale=5, boundary=1.5, non_decision=0.3), jn.EvidenceTask()),
    "basal-ganglia": jn.DelayedResponseSession,
    "changing-cells": jn.LocationSceneSession,
    "threshold-units": jn.ThresholdMinicolumns,
    "spiking-minicolumns": jn.SpikingMinicolumns,
}
# The waits that are meant, in a trip of the outer loop: the work that they save is far greater.
MEANT = {
    "mean-field": (1, "once in 48 steps, to hand finished solves' places on"),
}


def batched(trial: Any, model: Any, lanes: int) -> str:
    batch = Batch(trial, model, Grid(model, None), range(lanes), 0, lane_bytes=32_000)
    return compiled_text(batch.program("gpu"), *batch.arguments(range(lanes), lanes))


def spiking() -> str:
    return batched(Recording(10), jn.SpikingModel(*jn.preset("working-memory")), LANES)


def stepped(name: str) -> str:
    return batched(Rollout(20), MODELS[name](), 64)


def mean_field() -> str:
    network = jn.preset("working-memory").network
    return compiled_text(jax.vmap(lambda hertz: jn.fixed_point(network, drive={"S1": hertz})), np.zeros(LANES, "f4"))


def fitted(name: str) -> str:
    table = {role: [0, 1, 1, 0] * 5 for role in ("choice", "reward", "state", "second_choice", "drift")}
    model = LEARNERS[name]()
    with jax.enable_x64(True):
        problem = Problem(model, jn.read_trials(table | {"rt": [1.0] * 20}, _for=[model]))
        theta = np.zeros((1, len(problem.space)))
        if model._by_condition:
            whole = ByCondition(problem, "gpu")
            return compiled_text(whole.program, *whole.arguments(0, theta[0]))
        gradient = Gradient(problem, "gpu")
        return compiled_text(gradient.program, *gradient.arguments(np.zeros(1, int), theta))


def check_the_counter() -> None:
    """It must see both ways of waiting, and none in a plain loop."""

    def waits(step: Callable[[Any], Any]) -> int:
        text = compiled_text(lambda x: jax.lax.fori_loop(0, 50, lambda _, own: step(own), x), np.ones(99, "f4"))
        return Program(text).cost().waits

    def open_ended(x: Any) -> Any:
        return jax.lax.while_loop(lambda own: own[0] < 9, lambda own: 2 * own, x) / 10

    def branching(x: Any) -> Any:
        return jax.lax.cond(x[0] > 0, jax.numpy.cumsum, jax.numpy.sin, x)

    assert [waits(step) for step in (jax.numpy.sin, open_ended, branching)] == [0, 50, 50]


def main(names: list[str]) -> int:
    jax.config.update("jax_platforms", "cpu")
    # The models are built on the host, but must be laid out as they would be on the card.
    planning.floats_in_a_vector = jax.default_device(card())(floats_in_a_vector)
    programs: dict[str, Callable[[], str]] = {"spiking": spiking, "mean-field": mean_field}
    programs |= {name: functools.partial(stepped, name) for name in MODELS}
    programs |= {f"fit:{name}": functools.partial(fitted, name) for name in LEARNERS}
    check_the_counter()
    print(f"JAX {jax.__version__}, {card().device_kind}. Compiler counts for one trip of the main loop, not timings.")
    print(f"{'':26}{'launches':>9}{'MB':>9}{'waits':>7}")
    failed = False
    for name in names or programs:
        program = Program(programs[name]())
        costs = [cost for _, cost in program.loops()] or [program.cost()]
        main_loop, waits = max(costs, key=lambda cost: cost.launches), max(cost.waits for cost in costs)
        allowed, reason = MEANT.get(name, (0, ""))
        failed |= waits > allowed
        remark = "WAITS FOR THE HOST" if waits > allowed else reason
        print(f"{name:26}{main_loop.launches:9}{main_loop.moved / 1e6:9.2f}{waits:7}  {remark}", flush=True)
        if name == "spiking":  # a trip of the recording loop is a bin of 100 steps, of 500 cells
            print(f"  {main_loop.launches / 100:.1f} launches a step (target 7.1)", end="; ")
            print(f"{main_loop.moved / 100 / 500 / LANES:.1f} bytes a neuron-step (target 16.9)")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
