"""Make the manual's table of claims, and its pictures of the studies: python docs/studies.py DATA FOLDER

DATA is roitman_rts.csv. FOLDER must be new, so that no row comes from an earlier run; it keeps the full-size figures.
"""

import re
import shutil
import sys
from pathlib import Path

import matplotlib as mpl
from figures import DOCS, gallery, keep

import jaxneuro as jn
from jaxneuro.files import atomic


def main(data: Path, results: Path) -> None:
    if results.exists():
        sys.exit(f"{results} exists. Name a new folder.")
    mpl.use("agg")
    jn.reproduce(None, results, data=data)
    for table in ("claims.csv", "claims.md"):
        with atomic(DOCS / table) as partial:
            shutil.copyfile(results / table, partial)
    for name in re.findall(r"images/study-(\S+)\.png", gallery()):
        keep(results / f"{name}.png", f"study-{name}")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
