"""The fixed points of a `RateCircuit`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array

from jaxneuro.attractor.meanfield.linear import solve_linear
from jaxneuro.attractor.meanfield.transfer import Steady
from jaxneuro.attractor.model.rate_circuit import RateCircuit

_STEPS, _LONGEST_STEP, _SETTLED, _SAME = 60, 0.1, 1e-12, 1e-6


@jax.jit
def balance(circuit: RateCircuit, drive: Steady, starts: Array, held: Array) -> tuple[Array, Array, Array, Any, Array]:
    """Newton's method from each start, on the gates that are not held: gates, rates, flow, Jacobian and success."""
    current = circuit.input_gain * drive.rate + drive.current

    def flow(gates: Array) -> Array:
        return circuit.flow(gates, circuit.rates(gates, current))

    def improve(_: Array, gates: Array) -> Array:
        jacobian = jnp.where(held[:, None], jnp.eye(len(gates)), jax.jacfwd(flow)(gates))
        step = solve_linear(jacobian, jnp.where(held, 0, flow(gates)))
        return gates - step / jnp.maximum(1, jnp.abs(step / (1 + gates**2)).max() / _LONGEST_STEP)

    def one(start: Array) -> tuple[Array, Array, Array, Any, Array]:
        gates = jax.lax.fori_loop(0, _STEPS, improve, start)
        settled = (held | (jnp.abs(flow(gates)) < _SETTLED)).all()
        return gates, circuit.rates(gates, current), flow(gates), jax.jacfwd(flow)(gates), settled

    return jax.lax.map(one, starts, batch_size=256)


def circuit_points(circuit: RateCircuit, drive: Steady, count: int, seed: int) -> xr.Dataset:
    size = len(circuit.names)
    starts = np.vstack([circuit._first_gates(), np.random.default_rng(seed).random((count, size))])
    gates, rates, _, jacobians, settled = jax.device_get(balance(circuit, drive, starts, np.zeros(size, bool)))
    found: list[int] = []
    for i in np.flatnonzero(settled).tolist():
        if not any(np.abs(gates[i] - gates[other]).max() < _SAME for other in found):
            found.append(i)
    if not found:
        raise FloatingPointError("The search found no fixed point. Are the parameters far out of range?")
    growth = {i: np.linalg.eigvals(jacobians[i]).real.max() for i in found}
    found.sort(key=lambda i: (growth[i] >= 0, np.ptp(gates[i]).round(6), *-rates[i].round(6)))
    rising = np.array([growth[i] for i in found])
    by_pool = {"rate": (("point", "pool"), rates[found]), "gate": (("point", "pool"), gates[found])}
    flags = {"stable": ("point", rising < 0), "growth_rate": ("point", rising)}
    return xr.Dataset(by_pool | flags, {"pool": list(circuit.names)})
