"""Formats that name their own columns: JSON, Parquet, Feather, SPSS, Stata, R and NWB."""

import contextlib
import io
import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from jaxneuro.errors import InputError, import_extra, unknown, warn

Score = Callable[[Sequence[Any]], int]  # how many of a row's cells look like wanted column names
Tables = Mapping[Any, pd.DataFrame]

_HDF5 = b"\x89HDF\r\n\x1a\n"


def read_named(path: Path, data: bytes, score: Score, sheet: str | None) -> pd.DataFrame | None:
    """The table, if the first bytes are those of one of the binary formats."""
    for marks, kind, reader in _READERS:
        if data.startswith(marks) or kind == "R data" and path.suffix.lower() in (".rds", ".rda", ".rdata"):
            with _blaming(path, kind):
                return _one_of(path, reader(path, data), score, sheet)
    return None


@contextlib.contextmanager
def _blaming(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except ModuleNotFoundError as error:
        raise InputError(f"{path} is in the {kind} format. {error}") from None
    except Exception as error:  # each library has its own ways to fail on a damaged file
        raise InputError(f"Cannot read {path} in the {kind} format ({error}).") from None


def _one_of(path: Path, tables: Tables, score: Score, sheet: str | None) -> pd.DataFrame:
    tables = {name: table for name, table in tables.items() if table.size}
    if not tables:
        raise InputError(f"{path} holds no table of trials.")
    if sheet is not None and None in tables:
        warn(f"The sheet option has no effect on {path}, which holds one table.")
    elif sheet is not None:
        if sheet not in tables:
            raise unknown(f"table in {path}:", sheet, tables)
        tables = {sheet: tables[sheet]}
    scores = {name: score(list(table.columns)) for name, table in tables.items()}
    best = [name for name in tables if scores[name] == max(scores.values())]
    if len(best) > 1:
        raise InputError(f"{path} holds several tables ({', '.join(best)}). Name one with the sheet option.")
    return plain(tables[best[0]])


def plain(table: pd.DataFrame) -> pd.DataFrame:
    """With named levels of the index as columns, single values in the cells, and rows counted from 1."""
    table = table.reset_index([name for name in table.index.names if name is not None and name not in table.columns])
    columns = [
        own if own.dtype.kind in "biuf" else own.astype(object).map(_single, na_action="ignore").astype(object)
        for _, own in table.items()
    ]
    return pd.concat(columns, axis=1).set_axis(range(1, len(table) + 1))


def _single(cell: Any) -> Any:
    if isinstance(cell, list | np.ndarray):
        items = cell.ravel().tolist() if isinstance(cell, np.ndarray) else cell
        return None if not items else _single(items[0]) if len(items) == 1 else str(items)
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) if isinstance(cell, dict) else cell


def _parquet(_: Path, data: bytes) -> Tables:
    return {None: import_extra("pyarrow.parquet", "formats").read_table(io.BytesIO(data)).to_pandas()}


def _feather(_: Path, data: bytes) -> Tables:
    return {None: import_extra("pyarrow.feather", "formats").read_feather(io.BytesIO(data))}


def _spss(_: Path, data: bytes) -> Tables:
    """The codes, and not their labels. Values declared missing are blank."""
    return {None: import_extra("pyreadstat", "formats").read_sav(io.BytesIO(data))[0]}


def _stata(_: Path, data: bytes) -> Tables:
    return {None: pd.read_stata(io.BytesIO(data), convert_categoricals=False)}


def _r(path: Path, _: bytes) -> Tables:
    tables = import_extra("pyreadr", "r").read_r(str(path))
    return {name: table.reset_index(drop=True) for name, table in tables.items()}


_READERS = [
    ((b"PAR1",), "Parquet", _parquet),
    ((b"ARROW1", b"FEA1"), "Feather", _feather),
    ((b"$FL2", b"$FL3"), "SPSS", _spss),
    ((b"<stata_dta>",), "Stata", _stata),
    ((b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"), "R data", _r),
]


def is_hdf5(start: bytes) -> bool:
    return start.startswith(_HDF5)


def read_nwb(path: Path, score: Score, sheet: str | None) -> pd.DataFrame:
    """The trials, or the table of intervals that `sheet` names. The recordings beside them are not read."""
    with _blaming(path, "NWB"), h5py.File(path) as file:
        if "intervals" not in file:
            raise InputError(f"{path} is an HDF5 file, but not NWB with a table of trials under /intervals.")
        tables = {name: _intervals(group) for name, group in file["intervals"].items()}
        table = _one_of(path, tables, score, sheet or ("trials" if "trials" in tables else None))
        if "general/subject/subject_id" in file and "subject_id" not in table:
            table["subject_id"] = _single(file["general/subject/subject_id"][()])
        return table


def _intervals(group: h5py.Group) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for name in map(_single, group.attrs["colnames"]):
        own = group[name]
        if own.ndim == 1 and own.dtype.names is None and h5py.check_ref_dtype(own.dtype) is None:
            ragged = f"{name}_index" in group
            columns[name] = np.split(own[()], group[f"{name}_index"][:-1].astype(int)) if ragged else own[()]
    return pd.DataFrame({name: pd.Series(own) for name, own in columns.items()})


def looks_like_json(path: Path, text: str) -> bool:
    return path.suffix.lower() in (".json", ".jsonl", ".ndjson") or bool(re.match(r'\s*(\[\s*)?\{\s*"', text))


def read_json(path: Path, text: str, score: Score, sheet: str | None) -> pd.DataFrame:
    """An array of trials as jsPsych writes it, perhaps inside an object; a trial a line; or an array a line."""
    decoder, documents, at, gap = json.JSONDecoder(), [], 0, re.compile(r"[\s,]*")
    try:
        while (at := gap.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            document, at = decoder.raw_decode(text, at)
            documents.append(document)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    if len(documents) == 1 and isinstance(documents[0], list) and not score(_keys(documents[0])):
        documents = documents[0]  # a list of participants
    with _blaming(path, "JSON"):
        if len(documents) > 1 and _are_records(documents) and score(_keys(documents)) > 1:
            return _one_of(path, {None: pd.json_normalize(documents)}, score, sheet)
        parts = [_one_of(path, _in_document(document), score, sheet) for document in documents]
        if len(parts) > 1:  # a subject column beats this one
            parts = [part if "id" in part else part.assign(id=number) for number, part in enumerate(parts, 1)]
        return _one_of(path, {None: pd.concat(parts, ignore_index=True)} if parts else {}, score, None)


def _are_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, dict) for item in value)


def _keys(records: Any) -> list[str]:
    """Those of the records' single values."""
    flat = {k for own in records if isinstance(own, dict) for k, v in own.items() if not isinstance(v, list | dict)}
    return [] if len(flat) < 2 else list(flat)


def _in_document(document: Any) -> Tables:
    if _are_records(document):
        return {None: pd.json_normalize(document)}
    if not isinstance(document, dict):
        return {}
    if {"columns", "data"} <= document.keys():
        return {None: pd.DataFrame(document["data"], columns=document["columns"])}
    beside = {name: value for name, value in document.items() if not isinstance(value, list | dict)}
    tables: dict[Any, Any] = {name: pd.json_normalize(own) for name, own in document.items() if _are_records(own)}
    if not tables:
        tables = {None: pd.DataFrame({name: own for name, own in document.items() if name not in beside})}
    return {name: own.assign(**{k: v for k, v in beside.items() if k not in own}) for name, own in tables.items()}
