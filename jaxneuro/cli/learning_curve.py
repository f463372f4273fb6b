"""jaxneuro learning-curve"""

from pathlib import Path
from typing import Annotated

import typer

import jaxneuro as jn
from jaxneuro.cli import options
from jaxneuro.cli.outputs import Outputs


def learning_curve(
    files: options.DataFiles,
    correct: options.Column = None,
    subject: options.Column = None,
    block: options.Column = None,
    stimulus: Annotated[str | None, typer.Option(metavar="COL", help="Draw a curve for each stimulus.")] = None,
    missing: Annotated[list[str] | None, typer.Option(metavar="CODE", help="The code for no response.")] = None,
    sheet: options.Sheet = None,
    where: options.Where = None,
    define: options.Define = None,
    chance: Annotated[float, typer.Option(help="The probability of being correct by guessing.")] = 0.5,
    start: Annotated[str, typer.Option(help="The state before the first trial: chance, estimated or free.")] = "free",
    out: Annotated[Path | None, typer.Option(help="Write a row for each trial here.")] = None,
    plot: options.Plot = None,
) -> None:
    """Estimate learning curves and learning trials (Smith et al. 2004)."""
    from jaxneuro.io.trials.outcomes import outcome_sessions
    from jaxneuro.io.trials.preparation import Preparation

    columns = options.column(subject), options.column(block), options.column(stimulus) or False
    sessions, gathered = outcome_sessions(
        options.data_files(files), correct, *columns, missing, sheet, Preparation(where, define)
    )
    outputs = Outputs(options.files_read(gathered.roles), [out], [plot])
    print("Columns: " + ", ".join(f"{role} = {name}" for role, name in gathered.columns.items() if name))
    if gathered.unused:
        print("Not used: " + ", ".join(map(str, gathered.unused)))
    curves = jn.learning_curve(sessions, chance=chance, start=start)
    summary = curves[["learning_trial", "variance", "converged"]].to_dataframe()
    summary.insert(0, "trials", [len(session) for session in sessions.values()])
    summary["learning_trial"] = summary["learning_trial"].map("{:.0f}".format).replace("nan", "not learned")
    options.print_table(f"Learning above a chance level of {chance:g}", summary.reset_index())
    with outputs:
        if out:
            outputs.table(out, curves.to_dataframe(["session", "trial"]).dropna(subset="probability").reset_index())
        if plot:
            outputs.figure(plot, jn.plot.learning_curves(curves))
