"""Filters, derived columns, offers, times and restarts."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxneuro as jn
from jaxneuro.io.trials.expressions import Expression

RAW = """id,phase,key_resp.keys,left pic,right,gain,loss,RT
7,intro,,,,see text,,n/a
7,Learn,left,a,b,10,0,512
7,learn,right,c,a,0,-5,"730,5"
7,learn,None,b,c,,,
7,learn,left,b,a,10,-5,420
7,test,right,a,c,0,0,650
"""


@pytest.fixture
def raw(tmp_path):
    (tmp_path / "raw.csv").write_text(RAW)
    return tmp_path / "raw.csv"


def test_rows_are_kept_and_columns_derived(raw):
    define = {"reward": "(gain + loss) / 10", "choice": "key_resp.keys == 'right'"}
    trials = jn.read_trials(raw, where="phase == 'learn' and not gain < 0", define=define, rt="rt")
    assert trials.table.index.get_level_values("row").tolist() == [3, 4, 5, 6]
    assert trials.table["missed"].tolist() == [False, False, True, False]
    np.testing.assert_array_equal(trials.table["reward"], [1, -0.5, np.nan, 0.5])
    np.testing.assert_allclose(trials.table["rt"], [0.512, 0.7305, np.nan, 0.42])
    assert "2 more rows left out" in repr(trials)


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("`left pic` in ('A', 'c')", [3, 4, 7]),
        ("phase != 'intro' and 500 < RT <= 650", [3, 7]),
        ("key_resp.keys != '' and (net > 5 or phase == 'test')", None),
        ("key_resp.keys == ''  or phase == 'test'", [2, 5, 7]),
    ],
)
def test_filters(raw, where, rows):
    where = ["phase != 'intro'", where] if rows is None else where
    trials = jn.read_trials(raw, where=where, define=["net=id+0*RT" if rows else "net=gain+loss"], reward="loss")
    assert trials.table.index.get_level_values("row").tolist() == (rows or [3, 7])


TERMS = st.recursive(
    st.sampled_from(["a", "b", "2", "0.5"]),
    lambda inner: st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner) | st.builds("-{}".format, inner),
)


@given(TERMS, st.sampled_from(["<", "<=", "==", "!=", ">"]), TERMS, st.sampled_from(["and", "or", "and not"]))
def test_expressions_agree_with_python(left, comparison, right, joint):
    table = pd.concat({"file": pd.DataFrame({"a": [1, -2, 0.5, 2], "b": [3, 0, 0.5, -1]})})
    text = f"{left} {comparison} {right} {joint} a > b"
    assert Expression(text).keeps(table).tolist() == [eval(text, row) for row in table.to_dict("records")]


@pytest.mark.parametrize(
    "text",
    ["open('x')", "gain[0]", "(1).real", "lambda: 1", "[x for x in gain]", "f'{gain}'", "(a := 1)", "1+" * 900 + "1"],
)
def test_nothing_but_arithmetic_is_taken(text):
    with pytest.raises(jn.InputError, match="expression"):
        Expression(text)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"where": "phase == 'none such'"}, r"raw.csv: no rows are left"),
        ({"where": "phase == learn"}, r"raw.csv: in .* Unknown column 'learn'"),
        ({"where": "phase = 'learn'"}, "write =="),
        ({"where": "id"}, "row 2: .* neither true nor false"),
        ({"define": "reward=gain+loss"}, r"raw.csv, row 2: 'see text' in column 'gain'"),
        ({"where": "id > 0 and RT > 0", "define": "reward=gain/loss"}, "row 3: .* not a finite number"),
        ({"where": "RT > 0", "options": "left pic,right"}, "row 3: the choice 'left' was not on offer"),
        ({"where": "RT > 0", "define": "t=RT-420", "rt": "t"}, "row 6: the reaction time in 't' is 0"),
        ({"where": "RT > 0", "define": "t=RT/10", "rt": "t"}, "unit is in doubt"),
        ({"where": "RT > 0", "use": {"state": "planet"}}, "column 'planet'"),
    ],
)
def test_bad_input_names_its_place(raw, options, cause):
    with pytest.raises(jn.InputError, match=cause):
        jn.read_trials(raw, **options)


def test_a_data_frame_keeps_its_index_under_a_filter():
    table = pd.DataFrame({"choice": [0, 1, 0, 1], "reward": [1, 0, 0, 1], "x": [1, 0, 1, 1]}, list("abcd"))
    assert jn.read_trials(table, where="x").table.index.tolist() == ["a", "c", "d"]


@pytest.mark.parametrize(("restart", "blocks"), [(None, 4), ("ses", 2), ("never", 1)])
def test_restarts_and_participants_in_a_bids_root(tmp_path, restart, blocks):
    (tmp_path / "dataset_description.json").write_text("{}")
    (tmp_path / "participants.tsv").write_text("participant_id\tgroup\nsub-01\tpatient\nsub-02\tcontrol\n")
    for subject, session, run in np.ndindex(2, 2, 2):
        folder = tmp_path / f"sub-0{subject + 1}" / f"ses-{session}" / "beh"
        folder.mkdir(parents=True, exist_ok=True)
        name = f"sub-0{subject + 1}_ses-{session}_task-x_run-{run}_beh.tsv"
        (folder / name).write_text("trial\tchoice\treward\n1\t0\t1\n2\t1\t0\n3\t0\t0\n4\t1\t1\n")
    assert jn.read_trials(tmp_path, restart=restart).table["block"].max() == blocks
    with pytest.warns(UserWarning, match="and 3 more: no rows are left"):
        assert jn.read_trials(tmp_path, where="group == 'control'").subjects.tolist() == ["02"]


@pytest.mark.parametrize(("other", "expected"), [("671,8", [1068, 671.8]), ("0.67", [1.068, 0.67])])
def test_a_point_groups_thousands_only_beside_decimal_commas(other, expected):
    table = pd.DataFrame({"choice": [0, 1], "reward": ["1.068", other]})
    assert jn.read_trials(table).table["reward"].tolist() == expected


SIDES = pd.DataFrame({"key": ["f", "j", None, "j"], "left": ["a", "b", "a", None], "right": ["b", "a", "b", "c"]})
SIDES = SIDES.assign(on_left=[0.5, None, 1, None], on_right=[None, 0.25, None, 0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("left if key == 'f' else right", ["a", "a", None, "c"]),
        ("fill(on_right, 0) - fill(on_left, 0)", [-0.5, 0.25, -1, 0]),
        ("fill(left, right)", ["a", "b", "a", "c"]),
        ("1 / on_right if fill(on_right, 0) > 0 else -1 if key == 'j' else ''", ["", 4, None, -1]),
    ],
)
def test_conditionals_and_fills_look_only_at_their_own_rows(text, expected):
    found = Expression(text).column(pd.concat({"file": SIDES}))
    assert [None if pd.isna(value) else value for value in found] == expected


@pytest.mark.parametrize(
    ("text", "doubt"),
    [("on_right - on_left", "blank in every row"), ("(key == 'f') * on_left + 1", "even if the test beside it")],
)
def test_blanks_that_spread_through_a_definition_get_a_warning(text, doubt):
    with pytest.warns(match=doubt):
        jn.read_trials(SIDES, reward=False, define={"strength": text})
