import jax
import jax.numpy as jnp
import pytest

import jaxneuro as jn


def rewards(maze, moves):
    state, earned = maze.init(None), []
    for move in moves:
        state, reward, _ = maze.respond(state, jnp.array(maze.moves.index(move)), jax.random.key(0))
        earned.append(float(reward))
    return earned


def test_a_goal_pays_on_the_next_step_and_walls_hold():
    assert rewards(jn.Maze(["S.", "#G"]), ["south", "east", "south", "west", "east"]) == [0, 0, 0, 1, 0]


def test_a_side_pays_only_after_the_other():
    west, east = "west", "east"
    assert rewards(jn.Maze("ASB"), [west, west, east, west, east, east, east]) == [0, 1, 0, 0, 0, 0, 1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("S..", "needs a goal"),
        ("S#G", "No goal can be reached"),
        ("..G", "one start"),
        ("S?G", "column 2"),
        ("G.S>.", "column 4"),
    ],
)
def test_bad_maps_are_named(text, cause):
    with pytest.raises(jn.InputError, match=cause):
        jn.Maze(text)
