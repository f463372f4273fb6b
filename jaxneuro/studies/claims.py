"""A published statement beside our measurement, and the verdict that follows from a stated tolerance."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

TOO_FEW = "too few trials"
_SHARE_OF_EFFECT = 0.25  # within which a number holds qualitatively
_RESAMPLES = 100


class Measure(NamedTuple):
    value: float
    error: float = 0.0  # the standard error; 0 for a deterministic result
    samples: float = np.inf

    def minus(self, other: "Measure") -> "Measure":
        error = float(np.hypot(self.error, other.error))
        return Measure(self.value - other.value, error, min(self.samples, other.samples))

    def times(self, factor: float) -> "Measure":
        return self._replace(value=self.value * factor, error=self.error * abs(factor))

    @property
    def interval(self) -> tuple[float, float]:
        """Of 95%."""
        reach = self.error * stats.t.ppf(0.975, max(self.samples - 1, 1))
        return self.value - reach, self.value + reach


def mean(samples: Any) -> Measure:
    """The mean of independent samples. A share of none or of all still has an error (Agresti & Coull 1998)."""
    is_share, samples = np.asarray(samples).dtype == bool, np.asarray(samples, float).ravel()
    if is_share and len(samples):
        middling = (samples.sum() + 2) / (len(samples) + 4)
        return Measure(float(samples.mean()), float(np.sqrt(middling * (1 - middling) / (len(samples) + 4))))
    if len(samples) < 2:
        return Measure(float(samples[0]) if len(samples) else np.nan, np.nan)
    return Measure(float(samples.mean()), float(samples.std(ddof=1) / np.sqrt(len(samples))), len(samples))


def ratio(hits: Any, totals: Any) -> Measure:
    """Pooled hits over pooled totals, with runs as the independent units."""
    hits, totals = np.asarray(hits, float).ravel(), np.asarray(totals, float).ravel()
    value = hits.sum() / totals.sum()
    return mean((hits - value * totals) / totals.mean())._replace(value=float(value))


def resampled(statistic: Callable[[np.ndarray], Any], runs: int) -> Measure:
    """Any function of a choice of runs, given by their numbers, with its bootstrap error."""
    draws = np.random.default_rng(0).integers(runs, size=(_RESAMPLES, runs))
    values = np.array([float(statistic(draw)) for draw in draws])
    error = np.nanstd(values, ddof=1) if np.isfinite(values).mean() > 0.9 else np.nan
    return Measure(float(statistic(np.arange(runs))), float(error), runs)


class Span(NamedTuple):
    low: float = -np.inf
    high: float = np.inf
    is_open: bool = False

    def holds(self, value: float) -> bool:
        return self.low < value < self.high if self.is_open else self.low <= value <= self.high

    def __str__(self) -> str:
        if self.low == self.high:
            return f"exactly {self.low:g}"
        if self.high == np.inf:
            return f"{'above' if self.is_open else 'at least'} {self.low:.4g}"
        if self.low == -np.inf:
            return f"{'below' if self.is_open else 'at most'} {self.high:.4g}"
        return f"{self.low:.4g} to {self.high:.4g}"


@dataclasses.dataclass(frozen=True)
class Claim:
    place: str  # in the paper
    claim: str
    published: str
    measure: Measure
    ranges: dict[str, Span]  # for each verdict, the narrowest first
    kind: str = "paper"  # or "ours"; or "broken", for a paper's claim once its mechanism is taken away
    note: str = ""

    def noting(self, note: str) -> "Claim":
        return dataclasses.replace(self, note=note)

    @property
    def verdict(self) -> str:
        if not self.ranges:
            return "observed"
        (low, high), widest = self.measure.interval, list(self.ranges.values())[-1]
        met = [verdict for verdict, span in self.ranges.items() if span.holds(self.measure.value)]
        is_clear = (widest.holds(low) and widest.holds(high)) if met else (high <= widest.low or low >= widest.high)
        if not is_clear:
            return TOO_FEW
        return met[0] if met else "fails" if self.kind == "ours" else "differs"

    def row(self) -> dict[str, Any]:
        return {
            "claim": self.claim,
            "published": self.published,
            "measured": float(f"{self.measure.value:.4g}"),
            "verdict": self.verdict,
            "standard_error": float(f"{self.measure.error:.2g}"),
            "tolerance": "; ".join(f"{verdict}: {span}" for verdict, span in self.ranges.items()),
            "place": self.place,
            "kind": self.kind,
            "note": self.note,
        }


def near(place: str, claim: str, published: float, measure: Measure, within: float, null: float = 0.0) -> Claim:
    """A published number. `within` is its own precision, and `null` what it would be if there were no effect."""
    ranges, loose = {"reproduced": Span(published - within, published + within)}, abs(published - null)
    if (loose := _SHARE_OF_EFFECT * loose) > within:
        ranges["qualitative"] = Span(published - loose, published + loose)
    return Claim(place, claim, f"{published:g}", measure, ranges)


def bounded(
    place: str, claim: str, published: str, measure: Measure, low: float = -np.inf, high: float = np.inf
) -> Claim:
    """A published range or limit."""
    return Claim(place, claim, published, measure, {"reproduced": Span(low, high)})


def trend(
    place: str, claim: str, published: str, measure: Measure, low: float = -np.inf, high: float = np.inf
) -> Claim:
    """A statement without a number, which can at best hold qualitatively."""
    return Claim(place, claim, published, measure, {"qualitative": Span(low, high, is_open=True)})


def ours(place: str, claim: str, measure: Measure, low: float = -np.inf, high: float = np.inf) -> Claim:
    """An observation that the paper does not make, perhaps with an aim of our own. `place` is what it bears on."""
    has_aim = np.isfinite([low, high]).any()
    return Claim(place, claim, "", measure, {"holds": Span(low, high)} if has_aim else {}, "ours")


def broken(how: str, claims: Iterable[Claim]) -> Iterator[Claim]:
    """Claims measured in a model without its key mechanism. Each should differ, or it tests nothing."""
    return (dataclasses.replace(own, claim=f"{how}: {own.claim}", kind="broken", note="") for own in claims)


class Plate(NamedTuple):
    """A figure, with its number in the paper."""

    number: str
    figure: Figure


Findings = Iterator[Claim | Plate]
Claims = Iterator[Claim]
