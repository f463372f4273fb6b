"""Tables written for spreadsheets."""

import re
from typing import Any

import pandas as pd

from jaxneuro.files import PathLike, atomic

FORMAT_VERSION = 1
_FORMULA = re.compile(r"[=@\t\r]|[+-](?![\d.]*$)")


def _as_text(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """Write CSV, or TSV or a workbook if the name asks for one. The last column holds the format version."""
    table = table.assign(format_version=FORMAT_VERSION).rename(columns=_as_text)
    for name in [name for name, column in table.items() if column.dtype.kind not in "biuf"]:
        table[name] = table[name].astype(object).map(_as_text)
    with atomic(path) as partial:
        if partial.suffix.lower() == ".xlsx":
            table.to_excel(partial, index=False)
        else:
            table.to_csv(partial, index=False, sep="\t" if partial.suffix.lower() == ".tsv" else ",")
