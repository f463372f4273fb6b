"""What both minicolumn models make of a maze's rewards."""

import numpy as np

from jaxneuro.engine.checks import is_traced
from jaxneuro.errors import warn
from jaxneuro.tasks.maze import Maze
from jaxneuro.tasks.schedule import Schedule


def warn_of_schedule(maze: Maze) -> None:
    if Schedule.of(maze).may_reverse() or maze.block_length:
        warn(
            "Rats may keep going where the reward used to be, because these minicolumns' synapses never weaken. "
            "A learner such as ActorCritic can unlearn a route."
        )
    if not is_traced(maze.reward_size) and np.count_nonzero(np.unique(maze.reward_size)) > 1:
        warn(
            "The rats cannot tell these reward sizes apart, because the reward's minicolumn either fires or does not. "
            "Vary reward_probability, or let a learner such as ActorCritic play this maze."
        )
