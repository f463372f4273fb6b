"""A table from the usual ways of keeping trials in a MATLAB file."""

import collections
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io

from jaxneuro.errors import InputError, unknown
from jaxneuro.io.tables.formats import plain


def read_matlab(path: Path, data: bytes, variable: str | None) -> pd.DataFrame:
    """A matrix, with its column names if a list of the right length lies beside it; vectors of one length; a cell
    array under a row of names; a table; or an array of structs, each of them a trial or a subject.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            contents = _load(path, data)
    except Exception as error:  # damaged files fail in many ways
        raise InputError(f"Cannot read {path} as a MATLAB file ({error}).") from None
    tables = dict(_tables("", {name: value for name, value in contents.items() if not name.startswith("__")}))
    if not tables:
        raise InputError(f"{path} holds no table, matrix, vectors or structs of trials.")
    if variable is None:
        largest = max(table.size for table in tables.values())
        rivals = [name for name, table in tables.items() if table.size > largest / 4]
        if len(rivals) > 1:
            raise InputError(f"{path} holds several tables ({', '.join(rivals)}). Name one with the sheet option.")
        variable = rivals[0]
    if variable not in tables:
        raise unknown(f"variable in {path}:", variable, tables)
    return tables[variable].set_axis(range(1, len(tables[variable]) + 1))


def _load(path: Path, data: bytes) -> dict[str, Any]:
    """SciPy is the quicker, but knows neither version 7.3 nor objects such as tables, which have a workspace."""
    header = data[116:128] if data.startswith(b"MATLAB") else b""
    if not (header[8:] == b"\0\2IM" or header[:8].strip(b"\0 ") or data.startswith(b"MATLAB 7.3")):
        return scipy.io.loadmat(io.BytesIO(data), simplify_cells=True)
    import matio

    return {name: _simplified(value) for name, value in matio.load_from_mat(str(path)).items()}


def _simplified(value: Any) -> Any:
    """As SciPy's `simplify_cells` has it: structs as dicts, and no axes of length 1."""
    if isinstance(value, pd.Categorical):
        value = np.asarray(value, object)
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.names:
        structs = [{name: _simplified(own[name]) for name in value.dtype.names} for own in value.ravel("F")]
        return structs[0] if len(structs) == 1 else structs
    if value.size < 2:
        return _simplified(value.item()) if value.size else None
    if value.dtype.kind in "OT":
        value = np.frompyfunc(_simplified, 1, 1)(value.astype(object))
        if all(isinstance(item, dict) for item in value.flat):
            return list(value.flat)
    return value.squeeze()


def _tables(name: str, value: Any, beside: Any = ()) -> Iterator[tuple[str, pd.DataFrame]]:
    if isinstance(value, pd.DataFrame):
        yield name, plain(value)
    elif isinstance(value, dict):
        lists = [item for item in value.values() if _is_vector(item) and all(isinstance(x, str) for x in item)]
        for key, item in value.items():
            yield from _tables(f"{name}.{key}".lstrip("."), item, lists)
        if any(column.dtype.kind in "biuf" for column in _vectors(value).values()):
            yield name or "vectors", pd.DataFrame(_vectors(value))
    elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        if any(map(_vectors, value)):
            parts = [{"subject": i + 1} | _scalars(item) | _vectors(item) for i, item in enumerate(value)]
            yield name, pd.concat([pd.DataFrame(part) for part in parts if _vectors(part)])
        else:
            yield name, pd.DataFrame([_scalars(item) for item in value])
    elif isinstance(value, np.ndarray) and value.ndim == 2 and value.size:
        if value.dtype == object and all(isinstance(cell, str) for cell in value[0]):
            yield name, pd.DataFrame(value[1:], columns=value[0]).map(lambda cell: cell if np.size(cell) == 1 else None)
        elif value.dtype.kind in "biuf":
            value = value.T if value.shape[1] > value.shape[0] and any(len(x) == len(value) for x in beside) else value
            names = next((x for x in beside if len(x) == value.shape[1]), range(1, value.shape[1] + 1))
            yield name, pd.DataFrame(value, columns=[str(column).strip() for column in names])


def _is_vector(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1 and len(value) > 1 and value.dtype.kind in "biufUO"


def _vectors(struct: dict[str, Any]) -> dict[str, np.ndarray]:
    """The fields of the length that holds the most numbers."""
    vectors = {name: value for name, value in struct.items() if _is_vector(value)}
    lengths = collections.Counter(len(value) for value in vectors.values())
    usual = max(lengths, key=lambda length: lengths[length] * length, default=0)
    return {name: value for name, value in vectors.items() if len(value) == usual}


def _scalars(struct: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in struct.items() if np.isscalar(value)}
