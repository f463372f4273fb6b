"""The stretches of a trial in which the same stimuli are on."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxneuro.attractor.model.protocol import Input, Protocol
from jaxneuro.engine.checks import is_traced

Period = tuple[float, float]  # ms


def periods(protocol: Protocol) -> list[Period]:
    edges = {float(edge) for s in protocol.stimuli for edge in (s.start, protocol.stop_of(s))}
    return list(itertools.pairwise(sorted(edges | {0.0, protocol.duration})))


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


def outcome_window(duration: float, edges: Any) -> Period:
    """The longest part of the trial's last third that holds none of the `edges`, where stimuli start or stop."""
    first = float(f"{duration * 2 / 3:.3g}")
    return _longest(list(itertools.pairwise(sorted({first, duration, *(float(e) for e in edges if e > first)}))))


def is_on(protocol: Protocol, moment: float) -> list[bool]:
    """For each stimulus. The trial's last instant counts as within one that lasts until then."""
    moment = min(moment, protocol.duration * (1 - 1e-6))
    return [(s.start <= moment) & (moment < protocol.stop_of(s)) for s in protocol.stimuli]


def level_at(protocol: Protocol, stimulus: Input, moment: float) -> Any:
    """The Hz or nA of an input at a moment when it is on, without its noise."""
    elapsed, level = moment - stimulus.start, stimulus._level
    if stimulus.interval is not None:
        xp = jnp if is_traced(stimulus) else np
        return xp.asarray(level)[xp.clip(xp.floor(elapsed / stimulus.interval), 0, len(level) - 1).astype(int)]
    if stimulus.ramp_to is None:
        return level
    return level + (stimulus.ramp_to - level) * elapsed / (protocol.stop_of(stimulus) - stimulus.start)
