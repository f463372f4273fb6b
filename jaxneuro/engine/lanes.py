"""A `vmap` that keeps the mapped axis last in every intermediate value.

One would expect `jax.vmap`. But a learner's arrays hold two or three numbers each, and it moves the batch to the
front. A CPU then vectorises over those few, and indexing becomes a gather. Here the batch's members, or *lanes*, stay
innermost, and small indexing becomes selection, which is several times faster. Any operation without a rule falls back
to `jax.vmap`, so rules affect speed alone. Differentiate first: custom derivative rules do not survive this.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal
from jaxtyping import Array

from jaxneuro.engine import elementary
from jaxneuro.engine.checks import is_traced
from jaxneuro.engine.jaxprs import alone, reached_in_scan, scan_carry

_SMALL = 32  # most entries that a reduction or a lookup is unrolled over
ELEMENTWISE = frozenset(
    "abs add add_any and clamp convert_element_type cos div eq erf_inv exp expm1 floor ge gt integer_pow is_finite le "
    "log log1p logistic lt max min mul ne neg not or pow rem round select_n shift_left shift_right_arithmetic "
    "shift_right_logical sign sin sqrt square stop_gradient sub tanh xor".split()
)
REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": jnp.add,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_or": jnp.bitwise_or,
    "reduce_and": jnp.bitwise_and,
}
_MERGED = ELEMENTWISE.union(
    REDUCTIONS, "broadcast_in_dim concatenate dynamic_slice iota reshape slice squeeze stack transpose".split()
)
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


def lanes_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same as ``jax.vmap(function, in_axes=-1, out_axes=-1)``."""

    def mapped(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        one_lane = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), arguments)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*one_lane)
        lanes = leaves[0].shape[-1]
        results = _evaluate(traced, leaves, lanes)
        results = [_spread(x, like.shape, lanes) for x, like in zip(results, jax.tree.leaves(shapes), strict=True)]
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return mapped


def _spread(value: Any, shape: tuple[int, ...], lanes: int) -> Array:
    """A value with its lane axis, given its `shape` in one lane."""
    return value if np.ndim(value) > len(shape) else lax.broadcast_in_dim(value, (*shape, lanes), range(len(shape)))


def _evaluate(traced: Any, arguments: list[Any], lanes: int, known: dict[Any, Any] | None = None) -> list[Any]:
    """Repeated work is done once, through `known`. XLA misses repeats whose inputs it has moved out of a loop."""
    jaxpr, known = traced.jaxpr, {} if known is None else known
    constants = [_shared(constant, known) for constant in traced.consts]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(var: Any) -> Any:
        if not isinstance(var, Literal):
            return values[var]
        aval: Any = var.aval
        is_number = not aval.shape and isinstance(aval.dtype, np.dtype)
        name = (aval.dtype, np.asarray(var.val, aval.dtype).tobytes()) if is_number else object()
        return known.setdefault(name, jnp.asarray(var.val, aval.dtype))

    for equation in jaxpr.eqns:
        inputs, primitive = [read(var) for var in equation.invars], equation.primitive
        if primitive.name in _CALLS:
            result = _evaluate(equation.params[_CALLS[primitive.name]], inputs, lanes, known)
        else:
            work = (primitive, *map(id, inputs), *equation.params.items()) if primitive.name in _MERGED else object()
            if work not in known:
                known[work] = _apply(jaxpr, equation, inputs, lanes), inputs  # kept, so that no id is used again
            result = known[work][0]
        values.update(zip(equation.outvars, result if primitive.multiple_results else [result], strict=True))
    return [read(var) for var in jaxpr.outvars]


def _shared(constant: Any, known: dict[Any, Any]) -> Any:
    """One object for small constants that are equal, so that the work on them is seen to be repeated."""
    if is_traced(constant) or np.size(constant) > _SMALL or not isinstance(constant.dtype, np.dtype):
        return constant
    return known.setdefault((constant.dtype, constant.shape, np.asarray(constant).tobytes()), constant)


def _apply(jaxpr: Any, equation: Any, inputs: list[Any], lanes: int) -> Any:
    axes = [-1 if np.ndim(x) > var.aval.ndim else None for x, var in zip(inputs, equation.invars, strict=True)]
    if -1 not in axes:
        return alone(jaxpr, equation)(*inputs)
    if equation.primitive.name == "scan":
        return _scan(equation, inputs, lanes)
    if equation.primitive.name == "dynamic_slice" and -1 not in axes[1:]:  # the same place in every lane
        sizes = (*equation.params["slice_sizes"], lanes)
        return lax.dynamic_slice(inputs[0], [*inputs[1:], jnp.zeros_like(inputs[1])], sizes)
    result = _by_rule(equation, inputs, lanes)
    return jax.vmap(alone(jaxpr, equation), axes, -1)(*inputs) if result is None else result


