"""The stretches of a trial in which the same stimuli are on."""

import itertools

from jaxneuro.attractor.protocol import Protocol

Period = tuple[float, float]  # ms


def periods(*protocols: Protocol) -> list[Period]:
    """Those that protocols of one duration share."""
    edges = {float(edge) for own in protocols for s in own.stimuli for edge in (s.start, own.stop_of(s))}
    return list(itertools.pairwise(sorted(edges | {0.0, protocols[0].duration})))


def _longest(candidates: list[Period]) -> Period:
    return max(reversed(candidates), key=lambda period: period[1] - period[0])  # the later of equals


def steady_moment(protocol: Protocol) -> float:
    """What the mean field describes by default: the middle of the longest period from the first stimulus on."""
    onset = min((float(stimulus.start) for stimulus in protocol.stimuli), default=0.0)
    return sum(_longest([period for period in periods(protocol) if period[0] >= onset])) / 2


def window_around(protocol: Protocol, moment: float) -> Period:
    """The end of the period that holds this moment: at most a third of the trial."""
    start, stop = next(period for period in reversed(periods(protocol)) if period[0] <= moment)
    return max(start, float(f"{stop - protocol.duration / 3:.3g}")), stop


def outcome_window(*protocols: Protocol) -> Period:
    """The longest part of the trial's last third in which no stimulus starts or stops."""
    first = float(f"{protocols[0].duration * 2 / 3:.3g}")
    return _longest([(max(start, first), stop) for start, stop in periods(*protocols) if stop > first])


def is_on(protocol: Protocol, moment: float) -> list[bool]:
    """For each stimulus. The trial's last instant counts as within one that lasts until then."""
    moment = min(moment, protocol.duration * (1 - 1e-6))
    return [(s.start <= moment) & (moment < protocol.stop_of(s)) for s in protocol.stimuli]
