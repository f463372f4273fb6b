"""A spiking trial that keeps what was asked for, and nothing else."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxneuro.attractor.layout import in_pool_order
from jaxneuro.attractor.membrane import CLOCK, PADDING, visible_voltage
from jaxneuro.attractor.spiking import Conductances, SpikingModel, State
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

    def __call__(self, model: SpikingModel, key: PRNGKeyArray) -> dict[str, Array]:
        (state, kept), binned = rollout(_Recorder(model, self), key, model.steps, every=self.bin_windows)
        # A voltage that has overflowed never crosses threshold, which would pass for silence.
        sound = jnp.stack([jnp.isfinite(cells).all() for cells in state.fast.cells]).all()
        records = binned | kept | {"rate": jnp.where(sound, binned["rate"], jnp.nan)}
        if self.summary is None:
            return records
        return check_records(self.summary(records)) | {"mean_rate": records["rate"].mean()}  # which shows any failure


class _Recorder(eqx.Module):
    model: SpikingModel
    recording: Recording = eqx.field(static=True)

    def init(self, key: PRNGKeyArray) -> tuple[State, dict[str, Array]]:
        plan, wanted = self.model.plan, self.recording
        kept = {}
        if wanted.neurons:
            kept["voltage"] = jnp.zeros((plan.windows * plan.window, len(wanted.neurons)))
        if wanted.spike_capacity:
            kept["spikes"] = jnp.zeros((wanted.spike_capacity, 2), jnp.int32)
            kept["spike_count"] = jnp.zeros((), jnp.int32)
        return self.model.init(key), kept

    def step(self, carry: tuple[State, dict[str, Array]], key: PRNGKeyArray, t: Array) -> tuple[Any, Any]:
        state, rate, seen = self.model._advance_window(carry[0], key, t, self._probe)
        kept, binned = dict(carry[1]), {"rate": rate}
        if self.recording.currents:
            binned["current"] = seen["current"].mean(0)
        if self.recording.neurons:
            first = t * self.model.plan.window
            kept["voltage"] = jax.lax.dynamic_update_slice_in_dim(kept["voltage"], seen["voltage"], first, 0)
        if self.recording.spike_capacity:
            kept["spikes"], kept["spike_count"] = self._append_spikes(state, t, kept["spikes"], kept["spike_count"])
        return (state, kept), binned

    def _probe(self, state: State, g: Conductances) -> dict[str, Array]:
        seen = {}
        if self.recording.currents:
            seen["current"] = self._currents(state, g)
        if self.recording.neurons:
            numbers = self._numbers()
            order = np.argsort(numbers)
            places = order[np.searchsorted(numbers, self.recording.neurons, sorter=order)]
            cells = jnp.concatenate([block.ravel() for block in state.fast.cells])
            seen["voltage"] = visible_voltage(self.model.network, cells[places])
        return seen

    def _numbers(self) -> np.ndarray:
        return np.concatenate([block.neurons(self.model.network.sizes).ravel() for block in self.model.plan.blocks])

    def _currents(self, state: State, g: Conductances) -> Array:
        """Each pool's mean current in nA through each receptor, with the sign of A.3 to A.6: inward is negative."""
        network, blocks, constants = self.model.network, self.model.plan.blocks, state.constants
        sums = []
        for cells, external in zip(state.fast.cells, state.fast.external, strict=True):
            voltage = visible_voltage(network, cells)
            force = voltage - network.v_excitatory
            open_share = self.model._open_share(constants, voltage)
            terms = [external * force, force, open_share * force, voltage - network.v_inhibitory]
            sums.append(jnp.stack([jnp.where(cells < PADDING, term, 0).sum(-1) for term in terms]))
        scale = 1000 * constants.per_nanosiemens * np.array(network.sizes)
        return (jnp.stack([constants.external, *g]) * in_pool_order(blocks, sums) / scale[None]).T

    def _append_spikes(self, state: State, t: Array, spikes: Array, count: Array) -> tuple[Array, Array]:
        plan = self.model.plan
        pairs = zip(plan.blocks, state.fast.cells, strict=True)
        age = jnp.concatenate([(block.rows(state.constants.fired) - cells).ravel() for block, cells in pairs])
        fired = (age >= 0) & (age < plan.window)
        step = (t + 1) * plan.window - jnp.minimum(age, CLOCK).astype(jnp.int32)
        rows = jnp.stack([step, self._numbers()], axis=1).astype(jnp.int32)
        place = jnp.where(fired, count + jnp.cumsum(fired, dtype=jnp.int32) - 1, len(spikes))
        return spikes.at[place].set(rows, mode="drop"), count + fired.sum(dtype=jnp.int32)
