"""Compile a whole loop as one CPU kernel, as Numba would.

One would expect `jit` to do so. But XLA dispatches each fused operation of each trip apart, which costs more than a
learner's arithmetic. It marks only its tiniest loops for compiling whole, and here ours get the same mark.
"""

import os
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxpr_as_fun

from jaxneuro.engine.jaxprs import operations
from jaxneuro.engine.lanes import ELEMENTWISE, REDUCTIONS

# Operations that XLA can emit inline. Others, such as sorts and scatters, need its runtime.
_INLINE = ELEMENTWISE.union(
    REDUCTIONS,
    "argmax argmin bitcast_convert_type broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice".split(),
    "custom_jvp_call gather iota jit pad random_unwrap random_wrap reshape scan slice split squeeze stack".split(),
    "transpose unstack while".split(),
)


def wants_one_kernel(platform: str) -> bool:
    """JAXNEURO_ONE_KERNEL=0 turns the attribute off, should an XLA ever mishandle it. Only speed is lost."""
    return platform == "cpu" and os.environ.get("JAXNEURO_ONE_KERNEL", "1").lower() not in ("0", "false", "off", "no")


def one_kernel(function: Callable[..., Any], wanted: bool) -> Callable[..., Any]:
    """The same function, for use inside `jit`. It is left as it is where it cannot be made one kernel.

    The result must depend on every argument, and on no other traced value: XLA aborts on an unused input.
    """

    def fused(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        first, *others = jax.jit(jaxpr_as_fun(traced))(*jax.tree.leaves(arguments))
        if operations(traced.jaxpr) <= _INLINE:  # as XLA itself marks its smallest loops
            first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(jax.tree.structure(shapes), [first, *others])

    return fused if wanted else function
