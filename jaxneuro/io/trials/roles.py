"""Which column plays which role."""

from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd

from jaxneuro.errors import InputError, warn
from jaxneuro.io.tables.cells import find_column, is_blank
from jaxneuro.io.tables.wanted import key_of

Column = str | Sequence[str] | bool | None  # a name, several that act together, False for none, None to look

_GLANCE = 100  # rows, which mostly show that a column is not blank
ACCURACY = "correct iscorrect accuracy acc corr cor responsecorr keyrespcorr respcorr".split()
_USUAL = {  # in order of preference
    "subject": "subject subjectid subjid subj subid sub subno subjno subjectnr subjectnumber participant participantid "
    "participantnumber participantprivateid participantpublicid pid ppid ppt animal animalid mouse rat monkey sid id",
    "block": "block blockid blockno blocknr blocknum blocknumber blockindex blocksthisn blk game episode",
    "session": "session sessionid sessionno sessionnumber ses",
    "run": "run runid runnumber",
    "stimulus": "stimulus stimulusid stim stimid stimseq stimuli cue cueid state pair stimpair image picture",
    "choice": "choice choices action actions chosen chosenoption response responses resp decision arm responsekey "
    "responsekeys keyrespkeys respkeys keypress key button c",
    "reward": "reward rewards rew rewarded outcome outcomes feedback fb payoff points reinforcement win gain r "
    + " ".join(ACCURACY)
    + " wins gains",
    "correct": " ".join(ACCURACY) + " outcome outcomes success reward rewarded rew feedback",
    "rt": "rt reactiontime responsetime rts rtms rtsec latency keyresprt resprt responsert",
    "trial": "trial trialno trialnr trialnum trialnumber trialindex",
}
NAMES = {role: names.split() for role, names in _USUAL.items()}
_STEMS = {
    "subject": "subject subj sub participant animal mouse rat monkey",
    "block": "block blk",
    "session": "session",
    "run": "run",
}
ENDINGS = "id idx index no nr num number label name code".split()
for _role, _stems in _STEMS.items():
    NAMES[_role] += [stem + ending for stem in _stems.split() for ending in ENDINGS]
NAMES["subject"] += ["prolificpid", "prolificid", "workerid"]
_OF_AN_OBJECT = {"choice": (".resp", ".keys"), "rt": (".rt",)}  # as E-Prime and PsychoPy name them


def listed(column: Column) -> list[Any]:
    if column is None or column is False:
        return []
    return list(column) if isinstance(column, list | tuple) else [column]


def is_all_blank(cells: pd.Series) -> bool:
    return bool(is_blank(cells.iloc[:_GLANCE]).all() and is_blank(cells).all())


def choose(table: pd.DataFrame, role: str, given: Column, required: bool, taken: Collection[Any] = ()) -> list[Any]:
    """The columns for a role. Those that are `taken` are passed over, unless they are named."""
    if given is not None and not (given is False and required):
        return [find_column(table.columns, name) for name in listed(given)]
    keys = ["" if column in taken else key_of(column) for column in table.columns]
    chosen, blank = [], []
    for kind in ("session", "run", "block") if role == "block" else (role,):
        for name in NAMES.get(kind, [key_of(kind)]):
            if name in keys:
                if is_all_blank(column := table.iloc[:, keys.index(name)]):
                    blank.append(column.name)
                    continue
                if name == "id" and column.is_unique and len(column) > 1:  # a row number, not a person
                    continue
                if role != "trial" and (required or role != "choice") and keys.count(name) > 1:
                    raise InputError(f"Several columns could be the {role}: name one, or rename the others.")
                chosen += [column.name] * (keys.count(name) == 1)
                break
    if not chosen and role in _OF_AN_OBJECT and (required or role != "choice"):
        own = [name for name in table.columns if str(name).casefold().endswith(_OF_AN_OBJECT[role])]
        chosen = own if len(own) == 1 and own[0] not in taken else []
    if required and blank and not chosen:
        raise InputError(f"The column {blank[0]!r} would be the {role}, but it is blank in every row.")
    if required and not chosen:
        shown = ", ".join(map(str, table.columns[:40]))
        raise InputError(f"No column looks like the {role}. Name it with the {role} option. The columns are: {shown}.")
    if role == "reward" and chosen and key_of(chosen[0]) in ACCURACY:
        warn(f"Taking {chosen[0]!r} as the reward, which is right only if feedback was certain.")
    return chosen
