"""Small networks that give, for any setting of a circuit, the distribution of its choice and decision time.

For each pool the time is a mixture of log-normals. What the weights leave over is the chance of never deciding.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray

COMPONENTS = 3
_WIDTH = 32
_PRIOR_SDS = 0.1, 0.03, 0.03, 0.01  # of an Adjustment's fields. The inputs have an SD of 1 over the box.
_NARROWEST = 0.03  # in log time


class Mixture(NamedTuple):
    weight: Float[Array, "pools components"]
    centre: Float[Array, "pools components"]  # of the log of the time in seconds
    spread: Float[Array, "pools components"]

    def _scores(self, pool: Any, time: Array) -> Array:
        return (jnp.log(jnp.maximum(time, 1e-6)) - self.centre[pool]) / self.spread[pool]

    def density(self, pool: Array, time: Array) -> Array:
        heights = self.weight[pool] / self.spread[pool] * jnp.exp(-0.5 * self._scores(pool, time) ** 2)
        return jnp.where(time > 1e-6, heights.sum(-1) / (jnp.sqrt(2 * jnp.pi) * jnp.maximum(time, 1e-6)), 0)

    def reached(self, pool: Any, time: Array) -> Array:
        """The chance that this pool, or each of a slice of them, has won by then."""
        return (self.weight[pool] * ndtr(self._scores(pool, time))).sum(-1)


class Member(eqx.Module):
    """One network of the ensemble."""

    _bent: eqx.nn.MLP
    _straight: eqx.nn.Linear

    def __init__(self, inputs: int, pools: int, key: PRNGKeyArray) -> None:
        outputs, (first, second) = 3 * pools * COMPONENTS + 1, jax.random.split(key)
        self._bent = eqx.nn.MLP(inputs, outputs, _WIDTH, 2, jax.nn.silu, key=first, dtype=jnp.float32)
        self._straight = jax.tree.map(lambda x: 0.1 * x, eqx.nn.Linear(inputs, outputs, key=second, dtype=jnp.float32))

    def __call__(self, inputs: Array) -> Mixture:
        with jax.default_matmul_precision("highest"):  # a GPU would round to ten bits
            outputs = self._bent(inputs) + self._straight(inputs)
        _, centre, spread = outputs[1:].reshape(3, -1, COMPONENTS)
        weight = jax.nn.softmax(outputs[: 1 + centre.size])[1:].reshape(centre.shape)
        typical = jnp.linspace(-1.2, -0.4, COMPONENTS)[None]
        return Mixture(weight, typical + centre, _NARROWEST + 0.5 * jax.nn.softplus(spread))


class Adjustment(NamedTuple):
    """How a member changes for a circuit that is much like the one it has learned: in few numbers, each in prior SDs.

    Its inputs are moved by an affine map, and its outputs by another, both of which its own layers can take up.
    """

    shift: Float[Array, " inputs"]
    mixing: Float[Array, "inputs inputs"]
    offset: Float[Array, " outputs"]
    slopes: Float[Array, "outputs inputs"]

    @classmethod
    def none(cls, member: Member) -> "Adjustment":
        outputs, inputs = member._straight.weight.shape
        return cls(jnp.zeros(inputs), jnp.zeros((inputs, inputs)), jnp.zeros(outputs), jnp.zeros((outputs, inputs)))

    def log_prior(self) -> Array:
        """Student's t, whose tails let the trials overrule it where the circuits differ widely."""
        return -2 * jnp.log1p(jnp.concatenate([values.ravel() for values in self]) ** 2 / 3).sum()

    def applied_to(self, member: Member) -> Member:
        shift, mixing, offset, slopes = (sd * values for sd, values in zip(_PRIOR_SDS, self, strict=True))

        def moved(layer: eqx.nn.Linear, weight: Array | float = 0.0, bias: Array | float = 0.0) -> eqx.nn.Linear:
            assert layer.bias is not None
            with jax.default_matmul_precision("highest"):
                new = layer.weight + layer.weight @ mixing + weight, layer.bias + layer.weight @ shift + bias
            return eqx.tree_at(lambda it: (it.weight, it.bias), layer, new)

        layers = moved(member._bent.layers[0]), moved(member._straight, slopes, offset)
        return eqx.tree_at(lambda it: (it._bent.layers[0], it._straight), member, layers)


def pooled(members: Member, shares: Array, inputs: Array) -> Mixture:
    """The mixture of the members' own, from a `Member` whose arrays have a leading axis over them."""
    each = eqx.filter_vmap(lambda member: member(inputs))(members)
    each = each._replace(weight=each.weight * jnp.asarray(shares, float)[:, None, None])
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(x.shape[1], -1), each)


def stacked(members: list[Member]) -> Member:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0], *members)
