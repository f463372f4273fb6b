"""Figure 2.5's scan by `fixed_point` beside the thesis's 8,000 Euler steps, and the cost of a gradient.

Both sides are compiled, vmapped in chunks and spread over all cores, in float64. The Euler side costs the same
everywhere, so it is timed on every fourth row and column and scaled. There it is also run to convergence, to count
the starts that reach the same attractor.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from common import CORES, Report, timed

import jaxneuro as jn
from jaxneuro.attractor.meanfield.family import final_drive
from jaxneuro.attractor.meanfield.fixed_point import start_rates
from jaxneuro.attractor.meanfield.landscape import Relaxation
from jaxneuro.engine.devices import current_platform
from jaxneuro.engine.machine import compiler_options, map_on_cores
from jaxneuro.studies.loh_visuomotor import PLANE, STARTS

CHUNK = 64


def solved(weights: Any, start: Any) -> Any:
    setup = jn.preset("visuomotor", w_oi=weights[0], w_io=weights[1])
    return jn.fixed_point(setup.network, start, final_drive(setup))


def relaxed(steps: int) -> Callable[[Any, Any], Any]:
    def lane(weights: Any, start: Any) -> Any:
        setup = jn.preset("visuomotor", w_oi=weights[0], w_io=weights[1])
        return jn.rollout(Relaxation(setup.network, start, final_drive(setup)), jax.random.key(0), steps)[0][1]

    return lane


def scan(
    lane: Callable[..., Any], weights: np.ndarray, starts: np.ndarray, repeats: int = 1
) -> tuple[float, float, Any]:
    """Seconds, seconds compiling, and the results."""
    chunks = [(weights[i : i + CHUNK], starts[i : i + CHUNK]) for i in range(0, len(starts) - CHUNK + 1, CHUNK)]
    options = compiler_options(current_platform())
    compiling, program = timed(lambda: jax.jit(jax.vmap(lane)).lower(*chunks[0]).compile(options))
    seconds, parts = timed(lambda: list(map_on_cores(lambda c: jax.device_get(program(*c)), chunks, CORES)), repeats)
    return seconds, compiling, jax.tree.map(lambda *x: np.concatenate(x), *parts)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    report, network = Report("Mean field"), jn.preset("visuomotor").network
    grid = np.stack(np.meshgrid(*PLANE.values(), indexing="ij"), -1).reshape(-1, 2)
    weights = np.repeat(grid, len(STARTS), 0)
    starts = np.tile([start_rates(network, start) for start in STARTS], (len(grid), 1))
    seconds, compiling, points = scan(solved, weights, starts)
    sampled = np.flatnonzero((np.round(weights / 0.05) % 4 == 2).all(1)[: len(points.rates)])
    euler, euler_compiling, ends = scan(relaxed(8000), weights[sampled], starts[sampled])
    sampled = sampled[: len(ends)]
    euler *= len(points.rates) / len(ends)
    report.add("solves in the scan", len(points.rates))
    report.add("fixed_point: seconds", seconds)
    report.add("fixed_point: seconds compiling", compiling)
    report.add("8,000 Euler steps: seconds", euler)
    report.add("8,000 Euler steps: seconds compiling", euler_compiling)
    report.add("speed over Euler", euler / seconds, at_least=10)
    gradient = scan(jax.grad(lambda w, start: solved(w, start).rates[0]), weights, starts)[0]
    report.add("time for a gradient over a solve", gradient / seconds, at_most=2)
    unsettled = np.flatnonzero((np.abs(points.rates[sampled] - ends) > 1e-3 * (ends + 1)).any(1))
    rest = np.resize(unsettled, -(-max(len(unsettled), 1) // CHUNK) * CHUNK)
    ends[rest] = scan(relaxed(80_000), weights[sampled[rest]], ends[rest])[2]
    same = (np.abs(points.rates[sampled] - ends) < 0.01 * (ends + 1)).all(1)
    report.add(f"share of {len(same)} starts with the same attractor as relaxation", same.mean(), at_least=0.99)
    report.finish()


if __name__ == "__main__":
    main()
