"""A published statement beside our measurement, and the verdict that follows from a stated tolerance."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure


class Measure(NamedTuple):
    value: float
    error: float = 0.0  # the standard error; 0 for a deterministic result

    def minus(self, other: "Measure") -> "Measure":
        return Measure(self.value - other.value, float(np.hypot(self.error, other.error)))


def mean(samples: Any) -> Measure:
    """The mean of independent samples. With none it is NaN, and every claim on it differs."""
    samples = np.asarray(samples, float).ravel()
    if len(samples) < 2:
        return Measure(float(samples[0]) if len(samples) else np.nan, np.nan)
    return Measure(float(samples.mean()), float(samples.std(ddof=1) / np.sqrt(len(samples))))


def ratio(hits: Any, totals: Any) -> Measure:
    """Pooled hits over pooled totals, with runs as the independent units."""
    hits, totals = np.asarray(hits, float).ravel(), np.asarray(totals, float).ravel()
    value = hits.sum() / totals.sum()
    return Measure(float(value), mean((hits - value * totals) / totals.mean()).error)


@dataclasses.dataclass(frozen=True)
class Claim:
    claim: str
    published: str
    measure: Measure
    exact: tuple[float, float] | None  # within this range, the claim is reproduced
    loose: tuple[float, float] | None  # failing that, within this one it holds qualitatively

    def row(self) -> dict[str, Any]:
        ranges = {"reproduced": self.exact, "qualitative": self.loose}
        met = [verdict for verdict, span in ranges.items() if span and span[0] <= self.measure.value <= span[1]]
        return {
            "claim": self.claim,
            "published": self.published,
            "measured": float(f"{self.measure.value:.4g}"),
            "verdict": met[0] if met else "differs",
            "standard_error": float(f"{self.measure.error:.2g}"),
            "tolerance": "; ".join(f"{verdict}: {_in_words(*span)}" for verdict, span in ranges.items() if span),
        }


def _in_words(low: float, high: float) -> str:
    if low == high:
        return f"exactly {low:g}"
    return f"at least {low:g}" if high == np.inf else f"at most {high:g}" if low == -np.inf else f"{low:g} to {high:g}"


def near(
    claim: str, published: float, measure: Measure, within: float, loose: tuple[float, float] | None = None
) -> Claim:
    """A published number."""
    return Claim(claim, f"{published:g}", measure, (published - within, published + within), loose)


def bounded(
    claim: str, published: str, measure: Measure, low: float = -np.inf, high: float = np.inf, loose: Any = None
) -> Claim:
    """A published range or limit."""
    return Claim(claim, published, measure, (low, high), loose)


def trend(claim: str, published: str, measure: Measure, low: float = -np.inf, high: float = np.inf) -> Claim:
    """A statement without a number, which can at best hold qualitatively."""
    return Claim(claim, published, measure, None, (low, high))


class Plate(NamedTuple):
    """A figure, with its number in the paper."""

    number: str
    figure: Figure


Findings = Iterator[Claim | Plate]
