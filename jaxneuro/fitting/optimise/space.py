"""The free parameters of a model as a vector, and the unit box in which they are searched."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.stats
import numpy as np
from scipy import special, stats

from jaxneuro.engine.parameters import Free
from jaxneuro.errors import InputError

MAX_PARAMETERS = 40
_LOGIT_RANGE = 10.0


@dataclasses.dataclass(frozen=True)
class Space:
    """One entry for each number to be fitted. A parameter that is split has one for each level."""

    names: tuple[str, ...]
    fields: tuple[str, ...]
    free: tuple[Free, ...]
    hidden_peaks: tuple[Mapping[str, float], ...] = ()  # some values at each, by field. The search then tries harder.

    @classmethod
    def of(cls, free: Mapping[str, Free], levels: Mapping[str, list[str]] | None = None) -> "Space":
        for field in (field for field, spec in free.items() if spec.by and levels is None):
            raise InputError(f"{field} cannot be split by a column here: there is no table of trials.")
        entries = [
            (f"{field}[{level}]" if spec.by else field, field, spec)
            for field, spec in free.items()
            for level in (levels[spec.by] if spec.by and levels else [""])
        ]
        if len(entries) > MAX_PARAMETERS:
            raise InputError(f"That makes {len(entries)} parameters a subject, and the limit is {MAX_PARAMETERS}.")
        return cls(*(tuple(entry[i] for entry in entries) for i in range(3)))  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.names)

    @functools.cached_property
    def low(self) -> np.ndarray:
        return np.array([spec.low for spec in self.free], float)

    @functools.cached_property
    def high(self) -> np.ndarray:
        return np.array([spec.high for spec in self.free], float)

    @functools.cached_property
    def width(self) -> np.ndarray:
        return self.high - self.low

    @functools.cached_property
    def plausible(self) -> np.ndarray:
        return np.array([spec.plausible for spec in self.free], float).reshape(-1, 2).T

    @functools.cached_property
    def _stretch(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # Linear near zero and logarithmic far from it, which straightens ridges such as rate times temperature.
        knee = np.abs(self.plausible).max(0) / 8
        first = np.arcsinh(self.low / knee)
        return knee, first, np.arcsinh(self.high / knee) - first

    def from_unit(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values, and their derivatives."""
        knee, first, span = self._stretch
        angle = first + span * unit
        values = np.where(unit <= 0, self.low, np.where(unit >= 1, self.high, knee * np.sinh(angle)))
        return values, knee * span * np.cosh(angle)

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        knee, first, span = self._stretch
        return np.clip((np.arcsinh(values / knee) - first) / span, 0, 1)

    def from_logit(self, logit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        share = special.expit(logit)
        return self.low + self.width * share, self.width * share * (1 - share)

    def to_logit(self, values: np.ndarray) -> np.ndarray:
        return np.clip(special.logit(np.clip((values - self.low) / self.width, 0, 1)), -_LOGIT_RANGE, _LOGIT_RANGE)

    @functools.cached_property
    def is_rate(self) -> np.ndarray:
        return (self.low >= 0) & (self.high <= 1)

    def starts(self, count: int, seed: int) -> np.ndarray:
        """Points in the unit box: the middle of the plausible range, then anywhere, on scales that favour small rates.

        One coordinate in eleven lies on a bound, as many peaks do.
        """
        spread = np.clip(
            1.1 * stats.qmc.Sobol(len(self), rng=seed).random(2 ** count.bit_length())[:count] - 0.05, 0, 1
        )
        knee = np.abs(self.plausible).max(0) / np.where(self.is_rate, 500, 16)
        first, last = np.arcsinh(self.low / knee), np.arcsinh(self.high / knee)
        points = self.to_unit(knee * np.sinh(first + (last - first) * spread))
        return np.vstack([self.to_unit(self.plausible).mean(0), points[:-1]])

    @property
    def has_priors(self) -> bool:
        return any(spec.prior is not None for spec in self.free)

    def log_prior(self, values: Any) -> Any:
        """The summed log density of the priors, over the last axis. Pure."""
        margin = 1e-9 * self.width  # many densities are infinite on the bound itself
        terms = [
            _density(name, spec.prior)(jnp.clip(values[..., i], self.low[i] + margin[i], self.high[i] - margin[i]))
            for i, (name, spec) in enumerate(zip(self.names, self.free, strict=True))
            if spec.prior is not None
        ]
        return sum(terms, jnp.zeros(values.shape[:-1]))

    @functools.cached_property
    def _prior_terms(self) -> Callable[[np.ndarray], Any]:
        def terms(point: Any) -> Any:
            return self.log_prior(point), jax.grad(self.log_prior)(point), jax.hessian(self.log_prior)(point)

        return jax.jit(jax.vmap(terms))

    def prior_terms(self, values: np.ndarray) -> list[np.ndarray]:
        """The log prior, its gradient and its Hessian at each row."""
        size = 1024  # one shape, so one compilation
        padded = np.resize(values, (-(-len(values) // size), size, len(self)))
        return [np.concatenate(term)[: len(values)] for term in zip(*map(self._prior_terms, padded), strict=True)]


def _density(name: str, prior: Any) -> Callable[[Any], Any]:
    if hasattr(prior, "log_prob"):
        return prior.log_prob
    if hasattr(prior, "dist"):
        family = getattr(jax.scipy.stats, prior.dist.name, None)
        if prior.dist.name == "halfnorm":
            return lambda x: jax.scipy.stats.norm.logpdf(x, *prior.args, **prior.kwds) + np.log(2)
        if hasattr(family, "logpdf"):
            return lambda x: family.logpdf(x, *prior.args, **prior.kwds)  # type: ignore[union-attr]
    elif callable(prior) and not hasattr(prior, "logpdf"):
        return prior
    raise InputError(
        f"The prior of {name} cannot be differentiated. Give a frozen SciPy distribution that jax.scipy.stats also "
        "has, such as beta(2, 2), a NumPyro one, or a JAX function for the log density."
    )
