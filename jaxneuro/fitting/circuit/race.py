"""Trials that stop once their decision is known.

One would expect each trial to be simulated whole, and then read. Instead a cohort advances by short stretches, after
each of which the undecided trials are packed into full chunks again. Trials whose networks are the same until the
stimulus can also start from one shared rest. Each still meets the protocol exactly as `simulate` would run it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxneuro.analysis.choices import standings
from jaxneuro.attractor.model.constants import pool_index
from jaxneuro.attractor.simulation.rate_model import RateModel
from jaxneuro.attractor.simulation.routes import lane_bytes
from jaxneuro.attractor.spiking.model import SpikingModel
from jaxneuro.engine.batch import CACHE_BYTES, split_model
from jaxneuro.engine.devices import current_platform
from jaxneuro.engine.fields import set_fields, spread_fields
from jaxneuro.engine.machine import compiler_options, run_together
from jaxneuro.engine.random import fold_in, seed_key
from jaxneuro.errors import InputError
from jaxneuro.fitting.circuit.builder import Builder, Columns

BIN = 10.0  # ms
COHORT = 1024  # trials
NONE, PREMATURE = -1, -2  # in place of a pool
_STRETCH = 5  # bins
_WIDEST = 256


@dataclasses.dataclass(frozen=True)
class Rule:
    """How a circuit is run and read. The arguments of `choices` mean the same here."""

    pools: tuple[str, ...]
    model: str
    dt: float
    rule: str
    smooth: float
    start: float | None
    horizon: float  # the longest decision that is waited for, in seconds


class Outcomes(NamedTuple):
    """For each trial and each of its thresholds."""

    pool: np.ndarray  # a place in the rule's pools, NONE or PREMATURE
    time: np.ndarray  # s; the longest wait if there was no choice
    valid: np.ndarray  # for each trial: whether a rate model held throughout


class Race:
    def __init__(self, builder: Builder, rule: Rule, cores: int) -> None:
        self.builder, self.rule, self._cores = builder, rule, cores
        reach, self._setup = builder.reach(), builder.build(builder.centre)
        self.paths = list(dict.fromkeys(path for own in reach.values() for path in own))
        fields = builder.fields(builder.survey(), self.paths)
        try:
            self._model = self._planned(fields)
        except InputError:
            builder.check_corners()  # to say where
            raise
        self._bin_steps = round(BIN / self._model.step_ms)
        self._pools = tuple(pool_index(self._setup.network, pool) for pool in rule.pools)
        # A name that reaches only inputs which begin later has no effect on the rest.
        self._rest = int(np.min(self.onsets(fields)) // (BIN * _STRETCH))
        stimuli = spread_fields(self._setup, fields).protocol.stimuli
        later = [
            f"protocol.stimuli.{i}." for i, s in enumerate(stimuli) if np.min(s.start) >= self._rest * BIN * _STRETCH
        ]
        self.early = [name for name, own in reach.items() if not all(path.startswith(tuple(later)) for path in own)]
        fitting = CACHE_BYTES // lane_bytes(self._model, self.paths)
        self._width = 2 ** int(np.log2(np.clip(fitting, 2, _WIDEST))) if current_platform() == "cpu" else COHORT

    def _planned(self, fields: Columns) -> SpikingModel | RateModel:
        dt = self.rule.dt
        if not math.isclose(round(BIN / dt) * dt, BIN):
            raise InputError(f"dt ({dt:g} ms) must divide the {BIN:g} ms bins in which the rates are read.")
        if self.rule.model == "rate":
            return RateModel(*self._setup, dt=dt, _each=fields)
        return SpikingModel(*self._setup, dt=dt, _each=fields, _bin_steps=round(BIN / dt))

    def onsets(self, fields: Columns) -> Any:
        return onsets(spread_fields(self._setup, fields).protocol, self.rule.pools, self.rule.start)

    def run(
        self,
        values: Columns,
        thresholds: np.ndarray,
        numbers: np.ndarray,
        leaders: np.ndarray,
        seed: int,
        advance: Callable[[int], None] = lambda _: None,
    ) -> Outcomes:
        """One cohort. A trial's noise follows from the seed and its number. It takes its rest from the trial whose
        place is in `leaders`, which must have the same `early` values."""
        fields = self.builder.fields(values, self.paths)
        lanes = _Lanes(fields, numbers.astype(np.uint32), numbers[leaders].astype(np.uint32))
        judge = _Judge(
            self.rule, thresholds, self.onsets(fields) + np.zeros(len(numbers)), self._setup.protocol.duration
        )
        alive, followed = np.unique(leaders, return_inverse=True)
        carried = [np.zeros((len(alive), *like.shape), like.dtype) for like in self._stepper.carried]
        for stretch in range(math.ceil(judge.stops.max() / (BIN * _STRETCH))):
            if stretch == self._rest:
                alive, carried = np.arange(len(numbers)), [own[followed] for own in carried]
            rates, valid = self._advance(carried, jax.tree.map(lambda x, alive=alive: x[alive], lanes), seed, stretch)
            if stretch < self._rest:
                judge.see(np.arange(len(numbers)), rates[followed])
                continue
            going = judge.see(alive, rates)
            judge.outcomes.valid[alive] &= valid
            alive, carried = alive[going], [own[going] for own in carried]
            advance(int((~going).sum()))
            if not len(alive):
                break
        return judge.outcomes

    @functools.cached_property
    def _stepper(self) -> "_Stepper":
        return _Stepper(self._model, self.paths, self._bin_steps, self._pools, self._width)

    def _advance(self, carried: list[np.ndarray], lanes: "_Lanes", seed: int, stretch: int) -> Any:
        """Move `carried` on by one stretch. Returns the rates over (trial, bin, pool), and if the model held."""
        count, root = len(lanes.number), seed_key(seed)
        rates, valid = np.empty((count, _STRETCH, len(self._pools))), np.empty(count, bool)
        chunks = iter(range(0, count, self._width))

        def work(_: int) -> None:
            for first in chunks:
                rows, real = np.minimum(first + np.arange(self._width), count - 1), slice(first, first + self._width)
                after, seen = self._stepper(
                    root, stretch, *jax.tree.map(lambda x, rows=rows: x[rows], (carried, lanes))
                )
                for whole, part in zip((*carried, rates, valid), (*after, *seen), strict=True):
                    whole[real] = np.asarray(part)[: count - first]

        run_together(work, range(min(self._cores, -(-count // self._width))))
        if not np.isfinite(rates).all():
            where = np.argwhere(~np.isfinite(rates))[0, 0]
            at = ", ".join(f"{path} = {own[where]:.4g}" for path, own in lanes.fields.items() if own.ndim == 1)
            raise FloatingPointError(f"The circuit's rates are not finite at {at}.")
        return rates, valid


def onsets(protocol: Any, pools: tuple[str, ...], start: float | None) -> Any:
    """When the race begins, in ms."""
    starts = [stimulus.start for stimulus in protocol.stimuli if stimulus.pool in pools] or [0.0]
    return functools.reduce(np.minimum, starts) if start is None else start


class _Lanes(NamedTuple):
    fields: Columns
    number: np.ndarray
    leader: np.ndarray  # the number of the trial whose network and rest it has


class _Stepper:
    """One stretch of a chunk. Only the arrays that a step changes are carried; the rest are made again by `init`."""

    def __init__(self, model: Any, paths: list[str], bin_steps: int, pools: tuple[int, ...], width: int) -> None:
        self._numbers, rest = split_model(model)
        key = seed_key(0)
        shapes, structure = jax.tree.flatten(jax.eval_shape(model.init, key))

        def flat_step(leaves: list[Array], t: Array) -> list[Array]:
            return jax.tree.leaves(model.step(jax.tree.unflatten(structure, leaves), key, t)[0])

        step = jax.make_jaxpr(flat_step)(shapes, 0).jaxpr
        changing = [i for i, after in enumerate(step.outvars) if after is not step.invars[i]]
        self.carried = [shapes[i] for i in changing]

        def lane(numbers: Any, root: PRNGKeyArray, stretch: Array, carried: list[Array], own: _Lanes) -> Any:
            varied = set_fields(eqx.combine(numbers, rest), own.fields)
            init_key, step_key = jax.random.split(fold_in(root, own.number))
            shared = varied.init(jax.random.split(fold_in(root, own.leader))[0])
            leaves = jax.tree.leaves(shared._replace(schedule=varied.init(init_key).schedule))

            def advance(carried: list[Array], t: Array) -> tuple[list[Array], Any]:
                now = dict(zip(changing, carried, strict=True))
                state = jax.tree.unflatten(structure, [now.get(i, leaf) for i, leaf in enumerate(leaves)])
                state, records = varied.step(state, fold_in(step_key, t), t)
                return [jax.tree.leaves(state)[i] for i in changing], (records["rate"], records.get("valid", True))

            first = [jnp.where(stretch == 0, leaves[i], own) for i, own in zip(changing, carried, strict=True)]
            steps = _STRETCH * bin_steps
            carried, (rates, valid) = jax.lax.scan(advance, first, stretch * steps + jnp.arange(steps))
            return carried, (rates[:, np.array(pools)].reshape(_STRETCH, bin_steps, -1).mean(1), valid.mean() > 0.5)

        options = compiler_options(current_platform())
        self._program = jax.jit(jax.vmap(lane, (None, None, None, 0, 0)), compiler_options=options)
        self._numbers = jax.device_put(self._numbers)

    def __call__(self, root: PRNGKeyArray, stretch: int, carried: list[np.ndarray], lanes: _Lanes) -> Any:
        return self._program(self._numbers, root, stretch, carried, lanes)


class _Judge:
    """Reads the rates as they come, by the rule of `choices`."""

    def __init__(self, rule: Rule, thresholds: np.ndarray, starts: np.ndarray, duration: float) -> None:
        self._rule, self._thresholds, self._starts = rule.rule, thresholds, starts
        self.stops = np.minimum(starts + 1000 * rule.horizon, duration)
        self._smooth, self._bins = max(round(rule.smooth / BIN), 1), 0
        self._recent = np.zeros((len(starts), 0, len(rule.pools)))
        waited = np.broadcast_to((self.stops - starts)[:, None] / 1000, thresholds.shape)
        self.outcomes = Outcomes(np.full(thresholds.shape, NONE, np.int8), waited.copy(), np.ones(len(starts), bool))

    def see(self, trials: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Take the next bins of these trials, and say which of them must go on."""
        new, kept = rates.shape[1], self._recent[:, -self._smooth :]
        self._recent = np.concatenate([kept, np.zeros((len(kept), *rates.shape[1:]))], 1)
        self._recent[trials, -new:] = rates
        level, leader, clear = (own[:, -new:] for own in standings(self._recent[trials], self._smooth, self._rule))
        starts, stops, pool, time = (
            self._starts[trials],
            self.stops[trials],
            *(own[trials] for own in self.outcomes[:2]),
        )
        for b in range(new):
            close = (self._bins + b + 1) * BIN
            over, begun = (level[:, b, None] >= self._thresholds[trials]) & (pool == NONE), close > starts + 1e-9
            pool[over & (~begun & (close + BIN > starts + 1e-9))[:, None]] = PREMATURE
            won = over & (begun & (close <= stops + 1e-9) & clear[:, b])[:, None]
            pool, time = np.where(won, leader[:, b, None], pool), np.where(won, (close - starts[:, None]) / 1000, time)
        self._bins += new
        self.outcomes.pool[trials], self.outcomes.time[trials] = pool, time
        return (pool == NONE).any(1) & (self._bins * BIN < stops)


def families(keys: Iterable[np.ndarray], size: int) -> np.ndarray:
    """Each trial's leader: the first of up to `size` neighbours that agree in all the `keys`."""
    table = np.column_stack(list(keys))
    firsts, places = np.flatnonzero(np.append(True, (table[1:] != table[:-1]).any(1))), np.arange(len(table))
    first = firsts[np.searchsorted(firsts, places, "right") - 1]
    return first + (places - first) // size * size
