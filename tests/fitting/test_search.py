"""The default search against a dense one, on simulated subjects whose likelihood has several peaks."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxneuro as jn


def hard_subjects(count, trials=500):
    """Slow learners with a huge gain, side biases and stickiness, on a drifting bandit."""
    random, rows = np.random.default_rng(0), np.arange(count)
    rates, beta = 10 ** random.uniform(-3.3, -0.3, (2, count)), 10 ** random.uniform(0.3, 2, count)
    bias, sticky = random.normal(0, 0.7, count), random.uniform(0, 1.5, count) * (random.random(count) < 0.5)
    q, last, first = np.full((count, 2), 0.5), np.zeros(count), random.random(count) < 0.5
    choices, rewards = np.zeros((2, count, trials), int)
    for t in range(trials):
        first ^= random.random(count) < 0.02
        choice = 1 * (random.random(count) < special.expit(beta * (q[:, 1] - q[:, 0]) + bias + sticky * last))
        reward = 1 * (random.random(count) < np.where(first == choice, 0.7, 0.2))
        q[rows, choice] += rates[reward, rows] * (reward - q[rows, choice])
        choices[:, t], rewards[:, t], last = choice, reward, 2 * choice - 1
    return pd.DataFrame({"subject": rows.repeat(trials), "choice": choices.ravel(), "reward": rewards.ravel()})


def best_on_a_grid(choices, rewards):
    """Every pair of rates on a logarithmic grid, each with its best beta, in which the likelihood is concave."""
    levels = np.append(0, np.logspace(-5, 0, 26))
    rates = np.stack(np.meshgrid(levels, levels)).reshape(2, -1)
    q, leads = np.full((2, rates.shape[1]), 0.5), []
    for choice, reward in zip(choices, rewards, strict=True):
        leads.append(q[choice] - q[1 - choice])
        q[choice] += rates[reward] * (reward - q[choice])
    leads, beta = np.array(leads), np.zeros(rates.shape[1])
    for _ in range(8):
        miss = special.expit(-beta * leads)
        beta = np.clip(beta + (miss * leads).sum(0) / ((miss * (1 - miss) * leads**2).sum(0) + 1e-12), 0, 100)
    return special.log_expit(beta * leads).sum(0).max()


@pytest.mark.filterwarnings("ignore:.*(one start alone|was not found)")
def test_no_point_of_a_grid_beats_the_fit():
    subjects = hard_subjects(40)
    table = jn.fit("q-learning-dual", subjects, intervals="wald").table
    grid = [best_on_a_grid(own["choice"], own["reward"]) for _, own in subjects.groupby("subject")]
    assert (table["log_likelihood"] > np.array(grid) - 0.05).all()
    assert table["starts_agreed"].between(1, table["starts"]).all()
    assert (table["starts_agreed"] < table["starts"]).any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(one start alone|was not found)")
def test_a_thousand_hard_subjects_reach_the_peak_of_a_dense_search():
    trials = jn.read_trials(hard_subjects(1000))
    usual, dense = (
        jn.fit("q-learning-dual", trials, intervals="wald", **o).table for o in ({}, {"starts": 100, "seed": 1})
    )
    assert (usual["log_likelihood"] < dense["log_likelihood"] - 0.05).sum() <= 1


def test_an_interval_that_meets_a_bound_is_flagged():
    rows = [(subject, int(t >= heads), t % 2) for subject, heads in enumerate([20, 27]) for t in range(40)]
    table = jn.fit(
        jn.BiasedRandom(jn.Free(0.2, 0.75)), pd.DataFrame(rows, columns=["subject", "choice", "reward"])
    ).table
    assert table["open_ends"].tolist() == ["", "bias_high"]
    assert table["rough_ends"].tolist() == ["", ""]


def test_a_learning_curve_shows_skill_only_where_there_is_some():
    curves = {}
    for chances in ((0.5, 0.5), (0.8, 0.2)):
        played = jn.play(jn.QLearning(alpha=0.3, beta=6), jn.Bandit(chances), 60, subjects=40)
        curves[chances] = jn.predictive_curves(jn.fit("q-learning", played, intervals="wald"), runs=1)["observed"][30:]
    assert curves[0.5, 0.5].mean() == pytest.approx(0.5, abs=0.02)
    assert curves[0.8, 0.2].mean() == pytest.approx(
        (played["choice"].to_numpy().reshape(40, 60)[:, 30:] == 0).mean(), abs=0.02
    )
