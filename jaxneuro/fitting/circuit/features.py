"""What the learned likelihood is told about a trial.

A circuit feels its fields, not the names that set them: `gain` and `coherence` reach it only as their product. Where
the fields are quadratic in the names, or that cut off at zero, they take the names' place. The likelihood then has
fewer dimensions to learn, and parameters that cannot be told apart trade off exactly.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxneuro.fitting.circuit.builder import COLLAPSE, Builder

_MOST_FIELDS = 256


class Features(NamedTuple):
    middle: Float[Any, " names"]
    half_width: Float[Any, " names"]
    polynomial: Float[Any, "terms fields"]
    floor: Float[Any, " fields"]
    field_mean: Float[Any, " fields"]
    axes: Float[Any, "fields features"]

    def __call__(self, values: Float[Array, " names"]) -> Float[Array, " features"]:
        middle, half_width, polynomial, floor, mean, axes = (jnp.asarray(own, float) for own in self)
        with jax.default_matmul_precision("highest"):  # a GPU would round to ten bits
            fields = jnp.maximum(_terms((values - middle) / half_width, jnp) @ polynomial, floor)
            return (fields - mean) @ axes


def _terms(unit: Any, xp: ModuleType) -> Any:
    """1, each value, and each product of two."""
    extended = xp.concatenate([xp.ones((*unit.shape[:-1], 1)), unit], -1)
    # Slices, since the gradient of an index that repeats is summed in any order on a GPU.
    return xp.concatenate([extended[..., i : i + 1] * extended[..., i:] for i in range(extended.shape[-1])], -1)


def features_of(builder: Builder, paths: list[str]) -> Features:
    points, ends = builder.survey(), np.reshape(list(builder.box.values()), (-1, 2))
    middle, half_width = ends.mean(1), np.where(np.ptp(ends, axis=1) > 0, np.ptp(ends, axis=1) / 2, 1)
    collapse = {COLLAPSE: points[COLLAPSE]} if builder.collapses and COLLAPSE in points else {}
    if not (felt := builder.fields(points, paths) | collapse):
        return Features(
            middle, half_width, np.zeros((len(_terms(middle, np)), 0)), np.zeros(0), np.zeros(0), np.zeros((0, 0))
        )
    unit = (np.column_stack(list(points.values())) - middle) / half_width
    terms = _terms(unit, np)
    fields = np.unique(np.hstack([own.reshape(len(own), -1) for own in felt.values()]), axis=1)
    return Features(middle, half_width, *(_principal(terms, fields, unit.shape[1]) or _principal(terms, unit, np.inf)))


def _principal(terms: np.ndarray, fields: np.ndarray, most: float) -> tuple[np.ndarray, ...]:
    """The fields as polynomials, and their principal axes. Empty if they are no polynomials, or need too many axes."""
    fields = fields[:, fields.std(0) > 1e-12 * np.abs(fields).max(0)]
    if fields.shape[1] > _MOST_FIELDS:
        return ()
    floor, mean, spread = np.where(fields.min(0) == 0, 0, -1e30), fields.mean(0), fields.std(0)
    above = (fields > floor).T
    polynomial = np.transpose(
        [np.linalg.lstsq(terms[rows], own[rows])[0] for own, rows in zip(fields.T, above, strict=True)]
    )
    _, sizes, axes = np.linalg.svd((fields - mean) / spread / np.sqrt(len(fields)), full_matrices=False)
    kept = sizes > 1e-6
    if kept.sum() > most or (np.abs(np.maximum(terms @ polynomial, floor) - fields) > 1e-6 * spread).any():
        return ()
    return polynomial, floor, mean, axes[kept].T / sizes[kept] / spread[:, None]
