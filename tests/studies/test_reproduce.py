from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxneuro.studies.claims import Measure, bounded, mean, near, ours, resampled, trend
from jaxneuro.studies.reproduce import STUDIES, _earlier
from jaxneuro.studies.table import as_markdown

DOCS = Path(__file__).parents[2] / "docs"
DOCUMENTED = pd.read_csv(DOCS / "claims.csv", dtype={"published": str})


def test_verdicts_follow_from_the_tolerance():
    verdicts = [near("", "", 10, Measure(x), 1).verdict for x in (10.9, 12, 13, np.nan)]
    assert verdicts == ["reproduced", "qualitative", "differs", "too few trials"]
    assert [trend("", "", "", Measure(x), 0).verdict for x in (1, 0)] == ["qualitative", "differs"]
    assert [ours("", "", Measure(1), *limit).verdict for limit in ([], [0], [2])] == ["observed", "holds", "fails"]


def test_noise_is_not_blamed_on_the_paper():
    assert [trend("", "", "", Measure(x, 1), 0).verdict for x in (-2.1, -1, 1, 2.1)] == [
        "differs",
        "too few trials",
        "too few trials",
        "qualitative",
    ]
    assert [bounded("", "", "", mean([True] * n), 0.9).verdict for n in (5, 100)] == ["too few trials", "reproduced"]
    samples = np.random.default_rng(0).normal(size=400)
    assert resampled(lambda chosen: samples[chosen].mean(), 400).error == pytest.approx(0.05, rel=0.2)


def test_a_table_without_places_and_kinds_is_kept(tmp_path):
    DOCUMENTED.drop(columns=["place", "kind", "note"]).to_csv(tmp_path / "claims.csv", index=False)
    assert "## koene" in as_markdown(pd.concat(_earlier(tmp_path / "claims.csv").values()))


def test_every_study_places_its_rows_and_fails_without_its_mechanism():
    assert DOCUMENTED["place"].notna().all()
    controls = DOCUMENTED[DOCUMENTED["kind"] == "broken"]
    assert set(controls["study"]) == set(STUDIES)
    assert (controls["verdict"] == "differs").all()


def test_the_documented_table_is_generated_from_full_runs():
    assert (DOCS / "claims.md").read_text("utf-8") == as_markdown(DOCUMENTED)
    assert tuple(DOCUMENTED["study"].unique()) == STUDIES
    assert not DOCUMENTED["quick"].any()


@pytest.mark.parametrize(
    "study", [pytest.param(name, marks=pytest.mark.long if name == "koene" else pytest.mark.slow) for name in STUDIES]
)
def test_a_quick_run_agrees_with_the_documented_one(study, command, request):
    data = (
        ["--data", request.getfixturevalue("data") / "roitman2002-dots/roitman_rts.csv"] if study == "roitman" else []
    )
    assert command(f"reproduce {study} --quick --out results", *data)[0] == 0
    quick, full = pd.read_csv("results/claims.csv"), DOCUMENTED[DOCUMENTED["study"] == study].reset_index()
    assert quick["claim"].tolist() == full["claim"].tolist()
    assert len(list(Path("results").glob("*.png"))) >= 3
    assert (quick["verdict"][quick["kind"] == "broken"] == "differs").all()
    published = quick["kind"] == "paper"
    assert not (published & (quick["verdict"] == "differs") & (full["verdict"] != "differs")).any()

    errors, gaps = (
        np.hypot(quick["standard_error"], full["standard_error"]),
        (quick["measured"] - full["measured"]).abs(),
    )
    exact = errors == 0
    assert quick["claim"][exact & (gaps > 0.01 * full["measured"].abs())].tolist() == []
    # Errors from a few runs have heavy tails. A small fit is not the same fit, so roitman's own rows are left out.
    sampled = ~exact & (quick["standard_error"] > 0) & (published | (study != "roitman"))
    assert quick["claim"][sampled & (gaps > 6 * errors)].tolist() == []


def test_an_unknown_study_is_named(command):
    status, _, errors = command("reproduce loh --out results")
    assert status == 2
    assert "loh-learning" in errors
