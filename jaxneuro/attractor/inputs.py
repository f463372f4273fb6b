"""The external Poisson rate of each pool, through a trial."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxneuro.attractor.network import Network, pool_index
from jaxneuro.attractor.protocol import Protocol
from jaxneuro.attractor.synapses import weighted_input

_NOISE_LIMIT = 6.0  # standard deviations; two draws in a billion are cut


class Schedule(NamedTuple):
    """A protocol's stimuli as arrays, with times counted in windows."""

    rate: Array
    start: Array
    stop: Array
    noise: Array
    interval: Array
    targets: Float[Array, "stimuli pools"]
    keys: PRNGKeyArray

    @classmethod
    def build(cls, network: Network, protocol: Protocol, span: float, key: PRNGKeyArray) -> "Schedule":
        rows = [(s.rate, s.start, protocol.stop_of(s), s.noise, s.noise_interval) for s in protocol.stimuli]
        rate, start, stop, noise, interval = (jnp.array([row[i] for row in rows], float) for i in range(5))
        pools = np.array([pool_index(network, stimulus.pool) for stimulus in protocol.stimuli], int)
        targets = jnp.asarray(pools[:, None] == np.arange(len(network.names)), float)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(len(rows)))
        return cls(rate, start / span, stop / span, noise, interval / span, targets, keys)

    def extra_rates(self, window: Array, noisy: bool) -> Float[Array, " pools"]:
        """Hz above background, averaged over a window."""
        if not len(self.rate):
            return jnp.zeros(self.targets.shape[1])
        rate = self.rate
        if noisy:
            draw = jnp.maximum((window + 0.5 - self.start) / self.interval, 0).astype(jnp.uint32)
            rate = rate + self.noise * jax.vmap(_noise)(self.keys, draw)
        share = jnp.clip(self.stop - window, 0, 1) - jnp.clip(self.start - window, 0, 1)
        return weighted_input(rate * share, self.targets)


def _noise(key: PRNGKeyArray, draw: Array) -> Array:
    value = jax.random.normal(jax.random.fold_in(key, draw), dtype=jnp.float32)
    return jnp.clip(value, -_NOISE_LIMIT, _NOISE_LIMIT)


def peak_rates(network: Network, protocol: Protocol) -> list[float]:
    """The highest total input in Hz that each pool can get, at any point of a sweep."""
    peaks = [float(np.max(network.background))] * len(network.names)
    for onset in protocol.stimuli:  # the total can rise only where a stimulus starts
        total = network.background + sum(
            (s.rate + _NOISE_LIMIT * s.noise) * ((s.start <= onset.start) & (onset.start < protocol.stop_of(s)))
            for s in protocol.stimuli
            if s.pool == onset.pool
        )
        pool = pool_index(network, onset.pool)
        peaks[pool] = max(peaks[pool], float(np.max(total)))
    return peaks
