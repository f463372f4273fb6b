import jax.numpy as jnp
import numpy as np
import pytest
from plain_models import DenseMinicolumns

import jaxneuro as jn
from jaxneuro.minicolumn.recall import Recall


@pytest.mark.parametrize("text", ["...\nS.G\n...", "A.S.B"])
def test_sparse_storage_matches_the_dense_matrices(text):
    maze = jn.Maze(text)
    result = jn.run(jn.ThresholdMinicolumns(maze, 9, exploration=0.3), 200, trials=2, sweep={"gated": [1, 0]})
    for gated, trial in np.ndindex(2, 2):
        rat, dense = result.sel(gated=gated, trial=trial), DenseMinicolumns(maze, 9, gated)
        for state, choice, values, active in zip(
            *(rat[n].values for n in ("stimulus", "choice", "values", "c_o")), strict=True
        ):
            assert state == dense.state
            np.testing.assert_array_equal(values, dense.values())
            np.testing.assert_array_equal(active[state], dense.gi.reshape(dense.n, -1)[state, maze.stimuli : -1])
            dense.move(choice)
        assert rat["retrieved"].any()


def test_reward_rates_agree_with_an_independent_simulation():
    sweep = {"case": jn.Linked(range(3), {"gated": [1, 0, 1], "exploration": [0, 0, 1]})}
    rates = (
        3
        * jn.run(jn.ThresholdMinicolumns(), 600, trials=300, sweep=sweep, every=150, keep="reward")["reward"][:, :, -1]
    )
    error = rates.std("trial").values * np.sqrt(2 / 300)
    assert (abs(rates.mean("trial").values - [0.99, 0.58, 0.23]) < 0.005 + 3.5 * error).all()


def test_the_actor_critic_learns_to_alternate():
    played = jn.play(jn.ActorCritic(0.5, 5, 0.9, 0.5), jn.Maze.figure_of_eight(), 900, subjects=20)
    assert 9 * played["reward"].values.reshape(20, -1)[:, -180:].mean() > 0.9


def test_recall_keeps_only_what_was_rewarded():
    west, east, recall = *jnp.eye(2), Recall.empty(1, 2)
    for taken, paid in ((west, False), (west, False), (east, False), (0 * east, True)):
        recall = recall.after(0, taken, jnp.array(paid))
    assert recall.values[0].tolist() == [[0, 1], [0, 0]]  # east after west, and not the west after west before it
    assert recall.after(0, west, jnp.array(False)).votes(0).tolist() == [0, 1]
