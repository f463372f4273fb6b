"""The plain loops of tests/plain_models.py under Numba, with one thread a core."""

import functools
import json
import sys
import timeit
from pathlib import Path

import numba
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import plain_models

actor_critic, state_space = (
    numba.njit(fastmath=True)(f) for f in (plain_models.actor_critic, plain_models.state_space)
)


@numba.njit(parallel=True)
def runs(count: int) -> np.ndarray:
    accuracy = np.zeros(count)
    for i in numba.prange(count):
        accuracy[i] = actor_critic(np.random.randint(0, 2, 1500), np.random.normal(0, 0.025, (1500, 5, 18)))[0].mean()  # noqa: NPY002
    return accuracy


@numba.njit(parallel=True)
def curves(sessions: np.ndarray) -> np.ndarray:
    means = np.zeros(sessions.shape)
    for i in numba.prange(len(sessions)):
        means[i] = state_space(sessions[i], np.ones(sessions.shape[1]), 0.25, 2)[0]
    return means


def main() -> None:
    sessions, seconds = np.array(json.load(sys.stdin)["sessions"], float), {}
    for name, work, small, full, repeats in (("runs", runs, 2, 1000, 1), ("curves", curves, sessions[:2], sessions, 5)):
        work(small)
        seconds[name] = np.median(timeit.repeat(functools.partial(work, full), number=1, repeat=repeats))
    print(json.dumps(seconds))


if __name__ == "__main__":
    main()
