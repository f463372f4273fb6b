"""Resizing and the check of units go by the synapses that a cell has, and not by the cells that there are."""

import warnings

import pytest

import jaxneuro as jn

FIXED = [
    jn.Sparse("E", in_degree=80, rescale=False, name="excitation"),
    jn.Sparse("IH", probability=0.2, rescale=False, name="inhibition"),
]
LARGER = {"pools": {"E": 1600}, "inhibitory": 400}


def test_only_synapses_that_grow_in_number_are_weakened():
    large = jn.Network({"E": 400}, 100, g_ampa_e=1.0, g_gaba_e=10.0, wiring=FIXED).replace(**LARGER)
    assert (large.g_ampa_e, large.g_gaba_e) == pytest.approx((1.0, 2.5))
    assert (large.g_nmda_e, large.g_gaba_i) == pytest.approx((0.654, 1.946 / 4))  # the defaults of the small network


def test_a_mixture_keeps_its_total_or_says_that_it_cannot():
    def resized(target):
        wiring = jn.Sparse("A", target, in_degree=50, rescale=False)
        return jn.Network({"A": 100, "B": 100}, 50, g_ampa_e=1.0, wiring=wiring).replace(pools={"A": 300, "B": 300})

    assert resized(None).g_ampa_e * (50 + 300) == pytest.approx(50 + 100)
    with pytest.warns(UserWarning, match="in_degree"):
        resized("B")


def test_editing_the_sizes_in_a_file_does_the_same(tmp_path):
    path = tmp_path / "network.toml"
    jn.write_network(jn.Network({"E": 400}, 100, g_ampa_e=1.0, wiring=FIXED), jn.Protocol(100), path)
    path.write_text(path.read_text().replace("E = 400", "E = 1600"))
    network = jn.read_network(path).network
    assert (network.sizes, network.g_ampa_e) == ((1600, 100), 1.0)


@pytest.mark.parametrize("wiring", [{"probability": 0.02}, {"in_degree": 80}])
def test_strong_synapses_are_usual_if_a_cell_has_few(wiring):
    with warnings.catch_warnings(action="error"):
        jn.Network({"E": 3200}, 800, g_gaba_e=67, wiring=jn.Sparse(rescale=False, **wiring))
    for too_strong, rescale in ((67, True), (67_000, False)):
        with pytest.warns(UserWarning, match="g_gaba_e"):
            jn.Network({"E": 3200}, 800, g_gaba_e=too_strong, wiring=jn.Sparse(rescale=rescale, **wiring))
