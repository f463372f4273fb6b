"""The integrate-and-fire minicolumns of Koene & Hasselmo (2005), in closed loop with a task."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxneuro.engine.checks import check_count, check_number
from jaxneuro.engine.derivatives import refuse_gradient
from jaxneuro.engine.devices import only_if
from jaxneuro.engine.parameters import Parameters, fraction, parameter
from jaxneuro.engine.random import fold_in, normals
from jaxneuro.engine.units import Plausible
from jaxneuro.errors import InputError
from jaxneuro.minicolumn import circuit, neurons
from jaxneuro.tasks.go_no_go import GoNoGoTask
from jaxneuro.tasks.maze import Maze

MAX_COLUMNS = 24
HOLD = 5  # theta cycles from one event to the next
_TRAIN_CYCLES, _TRAIN_INTERVAL = 2, 25.0  # an event is a train of 40 Hz for two cycles
_STDP_TAU = 20.0  # ms
_MOTOR_NOISE = 1.0  # mV, in an animal that explores


class Brain(NamedTuple):
    cells: neurons.Cells
    spikes: Array  # of the last time step
    traces: Array  # of presynaptic spikes while encoding
    weights: dict[str, Array]  # from 0 at the start to 1 at the strongest
    gain: Array  # of each cell's inputs


class Scene(NamedTuple):
    """What the task does in one theta cycle."""

    train: Array  # the minicolumn whose sensory or proprioceptive input is on, or -1
    clear: Array  # the change of context that empties the buffers
    walls: Array  # actions that cannot be taken


class SpikingMinicolumns(Parameters):
    """An animal in a go/no-go task or a small maze, as a model for `run`. A step is one trial, or one move.

    It records `stimulus`, `choice` (-1 for none), `reward`, what the task reports, and the four weight matrices.
    With `record` it adds each cell's `spike_count` in every theta cycle, and with "voltage" its `voltage` too.
    """

    task: Any = eqx.field(default_factory=GoNoGoTask)
    delay: int = eqx.field(static=True, default=16)  # theta cycles from the stimulus to the response: 2 s
    dt: float = eqx.field(static=True, default=0.5)  # ms
    record: str | None = eqx.field(static=True, default=None)  # "spikes" or "voltage"
    stdp: Any = fraction(0.5)  # the share of its range that a synapse gains from one close pairing
    adp: Any = parameter(0.85, low=0, usual=Plausible(0.02, 20, "nS"))  # at its peak
    noise: Any = parameter(0.0, low=0, usual=Plausible(0.02, 10, "mV"))  # the SD of a resting membrane
    jitter: Any = parameter(0.0, low=0, high=1)  # the SD of a fixed factor on each cell's conductances
    explore: Any = fraction(0.0)  # 1 lets noise pick an action when retrieval picks none

    def __check_init__(self) -> None:
        if not isinstance(self.task, GoNoGoTask | Maze):
            raise InputError("The spiking minicolumns play a GoNoGoTask or a Maze.")
        check_count("The number of minicolumns (states, actions and the reward)", self.columns, at_most=MAX_COLUMNS)
        check_count("delay", self.delay, at_least=HOLD - 1, at_most=1000)
        check_number("dt", self.dt, at_least=0.01, at_most=0.5, scalar=True)
        if not math.isclose(round(1 / self.dt) * self.dt, 1):
            raise InputError("dt must divide 1 ms.")
        if self.record not in (None, "spikes", "voltage"):
            raise InputError(f"record must be None, 'spikes' or 'voltage', not {self.record!r}.")

    @property
    def columns(self) -> int:
        """Minicolumns: the stimuli, then the actions, then the reward."""
        return self.task.stimuli + self.task.actions + 1

    @property
    def cycles(self) -> int:
        """Theta cycles in a step: the delay and the response, the action, the outcome, and the change of context."""
        return self.delay + 1 + 2 * HOLD + 1

    @property
    def _shapes(self) -> dict[str, tuple[int, int]]:
        n = self.columns
        return (
            dict.fromkeys(circuit.PAIRED, (n, n))
            | dict.fromkeys(circuit.COLUMNAR, (n, 1))
            | dict.fromkeys(circuit.SINGLE, (1, 1))
        )

    @property
    def dims(self) -> dict[str, list[str]]:
        between, within = ["column", "other"], ["column", "other", "source"]
        weights = {name: between if name in circuit.BETWEEN_COLUMNS else within for name in circuit.PLASTIC}
        return weights | {"spike_count": ["cycle", "cell"], "voltage": ["time", "cell"]}

    @property
    def coords(self) -> dict[str, Any]:
        """A cell's name is its population, its minicolumn, and the other minicolumn that it serves."""
        names = [
            " ".join(map(str, (name, *(i for i, size in zip(index, shape, strict=True) if size > 1))))
            for name, shape in self._shapes.items()
            for index in np.ndindex(shape)
        ]
        return {"cell": names, "time": np.arange(1, round(self.cycles * circuit.PERIOD / self.dt) + 1) * self.dt}

    def init(self, key: PRNGKeyArray) -> tuple[Brain, Any]:
        count, n = sum(map(math.prod, self._shapes.values())), self.columns
        weights = {name: jnp.zeros((n,) * (2 if name in circuit.BETWEEN_COLUMNS else 3)) for name in circuit.PLASTIC}
        gain = jnp.maximum(1 + self.jitter * normals(fold_in(key, 1), (count,)), 0)
        brain = Brain(neurons.Cells.at_rest(count), jnp.zeros(count), jnp.zeros(count), weights, gain)
        return brain, self.task.init(key)

    def step(self, state: tuple[Brain, Any], key: PRNGKeyArray, t: Array) -> tuple[tuple[Brain, Any], dict[str, Array]]:
        refuse_gradient(self, "Compare the points of a sweep instead.")
        (brain, world), task = state, self.task
        allowed, acting = task.allowed(world), ~task.at_goal(world)
        walls = jnp.zeros(task.actions) if allowed is None else 1.0 - allowed
        action_at, outcome_at = self.delay + 1, self.delay + 1 + HOLD

        def respond(choice: Array) -> tuple[Any, Array, dict[str, Array]]:
            return task.respond(world, choice, fold_in(key, self.cycles))

        def cycle(carry: tuple[Brain, Array], number: Array) -> tuple[tuple[Brain, Array], dict[str, Array]]:
            brain, choice = carry
            _, reward, told = respond(choice)
            events = {0: world.stimulus, action_at: jnp.where(choice >= 0, task.stimuli + choice, -1)}
            events[outcome_at] = jnp.where(reward > 0, self.columns - 1, -1)
            train = jnp.select(
                [(number >= at) & (number < at + _TRAIN_CYCLES) for at in events], list(events.values()), -1
            )
            scene = Scene(train, told["ends"] & (number == self.cycles - 1), walls)
            brain, response, seen = self._cycle(brain, scene, fold_in(key, number))
            response = jnp.where(task.guidance(world) >= 0, task.guidance(world), response)
            return (brain, jnp.where((number == self.delay) & acting, response, choice).astype(choice.dtype)), seen

        (brain, choice), seen = jax.lax.scan(cycle, (brain, jnp.int32(-1)), jnp.arange(self.cycles))
        after, reward, told = respond(choice)
        if "voltage" in seen:
            seen["voltage"] = seen["voltage"].reshape(-1, len(brain.spikes))
        played = {"stimulus": world.stimulus, "choice": choice, "reward": reward}
        return (brain, after), played | told | brain.weights | seen

    def _split(self, flat: Array) -> dict[str, Array]:
        ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])
        return {
            name: flat[end - math.prod(shape) : end].reshape(shape)
            for (name, shape), end in zip(self._shapes.items(), ends, strict=True)
        }

    def _join(self, parts: dict[str, Any]) -> Array:
        return jnp.concatenate(
            [jnp.broadcast_to(parts.get(name, 0.0), shape).ravel() for name, shape in self._shapes.items()]
        )

    def _cycle(self, brain: Brain, scene: Scene, key: PRNGKeyArray) -> tuple[Brain, Array, dict[str, Array]]:
        """One theta cycle. The response is the action whose motor cell fires first, or -1."""
        actions = slice(self.task.stimuli, self.columns - 1)
        rhythmic = self._join(circuit.RHYTHMIC)
        adp = self._join(dict.fromkeys(circuit.PERSISTENT, self.adp)) * brain.gain
        noise = self.noise + self._join({"motor": self.explore * _MOTOR_NOISE})

        def tick(carry: tuple[Brain, Array, Array], index: Array) -> tuple[tuple[Brain, Array, Array], Array]:
            brain, response, counts = carry
            encoding = index < round(circuit.ENCODING[1] / self.dt)
            arrivals = [brain.gain * inputs for inputs in self._arrivals(brain, scene, index, encoding)]
            shaken = only_if(noise.any(), lambda: noise * normals(fold_in(key, index), noise.shape), noise)
            cells, excess = neurons.advance(brain.cells, arrivals, encoding * rhythmic, adp, shaken, self.dt)
            spikes, motor = (excess > 0).astype(float), self._split(excess)["motor"][actions, 0]
            response = jnp.where((response < 0) & (motor.max() > 0), motor.argmax(), response).astype(response.dtype)
            traces = brain.traces * math.exp(-self.dt / _STDP_TAU)
            weights = self._learn(brain.weights, self._split(traces), self._split(spikes * encoding))
            brain = Brain(cells, spikes, jnp.maximum(traces, spikes) * encoding, weights, brain.gain)
            return (brain, response, counts + spikes), cells.shown

        first = brain, jnp.int32(-1), 0 * brain.spikes
        (brain, response, counts), voltage = jax.lax.scan(tick, first, jnp.arange(round(circuit.PERIOD / self.dt)))
        seen = {"spike_count": counts.astype(jnp.uint8)} if self.record else {}
        return brain, response, seen | ({"voltage": voltage} if self.record == "voltage" else {})

    def _learn(self, weights: dict[str, Array], traces: dict[str, Array], spikes: dict[str, Array]) -> dict[str, Array]:
        """STDP: a postsynaptic spike strengthens the synapses whose presynaptic cells fired shortly before."""
        learned = {}
        for name, synapse in circuit.PLASTIC.items():
            before, after = traces[synapse.source], spikes[synapse.target]
            pairing = after * before.T if name in circuit.BETWEEN_COLUMNS else after[:, :, None] * before[:, None]
            learned[name] = jnp.minimum(weights[name] + self.stdp * pairing, 1)
        return learned

    def _arrivals(self, brain: Brain, scene: Scene, index: Array, encoding: Array) -> list[Array]:
        """The conductances that begin at this time step, for each kind of synapse."""
        n, states, shapes = self.columns, self.task.stimuli, self._shapes
        column, spikes = np.arange(n)[:, None], self._split(brain.spikes)
        is_action = (column >= states) & (column < n - 1)

        def at(time: float) -> Array:
            return (index == round(time / self.dt)).astype(float)

        beat = (index % round(_TRAIN_INTERVAL / self.dt) == 0).astype(float)
        spikes |= {
            "senses": beat * (column == scene.train),
            "context": (beat * scene.clear).reshape(1, 1),
            "walls": beat * jnp.pad(scene.walls, (states, 1))[:, None],
            "command": spikes["c_o"][:states].sum(0)[:, None] * is_action,
        }
        inputs: dict[str, dict[str, Any]] = {kinetics: {} for kinetics in circuit.KINETICS}

        def add(kinetics: str, target: str, conductance: Array) -> None:
            inputs[kinetics][target] = inputs[kinetics].get(target, 0) + conductance

        for wire in circuit.WIRES:
            gathered = tuple(axis for axis, size in enumerate(shapes[wire.target]) if size == 1)
            passing = (index >= round(wire.phase[0] / self.dt)) & (index < round(wire.phase[1] / self.dt))
            add(
                wire.kinetics,
                wire.target,
                (wire.conductance * passing) * spikes[wire.source].max(gathered, keepdims=True),
            )
        for target, (time, conductance) in circuit.PULSES.items():
            add("fast", target, conductance * at(time))
        add("fast", "g_o_diffuse", circuit.DESIRE[1] * at(circuit.DESIRE[0]) * (column == n - 1))
        add("fast", "motor", self.explore * circuit.URGE[1] * at(circuit.URGE[0]) * is_action)
        for name, synapse in circuit.PLASTIC.items():
            top = jnp.where(encoding, synapse.encoding, synapse.strongest)
            strength, source = synapse.first + (top - synapse.first) * brain.weights[name], spikes[synapse.source]
            between = name in circuit.BETWEEN_COLUMNS
            add(
                "medium",
                synapse.target,
                strength * source.T * (1 - np.eye(n)) if between else (strength * source[:, None]).sum(-1),
            )
        return [self._join(parts) for parts in inputs.values()]
