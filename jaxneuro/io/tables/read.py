"""A table of raw cells from a file of any kind. The index holds the file's row numbers."""

import collections
import csv
import functools
import gzip
import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import python_calamine

from jaxneuro.errors import InputError, unknown, warn
from jaxneuro.files import check_readable
from jaxneuro.io.tables import eprime, formats, json_files, numpy_files
from jaxneuro.io.tables.cells import clean, label_key, name_key
from jaxneuro.io.tables.matlab import read_matlab
from jaxneuro.io.tables.text import decode
from jaxneuro.io.tables.unreadable import refuse_file
from jaxneuro.io.tables.wanted import Wanted, key_of

Score = Callable[[Sequence[Any]], int]  # how many of a row's cells look like wanted column names
Rows = Iterable[tuple[int, Sequence[Any]]]

MAX_BYTES = 1_000_000_000
_ZIP = b"PK\x03\x04"
_HEADER_WITHIN = 200  # rows
_TOTALS = {"total", "totals", "grandtotal", "sum", "mean", "average", "summe", "gesamt"}


def read_table(path: Path, wanted: Wanted, sheet: str | None = None) -> pd.DataFrame:
    """`sheet` names one of several tables: a workbook's sheet, or a variable."""
    path = check_readable(path)
    with path.open("rb") as file:
        if formats.is_hdf5(file.peek(8)):
            return formats.read_nwb(path, wanted, sheet)
        refuse_file(path, file.peek(16))
        data = _within_limit(path, path.stat().st_size, file)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = _within_limit(path, 0, gzip.GzipFile(fileobj=io.BytesIO(data)))
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is a damaged gzip file ({error}).") from None
    if (table := formats.read_named(path, data, wanted, sheet)) is not None:
        return table
    members = _zip_members(path, data) if data.startswith(_ZIP) else []
    is_npz = path.suffix.lower() == ".npz" or any(name.endswith(".npy") for name in members)
    if is_npz or data.startswith(numpy_files.MARK):
        return numpy_files.read_numpy(path, data, wanted, sheet)
    if members and not {"[Content_Types].xml", "mimetype"} & set(members):
        raise InputError(f"{path} is a zip archive, and no workbook. Unpack it, and give the folder.")
    if data.startswith((_ZIP, b"\xd0\xcf\x11\xe0")):
        return _read_workbook(path, data, wanted.score, sheet)
    if path.suffix.lower() == ".mat" or data.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")):
        return read_matlab(path, data, wanted, sheet)
    text = decode(data, path)
    if json_files.looks_like_json(path, text):
        return json_files.read_json(path, text, wanted, sheet)
    if sheet is not None:
        warn("The sheet option has no effect on a text file.")
    return eprime.read_log(path, text) if eprime.is_log(text) else _read_text(path, text, wanted.score)


def _within_limit(path: Path, size: int, file: Any) -> bytes:
    if size > MAX_BYTES or len(data := file.read(MAX_BYTES + 1 if not size else -1)) > MAX_BYTES:
        raise InputError(f"{path} holds over {MAX_BYTES / 1e9:g} GB. Split it, or pass a DataFrame.")
    return data


def _zip_members(path: Path, data: bytes) -> list[str]:
    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    except zipfile.BadZipFile:
        return []  # its reader will say so
    if sum(member.file_size for member in members) > 4 * MAX_BYTES:
        raise InputError(f"{path} unpacks to over {4 * MAX_BYTES / 1e9:g} GB. Split it.")
    return [member.filename for member in members]


def _read_text(path: Path, text: str, score: Score) -> pd.DataFrame:
    def rows(separator: str) -> Iterator[tuple[int, Sequence[str]]]:
        lines: Iterable[str] = io.StringIO(text)
        if separator == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        reader, begins = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
        # Equal cells share one string, so that later passes over a long column stay in the processor's cache.
        shared = functools.lru_cache(maxsize=4096)(str)
        for row in reader:
            if (
                reader.line_num > begins
                and "".join(row).count(separator) >= max(len(row), 2) * 3
                and reader.line_num - begins > 20
            ):
                raise csv.Error(f"a quotation mark in row {begins} is never closed")
            yield begins, list(map(shared, row))
            begins = reader.line_num + 1

    def merit(separator: str) -> tuple[int, int]:
        try:
            sample = [row for _, row in itertools.islice(_filled(rows(separator)), _HEADER_WITHIN)]
        except csv.Error:
            sample = [line.split(separator) for line in text[:100_000].splitlines()[:_HEADER_WITHIN]]
        usual, count = collections.Counter(map(len, sample)).most_common(1)[0] if sample else (0, 0)
        # Spaces also cut a name such as "Trial Number" into promising words. So their header must fit the rows,
        # and the names that a separator finds count by their letters.
        headers = [row for row in sample if separator != " " or usual - 1 <= len(row) <= usual]
        header = max(headers, key=score, default=())
        letters = sum(len(key_of(cell)) for cell in set(header) if score([cell]))
        return letters, count * (usual > 1) * (2 - (separator == " "))

    csv.field_size_limit(MAX_BYTES)
    separator = max("\t;,| ", key=merit)
    try:
        return _frame(path, rows(separator), score, separator)
    except csv.Error as error:
        raise InputError(f"Cannot read {path} as a table: {error}.") from None


