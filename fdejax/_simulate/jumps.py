"""Rates that jump in time: at a switch, or where a delay carries in the end of the history.

Sampling such a rate at the nodes would give first order, and a zero derivative in the time of the jump. So the two
steps around a node are cut at each jump, and the segments are averaged under the node's hat function. That keeps the
area and the centre of the jump, and moves smoothly with it.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._model.delays import IntegralNode, VaryingDelay
from fdejax._model.language.formula import Formula, InRun
from fdejax._model.structure import Structure, find_structure
from fdejax._model.system import Past, System
from fdejax._model.variables import Blocks
from fdejax._numerics.blocks import size_of, split
from fdejax._numerics.derivatives import Parameters

_MARGIN = 0.05  # of a step: how far inside a segment it is sampled, since a curved switch is only located roughly
# The cuts in the two steps around a node are limited: each segment is a copy of all the rates, so the cost would grow
# like the square of the switches. Any further jumps within those steps are only sampled.
_MOST_CUTS = 6


class HatSegment(NamedTuple):
    time: Array
    share_so_far: Array | float  # under the half of the hat that lies before the node
    share: Array | float  # under the whole hat


class Filtered(NamedTuple):
    """The value of a gamma delay at a node is `known` + `own_share` times its signal there."""

    known: Array
    own_share: Array


class AveragedRates(NamedTuple):
    so_far: list[Array]  # up to the node, for the solution there
    around: list[Array]  # under the node's whole hat, for all later nodes
    signals: list[Array]  # of the gamma delays, around the node


def with_history(history: Formula, p: Parameters, t: Array, delay: Array, stored: Array) -> Array:
    """The `stored` value of one `delay` ago, or the `history` if that is before time 0."""
    is_before = t < delay
    return jnp.where(is_before, history(p, jnp.where(is_before, t - delay, -delay)), stored)


def _past_with_history(system: System, t: Array, y: Blocks, stored: Past, p: Parameters) -> Past:
    """The history in place of each `stored` past value that lies before time 0."""
    past = [list(row) for row in stored]
    for k, kind in enumerate(system.delay_kinds):
        for variable in () if isinstance(kind, IntegralNode) else _with_own_history(system, k):
            history, delay = history_of(system, variable), kind.length(p, t, y)
            past[k][variable] = with_history(history, p, t, delay, past[k][variable])
    return past


def past_after_history(system: System, t: Array, step: Array, stored: Past, initial: Blocks, p: Parameters) -> Past:
    """The `stored` past values, for a node whose hat the history may still reach into.

    Only the rest of the hat then carries the change since time 0, so that change is scaled up to keep its area.
    Otherwise the derivative in the delay would converge like h^α.
    """
    past = [list(row) for row in stored]
    for k, delay in enumerate(system.delay_kinds):
        for variable in () if isinstance(delay, VaryingDelay) else _with_own_history(system, k):
            value, ahead = past[k][variable], (delay.length(p) - t) / step
            if isinstance(delay, IntegralNode):
                # A segment for each of an integral's nodes would cost too much, so the two values share the hat.
                first = _hat_area(-jnp.minimum(t / step, 1))
                share = (_hat_area(jnp.clip(ahead, -1, 1)) - first) / (0.5 - first)
                history = history_of(system, variable)(p, step * jnp.minimum(-ahead, 0))
                past[k][variable] = (value + share * (history - value)).astype(value.dtype)
            else:
                lost = jnp.clip(1 + ahead, 0, 1) ** 2 / 2
                past[k][variable] = value + (lost / (1 - lost)).astype(initial[variable].dtype) * (
                    value - initial[variable]
                )
    return past


def _with_own_history(system: System, delay: int) -> list[int]:
    """The variables that are read at this delay, and whose history is not just the value that the run starts from."""
    read = system.delayed_variables[delay]
    return [i for i in read if system.operator.jumps or history_of(system, i) != system.initial_formulas[i]]


def history_of(system: System, variable: int) -> Formula:
    """A variable's value before time 0. If none is given, that is its initial value, from before any jump at 0."""
    return system.history_formulas.get(variable, system.initial_formulas[variable])


@functools.lru_cache(maxsize=64)
def structure_with_history(system: System) -> Structure:
    """The structure of all that a step evaluates: the rates, the gamma delays' signals, and the delays that vary."""

    def evaluated(t: Array, y: Blocks, stored: Past, p: Parameters) -> list[Array]:
        past, lengths = _past_with_history(system, t, y, stored, p), [f(p, t, y) for f in system.varying_lengths]
        return [*system.rates(t, y, past, p), *system.signals(t, y, past, p), *lengths]

    return find_structure(evaluated, system.variables.zeros(), len(system.delay_names), system.zero_parameters())


