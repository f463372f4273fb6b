"""Plain Euler steps lower the rates by a few percent. Corrected constants cost a peer far less than Runge-Kutta."""

import math

SCALED_WITH = {
    "tau_ampa": ["g_external_e", "g_external_i", "g_ampa_e", "g_ampa_i"],
    "tau_gaba": ["g_gaba_e", "g_gaba_i"],
    "tau_nmda_rise": ["nmda_alpha"],
}


def corrected(net: dict, dt: float) -> dict:
    """Constants with which Euler steps give exact decays, and conductances averaged over the step."""
    for tau, scaled in SCALED_WITH.items():
        stretch = dt / net[tau] / -math.expm1(-dt / net[tau])
        net = net | {tau: net[tau] * stretch} | {name: net[name] / stretch for name in scaled}
    return net
