"""Reach target rates in spikes, by asking the mean field for rates that are off by as much as it is wrong."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxneuro.attractor.calibration.spiking_rates import Measured
from jaxneuro.engine.progress import show_progress

_ROUNDS = 12
_FIRST_TRIALS, _MOST_TRIALS = 64, 2048
_LONGEST_STEP = 0.3  # in log rate
_ERRORS_IN_TOLERANCE = 3


class Steered(NamedTuple):
    solution: Any
    measured: Measured  # of each target rate
    settled: bool


def steer(
    wanted: np.ndarray,
    solve: Callable[[np.ndarray, Any], Any],
    measure: Callable[[Any, range], Measured],
    tolerance: float,
    progress: bool,
) -> Steered:
    """`solve` takes rates and the last solution, and finds the parameters by the mean field's gradients.

    How the spiking rates follow the asked ones is learned on the way, by Broyden's update from one to one. Trials are
    added as the target comes near, and every round has new ones.
    """
    aim, slopes, trials, first = np.log(wanted), np.eye(len(wanted)), _FIRST_TRIALS, 0
    solution, best, last = None, None, None
    with show_progress("Rounds of spiking trials (at most)", _ROUNDS, progress) as advance:
        for _ in range(_ROUNDS):
            solution = solve(np.exp(aim), solution)
            found, first = measure(solution, range(first, first + trials)), first + trials
            miss, error = np.log(np.maximum(found.rates, 1e-3) / wanted), (found.errors / wanted).max()
            advance(1)
            if np.abs(miss).max() + error < tolerance and _ERRORS_IN_TOLERANCE * error < tolerance:
                return Steered(solution, found, True)
            if best is None or np.abs(miss).max() + error < best[0]:
                best = np.abs(miss).max() + error, Steered(solution, found, False)
            if last is not None and np.abs(step := aim - last[0]).max() > 4 * np.hypot(error, last[2]):
                slopes = slopes + np.outer(miss - last[1] - slopes @ step, step) / (step @ step)
                slopes = slopes if np.linalg.eigvals(slopes).real.min() > 0.2 else np.eye(len(wanted))
            last, step = (aim, miss, error), -np.linalg.solve(slopes, miss)
            aim = aim + step / max(np.abs(step).max() / _LONGEST_STEP, 1)
            if np.abs(miss).max() < 5 * tolerance + 2 * error:
                needed = trials * (1.2 * _ERRORS_IN_TOLERANCE * error / tolerance) ** 2
                trials = int(np.clip(2 ** np.ceil(np.log2(needed + 1)), trials, _MOST_TRIALS))
    assert best is not None
    return best[1]
