"""A trial that keeps what was asked for, and nothing else."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxneuro.attractor.model.constants import by_pool
from jaxneuro.attractor.simulation.rate_model import RateModel
from jaxneuro.attractor.spiking.mechanism import Drive
from jaxneuro.attractor.spiking.membrane import PADDING
from jaxneuro.attractor.spiking.plan import Plan
from jaxneuro.attractor.spiking.sectors import share_firing
from jaxneuro.attractor.spiking.step import SpikingModel, State
from jaxneuro.engine.run import check_records
from jaxneuro.engine.time import rollout

RECEPTORS = ("external", "ampa", "nmda", "gaba")


@dataclasses.dataclass(frozen=True)
class Recording:
    """One trial as a function of a model and a key."""

    bin_windows: int
    currents: bool = False
    neurons: tuple[int, ...] = ()  # whose voltage is kept
    spike_capacity: int = 0  # `spike_count` goes on counting past it, so an overflow is seen
    summary: Callable[[dict[str, Array]], dict[str, Array]] | None = None
    inputs: bool = False
    rings: tuple[int, ...] = ()  # pools whose rate is kept by sector
    sectors: int = 0

    def __call__(self, model: SpikingModel | RateModel, key: PRNGKeyArray) -> dict[str, Array]:
        if isinstance(model, RateModel):
            records = rollout(_RateRecorder(model, self.inputs), key, model.steps, every=self.bin_windows)[1]
            checks = {"valid": records.pop("valid").mean()}
        else:
            (state, kept), binned = rollout(_SpikeRecorder(model, self), key, model.steps, every=self.bin_windows)
            # A voltage that has overflowed never crosses threshold, which would pass for silence.
            sound = jnp.stack([jnp.isfinite(cells).all() for cells in state.cells.values()]).all()
            records, checks = binned | kept | {"rate": jnp.where(sound, binned["rate"], jnp.nan)}, {}
        if self.summary is None:
            return records | checks
        return check_records(self.summary(records)) | checks | {"mean_rate": records["rate"].mean()}  # shows a failure

    def trimmed(self, results: dict[str, Array]) -> dict[str, Array]:
        """A chunk without the room for spikes that no trial used, cut on the device to one of a few lengths."""
        if "spikes" not in results:
            return results
        step = -(-self.spike_capacity // 8)
        return results | {
            "spikes": results["spikes"][:, : -(-int(np.max(np.asarray(results["spike_count"]))) // step) * step]
        }


def packs_spikes(plan: Plan) -> bool:
    """Whether a spike's step and cell fit one word, as step × cells + cell. Otherwise they take two."""
    return (plan.steps + 1) * sum(plan.layout.sizes) < 2**31


class _RateRecorder(eqx.Module):
    model: RateModel
    inputs: bool = eqx.field(static=True)

    def init(self, key: PRNGKeyArray) -> Any:
        return self.model.init(key)

    def step(self, state: Any, key: PRNGKeyArray, t: Array) -> tuple[Any, dict[str, Array]]:
        state, records = self.model.step(state, key, t)
        return state, records | ({"input": state.schedule.values} if self.inputs else {})


class _SpikeRecorder(eqx.Module):
    model: SpikingModel
    recording: Recording = eqx.field(static=True)

    def init(self, key: PRNGKeyArray) -> tuple[State, dict[str, Array]]:
        wanted, kept = self.recording, {}
        if wanted.neurons:
            kept["voltage"] = jnp.zeros((self.model.plan.steps, len(wanted.neurons)))
        if wanted.spike_capacity:
            kept["spikes"] = jnp.zeros((wanted.spike_capacity, 1 if packs_spikes(self.model.plan) else 2), jnp.int32)
            kept["spike_count"] = jnp.zeros((), jnp.int32)
        return self.model.init(key), kept

    def step(self, carry: tuple[State, dict[str, Array]], key: PRNGKeyArray, t: Array) -> tuple[Any, Any]:
        state, rate, seen = self.model._advance_window(carry[0], key, t, self._probe)
        kept, binned, wanted = dict(carry[1]), {"rate": rate}, self.recording
        if wanted.inputs:
            binned["input"] = state.schedule.values
        if wanted.rings:
            binned["ring_rate"] = self._ring_rates(state)
        if wanted.currents:
            binned["current"] = seen["current"].mean(0)
        if wanted.neurons:
            first = t * self.model.plan.window
            kept["voltage"] = jax.lax.dynamic_update_slice_in_dim(kept["voltage"], seen["voltage"], first, 0)
        if wanted.spike_capacity:
            kept["spikes"], kept["spike_count"] = self._append_spikes(state, t, kept["spikes"], kept["spike_count"])
        return (state, kept), binned

    def _probe(self, state: State, drives: dict[int, Drive]) -> dict[str, Array]:
        seen = {}
        if self.recording.currents:
            seen["current"] = self._currents(state, drives)
        if self.recording.neurons:
            voltages = jnp.concatenate([own.voltage(state.cells[b]).ravel() for b, own in state.membranes.items()])
            seen["voltage"] = voltages[self.model.plan.layout.places(self.recording.neurons)]
        return seen

    def _ring_rates(self, state: State) -> Array:
        plan, fired, shares = self.model.plan, self.model._recent_spikes(state).fired, []
        for pool in self.recording.rings:
            b, row = plan.layout.locate(pool)
            shares.append(share_firing(fired[b][row], plan.layout.sizes[pool], self.recording.sectors))
        return jnp.stack(shares) * (1000 / plan.span)

    def _currents(self, state: State, drives: dict[int, Drive]) -> Array:
        """Each pool's mean current in nA through each receptor, with the sign of A.3 to A.6: inward is negative."""
        network, plan, sums = self.model.network, self.model.plan, {}
        for b, membrane in state.membranes.items():
            voltage = membrane.voltage(state.cells[b])
            force = voltage - membrane.v_excitatory
            forces = force, force, self.model._open_share(state)(voltage) * force, voltage - membrane.v_inhibitory
            terms = [0 if g is None else g * own for g, own in zip(drives[b], forces, strict=False)]
            sums[b] = jnp.stack([jnp.where(state.cells[b] < PADDING, term, 0).sum(-1) for term in terms])
        to_nanoamperes = by_pool(network, "capacitance") / plan.dt / np.array(network.sizes)
        return (plan.layout.in_pool_order(sums) * to_nanoamperes[None]).T

    def _append_spikes(self, state: State, t: Array, spikes: Array, count: Array) -> tuple[Array, Array]:
        plan, window = self.model.plan, self.model._recent_spikes(state)
        fired, age = (jnp.concatenate([part.ravel() for part in own.values()]) for own in (window.fired, window.age))
        step = (t + 1) * plan.window - (age / plan.dt + 2e-4).astype(jnp.int32)
        cell, cells = plan.layout.flat_neurons(), sum(plan.layout.sizes)
        rows = jnp.stack([step * cells + cell] if packs_spikes(plan) else [step, cell], axis=1).astype(jnp.int32)
        place = jnp.where(fired, count + jnp.cumsum(fired, dtype=jnp.int32) - 1, len(spikes))
        return spikes.at[place].set(rows, mode="drop"), count + fired.sum(dtype=jnp.int32)
