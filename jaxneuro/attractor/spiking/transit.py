"""When a spike arrives.

Gates can jump only between steps, but a spike, and so its arrival after any delay, falls inside one. Each spike is
therefore shared between two boundaries, in the proportion that puts its mean time where it belongs. Its charge and its
timing are then right on average, and what is left of the error is of second order in dt. If it is due before the end
of its own step, which is too late to change, it gets more than its share at that end and the excess is taken back
one step later. Times are in steps.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_WHOLE = 1e-3  # a delay this little above a whole number of steps is that number, but for rounding


def split_delay(delay: Array) -> tuple[Array, Array]:
    """The whole steps from the end of a spike's step to its first boundary; and the rest of the delay, up to 1."""
    whole = jnp.maximum(jnp.ceil(delay - _WHOLE) - 1, 0)
    return whole.astype(jnp.int32), delay - whole


def steps_up(delay: float) -> int:
    """For planning: never fewer than the first of `split_delay`, plus 1, for a delay above 0."""
    return math.ceil(delay * (1 + 1e-6) - _WHOLE)


def second_share(amount: Array | float, amount_times_lead: Array, rest: Array) -> Array:
    """What arrives at the second boundary. The remainder of the `amount` arrives at the first."""
    return amount * rest - amount_times_lead


def entry(history: Array, index: Array) -> Array:
    """`history[index]`, where each element may have an index of its own."""
    if not jnp.ndim(index):
        return lax.dynamic_index_in_dim(history, index, 0, False, allow_negative_indices=False)
    return jnp.take_along_axis(history, index[None], 0, mode="clip")[0]


class DelayLine(NamedTuple):
    """A delay by whole steps. It may differ between the elements of what is sent, or between its receivers."""

    ring: Float[Array, "slots ..."]
    whole: Array

    @classmethod
    def build(cls, shape: tuple[int, ...], whole: Array, longest: int) -> "DelayLine":
        """`longest` bounds the steps."""
        return cls(ring=jnp.zeros((longest + 1 if longest else 0, *shape)), whole=whole)

    def advance(self, sent: Array, step: Array) -> tuple["DelayLine", Array]:
        """Take what is sent in this step, and give what comes out."""
        slots = len(self.ring)
        if not slots:
            return self, sent
        ring = lax.dynamic_update_index_in_dim(self.ring, sent, lax.rem(step, slots), 0, allow_negative_indices=False)
        return self._replace(ring=ring), entry(ring, lax.rem(step + slots - self.whole, slots))


class Transit(NamedTuple):
    """Sums of spikes on their way."""

    amounts: DelayLine
    amounts_times_lead: DelayLine
    due: Array  # at the next boundary, from spikes whose first share has arrived
    rest: Array

    @classmethod
    def build(cls, shape: tuple[int, ...], delay: Array, longest: int) -> "Transit":
        """`longest` bounds the whole steps of the delay."""
        whole, rest = split_delay(delay)
        line = DelayLine.build(shape, whole, longest)
        return cls(line, line, due=jnp.zeros(jnp.broadcast_shapes(shape, delay.shape)), rest=rest)

    def advance(self, amount: Array, amount_times_lead: Array, step: Array) -> tuple["Transit", Array]:
        """Take the sums over this step's spikes, and give what arrives at its end."""
        amounts, amount = self.amounts.advance(amount, step)
        amounts_times_lead, amount_times_lead = self.amounts_times_lead.advance(amount_times_lead, step)
        later = second_share(amount, amount_times_lead, self.rest)
        return Transit(amounts, amounts_times_lead, due=later, rest=self.rest), self.due + amount - later
