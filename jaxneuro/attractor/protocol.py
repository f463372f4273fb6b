"""What happens to the network during a trial."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx

from jaxneuro.engine.checks import as_real, check_number, check_order
from jaxneuro.errors import InputError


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


class Protocol(eqx.Module):
    """A trial's length in ms, and its stimuli."""

    duration: float = eqx.field(static=True)
    stimuli: tuple[Stimulus, ...]

    def __init__(self, duration: float, stimuli: Iterable[Stimulus] = ()) -> None:
        check_number("duration", duration, above=0, scalar=True)
        self.duration = float(duration)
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

    def stop_of(self, stimulus: Stimulus) -> Any:
        """When a stimulus ends, in ms."""
        return self.duration if stimulus.stop is None else stimulus.stop
