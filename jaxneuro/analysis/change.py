"""When, and whether, a neuron's activity changed across trials."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from jaxneuro.analysis.spike_counts import check_counts
from jaxneuro.engine.checks import as_real_array, check_count, check_number
from jaxneuro.errors import InputError


class ChangePoint(NamedTuple):
    trial: Any  # the last before the change, counted from 1
    statistic: Any
    p_value: Any


class Slope(NamedTuple):
    slope: float
    p_value: float


def change_point(values: Any) -> ChangePoint:
    """The rank test for one change along the last axis (Siegel & Castellan 1988), with Pettitt's approximate p.

    Args:
        values: One for each trial, along the last axis.

    Returns:
        `trial`, the last before the change, counted from 1; the `statistic`; and its `p_value`.

    Raises:
        InputError: For fewer than three trials.

    >>> int(jn.change_point([1, 2, 1, 2, 8, 9, 8, 9]).trial)
    4
    """
    values = as_real_array("values", values)
    check_number("values", values)
    count = check_count("The number of trials", values.shape[-1] if values.ndim else 0, at_least=3)
    gaps = np.abs(2 * np.cumsum(stats.rankdata(values, axis=-1), -1) - np.arange(1, count + 1) * (count + 1))
    largest = gaps.max(-1)
    return ChangePoint(gaps.argmax(-1) + 1, largest, np.minimum(2 * np.exp(-6 * largest**2 / (count**3 + count**2)), 1))


def slope_test(
    counts: Any,
    before: int | None = None,
    *,
    degree: int = 1,
    lower_terms: bool = True,
    permutations: int = 10_000,
    seed: int = 0,
) -> Slope:
    """Whether spike counts drift over the trials before trial number `before`.

    The slope is the highest coefficient of a Poisson regression on a polynomial in the trial number. The p-value is
    the share of shuffles whose slope is at least as far from zero.

    Args:
        counts: The spikes in each trial.
        before: A trial's number, counted from 1. The default is to use all trials.
        degree: Of the polynomial.
        lower_terms: If False, only the highest power and the constant are fitted, as in b0 + b2 k².
        permutations: The number of shuffles.
        seed: The random seed.

    Returns:
        The `slope`, in log spikes a trial to the power `degree`, and its two-sided `p_value`.

    Raises:
        InputError: For too few trials, or too few spikes.

    >>> jn.slope_test([1, 2, 2, 4, 5, 7, 9, 12]).p_value < 0.01
    True
    """
    counts = check_counts("counts", as_real_array("counts", counts))
    degree, permutations = (
        check_count("degree", degree, at_most=3),
        check_count("permutations", permutations, at_most=10**7),
    )
    if counts.ndim != 1:
        raise InputError("counts must have one number for each trial.")
    counts = counts[: None if before is None else check_count("before", before, at_most=len(counts) + 1) - 1]
    size = check_count("The number of trials before learning", len(counts), at_least=degree + 2)
    if np.count_nonzero(counts) <= 2 * degree:
        raise InputError(f"A slope of degree {degree} needs spikes on more than {2 * degree} trials.")
    scale = 2 / (size - 1) if lower_terms else 1 / size
    design = np.vander(np.linspace(-1, 1, size) if lower_terms else scale * np.arange(1, size + 1), degree + 1)
    design = design if lower_terms else design[:, [0, -1]]
    random, slope = (
        np.random.default_rng(check_count("seed", seed, at_least=0)),
        _poisson_slopes(design, counts[None])[0],
    )
    extreme, batch = 0, max(2_000_000 // size, 1)
    for done in range(0, permutations, batch):
        shuffled = random.permuted(np.tile(counts, (min(batch, permutations - done), 1)), axis=1)
        extreme += int((np.abs(_poisson_slopes(design, shuffled)) >= abs(slope) - 1e-9).sum())
    return Slope(float(slope * scale**degree), (extreme + 1) / (permutations + 1))


def _poisson_slopes(design: np.ndarray, counts: np.ndarray) -> np.ndarray:
    weights, products = np.zeros((len(counts), design.shape[1])), np.einsum("ti,tj->tij", design, design)
    weights[:, -1] = np.log(counts.mean(1))
    for _ in range(500):
        mean = np.exp(weights @ design.T)
        step = np.linalg.solve(np.tensordot(mean, products, 1), ((counts - mean) @ design)[..., None])[..., 0]
        weights += step / np.maximum(np.abs(step).max(1, keepdims=True) / 2, 1)
        if np.abs(step).max() < 1e-8:
            return weights[:, 0]
    raise FloatingPointError("The Poisson regression did not converge. There may be too few spikes.")


def adaptive_rate(
    counts: Any, *, bin_width: float = 1.0, knot_spacing: float = 100.0, gain: float = 0.15, initial: Any = None
) -> np.ndarray:
    """Estimate a neuron's rate through each trial, as it changes with learning (Brown et al. 2001).

    The rate is linear between knots. After each trial the knots move along the innovation dN - λ dt.

    Args:
        counts: Spike counts, with the shape (..., trials, bins).
        bin_width, knot_spacing: In ms.
        gain: The share of a trial's error by which the knots move.
        initial: The Hz before the first trial. The default is the mean of the first three.

    Returns:
        The rate in Hz, shaped like `counts`.

    Raises:
        InputError: If the counts are not whole numbers, or knots lie closer together than bins.

    >>> float(jn.adaptive_rate([[1] * 10] * 5, bin_width=100)[-1, 0].round())
    10.0
    """
    counts = check_counts("counts", as_real_array("counts", counts))
    check_number("bin_width and knot_spacing", [bin_width, knot_spacing], above=0)
    check_number("gain", gain, above=0, at_most=1, scalar=True)
    if counts.ndim < 2 or not counts.size or knot_spacing < bin_width:
        raise InputError("counts needs the shape (trials, bins), and knots cannot be closer together than bins.")
    centres = (np.arange(counts.shape[-1]) + 0.5) * bin_width / knot_spacing
    basis = np.maximum(1 - np.abs(centres[:, None] - np.arange(np.ceil(centres[-1]) + 1)), 0)
    observed = counts * (1000 / bin_width)
    initial = observed[..., :3, :].mean((-2, -1)) if initial is None else as_real_array("initial", initial)
    check_number("initial", initial, at_least=0)
    knots, rates = np.zeros((*counts.shape[:-2], basis.shape[1])) + initial[..., None], np.empty(counts.shape)
    for trial in range(counts.shape[-2]):
        innovation = observed[..., trial, :] - knots @ basis.T
        knots = np.maximum(knots + gain * (innovation @ basis) / basis.sum(0), 0)
        rates[..., trial, :] = knots @ basis.T
    return rates
