"""Remember a cue over a delay, and respond only at the trigger (Moustafa & Maida 2007, section 2.1)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxneuro.engine.checks import check_count
from jaxneuro.engine.parameters import Parameters, fraction, parameter

TRIGGER = 2  # the stimuli are cue A, cue B and this
NEVER = 1e9


class DelayedResponseTask(Parameters):
    """Step 1 is empty, step 2 has the cue, `delay` empty steps follow, then the trigger, then the outcome.

    A response before the trigger ends the trial with the `penalty`. Cue A wants response 0, and B wants 1.

    Args:
        delay: In time steps.
        reward_probability, reward_size: For a correct response.
        penalty: At most 0.
        extinction_after, reversal_after: The trials after which nothing is rewarded, or the responses swap.

    Raises:
        InputError: For a value past its limits.

    >>> partial = jn.DelayedResponseSession(task=jn.DelayedResponseTask(reward_probability=0.75))
    """

    delay: int = eqx.field(
        static=True, default=7, converter=lambda n: check_count("delay", n, at_least=0, at_most=1000)
    )
    reward_probability: Any = fraction(1.0)
    reward_size: Any = parameter(1.0, low=0)
    penalty: Any = parameter(-0.1, high=0)
    extinction_after: Any = parameter(NEVER, low=0)
    reversal_after: Any = parameter(NEVER, low=0)

    @property
    def trigger_step(self) -> int:
        return self.delay + 3

    def shown(self, cue: Array, step: Array) -> Array:
        """The stimulus at a step, or -1."""
        return jnp.where(step == 2, cue, jnp.where(step == self.trigger_step, TRIGGER, -1))

    def wanted(self, cue: Array, trial: Array) -> Array:
        return jnp.where(trial >= self.reversal_after, 1 - cue, cue)

    def prize(self, trial: Array, uniform: Array) -> Array:
        """What a correct response earns on this trial."""
        return jnp.where((uniform < self.reward_probability) & (trial < self.extinction_after), self.reward_size, 0)
