"""exp and log in float64 from arithmetic alone. XLA's own call the C library once for each element on a CPU."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

_LN2_HIGH, _LN2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
_SMALLEST = 1e-300


def _horner(x: Array, coefficients: list[float]) -> Array:
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


@jax.custom_jvp
def exp(x: Array) -> Array:
    """Within 1e-15 of the exact value, for x up to 709. Below -708 it stays at exp(-708)."""
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    x = jnp.where(x < -708, -708, x)
    twos = jnp.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - twos * _LN2_HIGH - twos * _LN2_LOW
    scale = jax.lax.bitcast_convert_type((twos.astype(jnp.int64) + 1023) << 52, jnp.float64)
    return _horner(rest, [1 / math.factorial(k) for k in range(13)]) * scale


@jax.custom_jvp
def log(x: Array) -> Array:
    """Within 1e-15 of the exact value, for finite x. Below 1e-300 it stays at log(1e-300)."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(jnp.where(x < _SMALLEST, _SMALLEST, x), jnp.int64)
    twos = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves a factor between sqrt(1/2) and sqrt(2)
    factor = jax.lax.bitcast_convert_type(bits - (twos << 52), jnp.float64)
    ratio = (factor - 1) / (factor + 1)
    series = ratio * _horner(ratio * ratio, [2 / (2 * k + 1) for k in range(10)])
    return jnp.where(x < jnp.inf, twos.astype(jnp.float64) * math.log(2) + series, x)  # NaN stays NaN


exp.defjvps(lambda tangent, value, _: tangent * value)
log.defjvps(lambda tangent, _, x: tangent * (1 / jnp.where(x < _SMALLEST, _SMALLEST, x)))