def _read_workbook(path: Path, data: bytes, score: Score, sheet: str | None) -> pd.DataFrame:
    try:
        book = python_calamine.load_workbook(io.BytesIO(data))
        cells = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    except python_calamine.CalamineError as error:
        raise InputError(f"Cannot read {path} as a workbook ({error}). Is it damaged, or under a password?") from None
    pages = {name: list(_filled(enumerate(rows, 1))) for name, rows in cells.items()}
    if sheet is None:
        scores = {
            name: max((score(row) for _, row in rows[:_HEADER_WITHIN]), default=-1) for name, rows in pages.items()
        }
        best = [name for name in pages if scores[name] == max(scores.values())]
        if len(best) > 1 and scores[best[0]] > 0:
            raise InputError(
                f"{path} has trials on several sheets ({', '.join(best)}). Name one with the sheet option."
            )
        sheet = best[0]
    if sheet not in pages:
        raise unknown(f"sheet in {path}:", sheet, pages)
    rows = pages[sheet]
    if all(len(row) == 1 and isinstance(row[0], str) for _, row in rows):  # a CSV file pasted into one column
        return _read_text(path, "\n".join(row[0] for _, row in rows), score)
    return _frame(path, rows, score, None)


def _filled(rows: Rows) -> Iterator[tuple[int, Sequence[Any]]]:
    return ((number, row) for number, row in rows if any(cell is not None and str(cell).strip() for cell in row))


def _width(row: Sequence[Any]) -> int:
    return max((i + 1 for i, cell in enumerate(row) if clean(cell)), default=0)


def _frame(path: Path, numbered: Rows, score: Score, separator: str | None) -> pd.DataFrame:
    """Find the header, and keep the rows below it that hold data."""
    rest = _filled(numbered)
    opening = list(itertools.islice(rest, _HEADER_WITHIN))
    if not opening:
        raise InputError(f"{path} is empty.")
    sample = [row for _, row in opening]
    usual = collections.Counter(map(_width, sample)).most_common(1)[0][0]
    top = max(range(len(sample)), key=lambda i: (score(sample[i]), _width(sample[i]) >= usual, -i))
    header = [clean(cell).lstrip("#% ") for cell in sample[top]]
    body: Rows = itertools.chain(opening[top + 1 :], rest)
    if not any(isinstance(label_key(cell), str) for cell in header):  # no header: columns go by number
        header, body = [str(i + 1) for i in range(len(header))], itertools.chain(opening[top:], rest)
    elif separator in ("\t", " ") and all(_width(row) == len(header) + 1 for row in sample[top + 1 :]):
        header.insert(0, "")  # R leaves the header out over its row names
    named, first = _width(header), header.index(next(filter(None, header)))
    # The cells go into one list. With a list for each row, Python's collector would go through them again and again.
    cells: list[Any] = []
    index, short = [], []
    for number, row in body:
        lead = row[first] if len(row) > first else None
        if isinstance(lead, str) and not lead[:1].isdigit():
            note = named > 1 and _width(row) <= first + 1
            if note or name_key(lead) in _TOTALS or (clean(lead) == header[first] and score(row) == score(header)):
                if (
                    score(row)
                    and not note
                    and [clean(cell) for cell in row[:named]] != header[:named]
                    and name_key(lead) not in _TOTALS
                ):
                    raise InputError(f"{path}, row {number}: a second header with other columns. Split the file there.")
                continue
            if re.match(r"#\s", lead):
                continue
        if separator and (
            _width(row) > len(header) if len(row) > len(header) else separator == " " and len(row) < named
        ):
            raise InputError(
                f"{path}, row {number}: {len(row)} cells under a header of {len(header)}. "
                "Look for a missing cell, or a separator inside an unquoted value such as a decimal comma."
            )
        short += [number] * bool(separator and len(row) < named)
        index.append(number)
        cells += row[: len(header)]
        cells += [None] * (len(header) - len(row))
    if short:
        warnings.warn(
            f"{path}, row {short[0]}: fewer cells than the header. The last are taken as blank.", stacklevel=2
        )
    if not index:
        raise InputError(f"{path} has a header but no rows of data.")
    frame = pd.DataFrame(np.fromiter(cells, object).reshape(len(index), -1), index, header, dtype=object)
    return frame.loc[:, [bool(name) for name in header]]
