"""One trial of a spiking network, a window of up to ten time steps at a time. Both routes run this same code."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from jaxneuro.attractor.model.inputs import Schedule
from jaxneuro.attractor.spiking.element import Drive, Element, Spike, Window, combined
from jaxneuro.attractor.spiking.layout import Grid
from jaxneuro.attractor.spiking.membrane import CellState, Membrane
from jaxneuro.engine.devices import current_platform
from jaxneuro.engine.marked import Marked, Reader, for_each_marked
from jaxneuro.engine.random import Bits, threefry

_WHOLE_VECTORS = 16  # steps' worth of random bits, which are quicker to draw than ten

Elements = tuple[Element, ...]
Moving = tuple[CellState, Elements]  # what a step changes
Probe = Callable[[Membrane, CellState, Drive], PyTree]


class State(NamedTuple):
    cells: CellState
    elements: Elements
    schedule: Schedule
    membrane: Membrane
    in_plan: Bool[Array, ""]


def advance_step(membrane: Membrane, moving: Moving, held: Drive, bits: Bits, step: Array) -> tuple[Moving, Drive]:
    """The cells and elements after step number `step`, and the drive during it."""
    cells, elements = moving
    plan = membrane.plan
    now = (step % plan.window + 1).astype(float)  # the end of this step, from the start of its window

    elements = tuple(element.before_step(bits, step) for element in elements)
    drive = combined([held, *(element.drive() for element in elements)])
    change = membrane.change(cells.voltage, drive)
    cells = cells._replace(voltage=cells.voltage + change * membrane.free_share(cells.release, now))

    def has_crossed(moving: Moving, read: Reader) -> Grid:
        return read(moving[0].voltage) >= read(membrane.v_threshold)

    def fire(moving: Moving, crossed: Marked) -> Moving:
        cells, elements = moving
        cells, lead = membrane.fire(cells, crossed, change, now)
        spike = Spike(crossed, step, lead=plan.method.sent_lead(lead), amount=crossed.read(1.0))
        return cells, tuple(element.on_spike(spike) for element in elements)

    cells, elements = for_each_marked(has_crossed, fire, (cells, elements), plan.one_kernel)
    elements = tuple(element.after_step(step) for element in elements)
    return (cells, elements), drive


def advance_window(state: State, key: PRNGKeyArray, number: Array, probe: Probe) -> tuple[State, Window, PyTree]:
    """The state after window `number`, the spikes in it, and what `probe` saw after each of its steps."""
    membrane, plan = state.membrane, state.membrane.plan
    schedule = state.schedule.advance(number)
    elements = tuple(element.open_window(schedule, number) for element in state.elements)
    held = combined(element.held() for element in elements)
    first_bits, second_bits = threefry(key, jnp.arange(_WHOLE_VECTORS))

    def advance(moving: Moving, offset: Array) -> tuple[Moving, PyTree]:
        bits = first_bits[offset], second_bits[offset]
        moving, drive = advance_step(membrane, moving, held, bits, number * plan.window + offset)
        return moving, probe(membrane, moving[0], drive)

    unroll = current_platform() != "cpu" and not plan.room  # lets a GPU merge kernels across steps
    (cells, elements), seen = jax.lax.scan(advance, (state.cells, elements), jnp.arange(plan.window), unroll=unroll)

    cells, window = membrane.close_window(cells)
    elements = tuple(element.close_window(window) for element in elements)
    return state._replace(cells=cells, elements=elements, schedule=schedule), window, seen


def is_sound(state: State) -> Bool[Array, ""]:
    """Whether the values have stayed within what the plan allowed for."""
    return jnp.array([state.in_plan, *(element.within_plan() for element in state.elements)]).all()


def has_overflowed(state: State) -> Bool[Array, ""]:
    return jnp.array([element.overflowed() for element in state.elements]).any()
