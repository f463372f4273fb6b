"""jaxneuro fit"""

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxneuro as jn
from jaxneuro.cli import options
from jaxneuro.errors import InputError, unknown, warn

if TYPE_CHECKING:
    from jaxneuro.fitting.fit import Fit

Repeated = list[str] | None
_MODELS = (
    "q-learning, q-learning-dual, pearce-hall, kalman, pvl-delta, go-no-go, two-step, rl-ddm, ddm, rlwm, associative, "
    "actor-critic, win-stay-lose-shift or biased-random; NAME+ddm gives any the diffusion rule"
)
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
    where: options.Where = None,
    define: options.Define = None,
    offered: Annotated[
        str | None, typer.Option("--options", metavar="COL,COL", help="The labels on offer in each trial.")
    ] = None,
    rt: Annotated[str | None, typer.Option(metavar="COL", help="The reaction time.")] = None,
    rt_unit: Annotated[str | None, typer.Option(metavar="s|ms", help="Its unit, if its size leaves a doubt.")] = None,
    use: Annotated[
        Repeated,
        typer.Option(metavar="ROLE=COL", help="A further column: state, second_choice, drift, forgone or outcomes."),
    ] = None,
    restart: Annotated[
        str | None, typer.Option(metavar="COL|never", help="Where learning starts afresh. [default: blocks and files]")
    ] = None,
    participants: Annotated[
        Path | None, typer.Option(help="A table with a row for each subject, whose columns are added.")
    ] = None,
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
    covariate: Annotated[
        Repeated,
        typer.Option(metavar="[NAME=]COL", help="Test a parameter, or all, against a group or a score. Hierarchical."),
    ] = None,
    folds: Annotated[int | None, typer.Option(help="Also compare by held-out likelihood, in this many folds.")] = None,
    starts: Annotated[int, typer.Option(help="Starting points for each subject.")] = 10,
    seed: options.Seed = 0,
    out: Annotated[Path | None, typer.Option(help="Write a row for each subject and model here.")] = None,
    regressors: Annotated[Path | None, typer.Option(help="Write trial-by-trial values and errors here.")] = None,
    plot: options.Plot = None,
    report: Annotated[Path | None, typer.Option(help="Write one HTML page with everything here.")] = None,
    effects: Annotated[Path | None, typer.Option(help="Write the effects of covariates and splits here.")] = None,
    best: Annotated[
        str | None, typer.Option(metavar="COL", help="Each trial's best action, for learning curves and reversals.")
    ] = None,
    cores: options.Cores = None,
    device: options.Device = None,
) -> None:
    """Fit learning models to behavioural data, and compare them."""
    import pandas as pd

    from jaxneuro.engine.checks import check_count
    from jaxneuro.fitting.compare import by_name, comparable_groups, verdict
    from jaxneuro.fitting.predict import best_actions
    from jaxneuro.fitting.problem import Problem
    from jaxneuro.io.export import write_table

    files = options.data_files(files)
    inputs, outputs = [participants] if participants else [], [out, regressors, report, effects]
    options.check_outputs(files + inputs, outputs, [plot])
    models = _configure(model or ["q-learning"], fix, free, prior, split)
    covariates = _covariates(covariate, models)
    if best and not (plot or report):
        warn("--best has no effect without --plot or --report.")
    if effects and not (covariate or (hierarchical and split)):
        raise InputError("--effects needs a --covariate, or --split with --hierarchical.")
    _warn_of_idle_roles([*options.assignments("--use", use), *["rt"] * bool(rt)], models)
    if folds is not None:
        check_count("--folds", folds, at_least=2, at_most=1000)
    trials = jn.read_trials(
        files,
        subject=options.column(subject),
        block=options.column(block),
        stimulus=options.column(stimulus),
        choice=options.one_column(choice),
        reward=options.one_column(reward),
        missing=missing,
        actions=actions.split(",") if actions else None,
        sheet=sheet,
        where=where,
        define=define,
        options=offered,
        rt=rt,
        rt_unit=rt_unit,
        use=use,
        restart=restart,
        participants=participants,
        _for=models,
    )
    options.check_outputs(options.files_read(trials.table), outputs, [plot])
    trials = trials._using([best, *(text.rpartition("=")[2] for text in (*(split or ()), *(covariate or ())))])
    print(trials)
    settings: dict[str, Any] = {
        "hierarchical": hierarchical or bool(covariate),
        "starts": starts,
        "seed": seed,
        "cores": cores,
    }
    for learner in models:  # a model that cannot take these trials stops the command before any is fitted
        with warnings.catch_warnings(action="ignore"):
            problem = Problem(learner, trials)
            if best:
                best_actions(problem, best)
    fits = [jn.fit(own, trials, covariates=terms, **settings) for own, terms in zip(models, covariates, strict=True)]
    for fitted in fits:
        _print_fit(fitted)
    if out:
        table = pd.concat({fitted.name: fitted.table for fitted in fits}, names=["model"]).reset_index()
        first = ["subject", "model", *dict.fromkeys(name for fitted in fits for name in fitted.parameters)]
        write_table(table[[*first, *(name for name in table if name not in first)]], out)
    if effects:
        write_table(pd.concat({f.name: f.effects for f in fits}, names=["model"]).reset_index(), effects)
    groups = comparable_groups(by_name(fits))
    comparisons = [jn.compare(group, folds=folds) for group in groups]
    if len(groups) > 1:
        listed = "; ".join(", ".join(group) for group in groups)
        warn(f"These models explain different responses or trials, and cannot be compared across groups: {listed}.")
    for comparison in comparisons:
        if len(comparison) > 1 or folds or settings["hierarchical"]:
            options.print_table(verdict(comparison), comparison.round(3).reset_index())
    if regressors:
        write_table(pd.concat({f.name: jn.regressors(f) for f in fits}, names=["model"]).reset_index(), regressors)
    if plot:
        jn.plot.save(jn.plot.fits(groups[0], best=best), plot)
    if report:
        import matplotlib as mpl

        from jaxneuro.plot.report import write_page

        mpl.use("agg")
        write_page(by_name(fits), comparisons, report, best)
    options.print_written(*outputs, plot)


def _covariates(texts: Repeated, models: list[Any]) -> list[dict[str, list[str]]]:
    """For each model, its free parameters' columns."""
    pairs = [tuple(part.strip() for part in text.rpartition("=")[::2]) for text in texts or []]
    known = dict.fromkeys(name for learner in models for name in learner._free())
    for name in {name for name, _ in pairs} - {"", *known}:
        raise unknown("free parameter in --covariate:", name, known)
    by_name = {name: [column for own, column in pairs if own in ("", name)] for name in known}
    return [{name: by_name[name] for name in learner._free() if by_name[name]} for learner in models]


def _warn_of_idle_roles(roles: list[str], models: list[Any]) -> None:
    needed = {"forgone", "outcomes", "options", *(role for learner in models for role in learner._columns())}
    for role in (role for role in roles if role not in needed):
        warn(f"No model here uses the role {role!r}. They know: {', '.join(sorted(needed))}.")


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
    known = dict.fromkeys(name for learner in models for name in learner._names())
    for name in changes.keys() - known.keys():
        raise unknown("parameter", name, known)
    return [learner.replace(**{n: v for n, v in changes.items() if n in learner._names()}) for learner in models]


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
    if fitted.effects is not None:
        options.print_table("Effects on the logit scale, with 95% intervals", fitted.effects.reset_index())
