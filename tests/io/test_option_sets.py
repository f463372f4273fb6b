"""Options that were never on the screen do not compete."""

import numpy as np
import pandas as pd
import pytest

import jaxneuro as jn

RANDOM = np.random.default_rng(0)
CLEAN = pd.DataFrame(np.array(list(np.ndindex(2, 40, 24)))[:, :2], columns=["subject", "block"])
CLEAN = CLEAN.assign(choice=RANDOM.integers(2, size=len(CLEAN)), reward=RANDOM.integers(2, size=len(CLEAN)))
Q_LEARNING = jn.QLearning(alpha=0.3, beta=4)


def same_likelihood(model, trials, expected):
    np.testing.assert_allclose(jn.log_likelihood(model, trials), jn.log_likelihood(model, expected), rtol=1e-6)


@pytest.mark.parametrize("by", ["block", "subject"])
def test_separate_sets_are_found_however_many_labels_they_make(by):
    table = CLEAN.assign(choice=2 * CLEAN[by] + CLEAN["choice"] + 100, best=2 * CLEAN[by] + 101)
    with pytest.warns(match=f"options differ between {by}s"):
        trials = jn.read_trials(table)
    assert trials.table["choice"].tolist() == table["choice"].tolist()
    for model in (Q_LEARNING, jn.WinStayLoseShift(0.8, 0.6)):  # the second counts the actions
        same_likelihood(model, trials, jn.read_trials(CLEAN))
    curve = jn.predictive_curves(jn.fit(Q_LEARNING, trials), best="best", runs=1)
    assert curve["observed"].mean() == pytest.approx(CLEAN["choice"].mean())


@pytest.mark.filterwarnings("error")
def test_listed_actions_are_always_on_offer():
    table = CLEAN.assign(choice=2 * CLEAN["subject"] + CLEAN["choice"])
    assert jn.read_trials(table, actions=range(4)).actions == (0, 1, 2, 3)


def test_sets_that_overlap_are_pointed_out_and_can_be_named():
    table = CLEAN.assign(choice=(CLEAN["block"] + CLEAN["choice"]) % 3 + 1)
    with pytest.warns(match="by=block"):
        jn.read_trials(table)
    same_likelihood(Q_LEARNING, jn.read_trials(table, options="by=block"), jn.read_trials(CLEAN))


def test_each_pair_of_a_selection_task_has_its_own_symbols():
    clean = CLEAN.assign(block=CLEAN["block"] // 10, pair=np.arange(len(CLEAN)) % 3)
    table = clean.assign(choice=np.array(list("abcdef"))[2 * clean["pair"] + clean["choice"]])
    with pytest.warns(match="by=stimulus"):
        jn.read_trials(table)
    same_likelihood(Q_LEARNING, jn.read_trials(table, options="by=pair"), jn.read_trials(clean))


def test_a_third_option_in_some_blocks_only_is_pointed_out():
    third = (CLEAN["block"] % 2 == 0) & (RANDOM.random(len(CLEAN)) < 0.3)
    with pytest.warns(match="from one block to another"):
        jn.read_trials(CLEAN.assign(choice=CLEAN["choice"].mask(third, 2)))


@pytest.mark.filterwarnings("error")
def test_greedy_learners_among_four_arms_raise_no_doubt():
    played = jn.play(jn.QLearning(alpha=0.3, beta=12), jn.Bandit([0.8, 0.6, 0.3, 0.2]), 40, subjects=10, blocks=4)
    assert jn.read_trials(played[["subject", "block", "choice", "reward"]]).actions == (0, 1, 2, 3)


def test_new_symbols_are_found_though_learning_never_restarts():
    clean = CLEAN[CLEAN["block"] < 4]
    with pytest.warns(match="differ between blocks"):
        trials = jn.read_trials(clean.assign(choice=2 * clean["block"] + clean["choice"]), restart="never")
    same_likelihood(Q_LEARNING, trials, jn.read_trials(clean))
