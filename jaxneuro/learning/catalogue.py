"""The built-in learners under the names that commands and tables use."""

from jaxneuro.errors import unknown
from jaxneuro.learning.actor_critic import ActorCritic
from jaxneuro.learning.associative import Associative
from jaxneuro.learning.baselines import BiasedRandom, WinStayLoseShift
from jaxneuro.learning.learner import Learner
from jaxneuro.learning.q_learning import QLearning, QLearningDual
from jaxneuro.learning.rlwm import RLWM

LEARNERS: dict[str, type[Learner]] = {
    "associative": Associative,
    "q-learning": QLearning,
    "q-learning-dual": QLearningDual,
    "rlwm": RLWM,
    "actor-critic": ActorCritic,
    "win-stay-lose-shift": WinStayLoseShift,
    "biased-random": BiasedRandom,
}


def learner_named(name: str) -> Learner:
    if name.lower() not in LEARNERS:
        raise unknown("model", name, LEARNERS)
    return LEARNERS[name.lower()]()


def name_of(model: object) -> str:
    return next((name for name, kind in LEARNERS.items() if type(model) is kind), type(model).__name__)
