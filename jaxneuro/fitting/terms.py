"""Fit any model whose log-likelihood is a JAX function, through the same search and summaries as the learners."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxneuro.engine.checks import check_count
from jaxneuro.engine.machine import turn_taking
from jaxneuro.fitting.optimise.estimate import estimate, summarise, warn_of_doubts
from jaxneuro.fitting.optimise.scores import summed_with_scores
from jaxneuro.fitting.optimise.space import Space

# Parameters, what all subjects share, and one subject's data, to independent terms of the log-likelihood.
Terms = Callable[[Array, Any, Any], Array]

_BATCH = 8


@functools.lru_cache(maxsize=64)
def _program(terms: Terms) -> Any:
    def one(theta: Array, shared: Any, own: Any) -> tuple[Array, Array, Array]:
        return summed_with_scores(lambda x: terms(x, shared, own), theta)

    return jax.jit(jax.vmap(one, (0, None, 0)))


def fit_terms(
    terms: Terms, space: Space, shared: Any, data: Any, sizes: np.ndarray, subjects: pd.Index, starts: int, seed: int
) -> pd.DataFrame:
    """A fit's table. Each array in `data` has subjects on its first axis. Equal `terms` share compiled code."""

    def likelihood(who: np.ndarray, theta: np.ndarray) -> Any:
        program, parts = _program(terms), []
        for rows in np.resize(np.arange(len(who)), (-(-len(who) // _BATCH), _BATCH)):
            arguments = theta[rows], shared, jax.tree.map(lambda x, rows=rows: x[who[rows]], data)
            with turn_taking(program, *arguments):
                parts.append(jax.device_get(program(*arguments)))
        return [np.concatenate(part)[: len(who)] for part in zip(*parts, strict=True)]

    starts, seed = check_count("starts", starts, at_most=10_000), check_count("seed", seed, at_least=0)
    with jax.enable_x64(True):
        found = estimate(likelihood, space, sizes, starts, seed, cores=None, progress=True, profile=True)
    warn_of_doubts(found, "The fit")
    return summarise(found, space, sizes, subjects)
