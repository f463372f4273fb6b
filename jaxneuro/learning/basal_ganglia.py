"""The basal-ganglia actor-critic of Moustafa & Maida (2007), which learns to gate a cue into working memory.

The two active units of a stimulus always carry equal weights, and the third is never active. So one weight stands
for each pair, and the sum of the pair's noise is drawn at once. This is exact.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxneuro.engine.checks import is_traced
from jaxneuro.engine.parameters import Free, Parameters, check_all_set, fraction, parameter
from jaxneuro.engine.random import fold_in, normals, uniforms
from jaxneuro.errors import InputError, warn
from jaxneuro.tasks.delayed_response import CUES, DelayedResponseTask
from jaxneuro.tasks.schedule import Schedule

INPUTS = ["SAC A", "SAC B", "SAC X", "DLPFC A", "DLPFC B", "DLPFC X"]
UNITS = ["D1", "D2", "D3", "T1", "T2"]
# Live ones, from each input to each unit. Whole numbers, because JAX remembers the precision of a float constant.
_SYNAPSES = np.full((5, 6), 2)
_SYNAPSES[1, 0] = _SYNAPSES[0, 1] = 1  # the dead weights


class BasalGanglia(Parameters):
    """The actor-critic of Moustafa & Maida (2007), with the values of their table 1. A lesion changes these.

    Args:
        alpha: The learning rate (equations 4 and 9).
        noise: The SD of each actor weight in a trial (8).
        beta: The critic's gain (2).
        initial_weight: Of the actor.
        amplification: Of a gated cue.
        gating_threshold, motor_threshold: Of the D-units and the T-units, from 0 to 1.
        critic_learning, positive_reward, dlpfc: Factors on the critic's learning rate, on rewards above zero, and on
            prefrontal activity.

    Raises:
        InputError: For a value past its limits.

    >>> lesioned = jn.DelayedResponseSession(jn.BasalGanglia(critic_learning=0))
    """

    alpha: Any = fraction(0.003, Free(0.0005, 0.015))
    noise: Any = parameter(0.025, Free(0.008, 0.08), low=0)
    beta: Any = parameter(3.3, low=0)
    initial_weight: Any = parameter(0.3)
    amplification: Any = parameter(2.0, low=0)
    gating_threshold: Any = parameter(0.75, low=1e-6, high=1 - 1e-6)
    motor_threshold: Any = parameter(0.78, low=1e-6, high=1 - 1e-6)
    critic_learning: Any = fraction(1.0)
    positive_reward: Any = fraction(1.0)
    dlpfc: Any = fraction(1.0)


LESIONS = {
    "critic": {"critic_learning": 0.0},
    "positive reward": {"positive_reward": 0.0},
    "D-units": {"amplification": 1.0},
    "DLPFC": {"dlpfc": 0.0, "motor_threshold": 0.65},
}


def _warn_beyond_the_critic(task: DelayedResponseTask) -> None:
    """A reward that can never be predicted leaves a TD error for ever, so the actor's weights grow until it errs."""
    if is_traced(task.reward_size, task.reward_probability, task.penalty):
        return
    largest = max(Schedule.of(task).richest(), -np.min(task.penalty))
    if largest > 1:
        warn(
            f"Learning may fail: the critic is a tanh, so it cannot predict more than 1 either way, and this task "
            f"calls for {largest:g}. Divide reward_size and penalty by {largest:g}."
        )


class Weights(NamedTuple):
    actor: Float[Array, "units inputs"]
    critic: Float[Array, " inputs"]


class _Moment(NamedTuple):
    weights: Weights
    inputs: Array  # x(t - 1)
    winners: Array  # M'(t - 1)
    prediction: Array  # P(t - 1)
    gated: Array  # the cue held, or -1
    response: Array  # or -1
    responded_at: Array
    held: Array  # whether the cue has been gated at every step so far


