"""Grid worlds drawn as text: tracks, open fields and the figure-of-eight."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.sparse import csgraph, csr_array

from jaxneuro.engine.checks import check_count
from jaxneuro.errors import InputError
from jaxneuro.tasks.task import Task

MAX_STATES = 2500
_MOVES = {"north": (-1, 0), "south": (1, 0), "west": (0, -1), "east": (0, 1)}
_ARROWS = dict(zip("^v<>", _MOVES.values(), strict=True))


class Place(NamedTuple):
    stimulus: Array


class Maze(Task):
    """A map in which S is the start, G a goal, "." an open cell, and "#" or a space a barrier.

    At a goal, one step brings a reward of 1 and a return to the start. An arrow (^ v < >) is a cell that can be left
    only that way, and not entered against it. A map may have A and B in place of G: each pays only if the other was
    visited last, and the rat walks on. A state is then a cell together with the memory of that last visit.

    Args:
        text: The map, or a list of its rows.

    Raises:
        InputError: If the map lacks a start or a goal, or a goal cannot be reached.

    >>> jn.Maze("S.G").moves, jn.Maze("S.G").shortest
    (('west', 'east'), 2)
    """

    text: str = eqx.field(static=True)
    moves: tuple[str, ...] = eqx.field(static=True)
    cells: tuple[tuple[int, int], ...] = eqx.field(static=True)  # each state's row and column
    successors: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # by state and move; -1 if blocked
    after_goal: tuple[int, ...] = eqx.field(static=True)  # -1 for a state that is no goal
    shortest: int = eqx.field(static=True)  # the moves to a goal, from the farthest place where a run begins

    def __init__(self, text: Any) -> None:
        grid = _parse(text)
        self.text = text if isinstance(text, str) else "\n".join(text)
        self.moves = tuple(name for name, (dy, dx) in _MOVES.items() if any((y + dy, x + dx) in grid for y, x in grid))
        states = [(next(cell for cell, mark in grid.items() if mark == "S"), "B")]
        numbers, successors, after_goal = {states[0]: 0}, [], []

        def number(state: Any) -> int:
            if state not in numbers:
                numbers[state] = check_count("The number of states", len(states) + 1, at_most=MAX_STATES) - 1
                states.append(state)
            return numbers[state]

        for cell, last in states:  # grows as states are found
            paid = grid[cell] == "G" or (grid[cell] in "AB" and grid[cell] != last)
            after_goal.append(-1 if not paid else 0 if grid[cell] == "G" else number((cell, grid[cell])))
            targets = [None if paid else _moved(grid, cell, _MOVES[move]) for move in self.moves]
            successors.append(tuple(-1 if target is None else number((target, last)) for target in targets))
        self.cells, self.successors, self.after_goal = tuple(s[0] for s in states), tuple(successors), tuple(after_goal)
        distance = self._distances()
        if np.isinf(distance).any():
            row, column = self.cells[int(np.isinf(distance).argmax())]
            raise InputError(f"No goal can be reached from row {row + 1}, column {column + 1} of the map.")
        self.shortest = int(distance[[0, *(state for state in after_goal if state >= 0)]].max())

    @classmethod
    def track(cls, length: int = 4) -> "Maze":
        return cls("S" + "." * (check_count("length", length, at_least=2, at_most=MAX_STATES) - 2) + "G")

    @classmethod
    def field(cls, size: int = 3) -> "Maze":
        """A square, crossed from the middle of its west side to the middle of its east side."""
        rows = ["." * check_count("size", size, at_least=2, at_most=50)] * size
        return cls([*rows[: size // 2], cls.track(size).text, *rows[size // 2 + 1 :]])

    @classmethod
    def figure_of_eight(cls) -> "Maze":
        """Spatial alternation: up the stem, and left and right by turns."""
        return cls(["v<.>v", "v#^#v", "A>S<B"])

    @property
    def stimuli(self) -> int:
        return len(self.cells)

    @property
    def actions(self) -> int:
        return len(self.moves)

    def init(self, key: PRNGKeyArray) -> Place:
        return Place(jnp.zeros((), jnp.int32))

    def at_goal(self, state: Place) -> Array:
        return jnp.asarray(self.after_goal)[state.stimulus] >= 0

    def allowed(self, state: Place) -> Array:
        return (jnp.asarray(self.successors)[state.stimulus] >= 0) | self.at_goal(state)

    def respond(self, state: Place, choice: Array, key: PRNGKeyArray) -> tuple[Place, Array, dict[str, Array]]:
        paid, moved = self.at_goal(state), jnp.asarray(self.successors)[state.stimulus, choice]
        moved = jnp.where((choice < 0) | (moved < 0), state.stimulus, moved)
        after = jnp.where(paid, jnp.asarray(self.after_goal)[state.stimulus], moved)
        return Place(after.astype(jnp.int32)), paid.astype(float), {"ends": paid}

    def _distances(self) -> np.ndarray:
        table = np.array(self.successors, int).reshape(self.stimuli, -1)
        goals, (source, move) = np.flatnonzero(np.array(self.after_goal) >= 0), np.nonzero(table >= 0)
        backwards = csr_array(
            (np.ones(len(source)), (table[source, move].astype(np.int32), source.astype(np.int32))), (self.stimuli,) * 2
        )
        return (
            csgraph.dijkstra(backwards, indices=goals, min_only=True) if len(goals) else np.full(self.stimuli, np.inf)
        )


def _parse(text: Any) -> dict[tuple[int, int], str]:
    lines = text.splitlines() if isinstance(text, str) else text
    if not isinstance(lines, list | tuple) or not all(isinstance(line, str) for line in lines):
        raise InputError("A map is text, or a list with the text of each row.")
    rows = "\n".join(lines).strip("\n").splitlines()
    indent = min((len(row) - len(row.lstrip()) for row in rows if row.strip()), default=0)
    grid = {
        (y, x): mark for y, row in enumerate(rows) for x, mark in enumerate(row[indent:].rstrip()) if mark not in "# "
    }
    for (y, x), mark in grid.items():
        if mark not in "SGAB.^v<>":
            raise InputError(f"Row {y + 1}, column {x + 1} of the map is {mark!r}. Use S G A B . # ^ v < or >.")
    marks = list(grid.values())
    if marks.count("S") != 1:
        raise InputError(f"The map needs exactly one start, S, and has {marks.count('S')}.")
    if set(marks) & set("GAB") not in ({"G"}, {"A", "B"}):
        raise InputError("The map needs a goal: either G, or both A and B.")
    return grid


def _moved(grid: dict[tuple[int, int], str], cell: tuple[int, int], move: tuple[int, int]) -> tuple[int, int] | None:
    target = cell[0] + move[0], cell[1] + move[1]
    against = _ARROWS.get(grid.get(target, "")) == (-move[0], -move[1])
    return target if target in grid and not against and _ARROWS.get(grid[cell], move) == move else None
