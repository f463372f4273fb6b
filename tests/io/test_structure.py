"""Columns and rows that matter are used, or pointed out."""

import numpy as np
import pandas as pd
import pytest

import jaxneuro as jn

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"choice": RANDOM.integers(1, 3, 120), "reward": RANDOM.integers(0, 2, 120)})
THIRDS = np.arange(120) // 40


@pytest.mark.parametrize(
    ("column", "role"),
    [("ParticipantCode", "subject"), ("subj_idx", "subject"), ("blk_label", "block"), ("RunIndex", "block")],
)
def test_usual_spellings_are_found(column, role):
    assert jn.read_trials(TABLE.assign(**{column: THIRDS})).table[role].nunique() == 3


@pytest.mark.parametrize(
    ("column", "values", "hint"),
    [
        ("testing_day", THIRDS, "mark the block"),
        ("trial_type", np.arange(120) % 3, "mark the stimulus"),
        ("penalty", THIRDS, "not part of the reward"),
    ],
)
def test_other_structure_is_pointed_out(column, values, hint):
    with pytest.warns(match=f"{column}.*{hint}"):
        trials = jn.read_trials(TABLE.assign(**{column: values}))
    assert f"Not used: {column}" in repr(trials)


@pytest.mark.filterwarnings("error")
def test_times_and_counters_raise_no_doubt():
    assert jn.read_trials(TABLE.assign(rt=RANDOM.random(120), onset=np.arange(120) * 2.0)).unused == ("rt", "onset")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("sign", [1, -1])
def test_a_loss_beside_a_gain_is_subtracted_whatever_its_sign(sign):
    loss = 250 * (np.arange(120) % 7 == 0)
    table = TABLE[["choice"]].assign(gain=100, loss=sign * loss)
    np.testing.assert_array_equal(jn.read_trials(table).table["reward"], 100 - loss)


def test_a_choice_that_never_has_a_reward_is_a_miss():
    missed = np.arange(120) % 17 == 0
    table = pd.DataFrame({"choice": TABLE["choice"].mask(missed, 99), "reward": TABLE["reward"].mask(missed)})
    with pytest.warns(match="99 never has a reward"):
        trials = jn.read_trials(table)
    assert trials.actions == (1, 2)
    np.testing.assert_array_equal(trials.table["missed"], missed)


@pytest.mark.filterwarnings("ignore")
def test_a_row_of_units_is_no_trial(tmp_path):
    header, *rows = TABLE.assign(rt=0.5).to_csv(index=False).splitlines()
    (tmp_path / "units.csv").write_text("\n".join([header, "(key),(points),(s)", *rows]))
    assert jn.read_trials(tmp_path / "units.csv").table["choice"].tolist() == TABLE["choice"].tolist()


def test_a_bids_root_gives_its_behavioural_files(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-a\t30\nsub-b\t31\n")
    (tmp_path / "dataset_description.json").write_text("{}")
    for name in "ab":
        (folder := tmp_path / f"sub-{name}" / "beh").mkdir(parents=True)
        TABLE.to_csv(folder / f"sub-{name}_task-bandit_beh.tsv", sep="\t", index=False)
    assert jn.read_trials(tmp_path).table["subject"].value_counts().to_dict() == {"a": 120, "b": 120}


def test_rewards_on_another_scale_are_pointed_out():
    with pytest.warns(match="rewards run from 0 to 100"):
        jn.fit("q-learning", TABLE.assign(reward=100 * TABLE["reward"]), intervals="wald")
