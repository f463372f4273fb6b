"""Which action is the best one, judged from the rewards without the bias of hindsight.

The action that happened to pay most is also the one that a subject tends to repeat, so counting choices of it shows
skill even where all actions pay alike. Instead, each situation (a stimulus in a block) is taken to have either equal
actions, or one that pays more than the rest. How common each kind is, is estimated from all situations together.
That gives each action's probability of being the best, however the subject sampled them.
"""

import numpy as np
from scipy import special

_LEVELS = np.array([0.005, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.995])  # mean reward, scaled to 0 to 1
_BEST, _REST = (_LEVELS[index] for index in np.tril_indices(len(_LEVELS)))
_EVIDENCE = 4.0  # the gain in log-likelihood over all actions being alike, below which they are taken to be
_ROUNDS, _SAMPLE = 200, 4000


def chance_of_being_best(situation: np.ndarray, choice: np.ndarray, reward: np.ndarray, actions: int) -> np.ndarray:
    """(situations, actions), with rows that sum to 1. `situation` counts from 0, and `reward` may be NaN."""
    count, paid = situation.max() + 1, np.isfinite(reward)
    place, share = (
        (situation * actions + choice)[paid],
        (reward[paid] - reward[paid].min()) / (np.ptp(reward[paid]) or 1),
    )
    tries, wins = (np.bincount(place, weights, count * actions) for weights in (None, share))
    # Graded rewards vary less than coin tosses with the same mean, so each one tells more.
    mean = wins[place] / tries[place]
    dispersion = np.clip((((share - mean) ** 2).sum() + 1e-9) / ((mean * (1 - mean)).sum() + 1e-9), 0.02, 1)
    wins, losses = (x.reshape(count, actions) / dispersion for x in (wins, tries - wins))

    sample = np.linspace(0, count - 1, min(count, _SAMPLE)).astype(int)
    by_kind = special.logsumexp(_log_likelihood(wins[sample], losses[sample]), axis=1) - np.log(actions)
    weights, fit = _mixture(by_kind)
    if fit - _mixture(by_kind[:, _BEST == _REST])[1] < _EVIDENCE:
        return np.full((count, actions), 1 / actions)
    parts = np.array_split(np.arange(count), -(-count // _SAMPLE))
    joint = (_log_likelihood(wins[part], losses[part]) + np.log(weights + 1e-300) for part in parts)
    return np.concatenate([special.softmax(special.logsumexp(part, axis=2), axis=1) for part in joint])


def chance_among_offered(
    situation: np.ndarray, choice: np.ndarray, reward: np.ndarray, actions: int, options: np.ndarray
) -> np.ndarray:
    """(trials, actions), where offers change: by the options' mean rewards, shrunk as far as they are noise."""
    paid, count = np.isfinite(reward), (situation.max() + 1) * actions
    place, centred = (situation * actions + choice)[paid], reward[paid] - reward[paid].mean()
    tries, sums = np.bincount(place, minlength=count), np.bincount(place, centred, count)
    noise = ((centred - sums[place] / tries[place]) ** 2).sum() / max(len(place) - (tries > 0).sum(), 1) + 1e-12
    spread = max(np.mean(centred**2) - noise, 1e-12)  # between options
    variance = 1 / (1 / spread + tries / noise)
    mean, variance = (
        own.reshape(-1, actions)[situation[:, None], options] for own in (variance * sums / noise, variance)
    )
    scale = np.sqrt(2 * variance.mean(1, keepdims=True)) / 1.702  # a logistic curve that matches the normal's
    chances, credit = (
        special.softmax(np.where(options >= 0, mean / scale, -np.inf), 1),
        np.zeros((len(choice), actions)),
    )
    np.add.at(credit, (np.arange(len(choice))[:, None], options), chances)
    return credit


def _log_likelihood(wins: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """(situations, the action that is best, kinds)."""

    def terms(wins: np.ndarray, losses: np.ndarray, level: np.ndarray) -> np.ndarray:
        return wins[..., None] * np.log(level) + losses[..., None] * np.log1p(-level)

    others = (x.sum(1, keepdims=True) - x for x in (wins, losses))
    return terms(wins, losses, _BEST) + terms(*others, _REST)  # type: ignore[call-arg]


def _mixture(log_likelihood: np.ndarray) -> tuple[np.ndarray, float]:
    """The share of each kind by EM, and the log-likelihood reached."""
    top = log_likelihood.max(1, keepdims=True)
    likelihood, weights = np.exp(log_likelihood - top), np.full(log_likelihood.shape[1], 1 / log_likelihood.shape[1])
    for _ in range(_ROUNDS):
        weights = weights * (likelihood / (likelihood @ weights)[:, None]).mean(0)
    return weights, float(np.log(likelihood @ weights).sum() + top.sum())
