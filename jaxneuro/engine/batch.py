"""Trials and sweep points, cut into cache-sized chunks that share one compiled program.

A *lane* is one trial at one point of the sweep. Its key depends on the seed and the trial's number alone.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxneuro.engine.checks import check_count
from jaxneuro.engine.fields import set_fields
from jaxneuro.engine.lanes import lanes_last
from jaxneuro.engine.machine import check_memory, compiler_options, count_cores, current_platform, map_on_cores
from jaxneuro.engine.progress import show_progress
from jaxneuro.engine.random import fold_in, seed_key
from jaxneuro.engine.sweep import Grid
from jaxneuro.errors import InputError

MAX_TRIALS = 2**31 - 1
CACHE_BYTES = 512 * 1024  # state that stays in one core's second-level cache
_MAX_CHUNK = 512
_SMALL_STATE = 400  # bytes, below which a CPU does better with trials on the last axis
_CHUNK_BYTES = 256e6  # ceiling on one chunk's output

TrialFunction = Callable[[Any, PRNGKeyArray], dict[str, Array]]
Trials = int | Sequence[int]


def trial_numbers(trials: Trials) -> Sequence[int]:
    """The first `trials` numbers, or the ones listed."""
    if isinstance(trials, range | list | tuple | np.ndarray) and np.ndim(trials) == 1:
        numbers = [check_count("a trial's number", n, at_least=0, at_most=MAX_TRIALS) for n in trials]
        if not numbers or len(set(numbers)) < len(numbers):
            raise InputError("trials must list at least one trial, and none twice.")
        return numbers
    return range(check_count("trials", trials, at_most=MAX_TRIALS))


def byte_size(shapes: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def split_model(model: PyTree) -> tuple[PyTree, PyTree]:
    """Floats and arrays, which may change without a new compilation; and the rest, which may not."""
    numbers, rest = eqx.partition(model, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, float))
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, numbers), rest


@functools.lru_cache(maxsize=64)
def _program(trial: TrialFunction, rest: tuple[Any, ...], structure: Any, platform: str, small: bool) -> Any:
    """The pure batched program. Each lane has its own swept values and its own trial number."""

    @jax.jit  # one trace serves every chunk size
    def lane(numbers: PyTree, root: PRNGKeyArray, values: dict[str, Array], number: Array) -> dict[str, Array]:
        model = eqx.combine(numbers, jax.tree.unflatten(structure, rest))
        return trial(set_fields(model, values), fold_in(root, number))

    def small_lanes(numbers: PyTree, root: PRNGKeyArray, *each: PyTree) -> dict[str, Array]:
        results = lanes_last(functools.partial(lane, numbers, root))(
            *jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), each)
        )
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), results)

    lanes = small_lanes if small and platform == "cpu" else jax.vmap(lane, (None, None, 0, 0))
    return jax.jit(lanes, compiler_options=compiler_options(platform))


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

    @property
    def lanes(self) -> int:
        return self.grid.size * len(self.trials)

    @functools.cached_property
    def shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        """What one lane returns, found without compiling."""
        shapes = self._jitted.eval_shape(*self._arguments(range(1), 1))
        return {name: jax.ShapeDtypeStruct(like.shape[1:], like.dtype) for name, like in shapes.items()}

    @functools.cached_property
    def chunk_size(self) -> int:
        if self.chunk is not None:
            return min(check_count("chunk", self.chunk), self.lanes)
        in_cache = max(CACHE_BYTES // max(self.lane_bytes, 1), 1)
        largest = max(1, min(in_cache, _MAX_CHUNK, int(_CHUNK_BYTES // max(byte_size(self.shapes), 1))))
        cores = count_cores(self.cores)
        rounds = math.ceil(self.lanes / (largest * cores))
        return math.ceil(self.lanes / (rounds * cores))  # equal shares, so that no core waits at the end

    def check_fits(self, kept_bytes: float, advice: str) -> None:
        """Refuse a run whose result (`kept_bytes` a lane) and working memory would not fit."""
        check_memory(self.lanes * kept_bytes, "The result", advice)
        in_flight = min(self.lanes, 3 * self.chunk_size * count_cores(self.cores))
        working = in_flight * (2 * self.lane_bytes + byte_size(self.shapes))
        check_memory(self.lanes * kept_bytes + working, "The run", advice)

    def compile(self) -> Callable[[range], dict[str, np.ndarray]]:
        """A function from a range of lanes, at most a chunk long, to their results."""
        program = self._jitted.lower(*self._arguments(range(1), self.chunk_size)).compile()

        def run(lanes: range) -> dict[str, np.ndarray]:
            results = program(*self._arguments(lanes, self.chunk_size))
            results = {name: np.asarray(array)[: len(lanes)] for name, array in results.items()}
            self._check_for_nan(lanes, results)
            return results

        return run

    def chunks(self, progress: bool, start: int = 0) -> Iterator[tuple[range, dict[str, np.ndarray]]]:
        """Run on all cores, and yield each chunk's lanes and results in order."""
        size = self.chunk_size
        spans = (range(first, min(first + size, self.lanes)) for first in range(start, self.lanes, size))
        with show_progress("Trials", self.lanes, progress) as advance:
            advance(start)
            run = self.compile()
            for lanes, results in map_on_cores(lambda s: (s, run(s)), spans, count_cores(self.cores)):
                advance(len(lanes))
                yield lanes, results

    @functools.cached_property
    def _split(self) -> tuple[PyTree, PyTree]:
        return split_model(self.model)

    @functools.cached_property
    def _jitted(self) -> Any:
        rest, structure = jax.tree.flatten(self._split[1])
        return _program(self.trial, tuple(rest), structure, current_platform(), self.lane_bytes <= _SMALL_STATE)

    def _arguments(self, lanes: range, size: int) -> tuple[Any, ...]:
        # XLA rewrites a batch of one, which changes its rounding.
        padded = np.minimum(lanes.start + np.arange(max(size, 2)), lanes.stop - 1)
        points, positions = np.divmod(padded, len(self.trials))
        numbers = np.array([self.trials[position] for position in positions], np.uint32)
        values = self.grid.values(points) | {name: column[positions] for name, column in self.each.items()}
        return self._split[0], seed_key(self.seed), values, numbers

    def _check_for_nan(self, lanes: range, results: dict[str, np.ndarray]) -> None:
        for name, array in results.items():
            if array.dtype.kind == "f" and not np.isfinite(array).all():
                point, position = divmod(lanes[np.argwhere(~np.isfinite(array))[0, 0]], len(self.trials))
                at = "".join(f", {n} = {v[0]}" for n, v in self.grid.values(np.array([point])).items())
                raise FloatingPointError(f"{name!r} is not finite in trial {self.trials[position]}{at}.")
