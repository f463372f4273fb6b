"""A table from NumPy's .npz or .npy. Nothing is unpickled, since that could run code."""

import io
from pathlib import Path

import numpy as np
import pandas as pd

from jaxneuro.errors import InputError
from jaxneuro.io.tables.formats import blaming
from jaxneuro.io.tables.nested import table_among
from jaxneuro.io.tables.wanted import Wanted

MARK = b"\x93NUMPY"


def read_numpy(path: Path, data: bytes, wanted: Wanted, name: str | None) -> pd.DataFrame:
    with blaming(path, "NumPy"):
        try:
            loaded = np.load(io.BytesIO(data), allow_pickle=False)
            arrays = {path.stem: loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            raise InputError(
                f"{path} is a NumPy file with Python objects in it, which cannot be read safely. Save columns of text "
                "with .astype(str), or load the file yourself and pass a DataFrame."
            ) from None
    return table_among(path, {key: _simplified(array) for key, array in arrays.items()}, wanted, name)


def _simplified(array: np.ndarray) -> object:
    if array.dtype.names:
        return {name: _simplified(array[name]) for name in array.dtype.names}
    return array.item() if array.size == 1 else array.squeeze()
