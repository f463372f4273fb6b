"""jaxneuro fit"""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxneuro as jn
from jaxneuro.cli import options
from jaxneuro.errors import InputError, unknown, warn

if TYPE_CHECKING:
    from jaxneuro.fitting.fit import Fit

Repeated = list[str] | None
_MODELS = "associative, q-learning, q-learning-dual, rlwm, actor-critic, win-stay-lose-shift or biased-random"
_ROWS_SHOWN = 20


def fit(
    files: options.DataFiles,
    model: Annotated[
        Repeated, typer.Option(metavar="NAME", help=f"{_MODELS}. Repeat to compare. [default: q-learning]")
    ] = None,
    subject: options.Column = None,
    block: options.Column = None,
    stimulus: options.Column = None,
    choice: options.Column = None,
    reward: options.Column = None,
    missing: Annotated[Repeated, typer.Option(metavar="CODE", help="The choice column's code for no response.")] = None,
    actions: Annotated[
        str | None, typer.Option(metavar="A,B", help="Every possible choice, if some were never made.")
    ] = None,
    sheet: options.Sheet = None,
    fix: Annotated[Repeated, typer.Option(metavar="NAME=VALUE", help="Hold a parameter at a value.")] = None,
    free: Annotated[
        Repeated, typer.Option(metavar="NAME[=LOW,HIGH]", help="Fit a parameter, or change its bounds.")
    ] = None,
    prior: Annotated[
        Repeated, typer.Option(metavar="NAME=beta(2,2)", help="A prior, with SciPy's name and arguments.")
    ] = None,
    split: Annotated[
        Repeated, typer.Option(metavar="NAME=COL", help="Fit a parameter for each value of a column.")
    ] = None,
    hierarchical: Annotated[bool, typer.Option("--hierarchical", help="Pool subjects by EM.")] = False,
    folds: Annotated[int | None, typer.Option(help="Also compare by held-out likelihood, in this many folds.")] = None,
    starts: Annotated[int, typer.Option(help="Starting points for each subject.")] = 10,
    seed: options.Seed = 0,
    out: Annotated[Path | None, typer.Option(help="Write a row for each subject and model here.")] = None,
    regressors: Annotated[Path | None, typer.Option(help="Write trial-by-trial values and errors here.")] = None,
    plot: options.Plot = None,
    best: Annotated[
        str | None, typer.Option(metavar="COL", help="Each trial's best action, for the learning curve in --plot.")
    ] = None,
    cores: options.Cores = None,
    device: options.Device = None,
) -> None:
    """Fit learning models to behavioural data, and compare them."""
    import pandas as pd

    from jaxneuro.engine.checks import check_count
    from jaxneuro.fitting.compare import verdict
    from jaxneuro.io.export import write_table

    files = options.data_files(files)
    options.check_outputs(files, [out, regressors], [plot])
    models = _configure(model or ["q-learning"], fix, free, prior, split)
    if best and not plot:
        warn("--best has no effect without --plot.")
    if folds is not None:
        check_count("--folds", folds, at_least=2, at_most=1000)
    trials = jn.read_trials(
        files,
        subject=options.column(subject),
        block=options.column(block),
        stimulus=options.column(stimulus),
        choice=choice,
        reward=reward,
        missing=missing,
        actions=actions.split(",") if actions else None,
        sheet=sheet,
    )
    options.check_outputs(options.files_read(trials.table), [out, regressors], [plot])
    print(trials)
    settings: dict[str, Any] = {"hierarchical": hierarchical, "starts": starts, "seed": seed, "cores": cores}
    fits = [jn.fit(learner, trials, **settings) for learner in models]
    for fitted in fits:
        _print_fit(fitted)
    if out:
        table = pd.concat({fitted.name: fitted.table for fitted in fits}, names=["model"]).reset_index()
        first = ["subject", "model", *dict.fromkeys(name for fitted in fits for name in fitted.parameters)]
        write_table(table[[*first, *(name for name in table if name not in first)]], out)
    if len(fits) > 1 or folds or hierarchical:
        comparison = jn.compare(fits, folds=folds)
        options.print_table(verdict(comparison), comparison.round(3).reset_index())
    if regressors:
        write_table(pd.concat({f.name: jn.regressors(f) for f in fits}, names=["model"]).reset_index(), regressors)
    if plot:
        jn.plot.save(jn.plot.fits(fits, best=best), plot)
    options.print_written(out, regressors, plot)


def _configure(names: list[str], fix: Repeated, free: Repeated, prior: Repeated, split: Repeated) -> list[Any]:
    """Each setting goes to every model that has that parameter."""
    from jaxneuro.learning.catalogue import learner_named

    freed: dict[str, dict[str, Any]] = {text.strip(): {} for text in free or [] if "=" not in text}
    for name, text in options.assignments("--free", [text for text in free or [] if "=" in text]).items():
        freed[name] = dict(zip(("low", "high"), options.numbers(f"--free {name}", text, 2), strict=True))
    for name, text in options.assignments("--prior", prior).items():
        freed.setdefault(name, {})["prior"] = _distribution(text)
    for name, column in options.assignments("--split", split).items():
        freed.setdefault(name, {})["by"] = column
    fixed = options.settings("--fix", fix)
    for name in fixed.keys() & freed.keys():
        raise InputError(f"{name} cannot be both fixed and fitted.")
    changes = fixed | {name: jn.Free(**settings) for name, settings in freed.items()}
    models = [learner_named(name) for name in dict.fromkeys(name.lower() for name in names)]
    known = dict.fromkeys(name for learner in models for name in vars(learner))
    for name in changes.keys() - known.keys():
        raise unknown("parameter", name, known)
    return [learner.replace(**{n: v for n, v in changes.items() if n in vars(learner)}) for learner in models]


def _distribution(text: str) -> Any:
    from scipy import stats

    match = re.fullmatch(r"(\w+)\((.+)\)", text.replace(" ", ""))
    family = getattr(stats, {"normal": "norm"}.get(match[1], match[1]), None) if match else None
    try:
        if match and isinstance(family, stats.rv_continuous):
            return family(*options.numbers("--prior", match[2]))
    except TypeError:
        pass
    raise InputError(
        f"--prior needs a SciPy distribution with its arguments, as in beta(2,2) or gamma(2,0,3), not {text!r}."
    )


def _print_fit(fitted: "Fit") -> None:
    table, shown = fitted.table, [*fitted.parameters, "log_likelihood", "bic"]
    flags = {
        "unconverged": ~table["converged"],
        "at a bound": table["at_bound"] != "",
        "unidentified": table["unidentified"] != "",
        "with an interval that reaches a bound": table["open_ends"] != "",
        "whose starts disagreed": table["starts_agreed"] < table["starts"],
    }
    if len(table) <= _ROWS_SHOWN:
        agreed = table["starts_agreed"].astype(str) + "/" + table["starts"].astype(str)
        flagged = table[[*shown, "converged", "at_bound", "unidentified"]].assign(starts_agreed=agreed)
        options.print_table(fitted.name, flagged.reset_index())
    else:
        quartiles = table[shown].quantile([0.25, 0.5, 0.75]).set_axis(["25%", "median", "75%"])
        options.print_table(f"{fitted.name}, across {len(table):,} subjects", quartiles.reset_index(names=""))
        print("Subjects flagged: " + ", ".join(f"{marked.sum():,} {flag}" for flag, marked in flags.items()))
    if fitted.group is not None:
        options.print_table(
            "The group: median, and the range of 95% of subjects", fitted.group.iloc[:, :3].reset_index()
        )
