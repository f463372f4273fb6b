"""Formats that are known but not read, so that a refusal can name them."""

from pathlib import Path

from jaxneuro.errors import InputError

_AS_FRAME = "Load it yourself and pass a DataFrame, or save it as CSV."
_PICKLE = "a Python pickle, which could run code if it were opened. " + _AS_FRAME
_BY_ENDING = {
    ".pkl": _PICKLE,
    ".pickle": _PICKLE,
    ".psydat": "PsychoPy's own pickle. Give the CSV file that it wrote beside it.",
    ".edat": "E-Prime's binary format. Give the run's text log, or export it from E-DataAid.",
    ".sas7bdat": "in the SAS format, which is not read. " + _AS_FRAME,
    ".tar": "an archive. Unpack it, and give the folder.",
    ".7z": "an archive. Unpack it, and give the folder.",
}
_BY_ENDING |= dict.fromkeys((".edat2", ".edat3"), _BY_ENDING[".edat"])
_BY_MARK = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): _PICKLE,
    (b"SQLite format 3",): "an SQLite database, which is not read. " + _AS_FRAME,
    (b"CDF\x01", b"CDF\x02"): "in the netCDF format, which is not read. " + _AS_FRAME,
    (b"%PDF",): "a PDF document, and no table.",
}


def refuse_file(path: Path, start: bytes) -> None:
    """If its name or its first bytes are those of such a format."""
    by_mark = (what for marks, what in _BY_MARK.items() if start.startswith(marks))
    if what := _BY_ENDING.get(path.suffix.lower()) or next(by_mark, None):
        raise InputError(f"{path} is {what}")


def refuse_zarr(folder: Path) -> None:
    if any((folder / name).exists() for name in (".zgroup", ".zarray", "zarr.json")):
        raise InputError(
            f"{folder} is a Zarr store, which is not read. Pass xarray.open_zarr(...).to_dataframe(), "
            "or save that as CSV."
        )
