"""All the fixed points that a search finds, and the attractors over a grid of parameters."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, PyTree

from jaxneuro.attractor.meanfield.circuit_points import circuit_points
from jaxneuro.attractor.meanfield.family import Family, Source
from jaxneuro.attractor.meanfield.field import MeanField, mean_field
from jaxneuro.attractor.meanfield.fixed_point import (
    FEW_POOLS,
    ByPool,
    FixedPoint,
    assess,
    rate_errors,
    solve,
    start_rates,
    warn_of_failures,
)
from jaxneuro.attractor.meanfield.solver import newton, settle
from jaxneuro.attractor.meanfield.transfer import PerPool, Steady
from jaxneuro.attractor.model.network import Network
from jaxneuro.attractor.model.rate_circuit import RateCircuit
from jaxneuro.engine.checks import as_real_array, check_count, check_number
from jaxneuro.engine.devices import current_platform
from jaxneuro.engine.hasty import hasty_jit
from jaxneuro.engine.machine import check_memory, compiler_options, count_cores, map_on_cores
from jaxneuro.engine.progress import show_progress
from jaxneuro.engine.sweep import as_labels
from jaxneuro.errors import InputError

_BATCH, _LARGE_BATCH = 64, 1024
_BATCH_ENTRIES = 2**23  # of all the weight matrices in a batch
_SAME = 1e-3  # relative distance within which two solutions are one


def labelled(points: FixedPoint, dims: tuple[str, ...], network: Network, **coords: Any) -> xr.Dataset:
    names = {"rates": "rate", "voltages": "voltage"}
    variables = {
        names.get(name, name): ((*dims, "pool") if name in names else dims, np.asarray(value))
        for name, value in points._asdict().items()
    }
    return xr.Dataset(variables, {"pool": list(network.names)} | coords)


def stacked(points: Sequence[FixedPoint]) -> Any:
    return jax.tree.map(lambda *values: np.array(values), *points)


def are_same(a: Any, b: Any) -> np.ndarray:
    return (np.abs(a - b) <= _SAME * (a + 1)).all(-1)


def _from_each_start(solver: Callable[[MeanField, PerPool], PyTree]) -> Callable[..., PyTree]:
    def solve_all(network: Network, starts: Float[Array, "starts pools"], drive: Steady) -> PyTree:
        return jax.vmap(functools.partial(solver, mean_field(network, drive)))(starts)

    return hasty_jit(solve_all)


_settle_each = _from_each_start(settle)
_newton_each = _from_each_start(newton)
_assess_each = _from_each_start(assess)


def _side_by_side(
    programs: list[Callable[..., PyTree]], network: Network, starts: np.ndarray, drive: Steady, small: bool
) -> list[PyTree]:
    def run(program: Callable[..., PyTree]) -> PyTree:
        return jax.device_get(program(network, starts, drive, small=small))

    return list(map_on_cores(run, programs, count_cores(None)))


def _roots(network: Network, starts: np.ndarray, drive: Steady, small: bool) -> FixedPoint:
    """Two for each start: by relaxation, and by Newton's method."""
    ends = _side_by_side([_settle_each, _newton_each], network, starts, drive, small)
    relaxed, polished = (_assess_each(network, rates, drive, small=small) for rates in ends)
    return jax.tree.map(lambda *pair: np.stack(pair, 1).reshape(-1, *pair[0].shape[1:]), relaxed, polished)


