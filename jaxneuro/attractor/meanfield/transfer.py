"""What rate each pool would fire at, given the rates of all: φ of equation A.30."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxneuro.attractor.meanfield.special import MAX_NMDA_STEP, nmda_saturation, passage_integral, saturation_weights
from jaxneuro.attractor.network import Network, by_pool, magnesium_block, weights_to_all
from jaxneuro.engine.elementary import computed_once

Pools = Float[Array, " pools"]

_NEWTON_STEPS = 5
_SMALLEST_NOISE = 1e-2  # mV
_SMALLEST_LOAD = 0.05  # S, which NMDA's negative slope can drive through zero
_SHORTEST_INTERVAL = 1e-2  # ms


class Inputs(NamedTuple):
    """All that a pool's response depends on. Conductances are in units of its leak."""

    ampa: Pools  # T_ext ν_ext + T_AMPA n_AMPA
    nmda: Pools  # J ρ₁ n_NMDA
    gaba: Pools  # T_I n_GABA
    rate: Pools  # Hz


class Response(NamedTuple):
    rate: Pools  # φ in Hz
    tau: Pools  # τ_x in ms (A.16)
    voltage: Pools  # ⟨V⟩ in mV (A.29)
    valid: Bool[Array, " pools"]


class MeanField(NamedTuple):
    """A network under a steady drive, with what does not depend on the rates worked out."""

    network: Network
    external: Pools  # T_ext ν_ext (A.23)
    ampa: Float[Array, "from to"]  # a Hz (A.17, A.24)
    nmda: Float[Array, "from to"]  # (A.18, A.25)
    gaba: Pools  # a Hz (A.19, A.28)
    noise: Pools  # σ² / ((⟨V⟩ - V_E)² τ_x) (A.14)
    tau_membrane: Pools
    refractory: Pools
    series: Array

    @classmethod
    def of(cls, network: Network, drive: Pools) -> "MeanField":
        network = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), network.explicit())
        leak, arrivals = by_pool(network, "g_leak"), jnp.maximum(network.background + drive, 0) / 1000
        tau_membrane = 1000 * by_pool(network, "capacitance") / leak
        synapses = jnp.pad(weights_to_all(network) * np.array(network.sizes[:-1])[:, None], ((0, 1), (0, 0)))
        kick = by_pool(network, "g_external") * network.tau_ampa / leak
        return cls(
            network,
            external=kick * arrivals,
            ampa=synapses * (by_pool(network, "g_ampa") * network.tau_ampa / leak / 1000)[None],
            nmda=synapses * (by_pool(network, "g_nmda") * network.nmda_scale / leak)[None],
            gaba=by_pool(network, "g_gaba") * network.gaba_scale * network.inhibitory * network.tau_gaba / leak / 1000,
            noise=arrivals * (kick / tau_membrane) ** 2,
            tau_membrane=tau_membrane,
            refractory=by_pool(network, "refractory"),
            series=saturation_weights(network.nmda_alpha * network.tau_nmda_rise),
        )

    def saturation(self, rates: Array) -> Array:
        net = self.network
        return nmda_saturation(rates / 1000, self.series, net.nmda_alpha, net.tau_nmda_rise, net.tau_nmda_decay)

    def inputs(self, rates: Pools, gates: Pools | None = None) -> Inputs:
        gates = self.saturation(rates) if gates is None else gates
        ampa, nmda = (rates[:, None] * self.ampa).sum(0), (gates[:, None] * self.nmda).sum(0)
        return Inputs(self.external + ampa, nmda, self.gaba * rates[-1], rates)

    def improve_voltage(self, inputs: Inputs, voltage: Pools) -> tuple[Pools, Pools, Pools]:
        """One pass through A.13 and A.29, which is a Newton step for ⟨V⟩. Also returns μ and S."""
        net = self.network
        unblocked = magnesium_block(net, voltage)
        rho1 = inputs.nmda * unblocked
        rho2 = net.magnesium_slope * rho1 * (voltage - net.v_excitatory) * (1 - unblocked)
        load = jnp.maximum(1 + inputs.ampa + rho1 + rho2 + inputs.gaba, _SMALLEST_LOAD)  # S (A.15)
        current = (inputs.ampa + rho1) * (net.v_excitatory - voltage) + inputs.gaba * (net.v_inhibitory - voltage)
        mu = voltage + (current + net.v_leak - voltage) / load
        resets = (net.v_threshold - net.v_reset) * inputs.rate / 1000 * self.tau_membrane / load
        return jnp.clip(mu - resets, -500, net.v_excitatory), mu, load

    def mean_voltage(self, inputs: Inputs, guess: Pools | None = None) -> Pools:
        """The self-consistent ⟨V⟩. A good `guess` saves most of the work."""
        field, frozen = jax.lax.stop_gradient((self, inputs))
        if guess is None:
            first = jnp.full_like(inputs.rate, field.network.v_reset)
            guess = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, v: field.improve_voltage(frozen, v)[0], first)
        else:
            guess = field.improve_voltage(frozen, guess)[0]
        return self.improve_voltage(inputs, guess)[0]  # one Newton step from a root has the root's derivative

    def respond(self, inputs: Inputs, voltage: Pools | None = None) -> Response:
        """The response at this ⟨V⟩, which by default is the self-consistent one."""
        net, voltage = self.network, self.mean_voltage(inputs) if voltage is None else voltage
        improved, mu, load = self.improve_voltage(inputs, voltage)
        tau = self.tau_membrane / load
        variance = self.noise * (voltage - net.v_excitatory) ** 2 * tau
        sigma, k = jnp.sqrt(jnp.maximum(variance, _SMALLEST_NOISE**2)), net.tau_ampa / tau
        high = (net.v_threshold - mu) / sigma * (1 + k / 2) + 1.03 * jnp.sqrt(k) - k / 2  # A.32
        low = (net.v_reset - mu) / sigma  # A.33
        integral, scale = passage_integral(low, high)
        interval = jnp.maximum(self.refractory * scale + tau * jnp.maximum(integral, 0), _SHORTEST_INTERVAL * scale)
        rate = 1000 * scale / jnp.maximum(interval, 1e-9)
        valid = (high > low) & (k < 1) & (load > _SMALLEST_LOAD) & (variance > _SMALLEST_NOISE**2)
        valid &= (jnp.abs(improved - voltage) < 1e-3) & (net.nmda_alpha * net.tau_nmda_rise <= MAX_NMDA_STEP)
        return Response(rate, tau, improved, valid)

    def residual(self, rates: Pools) -> Pools:
        """φ - ν in Hz."""
        return self.respond(self.inputs(rates)).rate - rates

    def linearise(self, rates: Pools, guess: Pools | None = None) -> tuple[Response, Any]:
        """The response, and the Jacobian of the residual. Pools respond separately, so one reverse pass gives it."""
        gates, slopes = jax.jvp(self.saturation, (rates,), (jnp.ones_like(rates),))

        def total(inputs: Inputs) -> tuple[Array, Response]:
            response = self.respond(inputs, self.mean_voltage(inputs, guess))
            return response.rate.sum(), response

        by, response = jax.grad(total, has_aux=True)(self.inputs(rates, gates))
        by, slopes = jax.tree.map(computed_once, (by, slopes))
        identity = np.eye(len(rates), dtype=bool)
        jacobian = by.ampa[:, None] * self.ampa.T + by.nmda[:, None] * self.nmda.T * slopes[None]
        return response, jacobian + (by.gaba * self.gaba)[:, None] * identity[-1:] + (by.rate - 1)[:, None] * identity
