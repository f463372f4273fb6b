"""Subjects as draws from a group: EM with the Laplace approximation (Huys et al. 2011).

Each parameter is normal across subjects on the logit scale of its bounds.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from jaxneuro.engine.progress import show_progress
from jaxneuro.fitting.estimate import Estimate, Likelihood, covariance_from, hessian
from jaxneuro.fitting.optimiser import minimise
from jaxneuro.fitting.profile import Z
from jaxneuro.fitting.space import Space

_SPAN = 30.0  # logits from -15 to 15 fill the unit box
_MAX_ROUNDS = 400
_TOLERANCE = 2e-3  # on the group's means and SDs, a round
_SMALLEST_SD = 0.02
_RESTART_EVERY = 15  # rounds between searches for a subject's better mode
_DRAWS = 400


class Group(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    modes: np.ndarray  # each subject's, as logits
    covariance: np.ndarray
    found: np.ndarray  # whether each mode converged
    settled: bool


def fit_group(likelihood: Likelihood, space: Space, first: Estimate, progress: bool) -> Group:
    modes = np.clip(space.to_logit(first.theta), -5, 5)
    mean, sd = np.median(modes, 0), np.clip(modes.std(0), 0.5, 2)
    with show_progress("EM rounds (at most)", _MAX_ROUNDS, progress) as advance:
        for number in range(_MAX_ROUNDS):
            starts = [modes] if number % _RESTART_EVERY else [modes, mean + 0 * modes, space.to_logit(first.theta)]
            modes, covariance, found = _expect(likelihood, space, mean, sd, np.stack(starts, 1))
            spread = np.sqrt(modes.var(0) + np.einsum("nii->i", covariance) / len(modes))
            after = modes.mean(0), np.maximum(spread, _SMALLEST_SD)
            settled = np.abs(np.subtract(after, (mean, sd))).max() < _TOLERANCE
            advance(1)
            if settled:
                break
            mean, sd = after
    return Group(mean, sd, modes, covariance, found, bool(settled))


def _expect(
    likelihood: Likelihood, space: Space, mean: np.ndarray, sd: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each subject's posterior mode and covariance, from starts of shape (subjects, starts, parameters)."""
    subjects, each = np.arange(len(starts)), starts.shape[1]

    def loss(who: np.ndarray, logit: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        theta, slope = space.from_logit(logit)
        value, gradient, information = likelihood(who, theta)
        z = (logit - mean) / sd
        bend = information * slope[:, :, None] * slope[:, None] + np.diag(sd**-2)
        return 0.5 * (z**2).sum(1) - value, z / sd - gradient * slope, bend

    def objective(which: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value, gradient, bend = loss(which // each, (unit - 0.5) * _SPAN)
        return value, gradient * _SPAN, bend * _SPAN**2

    found = minimise(objective, starts.reshape(-1, len(space)) / _SPAN + 0.5, tolerance=1e-6)
    best = subjects * each + found.value.reshape(-1, each).argmin(1)
    modes = (found.point[best] - 0.5) * _SPAN
    precision = hessian(lambda who, logit: loss(who, logit)[1], modes, 1e-4, -np.inf, np.inf)
    # Where the data curve the wrong way, the group's own spread is the widest that the posterior is taken to be.
    return modes, covariance_from(precision, sd, least_curvature=1), found.converged[best]


def subject_estimates(likelihood: Likelihood, space: Space, group: Group, first: Estimate) -> Estimate:
    theta, slope = space.from_logit(group.modes)
    spread = np.sqrt(np.einsum("nii->ni", group.covariance))
    low, high = (space.from_logit(group.modes + sign * Z * spread)[0] for sign in (-1, 1))
    value = likelihood(np.arange(len(theta)), theta)[0]
    unflagged, settled = np.zeros_like(first.open_ends), group.found & group.settled
    return Estimate(theta, value, settled, spread * slope, low, high, unflagged, unflagged, first.starts, first.agreed)


def log_evidence(likelihood: Likelihood, space: Space, group: Group, seed: int) -> np.ndarray:
    """Each subject's likelihood averaged over the group, by importance sampling.

    Most draws come from the Laplace posterior, widened. The rest come from the group, which bounds the weights.
    """
    size, from_group = len(space), _DRAWS // 4
    normal = stats.qmc.MultivariateNormalQMC(np.zeros(size), rng=seed).random(512)[:_DRAWS]
    evidence = np.empty(len(group.modes))
    for subject, (mode, covariance) in enumerate(zip(group.modes, group.covariance, strict=True)):
        root = 1.3 * np.linalg.cholesky(covariance)
        logit = np.concatenate([group.mean + group.sd * normal[:from_group], mode + normal[from_group:] @ root.T])
        prior = stats.norm.logpdf(logit, group.mean, group.sd).sum(1)
        near = stats.norm.logpdf(np.linalg.solve(root, (logit - mode).T)).sum(0) - np.log(np.diag(root)).sum()
        proposal = np.logaddexp(prior + np.log(0.25), near + np.log(0.75))
        value = np.nan_to_num(likelihood(np.full(_DRAWS, subject), space.from_logit(logit)[0])[0], nan=-np.inf)
        evidence[subject] = special.logsumexp(value + prior - proposal) - np.log(_DRAWS)
    return evidence


def group_table(space: Space, group: Group) -> pd.DataFrame:
    ends = {"median": 0, "low": -Z, "high": Z}  # the range of 95% of subjects
    columns = {name: space.from_logit(group.mean + z * group.sd)[0] for name, z in ends.items()}
    return pd.DataFrame(
        columns | {"logit_mean": group.mean, "logit_sd": group.sd}, pd.Index(space.names, name="parameter")
    )
