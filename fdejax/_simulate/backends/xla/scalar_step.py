"""A step in which each number of a lane is an array of its own, over the lanes.

On a CPU, XLA vectorises arithmetic on such arrays. It does not where they are stacked into states and cut up again,
as in the step as it is written.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from fdejax._simulate.backends.lane_program import LaneProgram, ModeColumn, Strided
from fdejax._simulate.backends.loop import Advance, Entry
from fdejax._simulate.backends.xla.march import BatchStep, ModeSum, RingView

# Every other operation of the graph has the name of its function in `jax.lax`.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
    "xor": lax.bitwise_xor,
    "not": lax.bitwise_not,
    "select": jnp.where,
    "keep": jnp.where,
    "rint": functools.partial(lax.round, rounding_method=lax.RoundingMethod.TO_NEAREST_EVEN),
    "whole_quotient": lax.div,
    "quotient": lambda x, y, reciprocal: lax.div(x, y),
    "owned": lambda x: x,
    "recall": RingView.read,
    "write": lambda is_due, row, value: Entry(row, is_due, value),
}


def scalar_step(program: LaneProgram, lanes: int) -> BatchStep:
    """The program as a step whose state and notes are lists of carries. Each ring and table has a single column."""
    graph, known = program.graph, dict[int, Any]()
    for value in program.live:
        if graph.is_invariant[value]:
            known[value] = _evaluated(program, value, known)
    summed = [(total, column) for column in program.live_columns for total in column.sums]
    carries = [value for value in program.named("carry") if value not in program.notes]

    def in_lanes(array: Any) -> Array:
        return jnp.broadcast_to(array, lanes)

    def as_carried(carry: int, array: Any) -> Array:
        return in_lanes(array) if carry in program.varying else jnp.asarray(array)

    def by_mode(column: ModeColumn, place: Strided) -> Array:
        rows = _flat_input(program, place.input)[place.first :: place.stride]
        return jnp.broadcast_to(rows.reshape(len(rows), -1), (len(rows), lanes)).astype(column.dtype)

    def advance(state: Any, notes: Any, node: Array, sums: tuple[Array, ...], rings: tuple[RingView, ...]) -> Advance:
        leaves = [*carries, *program.notes, *(total for total, _ in summed), *program.rings]
        values: dict[int, Any] = known | dict(zip(leaves, [*state, *notes, *sums, *rings], strict=True))
        values |= dict.fromkeys(program.named("node"), node)
        for value in program.live:
            if value not in values:
                values[value] = _evaluated(program, value, values)
        return Advance(
            state=[as_carried(carry, values[program.fed_by[carry]]) for carry in carries],
            notes=[as_carried(note, values[program.fed_by[note]]) for note in program.notes],
            feeds=tuple(in_lanes(values[column.feed]) for _, column in summed),
            ring_rows=tuple(in_lanes(values[program.fed_by[ring]]) for ring in program.rings),
            entries=tuple(values[x]._replace(values=in_lanes(values[x].values)) for x in program.writes),
        )

    return BatchStep(
        advance,
        state=[as_carried(carry, known[program.starts[carry]]) for carry in carries],
        notes=[as_carried(note, known[program.starts[note]]) for note in program.notes],
        mode_sums=tuple(
            ModeSum(program.decay_rates[c.bank], by_mode(c, c.sums[total]), by_mode(c, c.amounts))
            for total, c in summed
        ),
        ring_rows=tuple(in_lanes(known[program.starts[ring]]) for ring in program.rings),
        table_rows=tuple(in_lanes(known[blank]) for blank in program.writes.values()),
    )


def _evaluated(program: LaneProgram, value: int, known: dict[int, Any]) -> Any:
    name, dtype, arguments, detail = program.graph[value]
    given = [known[argument] for argument in arguments]
    match name:
        case "constant":
            return program.graph.number(value)
        case "given":
            return lax.index_in_dim(_flat_input(program, detail[0]), detail[1], keepdims=False).astype(dtype)
        case "lookup":
            return _flat_input(program, detail).at[given[0]].get(mode="clip", wrap_negative_indices=False).astype(dtype)
        case "convert" | "saturate":
            return lax.convert_element_type(given[0], dtype)
        case "bitcast":
            return lax.bitcast_convert_type(given[0], dtype)
    return (_OPERATIONS.get(name) or getattr(lax, name))(*given)


def _flat_input(program: LaneProgram, number: int) -> Array:
    """A row for each of a lane's entries."""
    array, has_lanes = program.inputs[number]
    return jnp.reshape(array, (len(array), -1)).T if has_lanes else jnp.ravel(array)
