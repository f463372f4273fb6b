"""A small simulated data set to try things on."""

from pathlib import Path

import pandas as pd

EXAMPLE = Path(__file__).with_name("simulated_trials.csv")


def example_trials() -> pd.DataFrame:
    """Simulated data: 12 `QLearningDual` learners, each in 4 blocks of 60 trials with 3 cues and 80% valid feedback.

    Returns:
        A pandas table with a row for each trial.

    >>> len(jn.example_trials())
    2880
    """
    return pd.read_csv(EXAMPLE)
