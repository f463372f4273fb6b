import pytest

import jaxneuro as jn


@pytest.mark.slow
def test_a_coarse_step_is_told_from_a_fine_one():
    network, protocol = jn.Network({"E": 80}, 20), jn.Protocol(400, [jn.Stimulus("E", 2500)])
    run = jn.simulate(network, protocol, trials=96, dt=0.25, progress=False)
    table = jn.convergence(run, 100, progress=False)
    assert table.loc["E", "rate"] > 50
    assert table.loc["E", "verdict"] == "within"
    assert jn.convergence(run.isel(trial=[0, 1]), 100, tolerance=1e-5).loc["IH", "verdict"] == "too few trials"
    on_whole_steps = jn.simulate(network, protocol, trials=96, dt=0.5, _rounding={"interpolates": False})
    assert jn.convergence(on_whole_steps, 100, progress=False).loc["E", "verdict"] == "beyond"
