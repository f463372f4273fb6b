import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxneuro as jn


def test_the_example_is_best_fitted_by_the_model_that_made_it(command):
    line = "fit example --model q-learning --model q-learning-dual --free beta=0,20 --out fits.csv"
    assert command(line + " --plot fits.png --regressors trials.csv")[0] == 0
    table = pd.read_csv("fits.csv")
    assert len(table) == 24
    assert table.groupby("model")["bic"].sum().idxmin() == "q-learning-dual"
    assert len(pd.read_csv("trials.csv")) == 2 * len(jn.example_trials())


def test_a_subject_named_like_a_formula_stays_text(command):
    jn.example_trials().head(60).assign(subject="=1+$a^$").to_csv("data.csv")
    assert command("fit data.csv --model biased-random --prior bias=beta(2,2) --out fits.csv --plot fits.png")[0] == 0
    assert pd.read_csv("fits.csv")["subject"].item() == "'=1+$a^$"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("absent.csv", "no such file"),
        ("example --model sarsa", "Unknown model"),
        ("example --choice key", "Unknown column 'key'"),
        ("example --fix gamma=1", "Unknown parameter"),
        ("example --prior alpha=flat", "SciPy distribution"),
        ("data.csv --out data.csv", "overwrite an input"),
    ],
)
def test_bad_input_exits_with_2(command, line, cause):
    status, _, errors = command("fit " + line)
    assert status == 2
    assert cause in errors


def test_a_report_from_raw_rows_keeps_text_as_text(command):
    table = jn.play(jn.RLDDM(alpha=0.3, drift_scale=3, boundary=1.5, non_decision=0.3), jn.Bandit(), 60, subjects=6)
    table["subject"] = [f"<script>{number}</script>" for number in table["subject"]]
    table["<b>arm</b>"] = np.repeat(["<i>", "$x$"], 180)
    table.assign(ms=1000 * table["rt"], points=10 * table["reward"]).drop(columns=["rt", "reward"]).to_csv("raw.csv")
    status, out, errors = command(
        "fit raw.csv --model rl-ddm --model q-learning --rt ms --define reward=points/10 --report fits.html",
        *("--where", "ms < 2500", "--covariate", "alpha=<b>arm</b>", "--effects", "effects.csv"),
    )
    page = Path("fits.html").read_text("utf-8")
    assert status == 0
    assert "cannot be compared" in errors
    assert "Effects on the logit scale" in out
    assert pd.read_csv("effects.csv")["model"].tolist() == ["rl-ddm", "q-learning"]
    assert not re.search("<script|<i>|<b>arm|http", re.sub('base64,[^"]*', "", page))
    assert all(text in page for text in ("&lt;script&gt;1", "ms &lt; 2500", "reward = points/10", jn.__version__))
