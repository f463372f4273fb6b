"""What happens to the network during a trial."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np

from jaxneuro.attractor.origin import Origin
from jaxneuro.engine.checks import as_real, check_number, check_order, is_traced
from jaxneuro.engine.units import DURATION, Plausible
from jaxneuro.errors import InputError, warn


class Stimulus(eqx.Module):
    """Extra Poisson input to every neuron of one pool. Stimuli that overlap add up."""

    pool: str = eqx.field(static=True)
    rate: Any  # Hz above background, over all of a neuron's external synapses
    start: Any  # ms
    stop: Any  # ms; None is the end of the trial
    noise: Any  # Hz, the SD of a Gaussian term that the whole pool shares
    noise_interval: Any  # ms between fresh draws of that term, counted from `start`
    name: str = eqx.field(static=True)  # for sweeps, as in "cue.rate"; by default the pool's name

    def __init__(
        self,
        pool: str,
        rate: Any,
        start: Any = 0.0,
        stop: Any = None,
        *,
        noise: Any = 0.0,
        noise_interval: Any = 50.0,
        name: str | None = None,
    ) -> None:
        self.pool, self.name = pool, pool if name is None else name
        if not (isinstance(self.pool, str) and isinstance(self.name, str)):
            raise InputError(f"A stimulus needs one pool's name and a text label, not {pool!r} and {name!r}.")
        self.rate, self.start, self.stop = as_real(rate), as_real(start), as_real(stop)
        self.noise, self.noise_interval = as_real(noise), as_real(noise_interval)
        self._check_values(scalar=True)

    def _check_values(self, scalar: bool = False) -> None:
        of = f"of stimulus {self.name!r}"
        for field in ("rate", "start", "noise"):
            check_number(f"The {field} {of}", getattr(self, field), at_least=0, scalar=scalar)
        check_number(f"The noise_interval {of}", self.noise_interval, above=0, scalar=scalar)
        if self.stop is not None:
            check_number(f"The stop {of}", self.stop, scalar=scalar)
            check_order(f"The start {of}", self.start, "its stop", self.stop)
        Plausible(0, 1e5, "Hz").check(f"The rate {of}", self.rate)
        Plausible(0, 1e4, "Hz").check(f"The noise {of}", self.noise)
        Plausible(0.5, 1e5, "ms").check(f"The noise_interval {of}", self.noise_interval)
        if self.stop is None:
            Plausible(5, 1e7, "ms").check(f"The start {of}", self.start)
        else:
            Plausible(5, 1e7, "ms").check(f"The stop {of}", self.stop)
        if not is_traced(self) and not np.any(self.noise) and np.any(self.noise_interval != 50):
            warn(f"The noise_interval {of} has no effect, because its noise is 0.")


class Protocol(eqx.Module):
    """A trial's length in ms, and its stimuli."""

    duration: float = eqx.field(static=True)
    stimuli: tuple[Stimulus, ...]
    _origin: Origin = eqx.field(static=True, repr=False)

    def __init__(self, duration: float, stimuli: Iterable[Stimulus] = (), *, _origin: Origin | None = None) -> None:
        check_number("duration", duration, above=0, scalar=True)
        DURATION.check("The trial's duration", duration)
        self.duration, self._origin = float(duration), _origin or Origin()
        self.stimuli = tuple(stimuli) if isinstance(stimuli, Iterable) else (stimuli,)
        if not all(isinstance(stimulus, Stimulus) for stimulus in self.stimuli):
            raise InputError("stimuli must be a list of Stimulus objects.")
        self._check_values()

    def _check_values(self) -> None:
        for stimulus in self.stimuli:
            stimulus._check_values()
            outside = f"Stimulus {stimulus.name!r} lies outside the trial: its"
            check_order(f"{outside} start", stimulus.start, "the duration in ms", self.duration)
            check_order(f"{outside} stop", self.stop_of(stimulus), "the duration in ms", self.duration, strict=False)
        if self.stimuli and not is_traced(self):  # one weak stimulus may be the loser's share of the evidence
            strongest = max(np.max(stimulus.rate) for stimulus in self.stimuli)
            Plausible(3, 1e5, "Hz").check("The strongest stimulus", strongest * (strongest < 3))

    def stop_of(self, stimulus: Stimulus) -> Any:
        """When a stimulus ends, in ms."""
        return self.duration if stimulus.stop is None else stimulus.stop
