"""A table of raw cells from a file of any kind. The index holds the file's row numbers."""

import collections
import csv
import gzip
import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import python_calamine

from jaxneuro.errors import InputError, unknown, warn
from jaxneuro.files import check_readable
from jaxneuro.io.tables import eprime, formats
from jaxneuro.io.tables.cells import clean, label_key, name_key
from jaxneuro.io.tables.formats import Score
from jaxneuro.io.tables.matlab import read_matlab
from jaxneuro.io.tables.text import decode

Rows = Iterable[tuple[int, Sequence[Any]]]

MAX_BYTES = 1_000_000_000
_HEADER_WITHIN = 200  # rows
_TOTALS = {"total", "totals", "grandtotal", "sum", "mean", "average", "summe", "gesamt"}


def read_table(path: Path, score: Score, sheet: str | None = None) -> pd.DataFrame:
    """`sheet` names one of several tables: a workbook's sheet, or a variable."""
    path = check_readable(path)
    with path.open("rb") as file:
        if formats.is_hdf5(file.peek(8)):
            return formats.read_nwb(path, score, sheet)
        data = _within_limit(path, path.stat().st_size, file)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = _within_limit(path, 0, gzip.GzipFile(fileobj=io.BytesIO(data)))
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is a damaged gzip file ({error}).") from None
    if (table := formats.read_named(path, data, score, sheet)) is not None:
        return table
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _read_workbook(path, data, score, sheet)
    if path.suffix.lower() == ".mat" or data.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")):
        return read_matlab(path, data, sheet)
    text = decode(data, path)
    if formats.looks_like_json(path, text):
        return formats.read_json(path, text, score, sheet)
    if sheet is not None:
        warn("The sheet option has no effect on a text file.")
    return eprime.read_log(path, text) if eprime.is_log(text) else _read_text(path, text, score)


def _within_limit(path: Path, size: int, file: Any) -> bytes:
    if size > MAX_BYTES or len(data := file.read(MAX_BYTES + 1 if not size else -1)) > MAX_BYTES:
        raise InputError(f"{path} holds over {MAX_BYTES / 1e9:g} GB. Split it, or pass a DataFrame.")
    return data


def _read_text(path: Path, text: str, score: Score) -> pd.DataFrame:
    def rows(separator: str) -> Iterator[tuple[int, Sequence[str]]]:
        lines: Iterable[str] = io.StringIO(text)
        if separator == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        reader, begins = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
        for row in reader:
            if (
                reader.line_num > begins
                and "".join(row).count(separator) >= max(len(row), 2) * 3
                and reader.line_num - begins > 20
            ):
                raise csv.Error(f"a quotation mark in row {begins} is never closed")
            yield begins, row
            begins = reader.line_num + 1

    def merit(separator: str) -> tuple[int, int]:
        try:
            sample = [row for _, row in itertools.islice(_filled(rows(separator)), _HEADER_WITHIN)]
        except csv.Error:
            sample = [line.split(separator) for line in text[:100_000].splitlines()[:_HEADER_WITHIN]]
        usual, count = collections.Counter(map(len, sample)).most_common(1)[0] if sample else (0, 0)
        return max(map(score, sample), default=0), count * (usual > 1) * (2 - (separator == " "))

    csv.field_size_limit(MAX_BYTES)
    separator = max("\t;,| ", key=merit)
    try:
        return _frame(path, rows(separator), score, separator)
    except csv.Error as error:
        raise InputError(f"Cannot read {path} as a table: {error}.") from None


def _read_workbook(path: Path, data: bytes, score: Score, sheet: str | None) -> pd.DataFrame:
    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).infolist() if data.startswith(b"PK") else []
        if sum(part.file_size for part in parts) > 4 * MAX_BYTES:
            raise InputError(f"{path} unpacks to over {4 * MAX_BYTES / 1e9:g} GB. Split it.")
        book = python_calamine.load_workbook(io.BytesIO(data))
        cells = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    except (python_calamine.CalamineError, zipfile.BadZipFile) as error:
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
    rows = list(_filled(numbered))
    if not rows:
        raise InputError(f"{path} is empty.")
    sample = [row for _, row in rows[:_HEADER_WITHIN]]
    usual = collections.Counter(map(_width, sample)).most_common(1)[0][0]
    top = max(range(len(sample)), key=lambda i: (score(sample[i]), _width(sample[i]) >= usual, -i))
    header, body = [clean(cell).lstrip("#% ") for cell in sample[top]], rows[top + 1 :]
    if not any(isinstance(label_key(cell), str) for cell in header):  # no header: columns go by number
        header, body = [str(i + 1) for i in range(len(header))], rows[top:]
    elif separator in ("\t", " ") and all(_width(row) == len(header) + 1 for _, row in body):
        header.insert(0, "")  # R leaves the header out over its row names
    named, first, kept, short = _width(header), header.index(next(filter(None, header))), [], []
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
        kept.append((number, [*row[: len(header)], *[None] * (len(header) - len(row))]))
    if short:
        warnings.warn(
            f"{path}, row {short[0]}: fewer cells than the header. The last are taken as blank.", stacklevel=2
        )
    if not kept:
        raise InputError(f"{path} has a header but no rows of data.")
    index, cells = zip(*kept, strict=True)
    frame = pd.DataFrame(list(cells), list(index), header, dtype=object)
    return frame.loc[:, [bool(name) for name in header]]
