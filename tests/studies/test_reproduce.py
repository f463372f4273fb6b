from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxneuro.studies.claims import Measure, near, trend
from jaxneuro.studies.reproduce import STUDIES, as_markdown

DOCS = Path(__file__).parents[2] / "docs"
DOCUMENTED = pd.read_csv(DOCS / "claims.csv", dtype={"published": str})


def test_verdicts_follow_from_the_tolerance():
    verdicts = [near("", 10, Measure(x), 1, (5, 20)).row()["verdict"] for x in (10.9, 12, 21, np.nan)]
    assert verdicts == ["reproduced", "qualitative", "differs", "differs"]
    assert trend("", "", Measure(1), 0).row()["verdict"] == "qualitative"


def test_the_documented_table_is_generated_from_full_runs():
    assert (DOCS / "claims.md").read_text("utf-8") == as_markdown(DOCUMENTED)
    assert tuple(DOCUMENTED["study"].unique()) == STUDIES
    assert not DOCUMENTED["quick"].any()


@pytest.mark.parametrize(
    "study", [pytest.param(s, marks=pytest.mark.slow if s == "okatan" else pytest.mark.long) for s in STUDIES]
)
def test_a_quick_run_agrees_with_the_documented_one(study, command):
    assert command(f"reproduce {study} --quick --out results")[0] == 0
    quick, full = pd.read_csv("results/claims.csv"), DOCUMENTED[DOCUMENTED["study"] == study].reset_index()
    assert quick["claim"].tolist() == full["claim"].tolist()
    assert len(list(Path("results").glob("*.png"))) >= 4
    sampled = (quick["standard_error"] > 0) & (full["standard_error"] > 0)
    gaps = (quick["measured"] - full["measured"]).abs() / np.hypot(quick["standard_error"], full["standard_error"])
    assert (gaps[sampled] < 6).all()  # errors from as few as four runs have heavy tails
    exact = (quick["standard_error"] == 0) & (full["standard_error"] == 0)
    assert sampled.any() or (quick["verdict"] == full["verdict"])[exact].all()


def test_an_unknown_study_is_named(command):
    status, _, errors = command("reproduce loh --out results")
    assert status == 2
    assert "loh-learning" in errors
