"""Design networks by gradient, and check each by spiking: python fits/calibration.py

The mean field is an approximation, so the spiking rates land near the targets and not on them, unless spiking=True.
"""

import jaxneuro as jn


def check(title: str, result: object, protocol: jn.Protocol, pool: str) -> None:
    rates = jn.mean_rates(jn.simulate(result.network, protocol, trials=64), protocol.duration - 1000)
    spiking = rates.median("trial").sel(pool=result.table["pool"].values)
    print(f"\n{title}\n{result.message} {result.values}")
    print(result.table.assign(spiking_median=spiking.values).to_string(index=False))
    print(f"Trials that end with {pool} above 10 Hz: {float((rates.sel(pool=pool) > 10).mean()):.0%}")


memory, cued = jn.preset("working-memory")

result = jn.calibrate(jn.Network({"E": 400}, 100), ["g_gaba_e", "g_gaba_i"], {"E": 3, "IH": 9})
check("Conductances for 3 and 9 Hz", result, jn.Protocol(3000), "E")

result = jn.calibrate(lambda w_plus: jn.preset("working-memory", w_plus=w_plus), {"w_plus": 2.1}, {"S1": 40})
check("A persistent rate of 40 Hz", result, cued, "S1")

resting = float(jn.fixed_point(memory).rates[2])
result = jn.calibrate(memory.replace(nmda_scale=0.955), ["gaba_scale"], {"NS": resting})
check("The GABA that restores the spontaneous rate after a loss of 4.5% of NMDA", result, jn.Protocol(3000), "S1")

result = jn.calibrate(jn.preset("working-memory"), ["w_plus"], {"S1": 30}, spiking=True)
print(f"\n30 Hz in the spikes themselves\n{result.message} {result.values}\n{result.table.to_string(index=False)}")
