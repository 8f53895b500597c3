"""Rates that jump in time: at a switch, or where a delay carries in the end of the history.

Sampling such a rate at the nodes would give first order, and a zero derivative in the time of the jump. So the two
steps around a node are cut at each jump, and the pieces are averaged under the node's hat function. That keeps the
area and the centre of the jump, and moves smoothly with it.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._model.structure import Structure, find_structure
from fdejax._model.system import Past, States, System
from fdejax._numerics.derivatives import Parameters

_MARGIN = 0.05  # of a step: how far inside a piece it is sampled, since a curved switch is only located nearly


class Piece(NamedTuple):
    time: Array
    share_so_far: Array | float  # under the half of the hat that lies before the node
    share: Array | float  # under the whole hat


def rates_with_history(system: System, t: Array, y: States, stored: Past, p: Parameters) -> list[Array]:
    """The rates, with the history in place of each `stored` past value that lies before time 0."""
    past = [list(row) for row in stored]
    for k, delay in enumerate(system.delays(p)):
        for state in _with_own_history(system, k):
            before, formula = t < delay, system.history_formulas[state]
            past[k][state] = jnp.where(before, formula(p, jnp.where(before, t - delay, -delay)), past[k][state])
    return system.rates(t, y, past, p)


def past_after_history(system: System, t: Array, step: Array, stored: Past, initial: States, p: Parameters) -> Past:
    """The `stored` past values, for a node whose hat the history may still reach into.

    Only the rest of the hat then carries the change since time 0, so that change is scaled up to keep its area.
    Otherwise the derivative in the delay would converge like h^α.
    """
    past = [list(row) for row in stored]
    for k, delay in enumerate(system.delays(p)):
        for state in _with_own_history(system, k):
            lost = jnp.clip(1 - (t - delay) / step, 0, 1) ** 2 / 2
            past[k][state] += (lost / (1 - lost)).astype(initial[state].dtype) * (past[k][state] - initial[state])
    return past


def _with_own_history(system: System, delay: int) -> list[int]:
    """The states that are read at this delay, and whose history is not just their initial value."""
    read, histories = system.delayed_states[delay], system.history_formulas
    return [state for state in histories if state in read and histories[state] != system.initial_formulas[state]]


@functools.lru_cache(maxsize=64)
def structure_with_history(system: System) -> Structure:
    rates = functools.partial(rates_with_history, system)
    return find_structure(rates, len(system.states), len(system.delay_names), system.parameters)


def separate_switches(system: System, p: Parameters, step: Array) -> Parameters:
    """Move the parameters of switches apart in their last digits, so that each of two at one time has its own piece."""
    names = structure_with_history(system).switch_parameters
    if len(names) < 2:
        return p
    shifts = {name: 1e-12 * (index + 1) * (abs(p[name]) + step) for index, name in enumerate(names)}
    return p | {name: p[name] + jax.lax.stop_gradient(shift) for name, shift in shifts.items()}


def switch_offsets(structure: Structure, t: Array, step: Array, p: Parameters) -> list[Array]:
    """How many steps after `t` each switch lies, if that is between -1 and 1; otherwise 1."""
    offsets = []
    for gap, change in zip(*jax.jvp(lambda time: structure.switches(time, p), (t,), (step,)), strict=True):
        near = abs(gap) < abs(change)
        offsets.append(jnp.where(near, -gap / jnp.where(near, change, 1), 1))
    return offsets


def pieces_around(
    system: System, t: Array, step: Array, end: Array, p: Parameters, *, is_first: bool = False
) -> list[Piece]:
    """The stretches between jumps, from one step before the node at `t` (unless it `is_first`) to one step after.

    Nothing after the time `end` is read, and a jump there is none.
    """
    structure = structure_with_history(system)
    if not structure.switch_count:
        return [Piece(jnp.minimum(t, end), 1.0, 1.0)]
    start = 0.0 if is_first else -1.0
    cuts = [jnp.where((cut < start) | (cut * step > end - t), 1, cut) for cut in switch_offsets(structure, t, step, p)]
    edges: list[Array | float] = [start, *_sorted(cuts), 1.0]
    pieces = []
    for low, high in itertools.pairwise(edges):
        margin = jnp.minimum(_MARGIN, (high - low) / 2)
        offset = jnp.where(low < 1, jnp.minimum(jnp.maximum(0, low + margin), high - margin), _MARGIN * is_first)
        so_far = 2 * (_hat_area(jnp.minimum(high, 0)) - _hat_area(jnp.minimum(low, 0)))
        share = (_hat_area(high) - _hat_area(low)) * (2 if is_first else 1)
        pieces.append(Piece(jnp.minimum(t + offset * step, end), so_far, share))
    return pieces


def averaged_rates(
    system: System, pieces: Sequence[Piece], y: States, stored: Past, p: Parameters
) -> tuple[list[Array], list[Array]]:
    """The rates averaged up to the node, for the solution there, and around it, for all that follows."""
    dtype = y[0].dtype
    typed = {name: value.astype(dtype) for name, value in p.items()}
    samples = [rates_with_history(system, piece.time.astype(dtype), y, stored, typed) for piece in pieces]

    def average(shares: Sequence[Array | float]) -> list[Array]:
        columns = zip(*samples, strict=True)
        totals = (functools.reduce(jnp.add, map(jnp.multiply, shares, column)) for column in columns)
        return [total.astype(dtype) for total in totals]

    return average([piece.share_so_far for piece in pieces]), average([piece.share for piece in pieces])


def _hat_area(offset: Array | float) -> Array:
    """The area under the hat function from its top to `offset`, with its sign."""
    return offset * (1 - jnp.abs(offset) / 2)


def _sorted(values: Sequence[Array]) -> list[Array]:
    """An insertion network, which unlike a sort is elementwise."""
    ordered: list[Array] = []
    for value in values:
        for index, other in enumerate(ordered):
            first = value < other
            ordered[index], value = jnp.where(first, value, other), jnp.where(first, other, value)
        ordered.append(value)
    return ordered