def separate_switches(system: System, p: Parameters, step: Array) -> Parameters:
    """Move the switches' parameters apart in their last digits, so that two at one time have a segment between them."""
    names = structure_with_history(system).switch_parameters
    shapes = [system.parameter_shapes[name] for name in names]
    if size_of(shapes) < 2:
        return p
    ranks = split(np.arange(1, size_of(shapes) + 1), shapes)
    shifts = {name: 1e-12 * rank * (abs(p[name]) + step) for rank, name in zip(ranks, names, strict=True)}
    return p | {name: p[name] + jax.lax.stop_gradient(shift) for name, shift in shifts.items()}


def switch_offsets(structure: Structure, t: Array, step: Array, p: Parameters) -> list[Array]:
    """How many steps after `t` each switch lies, if that is between -1 and 1; otherwise 1."""
    offsets = []
    for gap, change in zip(*jax.jvp(lambda time: structure.switches(time, p), (t,), (step,)), strict=True):
        near = abs(gap) < abs(change)
        offsets.append(jnp.where(near, -gap / jnp.where(near, change, 1), 1))
    return offsets


def segments_around(
    system: System, t: Array, step: Array, end: Array, p: Parameters, *, is_first: bool = False
) -> list[HatSegment]:
    """The segments between jumps, from one step before the node at `t` (unless it `is_first`) to one step after.

    Nothing after the time `end` is read, and a jump at or after it is ignored.
    """
    structure = structure_with_history(system)
    if not structure.switch_count:
        return [HatSegment(jnp.minimum(t, end), 1.0, 1.0)]
    start = 0.0 if is_first else -1.0
    cuts = [jnp.where((cut < start) | (cut * step > end - t), 1, cut) for cut in switch_offsets(structure, t, step, p)]
    edges: list[Array | float] = [start, *_earliest(cuts), 1.0]
    segments = []
    for low, high in itertools.pairwise(edges):
        margin = jnp.minimum(_MARGIN, (high - low) / 2)
        offset = jnp.where(low < 1, jnp.minimum(jnp.maximum(0, low + margin), high - margin), _MARGIN * is_first)
        so_far = 2 * (_hat_area(jnp.minimum(high, 0)) - _hat_area(jnp.minimum(low, 0)))
        share = (_hat_area(high) - _hat_area(low)) * (2 if is_first else 1)
        segments.append(HatSegment(jnp.minimum(t + offset * step, end), so_far, share))
    return segments


def averaged_rates(
    system: System,
    segments: Sequence[HatSegment],
    y: Blocks,
    stored_at: Callable[[Array], Past],
    p: Parameters,
    filtered: Sequence[Filtered],
    by_lower_rule: Array,
) -> AveragedRates:
    """The rates of one node. `stored_at` reads its past with the delays' lengths at a segment's time."""
    dtype = y[0].dtype
    typed = {name: value.astype(dtype) for name, value in p.items()}
    times = [segment.time.astype(dtype) for segment in segments]
    pasts = [
        _past_with_history(system, t, y, stored_at(segment.time), typed)
        for t, segment in zip(times, segments, strict=True)
    ]

    def average(shares: Sequence[Array | float], samples: Sequence[list[Array]]) -> list[Array]:
        columns = zip(*samples, strict=True)
        totals = (functools.reduce(jnp.add, map(jnp.multiply, shares, column)) for column in columns)
        return [total.astype(dtype) for total in totals]

    so_far, around = [segment.share_so_far for segment in segments], [segment.share for segment in segments]
    signals = average(around, [system.signals(t, y, past, typed) for t, past in zip(times, pasts, strict=True)])
    averages = [
        (known + share * signal).astype(dtype) for (known, share), signal in zip(filtered, signals, strict=True)
    ]
    run = InRun(averages, by_lower_rule.astype(dtype))
    samples = [system.rates_in_run(t, y, past, typed, run) for t, past in zip(times, pasts, strict=True)]
    return AveragedRates(average(so_far, samples), average(around, samples), signals)


def _hat_area(offset: Array | float) -> Array:
    """The area under the hat function from its top to `offset`, with its sign."""
    return offset * (1 - jnp.abs(offset) / 2)


def _earliest(values: Sequence[Array]) -> list[Array]:
    """The `_MOST_CUTS` smallest values in order, by an insertion network, which unlike a sort is elementwise."""
    ordered: list[Array] = []
    for value in values:
        for index, other in enumerate(ordered):
            first = value < other
            ordered[index], value = jnp.where(first, value, other), jnp.where(first, other, value)
        ordered = [*ordered, value][:_MOST_CUTS]
    return ordered
