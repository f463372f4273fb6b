"""95% profile-likelihood intervals, for all subjects, parameters and ends at once.

An end is where the best fit with that parameter held has lost 1.92 in log-likelihood. Unlike an interval from the
curvature, this follows skewed likelihoods and bent ridges, which learning models often have.
"""

import numpy as np
from scipy import stats

from jaxneuro.fitting.optimise.optimiser import Objective, minimise
from jaxneuro.fitting.optimise.search import Peaks

Z = stats.norm.ppf(0.975)
_OUTWARDS = np.array([[-1], [1]])  # from the low and the high end
_CLOSE = 0.1  # to Z, after which the rest is scaled
_ROUNDS, _STEPS, _GAIN = 24, 30, 0.03  # of the search for an end; and of each fit, with the gain that it may leave


def profile_intervals(objective: Objective, peaks: Peaks, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `_ends_around` the best peak, widened to take in any lesser peak that fits nearly as well."""
    ends, rough = _ends_around(objective, peaks.point, peaks.value, covariance)
    who, points = _left_out(peaks, ends)
    if not len(who):
        return ends, rough
    further, also_rough = _ends_around(lambda i, x: objective(who[i], x), points, peaks.value[who], covariance[who])
    for peak, subject in enumerate(who):
        wider = _OUTWARDS * (further[:, peak] - ends[:, subject]) > 0
        ends[:, subject] = np.where(wider, further[:, peak], ends[:, subject])
        rough[:, subject] = np.where(wider, also_rough[:, peak], rough[:, subject])
    return ends, rough


def _left_out(peaks: Peaks, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The subjects and points of good runs that ended outside the intervals: the best and the farthest at each end."""
    who, point, value = peaks.ends
    fits_well = value < peaks.value[who] + Z**2 / 2
    beyond = _OUTWARDS[:, None] * (point - ends[:, who])
    side, run, parameter = np.nonzero((beyond > 0) & fits_well[:, None])
    end = np.ravel_multi_index((side, who[run], parameter), ends.shape)
    chosen = []
    for rank in (value[run], -beyond[side, run, parameter]):
        order = np.argsort(rank, kind="stable")
        chosen.append(run[order][np.unique(end[order], return_index=True)[1]])
    runs = np.union1d(*chosen)
    return who[runs], point[runs]


def _ends_around(
    objective: Objective, best: np.ndarray, value: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The low and high ends as (2, subjects, parameters), in the unit box, and which of them were not found.

    `objective` takes subject numbers. The root of twice the loss is nearly linear in the distance from `best`, so a
    few secant steps find Z. An end that is not found is put at the nearest place known to lie outside.
    """
    side, who, held = np.indices((2, *best.shape)).reshape(3, -1)
    sign, variance = 2 * side - 1, covariance[who, held, held]
    room = np.where(side, 1 - best[who, held], best[who, held])
    heading = sign[:, None] * covariance[who, held] / variance[:, None]  # how the others follow
    distance = np.minimum(Z * np.sqrt(variance), room)
    inside, outside = np.zeros((2, len(who))), np.stack([room, np.full(len(who), np.nan)])  # distances and roots
    ends, active = room.copy(), np.flatnonzero(room > 0)
    for attempt in range(_ROUNDS):
        if not len(active):
            break
        tried, centre = distance[active], best[who[active]]
        start = np.clip(centre + heading[active] * tried[:, None], 0, 1)
        found = minimise(_holding(objective, who[active], held[active]), start, _STEPS, _GAIN)
        root = np.sqrt(2 * np.clip(found.value - value[who[active]], 1e-6, 1e3))
        trusted = (root <= Z) | (attempt == 0)  # a fit that ends outside may have left for a worse peak
        heading[active[trusted]] = ((found.point - centre) / tried[:, None])[trusted]
        for bracket, rows in ((inside, root <= Z), (outside, root > Z)):
            bracket[:, active[rows]] = tried[rows], root[rows]
        (near, near_root), (far, far_root) = inside[:, active], outside[:, active]
        # Where the first secant steps fail, the loss has a plateau or a cliff: then double or halve.
        least, growth = (0.1, 1) if attempt < 2 else (0.4, 2)
        between = near + (far - near) * np.clip((Z - near_root) / (far_root - near_root), least, 1 - least)
        scaled = np.minimum(tried * np.minimum(Z / root, 4), room[active])
        distance[active] = np.where(np.isnan(far_root), np.minimum(np.maximum(scaled, growth * tried), far), between)
        close = np.abs(root - Z) < _CLOSE
        ends[active] = np.where(close, scaled, far)
        active = active[~close & ((far - near > 0.02 * far + 1e-5) | np.isnan(far_root) & (near < far))]
    places = np.where(ends < room, best[who, held] + sign * ends, side)
    return places.reshape(2, *best.shape), np.isin(np.arange(len(who)), active).reshape(2, *best.shape)


def _holding(objective: Objective, who: np.ndarray, held: np.ndarray) -> Objective:
    def restricted(which: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value, gradient, curvature = objective(who[which], points)
        free = np.arange(points.shape[1]) != held[which, None]
        return value, gradient * free, curvature * free[:, None] * free[:, :, None]

    return restricted
