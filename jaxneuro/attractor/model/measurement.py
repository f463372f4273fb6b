"""What `measured` found out about a network's cells, in the form in which a network and its files keep it."""

import base64
import dataclasses
import functools
import json
import zlib
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxneuro.errors import InputError

_MOST_BYTES = 50_000_000
_SECTIONS = {"kinds", "structure", "constants", "cells", "errors"}

Plain = Mapping[str, object]


@dataclasses.dataclass(frozen=True)
class Measurement:
    """It is text, and no part of the network's arrays: so no sweep copies it, and no gradient step changes it."""

    text: str  # JSON, compressed

    def __post_init__(self) -> None:
        try:
            is_whole = self._facts.keys() == _SECTIONS
        except (ValueError, TypeError, AttributeError, zlib.error):
            is_whole = False
        if not is_whole:
            raise InputError("The measurement is damaged. Leave it out, and measure the network again.")

    @classmethod
    def of(
        cls,
        *,
        kinds: Mapping[str, int],
        structure: Plain,
        constants: Plain,
        cells: Sequence[Plain],
        errors: Sequence[Plain],
    ) -> "Measurement":
        facts = {"kinds": kinds, "structure": structure, "constants": constants, "cells": cells, "errors": errors}
        text = json.dumps(facts, default=lambda array: np.asarray(array).tolist())
        return cls(base64.b64encode(zlib.compress(text.encode())).decode())

    @functools.cached_property
    def _facts(self) -> dict[str, dict]:
        return json.loads(zlib.decompressobj().decompress(base64.b64decode(self.text), _MOST_BYTES))

    @property
    def kinds(self) -> dict[str, int]:
        """For each pool, the number of its kind of cell."""
        return self._facts["kinds"]

    @property
    def structure(self) -> dict[str, object]:
        """What the cells are made of."""
        return self._facts["structure"]

    @property
    def constants(self) -> dict[str, float | list[float]]:
        """The values for which it holds."""
        return self._facts["constants"]

    @functools.cached_property
    def cells(self) -> list[dict[str, np.ndarray]]:
        """For each kind, the fields of a `MeasuredCell`."""
        return [{name: np.array(values, float) for name, values in cell.items()} for cell in self._facts["cells"]]

    @property
    def errors(self) -> pd.DataFrame:
        """A row for each kind of cell: see `measured`."""
        return pd.DataFrame(self._facts["errors"]).set_index("pools")

    def __repr__(self) -> str:
        return f"Measurement(kinds of cell: {len(self.errors)}; error in a rate: {self.errors['error'].max():.1%})"


def as_measurement(given: Measurement | str | None) -> Measurement | None:
    return given if given is None or isinstance(given, Measurement) else Measurement(given)
