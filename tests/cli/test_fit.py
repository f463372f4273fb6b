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
