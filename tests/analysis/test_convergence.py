import pytest

import jaxneuro as jn


@pytest.mark.slow
def test_a_step_that_suits_single_cells_is_too_coarse_for_a_synchronous_network():
    usual = jn.Network({"E": 80}, 20).explicit()
    fields = [f"g_{kind}_{cell}" for kind in ("ampa", "nmda", "gaba") for cell in "ei"]
    coupling = jn.Linked(["off", "on"], {name: [0, getattr(usual, name)] for name in fields})
    protocol = jn.Protocol(400, [jn.Stimulus("E", 2500)])
    run = jn.simulate(usual, protocol, trials=96, dt=0.25, sweep={"coupling": coupling}, progress=False)
    verdicts = jn.convergence(run, 100, progress=False)["verdict"]
    assert (verdicts["off", "E"], verdicts["on", "E"]) == ("within", "beyond")
