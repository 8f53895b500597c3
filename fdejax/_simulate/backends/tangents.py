"""The derivative of a loop is another loop, which carries a tangent beside each floating array.

Banks and rings are linear, so their tangents are more banks and rings. The step's tangent comes from `jax.jvp`.
Tangents are lists with an item for each leaf of their primal, and None where there is no tangent.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._simulate.backends.loop import Advance, Batch, Loop, Operands, Outputs, Readout, Ring, Step
from fdejax._simulate.backends.routine import Function, Machine, Routine

Tangents = list[Array | None]


def with_tangents(loop: Loop | Routine, batch: Batch, moving: Operands) -> tuple[Loop | Routine, Batch]:
    """The loop and batch extended by tangents. `moving` holds the operands' tangents, with None for a zero one."""
    operands, has_lanes, lanes = batch

    def tangents_of(field: str, *, is_carried: bool) -> tuple[Tangents, list[bool | None]]:
        """A field's tangents and their `has_lanes`. A carried array needs a tangent even if that starts at zero."""
        primals, tree = jax.tree.flatten(getattr(operands, field))
        found = tree.flatten_up_to(getattr(moving, field))  # type: ignore[attr-defined]
        if is_carried:
            found = [
                jnp.zeros_like(x) if dx is None and _is_real(x) else dx for x, dx in zip(primals, found, strict=True)
            ]
        flags = jax.tree.leaves(getattr(has_lanes, field))
        return found, [None if slope is None else flag for slope, flag in zip(found, flags, strict=True)]

    both, flags = operands._asdict(), has_lanes._asdict()
    for field in ("constants", "state", "notes"):
        found, own_flags = tangents_of(field, is_carried=field != "constants")
        both[field], flags[field] = (both[field], found), (flags[field], own_flags)
    for field in ("amounts", "weights", "ring_rows", "table_rows"):
        found, own_flags = tangents_of(field, is_carried=field != "weights")
        both[field] += tuple(slope for slope in found if slope is not None)
        flags[field] += tuple(flag for flag in own_flags if flag is not None)

    longer_batch = Batch(Operands(**both), Operands(**flags), lanes)
    if isinstance(loop, Routine):
        function = _TangentFunction(loop.function)
        return dataclasses.replace(loop, function=function, storage_rows=2 * loop.storage_rows), longer_batch

    # By the product rule, a sum's tangent has a term for the amounts, and one for the weights if they have tangents.
    moved = [index for index, slope in enumerate(moving.weights) if slope is not None]
    bent = tuple(index for index, readout in enumerate(loop.readouts) if readout.weights in moved)
    readouts = (
        *loop.readouts,
        *(Readout(len(loop.banks) + bank, weights) for bank, weights in loop.readouts),
        *(Readout(loop.readouts[k].bank, len(operands.weights) + moved.index(loop.readouts[k].weights)) for k in bent),
    )
    longer = dataclasses.replace(loop, step=_TangentStep(loop.step, bent), banks=2 * loop.banks, readouts=readouts)
    return longer, longer_batch


def split_outputs(outputs: Outputs) -> tuple[list[Array], Tangents]:
    """The leaves of the primal loop's outputs, and their tangents."""
    (notes, note_slopes), (tables, table_slopes) = outputs.notes, _halves(outputs.tables)
    return jax.tree.leaves((notes, tables)), [*note_slopes, *table_slopes]


@dataclass(frozen=True)
class _TangentStep:
    step: Step
    bent: tuple[int, ...]  # the indices of the sums whose weights have tangents

    def __call__(
        self, constants: Any, state: Any, notes: Any, node: Array, sums: tuple[Array, ...], rings: tuple[Ring, ...], /
    ) -> Advance:
        plain_sums, through_amounts = _halves(sums[: len(sums) - len(self.bent)])
        sum_slopes = list(through_amounts)
        for index, through_weights in zip(self.bent, sums[2 * len(plain_sums) :], strict=True):
            sum_slopes[index] += through_weights
        plain_rings, ring_slopes = _halves(rings)
        slopes = [*constants[1], *state[1], *notes[1], None, *sum_slopes, *_real_leaves(ring_slopes, ring_slopes)]
        value, slope = _jvp(self.step, (constants[0], state[0], notes[0], node, plain_sums, plain_rings), slopes)
        entries = (
            entry._replace(values=moved.values) for entry, moved in zip(value.entries, slope.entries, strict=True)
        )
        return Advance(
            state=(value.state, _real_leaves(slope.state, value.state)),
            notes=(value.notes, _real_leaves(slope.notes, value.notes)),
            feeds=(*value.feeds, *slope.feeds),
            ring_rows=(*value.ring_rows, *slope.ring_rows),
            entries=(*value.entries, *entries),
        )


@dataclass(frozen=True)
class _TangentFunction:
    function: Function

    def __call__(self, machine: Machine, steps: Array, constants: Any, notes: Any, storage: Any, tables: Any, /) -> Any:
        (plain_storage, storage_slopes), (plain_tables, table_slopes) = _halves(storage), _halves(tables)
        slopes = [*constants[1], *notes[1], *storage_slopes, *table_slopes]
        run = functools.partial(self.function, machine, steps)
        value, slope = _jvp(run, (constants[0], notes[0], plain_storage, plain_tables), slopes)
        return Outputs((value.notes, _real_leaves(slope.notes, value.notes)), (*value.tables, *slope.tables))


def _jvp(function: Callable[..., Any], arguments: tuple[Any, ...], slopes: Tangents) -> tuple[Any, Any]:
    """`jax.jvp` in only those leaves of the arguments that have a slope."""
    leaves, tree = jax.tree.flatten(arguments)
    moving = {index: slope for index, slope in enumerate(slopes) if slope is not None}

    def of_moving(moved: dict[int, Array]) -> Any:
        return function(*jax.tree.unflatten(tree, [moved.get(index, leaf) for index, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({index: leaves[index] for index in moving},), (moving,))


def _halves(items: tuple[Any, ...]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    return items[: len(items) // 2], items[len(items) // 2 :]


def _real_leaves(slopes: Any, primals: Any) -> Tangents:
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(primals), strict=True)
    return [slope if _is_real(primal) else None for slope, primal in pairs]


def _is_real(array: Array) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(array), jnp.floating))