def _by_rule(equation: Any, inputs: list[Any], lanes: int) -> Array | None:
    if equation.primitive.multiple_results:
        return None
    spread = [_spread(x, var.aval.shape, lanes) for x, var in zip(inputs, equation.invars, strict=True)]
    return _rule(equation, spread, (*equation.outvars[0].aval.shape, lanes))


def _scan(equation: Any, inputs: list[Any], lanes: int) -> list[Array]:
    body, options = equation.params["jaxpr"], {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    carried = scan_carry(equation)
    given = [np.ndim(x) > var.aval.ndim for x, var in zip(inputs, equation.invars, strict=True)]
    kinds = list(zip(equation.invars[carried], reached_in_scan(equation, given), strict=False))

    def spread(carry: list[Any]) -> list[Array]:
        """What stays the same in every lane, such as a constant in the state, is kept once."""
        return [_spread(x, v.aval.shape, lanes) if varies else x for x, (v, varies) in zip(carry, kinds, strict=True)]

    def step(carry: list[Array], sliced: list[Array]) -> tuple[list[Array], list[Array]]:
        results = _evaluate(body, [*inputs[: carried.start], *carry, *sliced], lanes)
        return spread(results[: len(kinds)]), results[len(kinds) :]

    carry, stacked = lax.scan(step, spread(inputs[carried]), inputs[carried.stop :], **options)
    return [*carry, *stacked]


def _rule(equation: Any, inputs: list[Array], shape: tuple[int, ...]) -> Array | None:
    """The result, of the given shape, or None where there is no rule."""
    name, params, x = equation.primitive.name, equation.params, inputs[0]
    last = x.ndim - 1
    if name == "log":
        return elementary.log(x)
    if name in ELEMENTWISE:
        return equation.primitive.bind(*(jnp.broadcast_to(value, shape) for value in inputs), **params)
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(x, shape, (*params["broadcast_dimensions"], len(shape) - 1))
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return x.reshape(shape)
    if name == "stack":
        return jnp.stack(inputs, params["axis"])
    if name == "slice":
        strides = params["strides"] and (*params["strides"], 1)
        return lax.slice(x, (*params["start_indices"], 0), (*params["limit_indices"], shape[-1]), strides)
    if name == "concatenate":
        return lax.concatenate(inputs, params["dimension"])
    if name == "transpose":
        return x.transpose(*params["permutation"], last)
    if name in REDUCTIONS and x.size and x.size // math.prod(shape) <= _SMALL:
        ranges = [range(size) if axis in params["axes"] else [slice(None)] for axis, size in enumerate(x.shape)]
        return functools.reduce(REDUCTIONS[name], (x[index] for index in itertools.product(*ranges)))
    if name == "dynamic_slice" and all(a - b < _SMALL for a, b in zip(x.shape, shape, strict=True)):
        return _select_slice(x, inputs[1:], shape)
    if name in ("scatter", "scatter-add") and inputs[1].ndim == 2:
        return _select_update(name, x, inputs[1], inputs[2], params)
    return None


def _select_slice(x: Array, starts: list[Array], shape: tuple[int, ...]) -> Array:
    for axis, start in enumerate(starts):
        chosen = lax.slice_in_dim(x, 0, shape[axis], axis=axis)
        for first in range(1, x.shape[axis] - shape[axis] + 1):
            later = lax.slice_in_dim(x, first, first + shape[axis], axis=axis)
            chosen = jnp.where(jnp.broadcast_to(start >= first, later.shape), later, chosen)
        x = chosen
    return x


def _select_update(name: str, x: Array, index: Array, update: Array, params: dict[str, Any]) -> Array | None:
    """``x.at[i, j].set(update)`` or ``.add(update)``, at one place."""
    numbers = params["dimension_numbers"]
    whole = [axis for axis in range(x.ndim) if axis not in numbers.inserted_window_dims]
    plain = set(numbers.scatter_dims_to_operand_dims) == set(numbers.inserted_window_dims)
    if not plain or update.shape != tuple(x.shape[axis] for axis in whole) or params["mode"].name == "CLIP":
        return None
    here = jnp.ones(x.shape, bool)
    for position, axis in zip(index, numbers.scatter_dims_to_operand_dims, strict=True):
        here &= lax.broadcasted_iota(position.dtype, x.shape, axis) == jnp.broadcast_to(position, x.shape)
    update = lax.broadcast_in_dim(update, x.shape, whole)
    return jnp.where(here, update if name == "scatter" else x + update, x)
