"""Trials and sweep points, cut into chunks that share one compiled program.

A *lane* is one trial at one point of the sweep. Its key depends on the seed and the trial's number alone,
and on the point's labels if the noise is to be independent. The lanes of a chunk are computed together, and then the
chunk fits the cache; or in turn, if each is one kernel.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, PyTree

from jaxneuro.engine.checks import check_count
from jaxneuro.engine.devices import (
    cache_bytes,
    current_platform,
    free_bytes,
    from_first_process,
    gather_processes,
    local_devices,
    over_devices,
)
from jaxneuro.engine.fields import set_fields
from jaxneuro.engine.lanes import lanes_last
from jaxneuro.engine.machine import (
    byte_size,
    check_memory,
    compiler_options,
    count_cores,
    map_on_cores,
    one_ahead,
    turn_taking,
)
from jaxneuro.engine.parameters import numbers_in
from jaxneuro.engine.parts import Part
from jaxneuro.engine.progress import show_progress
from jaxneuro.engine.random import fold_in, seed_key
from jaxneuro.engine.sweep import Grid
from jaxneuro.errors import InputError, warn

MAX_TRIALS = 2**31 - 1
CACHE_BYTES = 512 * 1024  # state that stays in one core's second-level cache
_MAX_CHUNK = 512
_LISTED_BYTES = 150  # for a trial's number in a list, a set and a result's settings
_SMALL_STATE = 4096  # bytes, below which a CPU does better with trials on the last axis
_ACCELERATOR_CHUNK = 65_536
_CHUNK_BYTES = 256e6  # ceiling on one chunk's output
_CHUNK_SECONDS = 0.25  # of lanes that run in turn: long beside the cost of a call, and short beside a user's patience

TrialFunction = Callable[[Any, PRNGKeyArray], dict[str, Array]]
Order = Literal["in turn", "lanes first", "lanes last"]
TrialNumbers = int | Sequence[int]


def trial_numbers(trials: TrialNumbers) -> Sequence[int]:
    """The first `trials` numbers, or the ones listed."""
    if isinstance(trials, range) and trials:  # which must not be listed before its size is known to be bearable
        for end in (trials[0], trials[-1]):
            check_count("a trial's number", end, at_least=0, at_most=MAX_TRIALS)
        if trials == range(len(trials)):
            return trials
        check_memory(_LISTED_BYTES * len(trials), "The list of trials", "Use fewer.")
    if isinstance(trials, range | list | tuple | np.ndarray) and np.ndim(trials) == 1:
        numbers = [check_count("a trial's number", n, at_least=0, at_most=MAX_TRIALS) for n in trials]
        if not numbers or len(set(numbers)) < len(numbers):
            raise InputError("trials must list at least one trial, and none twice.")
        return numbers
    return range(check_count("trials", trials, at_most=MAX_TRIALS))


def split_model(model: PyTree) -> tuple[PyTree, PyTree]:
    """Floats and arrays, which may change without a new compilation; and the rest, which may not."""
    numbers, rest = eqx.partition(model, numbers_in(model))
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, numbers), rest


def in_turn(function: Callable[[PyTree], PyTree], lanes: PyTree, is_real: Bool[Array, " lanes"]) -> PyTree:
    """Like `jax.lax.map`, but the padding at the end is not computed. Its results are 0."""

    def lane(number: ArrayLike) -> PyTree:
        return function(jax.tree.map(lambda values: values[number], lanes))

    def run(number: Array, results: PyTree) -> PyTree:
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=number, axis=0)
        return jax.tree.map(put, results, lane(number))

    empty = jax.tree.map(lambda like: jnp.zeros((len(is_real), *like.shape), like.dtype), jax.eval_shape(lane, 0))
    return jax.lax.fori_loop(0, is_real.sum(), run, empty)


def is_small(lane_bytes: int, platform: str) -> bool:
    """Whether lanes with so much state run best `across_lanes`."""
    return platform == "cpu" and lane_bytes <= _SMALL_STATE


def across_lanes(function: Callable[..., PyTree], *lanes: PyTree) -> PyTree:
    """What `jax.vmap` gives, computed with the lanes on the last axis."""
    results = lanes_last(function)(*jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), lanes))
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), results)


def lanes_in_turn(seconds: float) -> int:
    """How many lanes that each take about so long should share a call."""
    return int(np.clip(_CHUNK_SECONDS / seconds, 1, _MAX_CHUNK))


@functools.lru_cache(maxsize=64)
def _lane(trial: TrialFunction, rest: tuple[Any, ...], structure: Any, platform: str) -> Any:
    """One lane, with its own swept values and its own trial number. One trace serves every chunk size."""

    def lane(numbers: PyTree, root: PRNGKeyArray, values: dict[str, Array], identity: list[Array]) -> dict[str, Array]:
        model = eqx.combine(numbers, jax.tree.unflatten(structure, rest))
        return trial(set_fields(model, values), functools.reduce(fold_in, identity, root))

    return jax.jit(lane)


@functools.lru_cache(maxsize=64)
def _program(lane: Callable[..., PyTree], order: Order, platform: str, devices: tuple[Any, ...]) -> Any:
    """The pure program for a chunk."""

    def chunk(numbers: PyTree, root: PRNGKeyArray, values: PyTree, identity: PyTree, is_real: Array) -> PyTree:
        each = functools.partial(lane, numbers, root)
        if order == "in turn":
            return in_turn(lambda pair: each(*pair), (values, identity), is_real)
        return jax.vmap(each)(values, identity) if order == "lanes first" else across_lanes(each, values, identity)

    options = compiler_options(platform, in_turn=order == "in turn")
    return jax.jit(over_devices(chunk, (False, False, True, True, True), devices), compiler_options=options)


@dataclasses.dataclass(frozen=True)
class Batch:
    """Every trial at every point of a grid. `trial` is hashable: equal ones share compiled code."""

    trial: TrialFunction
    model: PyTree
    grid: Grid
    trials: Sequence[int]
    seed: int
    lane_bytes: int  # the state that a lane touches at every step
    chunk: int | None = None
    cores: int | None = None
    each: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)  # fields with a value for each trial
    independent_noise: bool = False  # between the points of the grid
    lane_multiple: int = 1  # for models whose rounding would show that a lane fell outside a whole vector
    part: Part | None = None
    lane_seconds: float | None = None  # about how long a lane takes, if lanes are to run in turn
    scratch: Collection[str] = ()  # results that are not kept as they are
    blank: Collection[str] = ()  # results in which NaN is no fault

    def __post_init__(self) -> None:
        if self.independent_noise and not self.grid.axes:
            warn("independent_noise has no effect without a sweep. Trials are always independent of each other.")

    @property
    def lanes(self) -> int:
        return self.grid.size * len(self.trials)

    @property
    def span(self) -> range:
        """The lanes that this process is to run."""
        return self.part.of(self.lanes) if self.part else range(self.lanes)

    @property
    def _bytes_in_flight(self) -> int:
        """For one lane: its state twice over, and its results in two chunks."""
        return 2 * (self.lane_bytes + byte_size(self.shapes))

    @functools.cached_property
    def shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        """What one lane returns, found without compiling."""
        numbers, root, *each, _ = self.arguments(range(1), 1)
        return self._lane(current_platform()).eval_shape(numbers, root, *jax.tree.map(lambda x: x[0], each))

    @property
    def kept_bytes(self) -> int:
        """Of one lane's results."""
        return byte_size([like for name, like in self.shapes.items() if name not in self.scratch])

    def _lane(self, platform: str) -> Any:
        rest, structure = jax.tree.flatten(self._split[1])
        return _lane(self.trial, tuple(rest), structure, platform)

    def program(self, platform: str, devices: tuple[Any, ...] = ()) -> Any:
        order: Order = "lanes last" if is_small(self.lane_bytes, platform) else "lanes first"
        order = "in turn" if self.lane_seconds else order
        return _program(self._lane(platform), order, platform, devices if len(devices) > 1 else ())

    def arguments(self, lanes: range, size: int, skip: int = 0) -> tuple[Any, ...]:
        """For `size` lanes from `skip` into the range, with its last lane repeated as padding."""
        wanted = lanes.start + skip + np.arange(size)
        points, positions = np.divmod(np.minimum(wanted, lanes.stop - 1), len(self.trials))
        numbers = np.array([self.trials[position] for position in positions], np.uint32)
        values = self.grid.values(points) | {name: column[positions] for name, column in self.each.items()}
        identity = [numbers, *(self.grid.fingerprints(points) if self.independent_noise else ())]
        return self._split[0], seed_key(self.seed), values, identity, wanted < lanes.stop

    def essence(self) -> tuple[Any, ...]:
        """The program as text and the numbers that it runs on, whatever the chunks, cores and devices."""
        return self.program(current_platform()).lower(*self.arguments(range(1), 2)).as_text(), self._split[0], self.each

    def lanes_a_device(self, platform: str, workers: int) -> int:
        """The chunk size on each of so many cores or devices."""
        if self.chunk is not None:
            return min(check_count("chunk", self.chunk), len(self.span))
        largest = self._largest_chunk(platform)
        rounds = max(math.ceil(len(self.span) / (largest * workers)), 1)
        return math.ceil(len(self.span) / (rounds * workers))  # equal shares, so that no core waits at the end

    def _largest_chunk(self, platform: str) -> int:
        if self.lane_seconds:
            most = lanes_in_turn(self.lane_seconds)
        elif platform == "cpu":
            most = min(CACHE_BYTES // max(self.lane_bytes, 1), _MAX_CHUNK)
        else:
            card = local_devices()[0]
            roomy = min(free_bytes(card) / (2 * self._bytes_in_flight), _ACCELERATOR_CHUNK)
            most = int(min(0.75 * cache_bytes(card) // max(self.lane_bytes, 1), roomy))
        return max(1, min(most, int(_CHUNK_BYTES // max(byte_size(self.shapes), 1))))

    @functools.cached_property
    def _threads(self) -> int:
        """Each has a chunk in flight on every local device."""
        return max(count_cores(self.cores) // len(local_devices()), 1) if current_platform() == "cpu" else 1

    @functools.cached_property
    def _width(self) -> int:
        """Lanes in one call. XLA rewrites a batch of one, which changes its rounding, so a device gets two."""
        devices, platform = len(local_devices()), current_platform()
        workers = jax.process_count() * devices * (self._threads if platform == "cpu" else 1)
        fewest = 1 if self.lane_seconds else 2
        vectors = math.ceil(max(self.lanes_a_device(platform, workers), fewest) / self.lane_multiple)
        width = vectors * self.lane_multiple * devices
        if from_first_process(devices) != devices:
            raise InputError("Every process needs the same number of devices.")
        return from_first_process(width)

    @property
    def _room(self) -> int:
        """Lanes that the program has room for. Where padding is free, one program serves any number of trials."""
        is_free = self.lane_seconds and self.chunk is None and len(local_devices()) == jax.process_count() == 1
        return max(self._width, self._largest_chunk("cpu")) if is_free else self._width

    def check_fits(self, kept_bytes: float, advice: str) -> None:
        """Refuse a run whose result (`kept_bytes` a lane) and working memory would not fit."""
        check_memory(self.lanes * kept_bytes + 16 * len(self.trials), "The result", advice)
        in_flight = min(self.lanes, 3 * self._width * self._threads)
        computing = min(in_flight, self._threads * len(local_devices())) if self.lane_seconds else in_flight
        working = computing * 2 * self.lane_bytes + in_flight * byte_size(self.shapes)
        check_memory(self.lanes * kept_bytes + working, "The run", advice)
        for card in local_devices() if current_platform() != "cpu" else ():
            if (needed := self._width / len(local_devices()) * self._bytes_in_flight) > free_bytes(card):
                raise InputError(
                    f"A chunk needs {needed / 1e9:,.1f} GB on the {card.device_kind}, which has "
                    f"{free_bytes(card) / 1e9:.1f} GB free. Use a smaller chunk, or record less."
                )

    def rounding_settings(self) -> dict[str, Any]:
        """What can change single trials on an accelerator, whose compiler picks its kernels by shape and by card."""
        if current_platform() == "cpu":
            return {}
        return {"kind of card": local_devices()[0].device_kind, "chunk": self._width // len(local_devices())}

    def chunks(self, progress: bool, start: int = 0) -> Iterator[tuple[range, dict[str, np.ndarray]]]:
        """Run on all cores, devices and processes, and yield each chunk's lanes and results in order."""
        size, skip = self._width * jax.process_count(), self._width * jax.process_index()
        start, stop = max(start, self.span.start), self.span.stop
        spans = (range(first, min(first + size, stop)) for first in range(start, stop, size))
        with show_progress("Trials", len(self.span), progress and not skip) as advance:
            advance(start - self.span.start)
            program, example = self.program(current_platform(), local_devices()), self.arguments(range(1), self._room)
            compiled, turn = program.lower(*example).compile(), turn_taking(program, *example)
            numbers = jax.device_put(example[0]) if len(local_devices()) == 1 else example[0]  # copied only once

            def begin(lanes: range) -> tuple[range, dict[str, Array]]:
                return lanes, compiled(numbers, *self.arguments(lanes, self._room, skip)[1:])

            def finish(lanes: range, results: dict[str, Array]) -> tuple[range, dict[str, np.ndarray]]:
                trim = getattr(self.trial, "trimmed", None) if jax.process_count() == 1 else None
                return lanes, jax.device_get(trim(results) if trim and current_platform() != "cpu" else results)

            def whole(lanes: range) -> tuple[range, dict[str, np.ndarray]]:
                with turn:
                    return finish(*begin(lanes))

            on_cores = current_platform() == "cpu"
            parts = map_on_cores(whole, spans, self._threads) if on_cores else one_ahead(begin, finish, spans)
            for lanes, part in parts:
                results = {name: gather_processes(array)[: len(lanes)] for name, array in part.items()}
                self._check_for_nan(lanes, results)
                advance(len(lanes))
                yield lanes, results

    @functools.cached_property
    def _split(self) -> tuple[PyTree, PyTree]:
        return split_model(self.model)

    def _check_for_nan(self, lanes: range, results: dict[str, np.ndarray]) -> None:
        for name, array in results.items():
            if array.dtype.kind == "f" and name not in self.blank and not np.isfinite(array).all():
                first = np.argwhere(~np.isfinite(array))[0, 0]
                point, position = divmod(lanes[first], len(self.trials))
                at = "".join(f", {n} = {v[0]}" for n, v in self.grid.values(np.array([point])).items())
                explain = getattr(self.trial, "explain", lambda *_: "")
                cause = explain(self.model, {name: values[first] for name, values in results.items()})
                raise FloatingPointError(
                    f"{name!r} is not finite in trial {self.trials[position]}{at}. {cause}".strip()
                )
