"""Many small minimisations in the unit box, stepped together. Each is retired as soon as it converges.

A vmapped solver would keep evaluating finished problems until the slowest was done, and the libraries' solvers
have no bounds, on which many of these optima lie. The steps are damped Newton steps. Curvature comes from the
information matrix while progress is fast, and from BFGS updates after that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Problem numbers and their points, to values, gradients and a guess at the Hessians.
Objective = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]

TOLERANCE = 1e-8  # the gain, in log-likelihood, that a further step may still promise
_FAST_PROGRESS = 1.0
_LONGEST_STEP = 0.4
_WITHIN_REACH, _MISFIT = 1.0, 0.2  # above a rival's value; and the share of that by which a bowl may be off
_PATIENCE = 30  # steps at its present pace


class Minimum(NamedTuple):
    point: np.ndarray
    value: np.ndarray  # infinite where the start could not be evaluated
    converged: np.ndarray


Rivals = Callable[[Minimum, np.ndarray], Minimum]  # from all runs and the numbers of the active, to what each must beat


@np.errstate(all="ignore")  # a step to a non-finite value is simply rejected
def minimise(
    objective: Objective,
    start: np.ndarray,
    max_steps: int = 500,
    tolerance: float = TOLERANCE,
    rivals: Rivals | None = None,
) -> Minimum:
    """With `rivals`, a run is also retired, unconverged, once it has no hope of reaching its rival's value.

    One that is plainly in the same bowl as its rival is spared the last steps, and ends where the rival did.
    """
    which, x = np.arange(len(start)), start.copy()
    f, g, curvature = objective(which, x)
    usable = _finite(f, g, curvature)
    best = Minimum(x.copy(), np.where(usable, f, np.inf), np.zeros(len(x), bool))
    which, x, f, g, curvature = (array[usable] for array in (which, x, f, g, curvature))
    radius = np.full(len(x), _LONGEST_STEP / 2)
    pace = np.full(len(x), _FAST_PROGRESS * 10)  # a fading memory of the gain in a step
    for remaining in range(max_steps, -1, -1):
        step, promise = _propose(x, g, curvature, radius)
        done = (promise < tolerance) | (radius < 1e-7)  # no step however short helps: a kink
        best.point[which], best.value[which], best.converged[which] = x, f, done
        if rivals is not None:
            rival = rivals(best, which)
            caught = ~done & rival.converged & _heads_for(rival, x, f, g)
            best.point[which[caught]], best.value[which[caught]] = rival.point[caught], rival.value[caught]
            best.converged[which[caught]] = True
            done = done | caught | (f - rival.value > _PATIENCE * np.maximum(pace, promise))
        if done.all() or not remaining:
            break
        if done.any():
            which, x, f, g, curvature, radius, step, pace = (
                a[~done] for a in (which, x, f, g, curvature, radius, step, pace)
            )
        tried = np.clip(x + step, 0, 1)
        new_f, new_g, guess = objective(which, tried)
        sound = _finite(new_f, new_g, guess)
        gain, expected = np.where(sound, f - new_f, -np.inf), _gain(step, g, curvature)
        length, accepted = np.abs(step).max(1), gain > 0
        radius = np.where(gain > 0.6 * expected, np.minimum(np.maximum(radius, 2.5 * length), _LONGEST_STEP), radius)
        radius = np.where(~accepted | (gain < 0.1 * expected), np.minimum(radius, length) / 3, radius)
        pace = np.maximum(pace / 3, gain)
        updated = _bfgs(curvature, step, new_g - g)
        informative = sound & (gain > -_FAST_PROGRESS) & np.isfinite(updated).all((1, 2))
        curvature = np.where(informative[:, None, None], updated, curvature)
        fresh = (gain > _FAST_PROGRESS) & (gain < 1.7 * expected)
        curvature[fresh] = guess[fresh]
        x[accepted], f[accepted], g[accepted] = tried[accepted], new_f[accepted], new_g[accepted]
    return best


def _heads_for(rival: Minimum, x: np.ndarray, f: np.ndarray, g: np.ndarray) -> np.ndarray:
    """In a quadratic bowl, the height above the bottom is half the slope towards it times the distance."""
    height = f - rival.value
    as_in_a_bowl = np.einsum("ni,ni->n", g, x - rival.point) / 2
    return (height < _WITHIN_REACH) & (np.abs(as_in_a_bowl - height) < _MISFIT * height)


def _finite(f: np.ndarray, g: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    return np.isfinite(f + g.sum(1) + curvature.sum((1, 2)))


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrix, vector)


def _gain(step: np.ndarray, g: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    return -np.einsum("ni,ni->n", step, g + 0.5 * _times(curvature, step))


def _propose(x: np.ndarray, g: np.ndarray, curvature: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A step within the box and the radius, and the gain that an unhindered step promises."""
    identity = np.eye(x.shape[1])
    held = ((x <= 0) & (g > 0)) | ((x >= 1) & (g < 0))
    floor = 1e-6 + 1e-12 * np.einsum("nii->n", curvature)

    def solve(rows: np.ndarray | slice, damping: np.ndarray, held: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The Newton step, given the `moves` of the `held` coordinates."""
        system = np.where(held[:, :, None], identity, curvature[rows] + damping[:, None, None] * identity)
        return np.linalg.solve(system, np.where(held, moves, -g[rows])[..., None])[..., 0]

    step = np.where(held, 0, solve(slice(None), floor, held, 0 * x))
    promise = -0.5 * np.einsum("ni,ni->n", step, g)
    damping = floor.copy()
    rows = np.flatnonzero(np.abs(step).max(1, initial=0) > radius)
    if len(rows):
        damping[rows] += promise[rows] / (np.abs(step[rows]).max(1) * radius[rows])
        step[rows] = np.where(held[rows], 0, solve(rows, damping[rows], held[rows], 0 * x[rows]))
    for _ in range(x.shape[1]):  # hold the first coordinate that meets a bound, and solve for the others
        step *= np.minimum(1, radius / np.abs(step).max(1))[:, None]
        inside = np.clip(x + step, 0, 1) - x
        share = np.where(np.abs(inside - step) > 1e-14, inside / step, 1)
        rows = np.flatnonzero(share.min(1) < 1)
        if not len(rows):
            break
        held[rows, share[rows].argmin(1)] = True
        step[rows] = np.where(held[rows], inside[rows], solve(rows, damping[rows], held[rows], inside[rows]))
    step = np.clip(x + np.clip(step, -radius[:, None], radius[:, None]), 0, 1) - x
    return step, promise


def _bfgs(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Powell's damped update, which stays positive definite."""
    bent = _times(curvature, step) + 1e-9 * step
    expected, found = np.einsum("ni,ni->n", step, bent), np.einsum("ni,ni->n", step, change)
    trust = np.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1)[:, None]
    change = trust * change + (1 - trust) * bent
    gained = change[:, :, None] * change[:, None] / np.einsum("ni,ni->n", step, change)[:, None, None]
    return curvature + gained - bent[:, :, None] * bent[:, None] / expected[:, None, None]
