"""One set of trials, laid out as structs, arrays, wide tables and screens, reads the same."""

import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import jaxneuro as jn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(np.array(list(np.ndindex(3, 2, 12))) + 1, columns=["subject", "block", "trial"])
TABLE = TABLE.assign(choice=RANDOM.integers(1, 3, 72), reward=RANDOM.integers(2, size=72))


def arrays(rows):
    return {name: rows[name].to_numpy() for name in ("choice", "reward")}


def sessions(table=TABLE, field="animal"):
    return [{field: f"{who}"} | arrays(rows) for (who, _), rows in table.groupby(["subject", "block"])]


def structs(records):
    return np.array([tuple(record.values()) for record in records], [(name, object) for name in records[0]])


def by_subject(inside):
    return [inside(rows) for _, rows in TABLE.groupby("subject")]


def lines(path, records):
    path.write_text("\n".join(json.dumps(record, default=np.ndarray.tolist) for record in records))


def wide(table=TABLE, name="{0}_b{1}_t{2}"):
    spread = table.pivot(index="subject", columns=["block", "trial"], values=["choice", "reward"])
    return spread.set_axis([name.format(*parts) for parts in spread.columns], axis=1)


def screens(numbered):
    """The cue, the response and the feedback each have a row, and each holds its own column."""
    rows = [{"subject": 1, "screen": "instructions", "block": 1}]
    for row in TABLE.to_dict("records"):
        shared = {name: row[name] for name in ("subject", "block", "trial")[: 2 + numbered]}
        parts = {"cue": {"stimulus": 0}, "response": {"choice": row["choice"]}, "feedback": {"reward": row["reward"]}}
        rows += [shared | {"screen": screen} | part for screen, part in parts.items()]
    return pd.DataFrame(rows)


WRITERS = {
    "sessions.mat": lambda path: savemat(path, {"data": structs(sessions()), "subject": 3}),
    "nested.mat": lambda path: savemat(
        path, {"data": structs(by_subject(lambda rows: {"age": 3, "days": structs(sessions(rows, "note"))}))}
    ),
    "trials.mat": lambda path: savemat(
        path, {"data": structs([row | {"spikes": RANDOM.random(30)} for row in TABLE.to_dict("records")])}
    ),
    "traces.mat": lambda path: savemat(path, dict(TABLE.items()) | {"pupil": RANDOM.random(5000)}),
    "matrices.mat": lambda path: savemat(
        path,
        {name: TABLE[name].to_numpy().reshape(3, -1).T for name in TABLE if name != "subject"} | {"subject": [1, 2, 3]},
    ),
    "cells.mat": lambda path: savemat(
        path,
        {
            name: np.array([*by_subject(lambda rows, name=name: rows[name].to_numpy()), None], object)[:-1]
            for name in ("block", "choice", "reward")
        },
    ),
    "columns.npz": lambda path: np.savez_compressed(path, **TABLE, rate=60),
    "records.npy": lambda path: np.save(path, TABLE.to_records(index=False)),
    "sessions.jsonl": lambda path: lines(path, sessions(field="subject")),
    "sessions.json": lambda path: lines(path, [{"study": "x", "sessions": sessions()}]),
    "wide.csv": lambda path: wide().iloc[:, ::-1].assign(age=30, q1=1, q2=2, q3=3, q4=4).to_csv(path),
    "unnamed-rows.xlsx": lambda path: wide(name="Block{1}.Trial{2}.{0}").to_excel(path, index=False),
    "screens.csv": lambda path: screens(numbered=True).to_csv(path, index=False),
    "events.tsv": lambda path: screens(numbered=False).to_csv(path, sep="\t", index=False),
    "repeated.csv": lambda path: TABLE.loc[TABLE.index.repeat(3)].to_csv(path, index=False),
}


def as_numbers(trials):
    return trials.table[["subject", "block", "choice", "reward"]].astype(float).to_numpy()


@pytest.mark.parametrize("name", WRITERS)
def test_each_layout_gives_the_same_trials(name, tmp_path):
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(as_numbers(jn.read_trials(tmp_path / name)), TABLE.drop(columns="trial"))


def test_a_wide_row_ends_with_its_last_trial_and_takes_filters():
    table = TABLE.query("block == 1 and trial <= 9 + subject")
    trials = jn.read_trials(wide(table, "{0}{2}"), where="trial > 2", define="reward=2 * reward")
    expected = table.query("trial > 2").eval("reward = 2 * reward")
    np.testing.assert_array_equal(as_numbers(trials), expected.drop(columns="trial"))


def test_structs_of_different_files_are_never_merged_by_their_number(tmp_path):
    for who, rows in TABLE.groupby("subject"):
        savemat(tmp_path / f"{who}.mat", {"days": structs(sessions(rows, "note"))})
    with pytest.warns(match="give subject as none"):
        assert len(jn.read_trials(tmp_path).subjects) == 6
    np.testing.assert_array_equal(as_numbers(jn.read_trials(tmp_path, subject=False)), TABLE.drop(columns="trial"))


