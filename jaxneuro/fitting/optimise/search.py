"""Each subject's highest peak, where the likelihood may have several.

Learning models trade a rate against a gain such as beta, and a slow learner with a huge gain is often a separate,
narrow peak at the far end of that ridge. So the starts are spread on logarithmic scales, and that end is probed.
Subjects whose starts disagree get further rounds, with fresh starts and with jumps in one parameter at a time.
"""

from typing import NamedTuple

import numpy as np

from jaxneuro.fitting.optimise.optimiser import Objective, minimise
from jaxneuro.fitting.optimise.space import Space

SAME_PEAK = 0.05  # in log-likelihood
_ROUNDS = 6
_ENOUGH = 4  # starts that must reach the best peak, once some have not
_PROBE, _NEAR = 5, 4.0  # steps; and log-likelihood below the best
_STEPS, _ROUGH = 40, 2e-3  # for each run; only the best is finished


class Ends(NamedTuple):
    """Where runs ended, on whichever peak."""

    subject: np.ndarray
    point: np.ndarray
    value: np.ndarray


class Peaks(NamedTuple):
    point: np.ndarray  # (subjects, parameters), in the unit box
    value: np.ndarray  # of the objective; infinite if no start could be evaluated
    converged: np.ndarray
    starts: np.ndarray  # runs made
    agreed: np.ndarray  # those that reached the best peak
    ends: Ends


def find_peaks(objective: Objective, space: Space, subjects: int, starts: int, seed: int) -> Peaks:
    """`objective` takes subject numbers. `starts` is the number in each round."""
    fresh = space.starts(starts * _ROUNDS, seed).reshape(_ROUNDS, starts, len(space))
    found, everyone = _Record(objective, subjects, len(space)), np.arange(subjects)
    found.run(everyone, np.tile(fresh[0], (subjects, 1, 1)))
    found.probe(everyone, _ridge_ends(space, found.point))
    unsure = everyone[found.agreed < found.count]
    for points in fresh[1:]:
        if not len(unsure):
            break
        before, best = found.value[unsure], found.point[unsure]
        found.run(unsure, np.concatenate([np.tile(points, (len(unsure), 1, 1)), _jumps(space, best)], axis=1))
        improved = unsure[found.value[unsure] < before - SAME_PEAK]
        found.probe(improved, _ridge_ends(space, found.point[improved]))
        unsure = np.union1d(improved, unsure[found.agreed[unsure] < _ENOUGH])
    return Peaks(
        *minimise(objective, found.point),
        found.count,
        found.agreed,
        Ends(*map(np.concatenate, zip(*found.ends, strict=True))),
    )


class _Record:
    """The best run of each subject so far, and how many came as far."""

    def __init__(self, objective: Objective, subjects: int, size: int) -> None:
        self._objective, self._values = objective, np.zeros((subjects, 0))
        self.point, self.value = np.full((subjects, size), 0.5), np.full(subjects, np.inf)
        self.ends: list[Ends] = []

    @property
    def count(self) -> np.ndarray:
        return (~np.isnan(self._values)).sum(1)

    @property
    def agreed(self) -> np.ndarray:
        return (self._values < self.value[:, None] + SAME_PEAK).sum(1)

    def probe(self, who: np.ndarray, starts: np.ndarray) -> None:
        """A few steps from each start, and a whole run only for subjects whose best peak they then come near."""
        runs = starts.shape[1]
        if len(who) and runs:
            ends = minimise(lambda i, x: self._objective(who[i // runs], x), np.concatenate(starts), _PROBE, _ROUGH)
            near = ends.value.reshape(-1, runs).min(1) < self.value[who] + _NEAR
            self.run(who[near], ends.point.reshape(starts.shape)[near])

    def run(self, who: np.ndarray, starts: np.ndarray) -> None:
        """From starts of shape (len(who), runs, parameters)."""
        runs = starts.shape[1]
        if not len(who) or not runs:
            return

        def rivals(values: np.ndarray) -> np.ndarray:
            return np.minimum(values.reshape(-1, runs).min(1), self.value[who]).repeat(runs)

        ends = minimise(lambda i, x: self._objective(who[i // runs], x), np.concatenate(starts), _STEPS, _ROUGH, rivals)
        self.ends.append(Ends(who.repeat(runs), ends.point, ends.value))
        best = np.arange(len(who)) * runs + ends.value.reshape(-1, runs).argmin(1)
        better = ends.value[best] < self.value[who]
        self.point[who[better]], self.value[who[better]] = ends.point[best[better]], ends.value[best[better]]
        values = np.full((len(self.value), runs), np.nan)
        values[who] = ends.value.reshape(-1, runs)
        self._values = np.hstack([self._values, values])


def _ridge_ends(space: Space, points: np.ndarray) -> np.ndarray:
    """Every gain at its upper bound, and the rates lower to match, or far lower still."""
    theta, gains = space.from_unit(points)[0], (space.low >= 0) & ~space.is_rate
    if not (gains.any() and space.is_rate.any()):
        return np.zeros((len(points), 0, len(space)))
    shrink = (np.maximum(theta, space.plausible[0]) / space.high)[:, gains].min(1, keepdims=True)
    rates = [theta * shrink, 0 * theta + shrink / 100]
    return space.to_unit(np.stack([np.where(gains, space.high, np.where(space.is_rate, x, theta)) for x in rates], 1))


def _jumps(space: Space, points: np.ndarray) -> np.ndarray:
    """Each parameter in turn near its lower bound and on its upper one."""
    ends = space.to_unit(np.stack([space.low + 0.002 * space.width, space.high]))
    moved = np.where(np.eye(len(space), dtype=bool), ends[:, None], points[:, None, None])
    return moved.reshape(len(points), 2 * len(space), len(space))
