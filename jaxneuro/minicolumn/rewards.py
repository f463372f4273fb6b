"""What both minicolumn models make of a maze's rewards."""

import numpy as np

from jaxneuro.engine.checks import is_traced
from jaxneuro.errors import warn
from jaxneuro.tasks.maze import Maze


def warn_of_sizes(maze: Maze) -> None:
    if is_traced(maze.reward_size):
        return
    sizes = np.unique(maze.reward_size)
    if np.count_nonzero(sizes) > 1:
        warn(
            "The rats cannot tell these reward sizes apart, because the reward's minicolumn either fires or does not. "
            "Vary reward_probability, or let a learner such as ActorCritic play this maze."
        )
