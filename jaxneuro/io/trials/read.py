"""Choices and rewards from the files that an experiment wrote."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxneuro.errors import InputError, noting_warnings, warn
from jaxneuro.io.tables.cells import (
    clean,
    is_blank,
    label_key,
    label_keys,
    labels_of,
    name_key,
    names_of,
    numbers_of,
    place,
)
from jaxneuro.io.trials import offers
from jaxneuro.io.trials.blocks import subjects_and_blocks
from jaxneuro.io.trials.coded import MAX_ACTIONS, Trials
from jaxneuro.io.trials.columns import Gathered, gather
from jaxneuro.io.trials.preparation import Preparation, as_pairs
from jaxneuro.io.trials.roles import Column
from jaxneuro.io.trials.times import seconds_of
from jaxneuro.io.trials.unused import hints

_MISS_WORDS = {"miss", "missed", "missing", "timeout", "timedout", "tooslow", "late", "noresponse", "noresp", "nr"}
_MISS_WORDS |= {"omission", "omitted", "invalid", "abort", "aborted", "nochoice", "skip"}
_MISS_NUMBERS = {-1, -9, -99, -999, -9999, 99, 999, 9999}
_MAIN_ROLES = ("subject", "block", "stimulus", "choice", "reward")
_SEVERAL = ("options", "outcomes", "forgone")  # roles that have a column for each option


def read_trials(
    source: Any,
    *,
    subject: Column = None,
    block: Column = None,
    stimulus: Column = None,
    choice: str | bool | None = None,
    reward: str | bool | None = None,
    missing: Any = None,
    actions: Iterable[Any] | int | None = None,
    sheet: str | None = None,
    where: str | Sequence[str] | None = None,
    define: Mapping[str, str] | str | Sequence[str] | None = None,
    options: str | Sequence[str] | None = None,
    rt: str | None = None,
    rt_unit: str | None = None,
    use: Mapping[str, Any] | str | Sequence[str] | None = None,
    restart: str | None = None,
    participants: Any = None,
    _for: Sequence[Any] = (),
) -> Trials:
    """Read trials from a DataFrame, a data file, a folder, a BIDS root, a pattern, or a list of these.

    Columns with usual names are found; print the result to see which. Without a subject column each file is a
    subject, named as in BIDS. Without a stimulus column the task is a bandit. Learning restarts in each block.

    Args:
        source: The data.
        subject, block, stimulus, choice, reward: Column names, or False for none. The first three also take a list of
            columns that act together.
        missing: The choice column's code, or codes, for no response. Blanks, NA and None always mean that.
        actions: Every possible choice, or their number, in case some were never made.
        sheet: The workbook's sheet or the variable, if the file holds several tables.
        where: The rows to keep, as in "phase == 'learn' and rt > 0.15". The others neither count nor teach.
        define: Further columns, as in {"reward": "(gain + loss) / 100"}.
        options: The columns that hold the labels on offer. The choice is then the chosen label.
        rt, rt_unit: The reaction time, and "s" or "ms" if its size leaves a doubt. It is kept in seconds.
        use: Columns by the role that a learner needs, as in {"state": "planet"}. The role "forgone" is the outcome of
            the option not chosen, and "outcomes" a list with the outcome of each option.
        restart: Learning starts afresh only where this column changes, even between a subject's files; or "never".
        participants: A table with a row for each subject, whose columns are added. BIDS has one of its own.

    Returns:
        `Trials`, for `fit`.

    Raises:
        InputError: For anything ambiguous, with its file, row and cause.

    >>> trials = jn.read_trials(jn.example_trials(), where="block == 1", define="reward=2 * reward - 1")
    >>> sorted(trials.table["reward"].dropna().unique().tolist())
    [-1.0, 1.0]
    """
    given: dict[str, Any] = dict(zip(_MAIN_ROLES, (subject, block, stimulus, choice, reward), strict=True))
    further = _further_roles(use, options, rt, [name for model in _for for name in model._columns()])
    carries_on = isinstance(restart, str) and restart.casefold() == "never"
    given |= further | ({} if restart is None or carries_on else {"restart": restart})
    if _for and not any(model.needs_reward for model in _for) and reward is None:
        given["reward"] = False
    required = [role for role in ("choice", "reward") if given[role] is not False]
    preparation = Preparation(where, define)
    with noting_warnings() as notes:
        if restart is not None and block:
            warn("block has no effect on learning when restart is given.")
        gathered = gather(source, given, required, sheet, preparation, list(further), participants)
        if carries_on:
            gathered.roles["restart"], gathered.columns["restart"] = 0, "(never)"
        if rt_unit is not None and "rt" not in gathered.roles:
            warn("rt_unit has no effect without a column of reaction times.")
        trials = _coded(gathered, given, missing, actions, rt_unit, source)
    steps = {
        "where": [own.text for own in preparation.filters],
        "define": {name: own.text for name, own in preparation.derived.items()},
    }
    return dataclasses.replace(trials, _reading=steps | {"left_out": gathered.left_out, "warnings": notes})


def _further_roles(use: Any, options: Any, rt: str | None, needed: list[str]) -> dict[str, Any]:
    """Their columns; None is to look for one. A role with several becomes "options 1", "options 2" and so on."""
    named = as_pairs("use", use)
    for role in named.keys() & {*_MAIN_ROLES, "restart", "file", "place", "missed"}:
        raise InputError(f"{role!r} cannot be a role in use. The main roles have options of their own.")
    named |= {role: own for role, own in (("options", options), ("rt", rt)) if own is not None}
    if {"forgone", "outcomes"} <= named.keys():
        raise InputError("Give either the forgone outcome or the outcomes of all options, not both.")
    further: dict[str, Any] = dict.fromkeys(needed)
    for role, own in named.items():
        names = [name.strip() for name in own.split(",")] if isinstance(own, str) else list(np.atleast_1d(own).tolist())
        if role == "options" and len(set(names)) < max(len(names), 2):
            raise InputError("options needs two or more different columns, as in left,right.")
        further |= {f"{role} {i}": name for i, name in enumerate(names, 1)} if role in _SEVERAL else {role: own}
    return further


def _coded(gathered: Gathered, given: dict[str, Any], missing: Any, actions: Any, unit: Any, source: Any) -> Trials:
    original, roles, columns = gathered.source, gathered.roles, dict(gathered.columns)
    cells = {role: roles[role].rename(name) for role, name in columns.items() if role in roles}
    several = {kind: [cells.pop(r) for r in list(cells) if r.startswith(f"{kind} ")] for kind in _SEVERAL}
    further = {role: own for role, own in cells.items() if role not in (*_MAIN_ROLES, "restart")}
    columns = {role: name for role, name in columns.items() if role in cells or role in _MAIN_ROLES}
    columns |= {kind: ", ".join(str(own.name) for own in parts) for kind, parts in several.items() if parts}
    chosen, names = _choices(cells, further, several["options"], missing, actions, len(roles))
    answered = chosen >= 0
    cue, cues = labels_of(roles["stimulus"]) if "stimulus" in roles else (np.zeros(len(roles), int), [0])
    if (blank := (cue < 0) & answered).any():
        raise InputError(f"{place(roles, blank)}: the stimulus is blank. Every answered trial needs one.")
    if not answered.any():
        raise InputError(f"The column {columns['choice']!r} holds no choices.")
    person, people, run = subjects_and_blocks(roles, answered)
    paid = np.full(len(roles), np.nan)
    paid[answered] = numbers_of(cells["reward"][answered]) if "reward" in cells else 0
    _check_rewards(roles, answered, paid, columns["reward"])
    offered = offers.read_options(several["options"], names, chosen)
    shown = "forgone" if several["forgone"] else "outcomes"
    outcomes = offers.read_outcomes_shown(several[shown], shown, offered, len(names), chosen, paid)
    if "rt" in further:
        times, records = np.full(len(roles), np.nan), person * len(roles) + roles["file"].to_numpy()
        times[answered] = seconds_of(further["rt"][answered], records[answered], unit)
        further["rt"] = pd.Series(times, roles.index, name=further["rt"].name)
    if offered is None and "choice" in cells:
        _warn_of_misses(roles, chosen, names, paid)
    _warn_of_structure(gathered, given, np.flatnonzero(answered)[np.argsort(run[answered], kind="stable")], run)

    active = np.bincount(person[answered], minlength=len(people)) > 0
    if not active.all():
        idle = ", ".join(str(people[i]) for i in np.flatnonzero(~active)[:10])
        warn(f"Leaving out subjects who never responded: {idle}.")
    subjects = pd.Index(people, name="subject")
    table = pd.DataFrame(
        {
            "subject": subjects[person],
            "block": run - pd.Series(run).groupby(person).transform("min").to_numpy() + 1,
            "stimulus": pd.Categorical.from_codes(cue, pd.Index(cues)),
            "choice": pd.Categorical.from_codes(chosen, pd.Index(names)),
            "reward": paid,
            "missed": ~answered,
        }
        | {role: own.to_numpy() for role, own in further.items()}
    )
    is_frame = isinstance(source, pd.DataFrame)
    table.index = source.index[roles["place"].to_numpy()] if is_frame else original.index.set_names(["file", "row"])
    within = pd.Series(cue).where(cue >= 0).groupby(run).rank(method="dense").fillna(0).to_numpy(int) - 1
    keep = active[person] & (answered | (names_of(roles["subject"])[0] >= 0))  # a note is no trial
    rows = table[keep], original[keep].set_axis(table.index[keep])
    coded = [own[keep] for own in (np.cumsum(active)[person] - 1, run, within, chosen, paid, answered)]
    on_offer = offers.Offers(*(None if own is None else own[keep] for own in (offered, outcomes)))
    trials = Trials(*rows, columns, subjects[active], tuple(names), *coded)  # type: ignore[arg-type]
    return dataclasses.replace(trials, unused=tuple(gathered.unused), _offers=on_offer)


def _choices(
    cells: dict[str, pd.Series],
    further: dict[str, pd.Series],
    options: list[Any],
    missing: Any,
    actions: Any,
    rows: int,
) -> tuple[np.ndarray, list[Any]]:
    """Each row's action, or -1 for a miss; and the actions' labels."""
    if "choice" not in cells:
        return np.zeros(rows, int), ["(no choice)"]
    on_offer = offers.labels_on_offer(options)
    chosen, names = _read_choices(cells["choice"], missing, actions, on_offer)
    if "reward" not in cells:
        return chosen, names
    if actions is None and not options and (code := _never_paid(cells["reward"], chosen, names)) is not None:
        warn(f"The choice {code!r} never has a reward, so it is taken as no response. If it is not, list the actions.")
        chosen, names = _read_choices(cells["choice"], [code, *label_keys(missing) - {None}], None, [])
    for own in (own for role, own in further.items() if role != "rt"):  # a trial that broke off at a later stage
        chosen[is_blank(own) & is_blank(cells["reward"])] = -1
    return chosen, names


def _warn_of_structure(gathered: Gathered, given: dict[str, Any], answered: np.ndarray, run: np.ndarray) -> None:
    roles, source = gathered.roles.iloc[answered], gathered.source.iloc[answered]
    open_roles = [role for role in _MAIN_ROLES if given[role] is None and (role != "stimulus" or role not in roles)]
    open_roles = [role for role in open_roles if role != "block" or "restart" not in roles]
    if "choice" in roles:
        open_roles += ["options"] * ("options 1" not in roles)
        for hint in hints(source[gathered.unused], roles["choice"], run[answered], open_roles):
            warn(hint)
    if {"trial_type", "trial_index"} <= set(source) and len(kinds := labels_of(source["trial_type"])[1]) > 1:
        warn(f"Responses of several jsPsych trial types count as choices ({', '.join(map(str, kinds))}). Use where.")


def _read_choices(cells: pd.Series, missing: Any, actions: Any, on_offer: list[Any]) -> tuple[np.ndarray, list[Any]]:
    listed = None if actions is None or isinstance(actions, int) else list(actions)
    codes, labels = labels_of(
        cells, keep=[clean(action).casefold() for action in listed or () if label_key(action) is None]
    )
    misses = label_keys(missing)
    if missing is not None and (absent := misses - {None, *labels}):
        warn(f"The missing code {', '.join(sorted(map(repr, absent)))} never occurs in the column {cells.name!r}.")
    names = sorted({*labels, *on_offer} - misses, key=lambda label: (isinstance(label, str), label))
    if listed is not None:
        allowed = list(dict.fromkeys(clean(a).casefold() if label_key(a) is None else label_key(a) for a in listed))
        for label in (name for name in names if name not in allowed):
            if label not in labels:
                raise InputError(f"The option {label!r} is not among the actions.")
            raise InputError(
                f"{place(cells, codes == labels.index(label))}: the choice {label!r} is not among the actions."
            )
        names = allowed
    if len(names) > MAX_ACTIONS:
        raise InputError(
            f"{cells.name!r} has {len(names):,} different values, above the limit of {MAX_ACTIONS}. Is it the choice?"
        )
    if isinstance(actions, int) and not max(len(names), 2) <= actions <= MAX_ACTIONS:
        raise InputError(f"actions is {actions}, but the choices made are: {', '.join(map(str, names))}.")
    if len(names) == 1 and not isinstance(actions, int):
        warn(f"The only choice ever made is {names[0]!r}. Assuming that there was one other option.")
    unseen = (actions if isinstance(actions, int) else max(len(names), 2)) - len(names)
    names += [f"(unchosen {i + 1})" for i in range(unseen)]
    lookup = [names.index(label) if label in names and label not in misses else -1 for label in labels]
    return np.array([*lookup, -1])[codes], names


def _never_paid(rewards: pd.Series, chosen: np.ndarray, names: list[Any]) -> Any:
    """The one choice, beside two or more others, that always has a blank reward while they never do."""
    answered, blank = chosen >= 0, is_blank(rewards)
    shares = pd.Series(blank[answered]).groupby(chosen[answered]).mean()
    return names[shares.idxmax()] if len(shares) > 2 and shares.max() == 1 and shares.sum() == 1 else None


def _check_rewards(roles: pd.DataFrame, answered: np.ndarray, paid: np.ndarray, column: str) -> None:
    blank = answered & np.isnan(paid)
    if blank.sum() == answered.sum():
        raise InputError(f"The column {column!r} holds no rewards.")
    if blank.any():
        warn(
            f"{place(roles, blank)}: a choice without a reward ({blank.sum():,} in all). Such choices count, but teach "
            "nothing. If a blank means no reward, write 0."
        )


def _warn_of_misses(roles: pd.DataFrame, chosen: np.ndarray, names: list[Any], paid: np.ndarray) -> None:
    counts = np.bincount(chosen[chosen >= 0], minlength=len(names))
    for code, name in enumerate(names):
        mine, others = paid[chosen == code], paid[(chosen != code) & ~np.isnan(paid)]
        never_pays = len(others) and not (mine > others.min()).any() and others.max() > others.min()
        rare = counts[code] < 0.25 * counts.sum() / len(names)
        symmetric = not isinstance(name, str) and name != 0 and -name in names and not never_pays
        suspect = (name in _MISS_NUMBERS and not symmetric) or (never_pays and (rare or name in (0, 9)))
        if counts[code] and (name_key(name) in _MISS_WORDS or (suspect and (counts > 0).sum() > 2)):
            warn(
                f"{place(roles, chosen == code)}: the choice {name!r} ({counts[code]:,} trials) looks like a code "
                f"for no response, but is fitted as an action. If it is a miss, give {name!r} as the missing option."
            )