def search(network: Network, drive: Steady, count: int, seed: int) -> FixedPoint:
    """Relaxation and Newton's method from raised pools and random starts, then from between the points found."""
    random, rest, size = np.random.default_rng(seed), np.asarray(start_rates(network, None)), len(network.names)
    raised = random.random((count, size)) < random.random((count, 1))
    starts = np.where(
        raised, np.exp(random.uniform(1, 4.6, (count, size))), np.exp(random.uniform(-1, 1.6, (count, size)))
    )
    excitatory = len(network.pools)
    starts[:, excitatory:] = random.uniform(7, 25, (count, size - excitatory))
    starts = np.concatenate([[rest], *(rest + level * np.eye(size)[:excitatory] for level in (5, 40)), starts])
    small = size <= FEW_POOLS and count <= 1024
    # Most of a search is compiling. So its programs are kept apart, and this call compiles them on all cores.
    _side_by_side([_settle_each, _newton_each, _assess_each], network, np.tile(rest, (_BATCH, 1)), drive, small)
    found: list[FixedPoint] = []
    for _ in range(3):
        for batch in np.resize(starts, (-(-len(starts) // _BATCH), _BATCH, size)):
            points = _roots(network, batch, drive, small)
            for point in itertools.starmap(FixedPoint, zip(*points, strict=True)):
                if point.converged and not any(are_same(point.rates, other.rates) for other in found):
                    found.append(point)
        if not found:
            raise FloatingPointError("The search found no fixed point. Are the parameters far out of range?")
        ends = np.arcsinh([point.rates for point in found])[random.integers(len(found), size=(2, max(count // 2, 1)))]
        share = random.random((ends.shape[1], 1))
        starts = np.sinh(share * ends[0] + (1 - share) * ends[1])
    found.sort(key=lambda point: (not point.stable, round(point.rates[:excitatory].max(), 6), *-point.rates.round(6)))
    return stacked(found)


def fixed_points(
    network: Source, drive: ByPool = None, *, at: float | None = None, starts: int = 256, seed: int = 0
) -> xr.Dataset:
    """Every distinct fixed point that a search finds, saddles included, with the stable ones first.

    Args:
        network: A network; or a preset or (network, protocol), which brings its stimuli.
        drive: Hz above background, by pool. It replaces the stimuli, unless `at` is given too: then it adds to them.
        at: The moment of the protocol to describe, in ms. The default lies in the longest period of steady input from
            the first stimulus on. The result's attributes `at` and `stimuli_on` say what was used.
        starts, seed: The number of random starting points, and their seed.

    Returns:
        The variables of `fixed_point`, with `rate` over (point, pool). A search cannot prove that none is left.
        A `measured` network adds `rate_error`, the standard error in Hz that its measurement leaves.
        A `RateCircuit` has `rate`, `gate`, `stable` and `growth_rate`.

    Raises:
        InputError: For a network that the mean field does not cover, such as a ring.

    >>> points = jn.fixed_points(jn.preset("working-memory"))
    >>> points["rate"].sel(pool="S1")[points["stable"]].round().values.tolist()
    [3.0, 30.0, 1.0]
    """
    family = Family.of(network, drive, at, {}, circuits=True)
    starts, seed = check_count("starts", starts, at_most=100_000), check_count("seed", seed, at_least=0)
    with jax.enable_x64(True):
        built, steady = family.arrays({})
        if isinstance(built, RateCircuit):
            return circuit_points(built, steady, starts, seed).assign_attrs(family.described)
        points, errors = search(built, steady, starts, seed), {}
        if built.measurement:
            errors["rate_error"] = ("point", "pool"), [rate_errors(built, steady, rates) for rates in points.rates]
    warn_of_failures(points.converged, points.valid, built)
    return labelled(points, ("point",), built).assign(errors).assign_attrs(family.described)


def _batch_size(total: int, pools: int, platform: str) -> int:
    """Large batches keep the solver's slots busy. Only a few sizes are used, so that calls share compiled code."""
    wanted = _LARGE_BATCH if platform == "cpu" else 2 ** min(total.bit_length(), 15)
    return _BATCH if total <= 4 * _BATCH else max(min(wanted, _BATCH_ENTRIES // pools**2), _BATCH)


@functools.cache
def _solver(platform: str) -> Any:
    return jax.jit(jax.vmap(solve), compiler_options=compiler_options(platform))


def phase_diagram(
    network: Source,
    sweep: Mapping[str, Any],
    *,
    starts: Sequence[ByPool] | None = None,
    drive: ByPool = None,
    at: float | None = None,
    cores: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """The attractor reached from each start, at every point of a grid of parameters.

    Args:
        network: A network or a preset, with fields or preset parameters named in `sweep`; or a JAX-traceable function
            that returns one, with its keywords named in `sweep`. "drive.S1" is the extra drive to a pool.
        sweep: Names, each with its values.
        starts: As for `fixed_point`. The default is rest, and each excitatory pool raised to 40 Hz in turn.
        drive, at: As for `fixed_points`.
        cores: Cores to use. The default is all of them.
        progress: Show progress on standard error.

    Returns:
        The variables of `fixed_point` over (sweep..., start), and `attractors`, the number of distinct stable ones.

    Raises:
        InputError: For an unknown name, or a grid that would not fit in memory.

    >>> grid = {"nmda_scale": [0.8, 1.0], "gaba_scale": [0.9, 1.0]}
    >>> jn.phase_diagram(jn.preset("working-memory"), grid)["attractors"].dims
    ('nmda_scale', 'gaba_scale')
    """
    axes = {name: as_real_array(f"The sweep of {name}", values) for name, values in sweep.items()}
    if not axes or any(values.ndim != 1 or not len(values) for values in axes.values()):
        raise InputError("sweep needs one or more names, each with a list of numbers.")
    for name, values in axes.items():
        check_number(f"Each value of {name}", values)
    lowest, highest = ({name: float(end(values)) for name, values in axes.items()} for end in (np.min, np.max))
    family = Family.of(network, drive, at, lowest)
    family.warn_of_idle(lowest, highest)
    for corner in itertools.product(*((values.min(), values.max()) for values in axes.values())):
        example = family(dict(zip(axes, map(float, corner), strict=True)))[0]
    if starts is None:
        starts = [None, *({pool: 40} for pool in example.pools)]
    elif isinstance(starts, Mapping) or not len(starts):
        raise InputError("starts must be a list of one or more starting points, as in [None, {'S1': 40}].")
    origins = np.array([start_rates(example, start) for start in starts])
    shape = (*map(len, axes.values()), len(origins))
    total = int(np.prod(shape, dtype=float))
    check_memory(total * 48.0 * (len(example.names) + 2), "The phase diagram", "Use a coarser grid.")

    platform = current_platform()
    size = _batch_size(total, len(example.names), platform)

    def arguments(first: int) -> tuple[Any, ...]:
        *where, start = np.unravel_index(np.minimum(np.arange(first, first + size), total - 1), shape)
        values = {name: axis[i] for (name, axis), i in zip(axes.items(), where, strict=True)}
        networks, drives = jax.vmap(family.arrays)(values)
        return networks, origins[start], drives

    parts: list[FixedPoint] = []
    with jax.enable_x64(True), show_progress("Fixed points", total, progress) as advance:
        program = _solver(platform).lower(*arguments(0)).compile()
        for part in map_on_cores(
            lambda i: jax.device_get(program(*arguments(i))), range(0, total, size), count_cores(cores)
        ):
            advance(min(size, total - size * len(parts)))
            parts.append(part)
    points = jax.tree.map(lambda *x: np.concatenate(x)[:total].reshape(shape + x[0].shape[1:]), *parts)
    warn_of_failures(points.converged, points.valid, example)
    new = points.stable.copy()
    for earlier, later in itertools.combinations(range(len(origins)), 2):
        new[..., later] &= ~(
            points.stable[..., earlier] & are_same(points.rates[..., earlier, :], points.rates[..., later, :])
        )
    coords = {name: as_labels(sweep[name], values) for name, values in axes.items()}
    diagram = labelled(points, (*axes, "start"), example, **coords).assign_attrs(family.described)
    return diagram.assign(attractors=(tuple(axes), new.sum(-1)))
