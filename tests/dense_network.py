"""Appendix A of the thesis with a weight for every pair of cells, in NumPy, by Runge-Kutta on all variables."""

import numpy as np


def dense_run(net, voltage, arrivals, dt, imposed=None):
    """Voltages and spikes (step, neuron), and currents (step, receptor, neuron), for given input counts.

    The network is chaotic, so a small error soon moves a spike. With the spikes `imposed`, it cannot grow.
    Voltages are those before any reset.
    """
    net = net.explicit()
    pool = np.repeat(np.arange(len(net.sizes)), net.sizes)
    inhibitory = pool == len(net.pools)

    def each(name):
        return np.where(inhibitory, getattr(net, name + "_i"), getattr(net, name + "_e"))

    pooled = np.pad(np.pad(net.weights, ((0, 0), (0, 1)), constant_values=1), ((0, 1), (0, 0)))
    excite, inhibit = pooled[np.ix_(pool, pool)], np.outer(inhibitory, np.ones(len(pool)))
    capacitance, leak, external, ampa = map(each, ["capacitance", "g_leak", "g_external", "g_ampa"])
    nmda, gaba, refractory = each("g_nmda") * net.nmda_scale, each("g_gaba") * net.gaba_scale, each("refractory")

    def currents(y):
        v, s_external, s_ampa, s_gaba, _, s_nmda = y
        block = 1 + net.magnesium * np.exp(-net.magnesium_slope * v) / net.magnesium_half
        force = v - net.v_excitatory
        recurrent = [ampa * force * (s_ampa @ excite), nmda * force / block * (s_nmda @ excite)]
        return np.array([external * force * s_external, *recurrent, gaba * (v - net.v_inhibitory) * (s_gaba @ inhibit)])

    def slope(y, held):
        v, s_external, s_ampa, s_gaba, x, s_nmda = y
        dv = np.where(held, 0, (-leak * (v - net.v_leak) - currents(y).sum(0)) / capacitance / 1000)
        decays = [-s_external / net.tau_ampa, -s_ampa / net.tau_ampa, -s_gaba / net.tau_gaba, -x / net.tau_nmda_rise]
        return np.array([dv, *decays, -s_nmda / net.tau_nmda_decay + net.nmda_alpha * x * (1 - s_nmda)])

    y = np.zeros((6, len(pool)))
    y[0], y[1] = voltage, net.background / 1000 * net.tau_ampa * np.exp(-dt / net.tau_ampa)
    wait, delay = np.zeros(len(pool)), round(net.delay / dt)
    voltages, spikes, seen = [], [], []
    for step, count in enumerate(arrivals):
        y[1] += count
        y[2:5] += spikes[step - 1 - delay] if step > delay else 0
        k1 = slope(y, wait > 0)
        k2 = slope(y + dt / 2 * k1, wait > 0)
        k3 = slope(y + dt / 2 * k2, wait > 0)
        seen.append(currents(y + dt / 2 * k2) / 1000)
        y = y + dt / 6 * (k1 + 2 * k2 + 2 * k3 + slope(y + dt * k3, wait > 0))
        spikes.append(y[0] >= net.v_threshold if imposed is None else imposed[step])
        voltages.append(y[0].copy())
        y[0, spikes[-1]] = net.v_reset
        wait = np.where(spikes[-1], np.round(refractory / dt), wait - 1)
    return np.array(voltages), np.array(spikes), np.array(seen)