def test_a_session_of_one_trial_is_kept_and_a_short_vector_is_named(tmp_path):
    first, second = sessions()[:2]
    records = [first, second | {"choice": 2, "reward": 1}, second | {"reward": second["reward"][1:]}]
    savemat(tmp_path / "data.mat", {"data": structs(records)})
    with pytest.warns(match="element 3, 'reward' is left out"), pytest.warns(match="without a reward"):
        assert jn.read_trials(tmp_path / "data.mat").table["block"].value_counts().to_dict() == {1: 12, 2: 1, 3: 12}


@pytest.mark.parametrize("field", ["name", "animal_tag"])
def test_a_field_that_unites_sessions_is_pointed_out(field, tmp_path):
    savemat(tmp_path / "data.mat", {"data": structs(sessions(field=field))})
    with pytest.warns(match=f"{field}.*mark the subject"):
        jn.read_trials(tmp_path / "data.mat")


@pytest.mark.parametrize("column", ["Patient Key", "who"])
def test_a_column_that_changes_with_the_subject_is_pointed_out(column):
    with pytest.warns(match=f"{column}.*mark the subject"):
        jn.read_trials(TABLE.rename(columns={"subject": column}))


def test_a_missed_trial_among_screens_counts_once():
    table = screens(numbered=True)
    table.loc[5, "choice"] = None
    assert "72 trials (1 missed, 145 rows of other screens" in repr(jn.read_trials(table))


@pytest.mark.parametrize(
    ("change", "doubt"),
    [
        (lambda table: table.assign(choice=table["choice"].fillna(table["reward"] + 7)), "several rows with a choice"),
        (lambda table: table.assign(reward=table["reward"].fillna(0)), "different rewards"),
        (lambda table: table.drop(columns=["trial", "screen"]).fillna({"reward": 0}), "count as missed"),
    ],
)
def test_screens_that_cannot_be_joined_get_a_warning(change, doubt):
    with pytest.warns() as caught:
        jn.read_trials(change(screens(numbered=True)), stimulus=False)
    assert any(doubt in str(warning.message) for warning in caught)


def test_a_counter_for_each_stimulus_joins_nothing():
    table = TABLE.assign(stimulus=np.arange(72) % 3, trial=(TABLE["trial"] - 1) // 3)
    assert len(jn.read_trials(table)) == 72


def zarr(path):
    path.mkdir()
    (path / "zarr.json").write_text("{}")


def archive(path):
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("data.csv", TABLE.to_csv())


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("data.zarr", zarr, "Zarr store"),
        ("data.zip", archive, "zip archive"),
        ("data.dat", lambda path: path.write_bytes(pickle.dumps(TABLE)), "pickle"),
        ("data.npz", lambda path: np.savez(path, **TABLE.astype(object)), "Python objects"),
        ("data.npz", lambda path: path.write_bytes(b"PK\x03\x04 cut short"), "NumPy format"),
        ("data.jsonl", lambda path: lines(path, [{"lever": 1, "pellets": 0}] * 5), "columns are: lever, pellets"),
        ("data.csv", lambda path: TABLE.assign(reward="n/a").to_csv(path), "'reward' .* blank in every row"),
        ("data.csv", lambda path: wide(TABLE.query("block == 1"), "{2}").iloc[:, :12].to_csv(path), "wide table"),
    ],
)
def test_a_refusal_names_the_cause(name, write, cause, tmp_path):
    write(tmp_path / name)
    with pytest.raises(jn.InputError, match=cause):
        jn.read_trials(tmp_path / name)


@pytest.mark.parametrize("separator", ["\t", ", ", " | "])
@pytest.mark.parametrize("words", [1, 6, 12])  # with 6, spaces cut the header and the rows into as many cells
def test_spaces_in_the_names_are_not_taken_for_the_separator(separator, words, tmp_path):
    names = {"subject": "Participant Private ID", "trial": "Trial Number", "block": "Block Number"}
    table = TABLE.rename(columns=names).assign(**{"Reaction Time": 0.5, "Note": " ".join("x" * words)}).astype(str)
    (tmp_path / "export.txt").write_text("\n".join(map(separator.join, [table.columns, *table.to_numpy()])))
    np.testing.assert_array_equal(as_numbers(jn.read_trials(tmp_path / "export.txt")), TABLE.drop(columns="trial"))


@pytest.mark.parametrize(("stray", "labels"), [("#DIV/0!", ["left", "right"]), ("inf", [1, 2]), ("about 1", [1, 2])])
def test_a_stray_choice_is_pointed_out_even_if_it_was_paid(stray, labels):
    table = TABLE.assign(choice=np.array(labels, object)[TABLE["choice"] - 1])
    table.loc[4, ["choice", "reward"]] = stray, 1
    with pytest.warns(match="is fitted as an action"):
        jn.read_trials(table)
    assert "(1 missed)" in repr(jn.read_trials(table, missing=stray))
