"""The threshold-unit minicolumns of Hasselmo (2005).

Every state, every action and the reward has a minicolumn, with a unit in each population for every other one. States
and actions alternate, so only the units that link the two kinds can ever matter, and only those are stored. The
arrays are indexed [state, action], whichever of the two minicolumns holds the unit.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxneuro.engine.checks import check_count
from jaxneuro.engine.derivatives import refuse_gradient
from jaxneuro.engine.parameters import Parameters, fraction, parameter
from jaxneuro.engine.random import fold_in, pick, uniforms
from jaxneuro.errors import InputError, unknown
from jaxneuro.minicolumn.recall import Recall
from jaxneuro.tasks.maze import Maze

Links = Float[Array, "states actions"]

_MEMORIES = ("maze", "recall", "none")
_THRESHOLD, _MU, _WEAK = 0.7, 0.6, 0.5  # []₊, μ, and every connection's first strength


class Synapses(NamedTuple):
    g_into_state: Float[Array, "states actions+1"]  # W_g from an action, or last from the reward, back to a state
    g_into_action: Links  # W_g from a state back to the action that led to it
    ig_in_state: Float[Array, "states actions actions+1"]  # W_ig [state, to the action before, from the one after]
    ig_in_action: Links  # W_ig from the unit for the state after, to that for the state before
    c_into_state: Links  # W_c
    c_into_action: Float[Array, "states actions+1"]
    output: Links  # W_o


class Spread(NamedTuple):
    """Activity at the end of retrieval."""

    gi_state: Float[Array, "states actions+1"]
    go_state: Links
    go_action: Links


class Rat(NamedTuple):
    synapses: Synapses
    spread: Spread
    arrived_by: Links  # the c_i unit left active by the last step; none at the start of a run
    place: Any
    recall: Recall | None


def _fires(drive: Array) -> Array:
    return (drive > _THRESHOLD + 1e-5).astype(float)  # the margin keeps 7 × 0.1 below 0.7 in any precision


class ThresholdMinicolumns(Parameters):
    """A rat in a maze, as a model for `run`. A step is one move, or the collection of a reward.

    It records `stimulus` (the state), `choice` (-1 at a goal), `reward`, whether the choice was `retrieved`, the
    action `values`, and the activity of the state minicolumns' `g_o`, `g_i` and `c_o` units.

    Args:
        task: The maze.
        retrieval_steps: R, the steps of the spread from the goal. The default is 2 × the shortest path + 3.
        gated: 1 encodes by E1b, only where that spread has arrived; 0 always, by E1.
        exploration: The chance of a random move in spite of retrieval.
        inhibition: H of equation R2.
        memory: For alternation. With "recall" there is a minicolumn for each place, and a circuit that recalls the last
            action there; its votes are recorded as `memory_values`. "none" has the places alone. With "maze", the side
            visited last is handed over as part of the state.

    Raises:
        InputError: If the task is no `Maze`.

    >>> jn.ThresholdMinicolumns(jn.Maze.figure_of_eight(), memory="recall", exploration=0.05).memory
    'recall'
    """

    task: Maze = eqx.field(default_factory=Maze.field)
    retrieval_steps: int | None = eqx.field(static=True, default=None)
    gated: Any = fraction(1.0)
    exploration: Any = fraction(0.0)
    inhibition: Any = parameter(0.4, low=0)
    memory: str = eqx.field(static=True, default="maze")

    def __check_init__(self) -> None:
        if not isinstance(self.task, Maze):
            raise InputError("The threshold-unit model plays a Maze.")
        check_count("retrieval_steps", self._depth, at_most=10_000)
        if self.memory not in _MEMORIES:
            raise unknown("memory", self.memory, _MEMORIES)

    @property
    def _columns(self) -> np.ndarray:
        """The minicolumn that each of the maze's states drives."""
        places = list(dict.fromkeys(self.task.cells))
        return (
            np.arange(self.task.stimuli) if self.memory == "maze" else np.array([*map(places.index, self.task.cells)])
        )

    @property
    def _successors(self) -> np.ndarray:
        """By minicolumn and move; -1 if blocked."""
        columns, successors = self._columns, np.array(self.task.successors)
        table = np.full((columns.max() + 1, self.task.actions), -1)
        np.maximum.at(table, columns, np.where(successors >= 0, columns[successors], -1))
        return table

    @property
    def _depth(self) -> int:
        return 2 * self.task.shortest + 3 if self.retrieval_steps is None else self.retrieval_steps

    @property
    def dims(self) -> dict[str, list[str]]:
        return {"values": ["move"], "memory_values": ["move"]} | {
            name: ["state", "move"] for name in ("g_o", "g_i", "c_o")
        }

    @property
    def coords(self) -> dict[str, Any]:
        return {"move": list(self.task.moves)}

    def init(self, key: PRNGKeyArray) -> Rat:
        refuse_gradient(self, "Compare the points of a sweep instead.")
        states, actions = self._successors.shape
        links, wider = jnp.full((states, actions), _WEAK), jnp.full((states, actions + 1), _WEAK)
        synapses = Synapses(
            wider, links, jnp.full((states, actions, actions + 1), _WEAK), links, links, wider, 0 * links
        )
        recall = Recall.empty(states, actions) if self.memory == "recall" else None
        return Rat(synapses, Spread(0 * wider, 0 * links, 0 * links), 0 * links, self.task.init(key), recall)

    def retrieve(self, w: Synapses) -> Spread:
        """R1 and R2, from silence, with the reward minicolumn's g_o held on."""
        successors, actions = self._successors, self.task.actions
        baseline = _WEAK - self.inhibition  # what each active g_i gives every g_o of its minicolumn
        strengthened = jnp.where(successors >= 0, w.ig_in_action - _WEAK, 0)
        into_state, into_action, in_state = (
            _fires(w.g_into_state),
            _fires(w.g_into_action),
            w.ig_in_state - self.inhibition,
        )

        def advance(last: Spread, _: None) -> tuple[Spread, None]:
            gi_state = into_state * jnp.pad(last.go_action, ((0, 0), (0, 1)), constant_values=1)
            gi_action = into_action * last.go_state
            go_state = _fires((in_state * gi_state[:, None]).sum(-1))
            paired = gi_action.ravel()[np.maximum(successors, 0) * actions + np.arange(actions)]
            return Spread(gi_state, go_state, _fires(strengthened * paired + baseline * gi_action.sum(0)[None])), None

        silence = Spread(0 * w.g_into_state, 0 * w.output, 0 * w.output)
        return jax.lax.scan(advance, silence, length=self._depth)[0]

    def _encoded(self, link: Array, retrieved: Array, weight: Array) -> Array:
        """g_i of the preceding minicolumn (E2), from the g_o of the new one (E1 or E1b)."""
        go = _fires(_MU + _MU * jnp.maximum(retrieved, 1 - self.gated))
        return link * _fires(_MU + _MU * weight * go)

    def step(self, rat: Rat, key: PRNGKeyArray, t: Array) -> tuple[Rat, dict[str, Array]]:
        (w, spread, arrived_by, place, recall), task = rat, self.task
        columns, column_of = jnp.arange(len(arrived_by)), jnp.asarray(self._columns)
        here, paid = (columns == column_of[place.stimulus]).astype(float)[:, None], task.at_goal(place)
        co = _fires(_MU * here + _MU * spread.gi_state[:, :-1])  # R3
        votes = values = (w.output * co).sum(0)
        if recall is not None:
            remembered = recall.votes(column_of[place.stimulus])
            votes = jnp.where(remembered.max() > 0, remembered, values)
        chance, tie = uniforms(key, 2)
        retrieved = (votes.max() > 0) & (chance >= self.exploration)
        choice = pick(jnp.where(retrieved, votes == votes.max(), task.allowed(place)).astype(float), tie)  # R4
        after, reward, _ = task.respond(place, choice, fold_in(key, 1))

        # The action, or the reward, follows the state.
        link = here * (jnp.arange(task.actions + 1) == jnp.where(paid, task.actions, choice))[None]
        gi = self._encoded(link, jnp.pad(spread.go_action, ((0, 0), (0, 1)), constant_values=1), w.g_into_state)
        w = w._replace(
            g_into_state=jnp.minimum(w.g_into_state + gi, 1),  # E3
            ig_in_state=w.ig_in_state + arrived_by[:, :, None] * gi[:, None],  # E4, E5
            c_into_action=jnp.minimum(w.c_into_action + link, 1),  # E6 to E8
            output=w.output + gi[:, :-1],  # E9, E10
        )
        # The new state follows the action. After a reward the buffers are empty, so nothing is linked.
        taken = link[:, :-1]
        arrival = (columns == column_of[after.stimulus])[:, None] * taken.sum(0)[None]
        gi_action = self._encoded(arrival, self.retrieve(w).go_state, w.g_into_action)
        w = w._replace(
            g_into_action=jnp.minimum(w.g_into_action + gi_action, 1),
            ig_in_action=w.ig_in_action + taken * gi_action.sum(0)[None],
            c_into_state=jnp.minimum(w.c_into_state + arrival, 1),
        )
        seen = {"stimulus": place.stimulus, "choice": jnp.where(paid, -1, choice), "reward": reward}
        seen |= {"retrieved": retrieved & ~paid, "values": values, "c_o": co > 0}
        seen |= {"g_o": spread.go_state + rat.arrived_by > 0, "g_i": (spread.gi_state + gi)[:, :-1] > 0}
        if recall is not None:
            seen["memory_values"], recall = remembered, recall.after(column_of[place.stimulus], taken.sum(0), paid)
        return Rat(w, self.retrieve(w), arrival, after, recall), seen
