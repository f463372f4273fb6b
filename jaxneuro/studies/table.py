"""The table of claims, as a page."""

from typing import Any

import pandas as pd

_OPENING = """# Published claims

Written by `jaxneuro reproduce`. Values are simulated, unless said to be of data; ± is the standard error.
Spiking networks take steps of 0.25 ms. Each verdict is computed from the ranges in its row:

- `reproduced`: within the precision of the published number.
- `qualitative`: a statement without a number holds; or a number is missed by less than a quarter of its effect.
- `differs`: outside both.
- `too few trials`: the 95% interval lies partly inside and partly outside, so this run cannot tell.

Our own observations stand apart, and are no verdict on a paper. Last come main claims measured again with the model's
key mechanism broken. They should differ.
"""
_SECTIONS = {"paper": "The paper's claims", "ours": "Our own observations", "broken": "With the mechanism broken"}


def as_markdown(claims: pd.DataFrame) -> str:
    lines = [_OPENING, *_overview(claims[claims["kind"] == "paper"])]
    for study, all_rows in claims.fillna({"published": "", "tolerance": "", "place": "", "note": ""}).groupby(
        "study", sort=False
    ):
        lines += ["", f"## {study}" + " (quick run)" * bool(all_rows["quick"].any())]
        for kind, title in _SECTIONS.items():
            if len(rows := all_rows[all_rows["kind"] == kind]):
                lines += ["", f"### {title}", "", *_section(rows.to_dict("records"), kind != "ours")]
    return "\n".join(lines) + "\n"


def _overview(claims: pd.DataFrame) -> list[str]:
    verdicts = ["reproduced", "qualitative", "differs", "too few trials"]
    counts = [
        [f"[{study}](#{study})", *((rows["verdict"] == verdict).sum() for verdict in verdicts)]
        for study, rows in claims.groupby("study", sort=False)
    ]
    return _table(["Study", *verdicts], counts)


def _section(rows: list[dict[Any, Any]], with_published: bool) -> list[str]:
    cells = [
        [
            row["place"],
            row["claim"] + f". *{row['note']}*" * bool(row["note"]),
            *[row["published"]] * with_published,
            f"{row['measured']:g}" + f" ± {row['standard_error']:g}" * (row["standard_error"] > 0),
            f"**{row['verdict']}**" if row["verdict"] in ("differs", "fails") else row["verdict"],
            row["tolerance"],
        ]
        for row in rows
    ]
    return _table(["Where", "What", *["Published"] * with_published, "Measured", "Verdict", "Tolerance"], cells)


def _table(heads: list[str], rows: list[list[Any]]) -> list[str]:
    return [f"| {' | '.join(map(str, row))} |" for row in (heads, ["---"] * len(heads), *rows)]
