"""The spiking minicolumns through one theta cycle."""

import collections
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxneuro.engine.devices import only_if
from jaxneuro.engine.random import fold_in, normals
from jaxneuro.minicolumn import circuit, neurons, synapses
from jaxneuro.minicolumn.circuit import PERIOD, POPULATIONS, STRONG, TURN
from jaxneuro.minicolumn.neurons import Cells

_SEGMENT = 5.0  # ms, which divide both phases


class Brain(NamedTuple):
    cells: dict[str, Cells]
    weights: dict[str, Array]  # from 0 at the start to 1 at the strongest
    gain: dict[str, Array]  # on each cell's synaptic and rhythmic conductances, and its ADP


class Scene(NamedTuple):
    """What reaches the network from outside in one cycle."""

    item: Array  # the minicolumn that the input stage sends a spike, or -1
    clear: Array  # a change of context
    urges: dict[str, Array]  # for each time of URGE_AT, the minicolumn of an action to try, or -1


class Network(NamedTuple):
    """Minicolumns for the stimuli, then the actions, then the reward. The rest is as in `SpikingMinicolumns`."""

    stimuli: int
    columns: int
    dt: float
    stdp: Any
    adp: Any
    slow_ahp: Any
    noise: Any
    lesion: dict[str, Any]

    @property
    def shapes(self) -> dict[str, tuple[int, int]]:
        n = self.columns
        return {name: (n if own.rank else 1, n if own.rank > 1 else 1) for name, own in POPULATIONS.items()}

    def at_rest(self, jitter: Any, key: PRNGKeyArray) -> Brain:
        kinetics = collections.defaultdict(set, {name: {"fast"} for name in ("relay", "clear", "motor")})
        for wire in circuit.WIRES:
            kinetics[wire.target].add(wire.kinetics)
        for synapse in circuit.PLASTIC.values():
            kinetics[synapse.target].add("usual")
        cells = {
            name: Cells.at_rest(shape, sorted(kinetics[name]), POPULATIONS[name].open_at is not None)
            for name, shape in self.shapes.items()
        }
        weights = {
            name: jnp.zeros((self.columns,) * (2 if own.between_columns else 3))
            for name, own in circuit.PLASTIC.items()
        }
        return Brain(cells, weights, self._by_population(jnp.maximum(1 + jitter * self._normals(key), 0)))

    def cycle(self, brain: Brain, scene: Scene, key: PRNGKeyArray) -> tuple[Brain, Array, dict[str, Array]]:
        """The brain a cycle later; the minicolumn whose motor cell fired first, or -1; and records of every cell."""
        steps = round(_SEGMENT / self.dt)
        spared = {name: own * (1 - self.lesion[name]) for name, own in brain.weights.items()}

        def tick(carry: tuple[Any, ...], index: Array) -> tuple[tuple[Any, ...], Array]:
            cells, response, counts = carry
            cells = self._advance(Brain(cells, spared, brain.gain), scene, index, fold_in(key, index))
            moving = cells["motor"].since[:, 0] == 0
            response = jnp.where((response < 0) & moving.any(), moving.argmax(), response).astype(response.dtype)
            counts = {name: count + (cells[name].since == 0) for name, count in counts.items()}
            return (cells, response, counts), self._flat({name: own.shown(self.dt) for name, own in cells.items()})

        def segment(carry: tuple[Any, Any], number: Array) -> tuple[tuple[Any, Any], Array]:
            state, voltage = jax.lax.scan(tick, carry[0], number * steps + jnp.arange(steps))
            encoding = number * _SEGMENT < TURN
            return (state, jax.tree.map(lambda now, old: jnp.where(encoding, now, old), kept(state), carry[1])), voltage

        def kept(state: tuple[Any, ...]) -> tuple[Any, Any]:
            return {name: own.since for name, own in state[0].items()}, state[2]

        first = brain.cells, jnp.int32(-1), {name: jnp.zeros(shape) for name, shape in self.shapes.items()}
        ((cells, response, counts), (since_at_turn, encoded)), voltage = jax.lax.scan(
            segment, (first, kept(first)), jnp.arange(round(PERIOD / _SEGMENT))
        )
        seen = {
            "spike_count": self._flat(counts).astype(jnp.uint8),
            "retrieval_count": (self._flat(counts) - self._flat(encoded)).astype(jnp.uint8),
            "voltage": voltage.reshape(-1, voltage.shape[-1]),
        }
        weights = synapses.potentiated(brain.weights, since_at_turn, self.stdp, self.dt)
        return Brain(cells, weights, brain.gain), response, seen

    def _advance(self, brain: Brain, scene: Scene, index: Array, key: PRNGKeyArray) -> dict[str, Cells]:
        since = {name: own.since for name, own in brain.cells.items()}
        arrivals: dict[str, dict[str, Any]] = {name: collections.defaultdict(float) for name in since}
        for target, kinetics, conductance in (
            *synapses.from_wires(since, index, self.dt),
            *synapses.from_learning(since, brain.weights, index, self.dt),
            *self._from_outside(since, scene, index),
        ):
            arrivals[target][kinetics] += conductance * brain.gain[target]
        silence = jnp.zeros(sum(map(math.prod, self.shapes.values())))
        noise = self._by_population(only_if(self.noise > 0, lambda: self.noise * self._normals(key), silence))
        after = {}
        for name, cells in brain.cells.items():
            gain, threshold = brain.gain[name], jnp.where(self.lesion[name] > 0, jnp.inf, neurons.THRESHOLD)
            excitation, inhibition = (gain * own for own in synapses.steady(name, since, index, self.dt))
            given = neurons.Input(
                arrivals[name], excitation, inhibition, noise[name], gain * self.adp, self.slow_ahp, threshold
            )
            after[name] = neurons.advance(cells, POPULATIONS[name], given, self.dt)
        return after

    def _from_outside(self, since: synapses.Since, scene: Scene, index: Array) -> Iterator[synapses.Arrival]:
        """The task's input and the desire for reward; and the motor circuit's own wires."""
        column = np.arange(self.columns)[:, None]

        def pulse(time: float, cells: Any) -> Array:
            return STRONG * ((index == round(time / self.dt)) & cells)

        yield "relay", "fast", pulse(circuit.INPUT_AT, column == scene.item)
        yield "clear", "fast", pulse(circuit.CLEAR_AT, scene.clear.reshape(1, 1))
        yield "g_o_diffuse", "fast", pulse(circuit.DESIRE_AT, column == self.columns - 1)
        for name, time in circuit.URGE_AT.items():
            yield "motor", "fast", pulse(time, column == scene.urges[name])
        is_action = (column >= self.stimuli) & (column < self.columns - 1)
        commanded = (since["c_o"][: self.stimuli] == 0).any(0)[:, None] & is_action
        yield "motor", "fast", STRONG * (commanded & (index * self.dt >= TURN))

    def _normals(self, key: PRNGKeyArray) -> Array:
        return normals(key, (sum(map(math.prod, self.shapes.values())),))

    def _by_population(self, flat: Array) -> dict[str, Array]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        return {
            name: flat[end - math.prod(shape) : end].reshape(shape)
            for (name, shape), end in zip(self.shapes.items(), ends, strict=True)
        }

    def _flat(self, parts: dict[str, Array]) -> Array:
        return jnp.concatenate([parts[name].ravel() for name in POPULATIONS])
