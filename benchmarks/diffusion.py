"""The diffusions' densities beside HDDM's and PyDDM's at random parameters, and what each term costs a fit."""

import warnings

import jax
import numpy as np
import pandas as pd
from common import HERE, Report, peer_python, run_script, warm_and_cold

import jaxneuro as jn

TIMES = np.linspace(0.2, 2, 46)
RANGES = {
    "drift_scale": (-3, 3),
    "boundary": (1, 3),
    "non_decision": (0.2, 0.4),
    "start_bias": (0.3, 0.7),
    "start_spread": (0, 0.4),
    "non_decision_spread": (0, 0.3),
}
TERMS = ("start_bias", "drift_bias", "lapse", "drift_sd", "start_spread", "non_decision_spread")


def our_densities(model: jn.Learner, cases: list[dict[str, float]]) -> np.ndarray:
    """(cases, bounds, times). Every trial is a subject, whose likelihood is then the density."""
    table = pd.DataFrame({"choice": np.repeat([0, 1], len(TIMES)), "rt": np.tile(TIMES, 2), "drift": 1.0})
    trials = jn.read_trials(table.assign(subject=table.index), reward=False, rt="rt", rt_unit="s")
    model = model.replace(deadline=2.0, **dict.fromkeys(cases[0], jn.Free()))
    with jax.enable_x64(True):
        return np.exp([jn.log_likelihood(model, trials, case) for case in cases]).reshape(len(cases), 2, -1)


def beside(report: Report, peer: str, model: jn.Learner, ranges: dict[str, tuple[float, float]], count: int) -> None:
    random = np.random.default_rng(0)
    cases = [{name: random.uniform(*ends) for name, ends in (RANGES | ranges).items()} for _ in range(count)]
    job = {"peer": peer, "cases": cases, "times": TIMES.tolist()}
    theirs = np.array(run_script(peer_python("diffusion.txt"), HERE / "peers" / "densities.py", job)["densities"])
    gaps = np.abs(our_densities(model, cases) - theirs).max((1, 2)) / theirs.max((1, 2))
    report.add(f"{peer}: largest gap, as a share of the peak", gaps.max(), at_most=1e-3 if peer == "hddm" else 0.03)
    report.add(f"{peer}: its median over {count} sets of parameters", np.median(gaps))


def costs(report: Report) -> None:
    known = {"drift_scale": 8, "boundary": 1.6, "non_decision": 0.35}
    dots = jn.play(jn.DDM(**known), jn.EvidenceTask(), 500, subjects=4, progress=False)
    learner = jn.RLDDM(alpha=0.3, **known | {"drift_scale": 3})
    arms = jn.play(learner, jn.Bandit(reverse_every=30), 500, subjects=4, progress=False)
    for name, model, table in (("ddm", jn.DDM(), dots), ("rl-ddm", jn.RLDDM(), arms)):
        jobs = {
            "plain": ((), None),
            "0.4 < rt < 2": ((), "0.4 < rt < 2"),
            "biases, lapse and drift_sd": (TERMS[:4], None),
            "all six terms": (TERMS, None),
        }
        for label, (terms, where) in jobs.items():
            freed = model.replace(**dict.fromkeys(terms, jn.Free()))
            trials = jn.read_trials(table, where=where, rt="rt")
            seconds, compiling, _ = warm_and_cold(lambda f=freed, t=trials: jn.fit(f, t, progress=False), repeats=1)
            report.add(f"{name}, {label}: seconds for 4 subjects of 500 trials", seconds)
            report.add(f"{name}, {label}: seconds compiling", compiling)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    results = Report("Diffusions")
    beside(results, "hddm", jn.DDM(), {"drift_sd": (0, 2), "lapse": (0, 0.1)}, 100)
    beside(results, "pyddm", jn.CollapsingDDM(lapse=0), {"collapse": (0, 1.2), "leak": (-2, 3)}, 20)
    costs(results)
    results.finish()
