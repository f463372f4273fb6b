"""The circuit that recalls what the rat did last at each place (Hasselmo 2005, figure 7).

The paper gives its role, and no equations. Ours: the hippocampus keeps one action for each place, and overwrites it at
every visit. What it recalls drives a memory unit, which has action values of its own beside those of the place. They
grow for the actions that were last taken when a reward comes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


class Recall(NamedTuple):
    last_action: Float[Array, "places actions"]
    eligible: Float[Array, "places recalled actions"]
    values: Float[Array, "places recalled actions"]

    @classmethod
    def empty(cls, places: int, actions: int) -> "Recall":
        links = jnp.zeros((places, actions, actions))
        return cls(jnp.zeros((places, actions)), links, links)

    def votes(self, place: Array) -> Float[Array, " actions"]:
        return (self.last_action[place][:, None] * self.values[place]).sum(0)

    def after(self, place: Array, taken: Float[Array, " actions"], paid: Array) -> "Recall":
        """`taken` marks the action. A step that collects a reward has none."""
        link = self.last_action[place][:, None] * taken[None]
        return Recall(
            jnp.where(paid, self.last_action, self.last_action.at[place].set(taken)),
            jnp.where(paid, 0, self.eligible.at[place].set(link)),
            self.values + paid * self.eligible,
        )