class DelayedResponseSession(eqx.Module):
    """An agent in the task, as a model for `run`. A step is one trial.

    It records `cue`, `response` (-1 for none), `correct`, `gated`, `waited`, `reward`, the `td_error` at each time
    step, and the `actor` and `critic` weights after the trial. `schedule` is 1 until the first reversal or new block.

    The critic cannot predict a mean reward above 1, and the agent then fails. That gives a warning.

    Args:
        agent: A `BasalGanglia`.
        task: A `DelayedResponseTask`.

    Raises:
        InputError: For another kind of agent or task, or one with a `Free` parameter.

    >>> blocks = jn.run(jn.DelayedResponseSession(), 1000, every=50, keep="correct")
    >>> bool(blocks["correct"][0, -1] > 0.9)
    True
    """

    agent: BasalGanglia = eqx.field(default_factory=BasalGanglia)
    task: DelayedResponseTask = eqx.field(default_factory=DelayedResponseTask)

    def __check_init__(self) -> None:
        if not (isinstance(self.agent, BasalGanglia) and isinstance(self.task, DelayedResponseTask)):
            raise InputError("Expected a BasalGanglia, and then a DelayedResponseTask.")
        check_all_set(self.agent)
        check_all_set(self.task)
        self._check_values()

    def _check_values(self) -> None:
        self.agent._check_values()
        self.task._check_values()
        _warn_beyond_the_critic(self.task)

    @property
    def dims(self) -> dict[str, list[str]]:
        return {"td_error": ["time_step"], "actor": ["unit", "input"], "critic": ["input"]}

    @property
    def coords(self) -> dict[str, Any]:
        return {"time_step": np.arange(1, self.task.trigger_step + 2), "unit": UNITS, "input": INPUTS}

    def init(self, key: PRNGKeyArray) -> Weights:
        return Weights(jnp.full((5, 6), self.agent.initial_weight, float), jnp.zeros(6))

    def step(self, weights: Weights, key: PRNGKeyArray, t: Array) -> tuple[Weights, dict[str, Array]]:
        side, luck = uniforms(key, 2)
        jitter = self.agent.noise * np.sqrt(_SYNAPSES) * normals(fold_in(key, 1), (5, 6))
        cue = (side < 0.5).astype(jnp.int32)
        prize = jnp.broadcast_to(self.task.prize(t, luck), CUES)[cue]
        weights, seen = self._trial(weights, cue, self.task.wanted(cue, t), prize, jitter)
        return weights, seen | {"schedule": Schedule.of(self.task).number(t)}

    def _trial(
        self, weights: Weights, cue: Array, right: Array, prize: Array, jitter: Array
    ) -> tuple[Weights, dict[str, Array]]:
        agent, task, never = self.agent, self.task, jnp.int32(self.task.trigger_step + 1)
        gate_at, respond_at = (jnp.log(p / (1 - p)) for p in (agent.gating_threshold, agent.motor_threshold))  # (6)

        def advance(last: _Moment, step: Array) -> tuple[_Moment, Array]:
            live = (step <= last.responded_at) & (step <= task.trigger_step)
            sensory = (jnp.arange(3) == task.shown(cue, step)).astype(float)
            memory = jnp.where(last.gated >= 0, agent.amplification * (jnp.arange(3) == last.gated), sensory)
            x = jnp.where(live, jnp.concatenate([sensory, agent.dlpfc * memory]), 0)
            h = ((_SYNAPSES * last.weights.actor + jitter) * x[None]).sum(1)  # (7)
            prediction = jnp.tanh(agent.beta * 2 * (last.weights.critic * x).sum())  # (2, 3)

            early = last.responded_at < task.trigger_step
            earned = jnp.where(early, task.penalty, jnp.where(last.response == right, agent.positive_reward * prize, 0))
            error = jnp.where(step == last.responded_at + 1, earned, 0) + prediction - last.prediction  # (1)
            # Equations 4 and 9 credit the step before, though the paper prints them with t.
            change = agent.alpha * error * last.inputs
            weights = Weights(
                last.weights.actor + last.winners[:, None] * change[None],
                last.weights.critic + agent.critic_learning * change,
            )

            best_d = jnp.maximum(jnp.maximum(h[0], h[1]), h[2])
            d_unit = jnp.where(h[0] == best_d, 0, jnp.where(h[1] == best_d, 1, 2))
            gated = jnp.where(live & (best_d > gate_at) & (d_unit < 2), d_unit, -1)
            t_unit = jnp.where(live & (jnp.maximum(h[3], h[4]) > respond_at), (h[4] > h[3]).astype(int), -1)
            winners = jnp.concatenate([jnp.arange(3) == d_unit, jnp.arange(2) == t_unit]).astype(float)
            held = last.held & ((gated == cue) | (step >= task.trigger_step))
            response, at = jnp.maximum(last.response, t_unit), jnp.where(t_unit >= 0, step, last.responded_at)
            return _Moment(weights, x, winners, prediction, gated, response, at, held), error

        none = jnp.asarray(-1, int)
        first = _Moment(weights, jnp.zeros(6), jnp.zeros(5), jnp.zeros(()), none, none, never, jnp.array(True))
        end, errors = jax.lax.scan(advance, first, jnp.arange(2, task.trigger_step + 2, dtype=jnp.int32))
        waited = end.responded_at >= task.trigger_step
        correct = waited & (end.response == right)
        seen = {"cue": cue, "response": jnp.where(waited, end.response, -1), "correct": correct, "gated": end.held}
        seen |= {"waited": waited, "reward": jnp.where(waited, correct * prize, task.penalty)}
        return end.weights, seen | {"td_error": jnp.append(0.0, errors)} | end.weights._asdict()
