"""Subjects as draws from a group: EM with the Laplace approximation (Huys et al. 2011).

Each parameter is normal across subjects on the logit scale of its bounds, about a mean that covariates may move.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from jaxneuro.engine.progress import show_progress
from jaxneuro.fitting.covariates import Design
from jaxneuro.fitting.optimise.estimate import Estimate, Likelihood, covariance_from, hessian
from jaxneuro.fitting.optimise.optimiser import minimise
from jaxneuro.fitting.optimise.profile import Z
from jaxneuro.fitting.optimise.space import Space

_SPAN = 30.0  # logits from -15 to 15 fill the unit box
_MAX_ROUNDS = 400
_TOLERANCE = 2e-3  # on the group's means and SDs, a round
_SMALLEST_SD = 0.02
_RESTART_EVERY = 15  # rounds between searches for a subject's better mode
_DRAWS = 400
_LONGEST_STEP = 0.3  # of a coefficient, a round


class Group(NamedTuple):
    coefficients: np.ndarray
    mean: np.ndarray  # each subject's
    sd: np.ndarray
    modes: np.ndarray  # each subject's, as logits
    covariance: np.ndarray
    found: np.ndarray  # whether each mode converged
    settled: bool


def fit_group(likelihood: Likelihood, space: Space, design: Design, first: Estimate, progress: bool) -> Group:
    matrix, modes = design.matrix, np.clip(space.to_logit(first.theta), -5, 5)
    coefficients = np.append(np.median(modes, 0), np.zeros(len(design.terms)))
    mean, sd = matrix @ coefficients, np.clip(modes.std(0), 0.5, 2)
    with show_progress("EM rounds (at most)", _MAX_ROUNDS, progress) as advance:
        for number in range(_MAX_ROUNDS):
            starts = [modes] if number % _RESTART_EVERY else [modes, mean, space.to_logit(first.theta)]
            modes, covariance, found = _expect(likelihood, space, mean, sd, np.stack(starts, 1))
            # EM's own step creeps where subjects are shrunk, and would stop short of an effect. Newton's does not.
            scores, information = _scores(matrix, mean, sd, modes, covariance if design.terms else 0 * covariance)
            step = np.linalg.solve(information.sum(0), scores.sum(0))
            step /= max(np.abs(step).max() / _LONGEST_STEP, 1) if design.terms else 1
            shared = np.linalg.lstsq(np.concatenate(matrix), (modes - mean).ravel())[0]
            spread = np.mean((modes - mean - matrix @ shared) ** 2 + np.einsum("nii->ni", covariance), 0) ** 0.5
            spread = np.maximum(spread, _SMALLEST_SD)
            settled = max(np.abs(step).max(), np.abs(spread - sd).max()) < _TOLERANCE
            advance(1)
            if settled:
                break
            coefficients, sd = coefficients + step, spread
            mean = matrix @ coefficients
    return Group(coefficients, mean, sd, modes, covariance, found, bool(settled))


def _scores(
    matrix: np.ndarray, mean: np.ndarray, sd: np.ndarray, modes: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's gradient of the marginal likelihood by the coefficients, and its information about them."""
    weights = np.diag(sd**-2 * (1 + 1e-6)) - covariance / np.outer(sd**2, sd**2)
    return np.einsum("nik,ni->nk", matrix, (modes - mean) / sd**2), matrix.swapaxes(1, 2) @ weights @ matrix


def effects_table(space: Space, design: Design, group: Group) -> pd.DataFrame | None:
    """The covariates' coefficients, and the differences between the levels of each split parameter.

    Their errors come from leaving out one subject at a time, to first order. That needs no assumption about how a
    subject's parameters correlate, nor that groups vary alike.
    """
    unit, firsts = np.eye(len(group.coefficients)), [space.fields.index(field) for field in space.fields]
    contrasts = {term: (unit[len(space) + i], space.names.index(term[0])) for i, term in enumerate(design.terms)}
    for j, first in enumerate(firsts):
        if j != first:
            contrasts[space.fields[j], f"{space.names[j]} - {space.names[first]}"] = unit[j] - unit[first], first
    if not contrasts:
        return None
    scores, information = _scores(design.matrix, group.mean, group.sd, group.modes, group.covariance)
    moves = np.linalg.solve(information.sum(0) - information, scores[..., None])[..., 0]
    rows = {}
    for term, (contrast, base) in contrasts.items():
        effect, error = contrast @ group.coefficients, np.linalg.norm(moves @ contrast)
        spread = stats.t(len(moves) - design.matrix[:, base].any(0).sum())
        reach, logits = spread.ppf(0.975) * error, group.coefficients[base] + np.array([0, effect])
        before, after = space.low[base] + space.width[base] * special.expit(logits)
        rows[term] = [effect, effect - reach, effect + reach, 2 * spread.sf(abs(effect) / error), before, after]
    index = pd.MultiIndex.from_tuples(list(rows), names=["parameter", "term"])
    return pd.DataFrame(list(rows.values()), index, ["effect", "low", "high", "p", "from", "to"])


def _expect(
    likelihood: Likelihood, space: Space, mean: np.ndarray, sd: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each subject's posterior mode and covariance, from starts of shape (subjects, starts, parameters)."""
    subjects, each = np.arange(len(starts)), starts.shape[1]

    def loss(who: np.ndarray, logit: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        theta, slope = space.from_logit(logit)
        value, gradient, information = likelihood(who, theta)
        z = (logit - mean[who]) / sd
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
    searches = first.starts, first.agreed, first.lone, first.rivalled
    covariance = group.covariance * slope[:, None] * slope[:, :, None]
    return Estimate(theta, value, settled, spread * slope, low, high, unflagged, unflagged, *searches, covariance)


def log_evidence(likelihood: Likelihood, space: Space, group: Group, seed: int) -> np.ndarray:
    """Each subject's likelihood averaged over the group, by importance sampling.

    Most draws come from the Laplace posterior, widened. The rest come from the group, which bounds the weights.
    """
    size, from_group = len(space), _DRAWS // 4
    normal = stats.qmc.MultivariateNormalQMC(np.zeros(size), rng=seed).random(512)[:_DRAWS]
    evidence = np.empty(len(group.modes))
    for subject, (mean, mode, covariance) in enumerate(zip(group.mean, group.modes, group.covariance, strict=True)):
        root = 1.3 * np.linalg.cholesky(covariance)
        logit = np.concatenate([mean + group.sd * normal[:from_group], mode + normal[from_group:] @ root.T])
        prior = stats.norm.logpdf(logit, mean, group.sd).sum(1)
        near = stats.norm.logpdf(np.linalg.solve(root, (logit - mode).T)).sum(0) - np.log(np.diag(root)).sum()
        proposal = np.logaddexp(prior + np.log(0.25), near + np.log(0.75))
        value = np.nan_to_num(likelihood(np.full(_DRAWS, subject), space.from_logit(logit)[0])[0], nan=-np.inf)
        evidence[subject] = special.logsumexp(value + prior - proposal) - np.log(_DRAWS)
    return evidence


def group_table(space: Space, group: Group) -> pd.DataFrame:
    ends = {"median": 0, "low": -Z, "high": Z}  # the range of 95% of subjects
    mean, sd = group.mean.mean(0), np.sqrt(group.sd**2 + group.mean.var(0))
    columns = {name: space.from_logit(mean + z * sd)[0] for name, z in ends.items()}
    return pd.DataFrame(columns | {"logit_mean": mean, "logit_sd": sd}, pd.Index(space.names, name="parameter"))
