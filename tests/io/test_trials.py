import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import jaxneuro as jn
from jaxneuro.io.tables.cells import numbers_of

CLEAN = """subject,block,cue,choice,reward,note
10,1,é,left,1,
2,1,b,right,0.5,x
01,1,é,left,0,
10,1,b,,,
2,2,b,left,1,
01,1,b,right,1,
10,1,é,right,0,
"""
SEMICOLONS = CLEAN.replace(",", ";").replace("0.5", "0,5")
FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "european": SEMICOLONS.encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "sep line": f"sep=;\n{SEMICOLONS}".encode(),
    "title and gaps": (
        "Study 4, pilot\n\n" + CLEAN.replace("\n", "\n,,,,,\n") + "Total,,,,3.5,\nExported today\n"
    ).encode(),
    "case and spaces": CLEAN.upper().replace(",", " , ").replace("LEFT", "Left", 1).encode(),
    "words": CLEAN.replace("t,1,", "t,Yes,").replace("t,0,", "t,FALSE,").replace(",,,", ",n/a,NA,").encode(),
    "header again": CLEAN.replace("2,2,b", CLEAN.splitlines()[0] + "\n2,2,b").encode(),
    "trailing commas": CLEAN.replace("\n", ",\n").encode(),
    "units": CLEAN.replace("note\n", "note\n,,,,,(text)\n").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}


def check(trials):
    assert trials.subjects.tolist() == ["10", "2", "01"]
    assert trials.actions == ("left", "right")
    assert trials.table["stimulus"].tolist() == list("ébébbbé")
    assert trials.table["block"].tolist() == [1, 1, 1, 1, 2, 1, 1]
    assert trials.table["choice"].cat.codes.tolist() == [0, 1, 0, -1, 0, 1, 1]
    np.testing.assert_array_equal(trials.table["reward"], [1, 0.5, 0, np.nan, 1, 1, 0])


@pytest.mark.parametrize("form", FORMS)
def test_text_files_read_alike(form, tmp_path):
    (tmp_path / "data.csv").write_bytes(FORMS[form])
    check(jn.read_trials(tmp_path / "data.csv"))


def test_a_workbook_with_a_cover_sheet(tmp_path):
    rows = [line.split(",") for line in CLEAN.splitlines()]
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        pd.DataFrame([["About"]]).to_excel(book, sheet_name="cover")
        pd.DataFrame(rows[1:], columns=rows[0]).to_excel(book, sheet_name="data", startrow=2, startcol=1, index=False)
    check(jn.read_trials(tmp_path / "data.xlsx"))


@pytest.mark.parametrize(
    ("contents", "options"),
    [
        ({"m": [[1, 0], [2, 1], [1, 1]], "names": np.array(["choice", "reward"], object)}, {}),
        ({"m": [[1, 0], [2, 1], [1, 1]]}, {"choice": 1, "reward": "2"}),
        ({"data": {"choice": [1, 2, 1], "reward": [0, 1, 1], "rate": 60}}, {}),
    ],
)
def test_matlab_layouts(contents, options, tmp_path):
    savemat(tmp_path / "rat4.mat", contents)
    table = jn.read_trials(tmp_path / "rat4.mat", **options).table
    assert table[["subject", "choice", "reward"]].values.tolist() == [["rat4", 1, 0], ["rat4", 2, 1], ["rat4", 1, 1]]


def test_bids_files_give_subjects_and_blocks(tmp_path):
    for name in ("sub-01_run-1", "sub-01_run-2", "sub-1_run-1"):
        (tmp_path / f"{name}_beh.tsv").write_text("choice\treward\n" + "1\t1\n2\t0\n" * 3)
    (tmp_path / "participants.tsv").write_text("participant_id\nsub-01\n")
    table = jn.read_trials(tmp_path).table
    assert table[["subject", "block"]].drop_duplicates().values.tolist() == [["01", 1], ["01", 2], ["1", 1]]


@given(st.floats(-99, 99), st.sampled_from(["{:.4f}", "{:+.2f} ", "{:.5e}", "{:.1f}"]), st.sampled_from(".,"))
def test_numbers_survive_their_spelling(value, pattern, mark):
    text = pattern.format(value)
    assert numbers_of(pd.Series([text.replace(".", mark)], dtype=object))[0] == float(text)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.5", "half", "row 3: 'half' in column 'reward'"),
        ("0.5", '"1,500"', "row 3: .* decimal comma or a thousands separator"),
        ("0.5", "0,5", "row 3: 7 cells"),
        ("2,2,b", ",2,b", "row 6: the subject is blank"),
        ("2,2,b", "2,2,", "row 6: the stimulus is blank"),
        ("choice", "pick", "No column looks like the choice"),
        ("note", "Reward", "Several columns could be the reward"),
        (CLEAN, "", "empty"),
    ],
)
def test_ambiguity_names_the_cause_and_row(old, new, cause, tmp_path):
    (tmp_path / "data.csv").write_text(CLEAN.replace(old, new), "utf-8")
    with pytest.raises(jn.InputError, match=cause):
        jn.read_trials(tmp_path / "data.csv")


def test_a_stray_byte_does_not_garble_the_rest(tmp_path):
    (tmp_path / "data.csv").write_bytes(CLEAN.encode().replace(b",x", b",\xe9"))
    with pytest.raises(jn.InputError, match="row 3: a byte that is not UTF-8"):
        jn.read_trials(tmp_path / "data.csv")


@pytest.mark.parametrize("code", [-1, 0, 999, "timeout"])
def test_an_undeclared_miss_gets_a_warning(code, recwarn):
    table = pd.DataFrame({"choice": [1, 2] * 10 + [code], "reward": [1, 1, 0, 0] * 5 + [0]})
    assert jn.read_trials(table, missing=code).table["missed"].sum() == 1
    assert not recwarn
    with pytest.warns(UserWarning, match="row 20.*code for no response"):
        jn.read_trials(table)


def test_a_stray_full_stop_makes_no_new_action():
    table = pd.DataFrame({"choice": ["left.", "Right", "left"], "reward": [1, 0, 1]})
    assert jn.read_trials(table).table["choice"].tolist() == ["left", "right", "left"]
