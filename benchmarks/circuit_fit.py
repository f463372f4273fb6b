"""Circuits fitted to behaviour: python circuit_fit.py roitman_rts.csv [monkey] [peer] [coverage]"""

import dataclasses
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import CORES, HERE, Report, peer_python, run_script, timed

import jaxneuro as jn
from jaxneuro.fitting.circuit.check import check
from jaxneuro.fitting.circuit.race import Race
from jaxneuro.fitting.problem import Problem
from jaxneuro.studies.roitman import READING, read

SUBJECTS, TRIALS, NETWORKS = 100, 2000, 10
TRUE_RANGES = {
    "input": (35, 65),
    "gain": (35, 65),
    "gaba_scale": (1, 1.05),
    "threshold": (9, 15),
    "non_decision": (0.1, 0.3),
}


def monkey(report: Report, data: str) -> None:
    """The whole command, with nothing cached. Its estimate is then tried again at the preset's usual step."""
    line = "--subject monkey --choice correct --pools A=1,B=0 --rt rt --condition coherence=coh --out fits.csv"
    command = [Path(sys.executable).with_name("jaxneuro"), "fit-circuit", Path(data).resolve(), *line.split()]
    command += ["--where", "monkey == 1 and rt > 0.1 and rt < 1.65", "--plot", "fit.png", "--save-likelihood", "l.nc"]
    with tempfile.TemporaryDirectory() as folder:
        seconds, _ = timed(
            lambda: subprocess.run(["env", f"XDG_CACHE_HOME={folder}", *command], cwd=folder, check=True)
        )
        row, model = pd.read_csv(f"{folder}/fits.csv").iloc[0], jn.CircuitLikelihood.load(f"{folder}/l.nc")
    report.add("monkey 1: seconds from the file", seconds, at_most=600)
    report.add("its learned negative log-likelihood", -row["log_likelihood"])
    report.add("on fresh trials", -row["log_likelihood_fresh"], at_most=-370)
    problem = Problem(model, trials := read(data, 1))
    race = Race(model._scope.builder("decision"), dataclasses.replace(model._scope.rule, dt=0.1), CORES)
    found = check(problem, race, row[list(problem.space.names)].to_numpy(float)[None], 12_000, seed=1, progress=True)
    report.add("on further ones, at dt = 0.1 ms", -found.scores["log_likelihood_fresh"].item(), at_most=-370)
    for measure, scale, most in (("accuracy", 1, 0.05), ("rt", 1000, 35)):
        gaps = scale * (found.summary[f"{measure}_fresh"] - found.summary[f"{measure}_observed"]).abs()
        report.add(f"their largest miss in {measure}", gaps.max(), at_most=most)
    report.add(
        "seconds for a further subject, with its check",
        timed(lambda: jn.fit_circuit("decision", trials, likelihood=model, **READING))[0],
    )
    report.add("and without", timed(lambda: jn.fit(model, trials))[0])


def peer(report: Report, data: str) -> None:
    for number in (1, 2):
        seconds, fitted = timed(lambda number=number: jn.fit(jn.CollapsingDDM(), read(data, number)))
        row, table = fitted.table.iloc[0], fitted.trials.source[["rt", "coh", "correct"]].astype(float)
        ours = {"scale": row["drift_scale"], "leak": row["leak"], "height": row["boundary"] / 2}
        job = {
            "trials": table.to_dict("list"),
            "ours": ours | {"collapse": row["collapse"], "delay": row["non_decision"]},
        }
        answer = run_script(peer_python("diffusion.txt"), HERE / "peers" / "pyddm_fit.py", job)
        report.add(f"monkey {number}, PyDDM: negative log-likelihood", answer["loss"])
        report.add("at the same estimate, on a grid ten times as fine", answer["fine"])
        report.add("on that grid, at our estimate", answer["fine_at_ours"])
        report.add("ddm-collapsing", -row["log_likelihood"])
        report.add("PyDDM's seconds", answer["seconds"])
        report.add("ours, with compiling and intervals", seconds)


def coverage(report: Report, _: str) -> None:
    """Subjects share ten networks, so that they can share their rests. Steps of 0.5 ms serve both sides."""
    rng = np.random.default_rng(0)
    truth = pd.DataFrame({name: rng.uniform(*ends, SUBJECTS) for name, ends in TRUE_RANGES.items()}).rename_axis(
        "subject"
    )
    truth["gaba_scale"] = np.resize(truth["gaba_scale"][:NETWORKS], SUBJECTS)
    design = truth.loc[truth.index.repeat(TRIALS)].reset_index()
    design["coh"] = np.resize([0, 0.032, 0.064, 0.128, 0.256, 0.512], len(design))
    shared = {"pools": READING["pools"], "deadline": 2.0, "dt": 0.5}
    columns = READING["conditions"] | {name: name for name in truth}
    played = jn.play_circuit("decision", design, conditions=columns, parameters={"lapse": 0.02}, seed=1, **shared)
    wider = {"gaba_scale": jn.Free(0.97, 1.08)}  # so that no truth lies on a bound
    table = played[["subject", "coh", "choice", "rt"]]
    found = jn.fit_circuit(
        "decision", table, conditions=READING["conditions"], parameters=wider, fresh_trials=100, starts=4, **shared
    ).table
    for name, true in truth.items():
        identified = [name not in own.split() for own in found["unidentified"]]
        report.add(f"{name}: subjects for whom it is identified", sum(identified))
        covered = true.between(found[f"{name}_low"], found[f"{name}_high"])[identified]
        report.add(f"{name}: percent covered", 100 * covered.mean(), at_least=88)
        report.add(f"{name}: median width of an interval", (found[f"{name}_high"] - found[f"{name}_low"]).median())
        report.add(f"{name}: correlation with the truth", true.corr(found[name]))
    report.add("subjects whose check raised a doubt", (~found["fresh_agrees"]).sum())


if __name__ == "__main__":
    parts, results = {"monkey": monkey, "peer": peer, "coverage": coverage}, Report("Circuits fitted to behaviour")
    for part in sys.argv[2:] or parts:
        parts[part](results, sys.argv[1])
    results.finish()
