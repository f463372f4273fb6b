"""Sessions of correct and wrong responses, from the same tables as trials."""

from typing import Any

import numpy as np

from jaxneuro.errors import InputError
from jaxneuro.io.tables.cells import label_keys, labels_of, numbers_of, place
from jaxneuro.io.trials.blocks import subjects_and_blocks
from jaxneuro.io.trials.columns import gather
from jaxneuro.io.trials.preparation import Preparation
from jaxneuro.io.trials.roles import Column


def read_outcomes(
    source: Any,
    *,
    correct: str | None = None,
    subject: Column = None,
    block: Column = None,
    stimulus: Column = False,
    missing: Any = None,
    sheet: str | None = None,
    where: Any = None,
    define: Any = None,
) -> dict[str, np.ndarray]:
    """Read who was right on which trial, for `learning_curve`.

    Args:
        source, sheet, where, define: As in `read_trials`.
        correct, subject, block: Column names, if they are unusual.
        stimulus: A column whose values each get their own session.
        missing: The code for no response, in the outcome column or in the choice column. Such trials become NaN.

    Returns:
        For each subject and block, by name, an array of 1, 0 and NaN.

    Raises:
        InputError: If no column of outcomes is found.

    >>> len(jn.read_outcomes(jn.example_trials()))
    48
    """
    return outcome_sessions(source, correct, subject, block, stimulus, missing, sheet, Preparation(where, define))[0]


def outcome_sessions(
    source: Any,
    correct: str | None,
    subject: Column,
    block: Column,
    stimulus: Column,
    missing: Any,
    sheet: str | None,
    preparation: Preparation,
) -> tuple[dict[str, np.ndarray], Any]:
    given = {"subject": subject, "block": block, "stimulus": stimulus, "correct": correct, "choice": None}
    gathered = gather(source, given, ["correct"], sheet, preparation)
    roles, column = gathered.roles, gathered.columns["correct"]
    misses = label_keys(missing)
    missed = np.zeros(len(roles), bool)
    for role in [name for name in ("correct", "choice") if name in roles]:
        codes, labels = labels_of(roles[role])
        # In the outcome column 0 and 1 are outcomes, whatever they mean among the choices.
        marks = misses - {0, 1} if role == "correct" else misses
        missed |= np.array([*(label in marks for label in labels), True])[codes]
    values = np.full(len(roles), np.nan)
    values[~missed] = numbers_of(roles["correct"].rename(column)[~missed])
    if (odd := ~missed & ~np.isin(values, (0, 1))).any():
        raise InputError(
            f"{place(roles, odd)}: {column!r} is {values[odd][0]:g}, not 1 or 0. If that marks no response, give it "
            "as the missing option."
        )
    person, people, run = subjects_and_blocks(roles, ~missed)
    cue, cues = labels_of(roles["stimulus"]) if "stimulus" in roles else (np.zeros(len(roles), int), [None])
    table = roles.assign(person=person, run=run, cue=cue, value=values).reset_index(drop=True)
    table["run"] -= table.groupby("person")["run"].transform("min")
    sessions = {}
    for (who, number, shown), rows in table[cue >= 0].groupby(["person", "run", "cue"]):
        name = f"{people[who]}" + f", block {number + 1}" * bool(table["run"].any())
        if rows["value"].notna().any():
            sessions[name + f", stimulus {cues[shown]}" * ("stimulus" in roles)] = rows["value"].to_numpy()
    if not sessions:
        raise InputError(f"The column {column!r} holds no outcomes.")
    return sessions, gathered
