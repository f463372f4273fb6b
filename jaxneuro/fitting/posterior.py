"""Posterior samples by NUTS, through the optional NumPyro and ArviZ."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxneuro.engine.checks import check_count
from jaxneuro.engine.machine import check_memory
from jaxneuro.engine.random import seed_key
from jaxneuro.errors import InputError, import_extra
from jaxneuro.fitting.fit import fit
from jaxneuro.fitting.likelihood.passes import summed_likelihood
from jaxneuro.fitting.likelihood.problem import Problem
from jaxneuro.learning.learner import Learner

_MAX_DRAWS, _MAX_CHAINS = 10_000_000, 10_000
_BYTES_A_NUMBER = 32  # in double precision, as drawn, as scaled, and on its way into ArviZ
_MAX_R_HAT = 1.05


def sample_posterior(
    model: Learner | str,
    trials: Any,
    *,
    hierarchical: bool = False,
    draws: int = 1000,
    warmup: int = 1000,
    chains: int = 4,
    seed: int = 0,
    progress: bool = True,
) -> Any:
    """Sample the posterior by NUTS. It needs the extra "posterior".

    A parameter without a prior is uniform within its bounds. Divergences and chains that disagree give a warning.

    Args:
        model, trials: As in `fit`.
        hierarchical: Take each parameter as normal across subjects on the logit scale of its bounds, with `_logit_mean`
            ~ Normal(0, 2) and `_logit_sd` ~ HalfNormal(1).
        draws, warmup: In each chain.
        chains: How many.
        seed: The random seed.
        progress: Show progress on standard error.

    Returns:
        ArviZ data with each free parameter over (chain, draw, subject), and each subject's log-likelihood.

    Raises:
        InputError: If the extra is not installed, or the data do not suit the model.

    >>> posterior = jn.sample_posterior("q-learning", jn.example_trials(), hierarchical=True)  # doctest: +SKIP
    """
    numpyro, arviz = import_extra("numpyro", "posterior"), import_extra("arviz", "posterior")
    draws = check_count("draws", draws, at_least=4, at_most=_MAX_DRAWS)
    warmup = check_count("warmup", warmup, at_most=_MAX_DRAWS)
    chains = check_count("chains", chains, at_most=_MAX_CHAINS)
    first = fit(model, trials, intervals="wald", seed=seed, progress=False)
    problem, distributions = Problem(first.model, first.trials), numpyro.distributions
    space, shape = problem.space, first._theta.shape
    if not len(space) or (hierarchical and space.has_priors):
        raise InputError("Sampling needs a free parameter, and a hierarchical model takes no priors on its parameters.")
    numbers = chains * draws * shape[0] * (shape[1] + 1)
    check_memory(_BYTES_A_NUMBER * numbers, "The posterior", "Use fewer draws or chains.")

    def program() -> None:
        if hierarchical:
            mean = numpyro.sample("_mean", distributions.Normal(jnp.zeros(len(space)), 2))
            sd = numpyro.sample("_sd", distributions.HalfNormal(jnp.ones(len(space))))
            offset = numpyro.sample("_offset", distributions.Normal(jnp.zeros(shape), 1))
            share = numpyro.deterministic("_share", jax.nn.sigmoid(mean[None] + sd[None] * offset))
        else:
            share = numpyro.sample("_share", distributions.Uniform(jnp.zeros(shape), 1))
        theta = space.low[None] + space.width[None] * share
        values = numpyro.deterministic("_likelihood", summed_likelihood(problem, theta))
        numpyro.factor("_data", values.sum() + space.log_prior(theta).sum())

    logit = np.clip(space.to_logit(first._theta), -4, 4)
    start = {"_mean": np.median(logit, 0)} if hierarchical else {"_share": 1 / (1 + np.exp(-logit))}
    with jax.enable_x64(True):
        kernel = numpyro.infer.NUTS(
            program, target_accept_prob=0.9, init_strategy=numpyro.infer.init_to_value(values=start)
        )
        settings = {"num_chains": chains, "chain_method": "vectorized", "progress_bar": progress}
        sampler = numpyro.infer.MCMC(kernel, num_warmup=warmup, num_samples=draws, **settings)
        sampler.run(seed_key(seed))
        samples = jax.device_get(sampler.get_samples(group_by_chain=True))
        diverging = np.asarray(sampler.get_extra_fields(group_by_chain=True)["diverging"])
    theta = space.low + space.width * samples["_share"]
    r_hat = numpyro.diagnostics.split_gelman_rubin(theta).max()
    if diverging.any() or not r_hat < _MAX_R_HAT:
        warnings.warn(
            f"Treat these samples with care: {diverging.sum()} diverged, and R-hat reaches {r_hat:.2f}.", stacklevel=2
        )

    posterior = {name: theta[..., j] for j, name in enumerate(space.names)}
    for kind in ("mean", "sd") if hierarchical else ():
        posterior |= {f"{name}_logit_{kind}": samples[f"_{kind}"][..., j] for j, name in enumerate(space.names)}
    groups = {
        "posterior": posterior,
        "log_likelihood": {"choices": samples["_likelihood"]},
        "sample_stats": {"diverging": diverging},
    }
    labels = {
        "coords": {"subject": list(first.trials.subjects)},
        "dims": {n: ["subject"] for n in (*space.names, "choices")},
    }
    return (
        arviz.from_dict(**groups, **labels) if arviz.__version__.startswith("0.") else arviz.from_dict(groups, **labels)
    )
