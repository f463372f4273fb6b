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


def test_a_report_leads_with_the_winner_and_states_what_was_fixed_or_inferred(command):
    line = "fit example --model biased-random --model q-learning --fix bias=0.5 --fix initial=0 --fix alpha=0.3"
    _, _, errors = command(line + " --fix beta=4 --report fits.html")
    page = Path("fits.html").read_text("utf-8")
    assert "biased-random has no initial or alpha or beta" in errors
    assert page.index("<h2>q-learning") < page.index("<h2>biased-random")
    assert "Fixed: beta = 4, initial = 0, alpha = 0.3." in page
    assert "inferred from the rewards" in page


def test_the_missing_code_reaches_the_second_stage(x64):
    table = pd.DataFrame(np.random.default_rng(0).integers(1, 3, (50, 3)), columns=["choice", "state", "second_choice"])
    table = table.assign(reward=np.arange(50) % 2, second_choice=table["second_choice"].mask(table.index % 9 == 4, 0))
    model = jn.TwoStep(0.4, 0.4, 3, 3, 0.5, 0.6, 0.2)
    coded = jn.read_trials(table, missing=0, _for=[model])
    with pytest.warns(match="6 in all"):
        found = jn.log_likelihood(model, coded)
    assert found == jn.log_likelihood(model, jn.read_trials(table.query("second_choice > 0"), _for=[model]))


@pytest.mark.filterwarnings("error:.*missing code")
def test_the_missing_code_is_not_looked_for_in_simulated_choices():
    model = jn.TwoStep(0.4, 0.4, 3, 3, 0.5, 0.6, 0.2)
    table = jn.play(model, jn.TwoStepTask(), 60)[["choice", "state", "second_choice", "reward"]] + [1, 1, 1, 0]
    table.loc[table.index[-1], "choice"] = 0
    check = jn.predictive_check(jn.fit(model, jn.read_trials(table, missing=0, _for=[model])), runs=1)
    assert len(check) == 4


@pytest.mark.slow
def test_a_deadline_reaches_a_learning_diffusion_and_its_report(command):
    table = jn.play(jn.RLDDM(alpha=0.3, drift_scale=3, boundary=1.8, non_decision=0.3), jn.Bandit(), 200)
    table.assign(choice=table["choice"].where(table["rt"] < 1.2))[["choice", "reward", "rt"]].to_csv("data.csv")
    status, _, _ = command("fit data.csv --model rl-ddm --deadline 1.2 --out fits.csv --report fits.html")
    row = pd.read_csv("fits.csv").iloc[0]
    assert (status, row["trials"]) == (0, 200)
    assert abs(row["boundary"] - 1.8) < 3.5 * row["boundary_se"]
    assert "deadline = 1.2" in Path("fits.html").read_text("utf-8")
