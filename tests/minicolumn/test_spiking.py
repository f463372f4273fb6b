import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxneuro as jn
from jaxneuro.minicolumn import neurons

EVERY_PAIR = tuple(itertools.chain(*itertools.product(range(3), repeat=2)))


def scores(task, **options):
    """Whether each trial after training was answered correctly."""
    result = jn.run(
        jn.SpikingMinicolumns(task, delay=4, **options), len(task.training) + len(task.order), keep="correct"
    )
    return result["correct"].values[0, len(task.training) :]


def test_a_cell_follows_its_differential_equation():
    def step(cells, t):
        cells, _ = neurons.advance(cells, [0.0, 2.0 * (t == 0), 0.0, 3.0 * (t == 20)], 0.0, 0.0, 0.0, 0.5)
        return cells, cells.voltage[0]

    def conductance(t, rise, fall):
        grid = np.linspace(0, 50, 50_001)
        return max(np.exp(-t / fall) - np.exp(-t / rise), 0) / (np.exp(-grid / fall) - np.exp(-grid / rise)).max()

    def slope(t, v):
        return (6 * (-60 - v) - 2 * conductance(t, 2, 4) * v + 3 * conductance(max(t - 10, 0), 1, 10) * (-70 - v)) / 60

    exact = solve_ivp(slope, (0, 40), [-60], t_eval=np.arange(1, 81) / 2, max_step=0.5, rtol=1e-7).y[0]
    np.testing.assert_allclose(jax.lax.scan(step, neurons.Cells.at_rest(1), jnp.arange(80))[1], exact, atol=0.01)


@pytest.fixture(scope="module")
def animals():
    cases = jn.Linked(["intact", "no STDP", "no ADP"], {"stdp": [0.5, 0, 0.5], "adp": [0.85, 0.85, 0]})
    model = jn.SpikingMinicolumns(jn.GoNoGoTask(order=EVERY_PAIR), delay=4, record="spikes")
    return jn.run(model, 7 + len(EVERY_PAIR), sweep={"case": cases}).isel(trial=0)


def test_the_buffer_holds_the_last_two_items_and_is_cleared(animals):
    counts = animals["spike_count"].sel(case="intact", step=2)  # Srm, Go and the reward

    def held(cycle):
        return [
            cell for cell in counts["cell"].values[counts[cycle].values > 0] if cell.startswith(("newest", "previous"))
        ]

    assert [held(8), held(13)] == [["newest 3", "previous 0"], ["newest 5", "previous 3"]]
    assert (
        not animals["spike_count"].sel(case="intact", step=3, cell=["previous 3", "previous 5", "newest 5"])[:5].any()
    )


def test_only_what_was_experienced_is_associated(animals):
    first, trained = (animals["W_g"].sel(case="intact", step=step).values for step in (0, 6))
    assert np.argwhere(first > 0).tolist() == [[2, 4]]
    experienced = [[s, a] for s in range(3) for a in (3, 4)] + [[3, 0], [3, 1], [3, 5], [4, 5]]
    assert np.argwhere(trained > 0).tolist() == experienced


def test_it_answers_in_any_order_but_not_without_stdp_or_the_adp(animals):
    tests = animals.isel(step=slice(7, None))
    assert tests["choice"].sel(case="intact").values.tolist() == [[0, 1, 0][s] for s in EVERY_PAIR]
    assert not tests["correct"].sel(case=["no STDP", "no ADP"]).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "dt"),
    [
        (jn.GoNoGoTask(order=(2, 1, 0, 2, 0, 1)), 0.25),
        (jn.GoNoGoTask(wanted=(1, 0, 1), order=(2, 1, 0, 2, 0, 1)), 0.5),
        (jn.GoNoGoTask((0, 1, 0, 1), (True, True, False, True), order=(3, 2, 1, 0, 2, 3)), 0.5),
    ],
    ids=["half the step", "swapped", "a fourth stimulus"],
)
def test_no_retuning_is_needed(task, dt):
    assert scores(task, dt=dt).all()


@pytest.mark.long
def test_it_learns_the_task_by_its_own_exploration():
    model = jn.SpikingMinicolumns(jn.GoNoGoTask(guided=False), delay=4, explore=1)
    correct = jn.run(model, 40, trials=12, keep="correct")["correct"]
    assert correct[:, :2].mean() < 0.8 < 0.95 < correct[:, -10:].mean()
