"""The text log that E-Prime writes during a run. Its tabular exports are ordinary text tables."""

import collections
import re
from pathlib import Path

import pandas as pd

from jaxneuro.errors import InputError

_LEVEL = re.compile("[0-9]{1,2}")
_ENDS = ("*** LogFrame End ***", "*** Header End ***")


def is_log(text: str) -> bool:
    return text.lstrip().startswith("*** Header Start ***")


def read_log(path: Path, text: str) -> pd.DataFrame:
    """A row for each frame of the commonest level, with the fields of the frames around it and of the header."""
    frames: list[tuple[int, int, dict[str, str]]] = []  # level, line, fields
    level, first, fields = 0, 1, dict[str, str]()
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        name, colon, value = line.partition(":")
        if line in _ENDS:
            frames.append((level, first, fields))
            level, fields = 0, {}
        elif name == "Level" and _LEVEL.fullmatch(value.strip()) and not level:
            level, first = int(value), number
        elif colon:
            fields[name] = value.strip()
    counts = collections.Counter(level for level, _, _ in frames if level)
    if not counts:
        raise InputError(f"{path} is an E-Prime log without any trials.")
    trial_level = max(counts, key=lambda own: (counts[own], own))
    rows, enclosing, block = {}, {0: frames[0][2]}, counts[trial_level - 1] + 1
    for level, first, fields in reversed(frames):  # a frame is written after those inside it
        if level == trial_level:
            rows[first] = {"Block": block} | {k: v for own in enclosing.values() for k, v in own.items()} | fields
        elif 0 < level < trial_level:
            enclosing = {outer: own for outer, own in enclosing.items() if outer < level} | {level: fields}
            block -= level == trial_level - 1
    return pd.DataFrame(list(rows.values()), list(rows), dtype=object).iloc[::-1]
