"""The actions of a table, and each row's choice among them or its miss."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxneuro.engine.checks import check_listable
from jaxneuro.errors import InputError, warn
from jaxneuro.io.tables.cells import clean, is_blank, label_key, label_keys, labels_of, name_key, place
from jaxneuro.io.trials import offers
from jaxneuro.io.trials.coded import MAX_ACTIONS

_MISS_WORDS = {"miss", "missed", "missing", "timeout", "timedout", "tooslow", "late", "noresponse", "noresp", "nr"}
_MISS_WORDS |= {"omission", "omitted", "invalid", "abort", "aborted", "nochoice", "skip"}
_MISS_NUMBERS = {-1, -9, -99, -999, -9999, 99, 999, 9999}
_SPREADSHEET_ERROR = re.compile(r"#.+[!?]")


def read_choices(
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
    chosen, names = _coded(cells["choice"], missing, actions, on_offer)
    if "reward" not in cells:
        return chosen, names
    if actions is None and not options and (code := _never_paid(cells["reward"], chosen, names)) is not None:
        warn(f"The choice {code!r} never has a reward, so it is taken as no response. If it is not, list the actions.")
        chosen, names = _coded(cells["choice"], [code, *label_keys(missing) - {None}], None, [])
    for own in (own for role, own in further.items() if role != "rt"):  # a trial that broke off at a later stage
        chosen[is_blank(own) & is_blank(cells["reward"])] = -1
    return chosen, names


def _coded(cells: pd.Series, missing: Any, actions: Any, on_offer: list[Any]) -> tuple[np.ndarray, list[Any]]:
    check_listable("actions", actions)
    listed = None if actions is None or isinstance(actions, int) else list(actions)
    codes, labels = labels_of(
        cells, keep=[clean(action).casefold() for action in listed or () if label_key(action) is None]
    )
    misses = label_keys(missing)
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
    if isinstance(actions, int):
        check_count_of(names, cells.name)
    if isinstance(actions, int) and not max(len(names), 2) <= actions <= MAX_ACTIONS:
        raise InputError(f"actions is {actions}, but the choices made are: {', '.join(map(str, names))}.")
    if len(names) == 1 and not isinstance(actions, int):
        warn(f"The only choice ever made is {names[0]!r}. Assuming that there was one other option.")
    unseen = (actions if isinstance(actions, int) else max(len(names), 2)) - len(names)
    names += [f"(unchosen {i + 1})" for i in range(unseen)]
    places = {name: place for place, name in enumerate(names) if name not in misses}
    lookup = [places.get(label, -1) for label in labels]
    return np.array([*lookup, -1])[codes], names


def check_count_of(actions: list[Any], column: object) -> None:
    if len(actions) > MAX_ACTIONS:
        raise InputError(
            f"{column!r} has {len(actions):,} different values, above the limit of {MAX_ACTIONS}. Is it the choice?"
        )


def warn_of_absent_codes(missing: Any, responses: list[pd.Series]) -> None:
    """`responses` has the choice first, and then any column that may be a further one."""
    absent = label_keys(missing) - {None}
    for cells in responses:
        absent -= set(labels_of(cells)[1]) if absent else set()
    if absent:
        warn(
            f"The missing code {', '.join(sorted(map(repr, absent)))} never occurs in the column {responses[0].name!r}."
        )


def _never_paid(rewards: pd.Series, chosen: np.ndarray, names: list[Any]) -> Any:
    """The one choice, beside two or more others, that always has a blank reward while they never do."""
    answered, blank = chosen >= 0, is_blank(rewards)
    shares = pd.Series(blank[answered]).groupby(chosen[answered]).mean()
    return names[shares.idxmax()] if len(shares) > 2 and shares.max() == 1 and shares.sum() == 1 else None


def warn_of_misses(roles: pd.DataFrame, chosen: np.ndarray, names: list[Any], paid: np.ndarray) -> None:
    counts = np.bincount(chosen[chosen >= 0], minlength=len(names))
    words = [name for name, count in zip(names, counts, strict=True) if count and isinstance(name, str)]
    for code, name in enumerate(names if len(names) <= MAX_ACTIONS else ()):
        mine, others = paid[chosen == code], paid[(chosen != code) & ~np.isnan(paid)]
        never_pays = len(others) and not (mine > others.min()).any() and others.max() > others.min()
        rare = counts[code] < 0.25 * counts.sum() / len(names)
        symmetric = not isinstance(name, str) and name != 0 and -name in names and not never_pays
        stray = words == [name] or _SPREADSHEET_ERROR.fullmatch(str(name))  # the one word among numbers, or #DIV/0!
        usual_code = (name in _MISS_NUMBERS and not symmetric) or (never_pays and name in (0, 9))
        suspect = usual_code or (rare and (stray or never_pays))
        if counts[code] and (name_key(name) in _MISS_WORDS or (suspect and (counts > 0).sum() > 2)):
            warn(
                f"{place(roles, chosen == code)}: the choice {name!r} ({counts[code]:,} trials) looks like a code "
                f"for no response, but is fitted as an action. If it is a miss, give {name!r} as the missing option."
            )
