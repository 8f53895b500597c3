"""The form in which XLA runs a loop or a routine on each kind of device.

A loop's step runs either as it is written, or with each number of a lane as an array of its own, over the lanes. On a
CPU, XLA vectorises arithmetic on such arrays. It does not if the numbers are stacked into states and cut up again.
"""

import contextlib
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._jax import machine_loop
from fdejax._jax.placement import CORE_BYTES
from fdejax._jax.programs import UnsupportedError
from fdejax._simulate.backends.lane_program import LaneProgram, ModeColumn, Strided, trace
from fdejax._simulate.backends.loop import Advance, Batch, Entry, Loop, Operands, Outputs
from fdejax._simulate.backends.program import unpack_outputs
from fdejax._simulate.backends.routine import Machine, Routine
from fdejax._simulate.backends.xla.march import BatchStep, ModeSum, RingView, march

_CPU_LANES = 64  # few enough to stay in one core's cache. LLVM does not vectorise a loop over half as many
_MOST_STATES_IN_COMPANY = 16
# Beyond these, writing out each number costs more in compiling than it saves.
_MOST_SCALAR_SUMS, _MOST_SCALAR_OPERATIONS = 6, 1000

# The numbers in a lane's largest storage, which XLA must clear before each run.
_ROOM_ALONE, _ROOM_IN_A_BATCH = 1 << 20, 1 << 16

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


def run_anywhere(loop: Loop | Routine, batch: Batch) -> Outputs:
    return _run_routine(loop, batch) if isinstance(loop, Routine) else _with_arrays(loop, batch, operator.call)


def run_on_cpu(loop: Loop | Routine, batch: Batch, *, as_one_function: bool) -> Outputs:
    if isinstance(loop, Routine) or not (as_one_function and machine_loop.IS_AVAILABLE):
        return _in_parts(lambda part: run_anywhere(loop, part), loop, batch)
    sums = sum(len(loop.banks[bank].weight_columns) for bank, _ in loop.readouts)
    if batch.lanes > 1 and not loop.obstacle and sums <= _MOST_SCALAR_SUMS:
        with contextlib.suppress(UnsupportedError):
            return _in_parts(lambda part: _with_scalars(loop, part), loop, batch)
    return _in_parts(lambda part: _with_arrays(loop, part, machine_loop.as_machine_loop), loop, batch)


def lane_bytes(loop: Loop | Routine, batch: Batch) -> int:
    """The room for one lane's past. A generated kernel takes about as much, for the few lanes that it runs at once."""
    rows = batch.lane_types().ring_rows
    counts = _storage_rows(loop, rows, batch.lanes) if isinstance(loop, Routine) else [loop.ring_capacity] * len(rows)
    return 8 * sum(count * row.size for count, row in zip(counts, rows, strict=True))


def _is_faster_alone(loop: Loop | Routine, batch: Batch) -> bool:
    """A routine with 32 states takes 25 times as long in a batch. The longest side of its rows counts them."""
    sides = [side for row in batch.lane_types().ring_rows for side in row.shape]
    return isinstance(loop, Routine) and max(sides, default=0) > _MOST_STATES_IN_COMPANY


def _in_parts(run: Callable[[Batch], Outputs], loop: Loop | Routine, batch: Batch) -> Outputs:
    """A large batch runs as equal parts, one after another."""
    operands, has_lanes, lanes = batch
    most = 1 if _is_faster_alone(loop, batch) else min(_CPU_LANES, CORE_BYTES // max(1, lane_bytes(loop, batch)) or 1)
    if lanes <= most:
        return run(batch)
    unit = 8 if most >= 8 else 1  # whole vector registers
    count = -(-lanes // (most // unit * unit))
    size = -(-lanes // (unit * count)) * unit

    def part(first: Array) -> Outputs:
        chosen = jnp.minimum(first + jnp.arange(size), lanes - 1)
        some = jax.tree.map(lambda leaf, is_swept: leaf[chosen] if is_swept else leaf, operands, has_lanes)
        return run(Batch(some, has_lanes, size))

    parts = lax.map(part, size * jnp.arange(count))
    return jax.tree.map(lambda leaf: leaf.reshape(count * size, *leaf.shape[2:])[:lanes], parts)


def _with_scalars(loop: Loop, batch: Batch) -> Outputs:
    program = trace(loop, batch)
    if len(program.live) > _MOST_SCALAR_OPERATIONS:
        raise UnsupportedError(f"more than {_MOST_SCALAR_OPERATIONS:,} operations")
    notes, tables = march(loop, batch, scalar_step(program, batch.lanes), machine_loop.as_machine_loop)
    rows = [jnp.broadcast_to(note, (1, batch.lanes)).astype(float) for note in notes]
    if tables:
        rows.append(jnp.stack(tables, axis=1).reshape(-1, batch.lanes).astype(float))
    return unpack_outputs(jnp.concatenate(rows).T, loop.table_rows, batch)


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


def _with_arrays(loop: Loop, batch: Batch, compile_loop: Callable[[Callable[[], Any]], Any]) -> Outputs:
    """The step as it is written, under `jax.vmap`."""
    given, has_lanes, lanes = batch

    def lanes_last(leaf: Array, is_swept: bool) -> Array:
        return jnp.moveaxis(leaf, 0, -1) if is_swept else jnp.broadcast_to(leaf[..., None], (*leaf.shape, lanes))

    operands: Operands = jax.tree.map(lanes_last, given, has_lanes)
    constant_axes = jax.tree.map(lambda is_swept: 0 if is_swept else None, has_lanes.constants)
    ring_axes = tuple(RingView(None, None, None, 0) for _ in operands.ring_rows)  # type: ignore[arg-type]
    in_lanes = jax.vmap(loop.advance, (constant_axes, -1, -1, None, -1, ring_axes), -1, axis_size=lanes)

    def advance(*arguments: Any) -> Advance:
        made = in_lanes(given.constants, *arguments)
        entries = tuple(e._replace(row=e.row.ravel()[0]) if loop.in_lockstep else e for e in made.entries)
        return made._replace(feeds=tuple(made.feeds[bank] for bank, _ in loop.readouts), entries=entries)

    def mode_sum(bank: int, weights: int) -> ModeSum:
        decay_rates, columns = loop.banks[bank]
        columns = columns[:1] if len(set(columns)) == 1 else columns
        by_state = operands.weights[weights].swapaxes(0, 1)[np.array(columns)]
        return ModeSum(decay_rates, by_state, operands.amounts[bank].swapaxes(0, 1))

    mode_sums = tuple(mode_sum(*readout) for readout in loop.readouts)
    step = BatchStep(advance, operands.state, operands.notes, mode_sums, operands.ring_rows, operands.table_rows)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), Outputs(*march(loop, batch, step, compile_loop)))


def _storage_rows(routine: Routine, rows: tuple[Any, ...], lanes: int) -> list[int]:
    return routine.rows_within(_ROOM_ALONE if lanes == 1 else _ROOM_IN_A_BATCH, rows)


def _run_routine(routine: Routine, batch: Batch) -> Outputs:
    operands, has_lanes, lanes = batch
    machine = Machine(is_generated=False, lane_axis=None if lanes == 1 else "lanes")

    def one_lane(own: Operands) -> Outputs:
        counts = _storage_rows(routine, own.ring_rows, lanes)
        storage = tuple(jnp.zeros((count, *row.shape)) for count, row in zip(counts, own.ring_rows, strict=True))
        # What is not due goes to a spare last row.
        tables = tuple(jnp.broadcast_to(row, (routine.table_rows + 1, *row.shape)) for row in own.table_rows)
        notes, tables = routine.function(machine, own.steps, own.constants, own.notes, storage, tables)
        return Outputs(notes, tuple(table[:-1] for table in tables))

    if lanes == 1:
        only = jax.tree.map(lambda leaf, is_own: leaf[0] if is_own else leaf, operands, has_lanes)
        return jax.tree.map(lambda leaf: leaf[None], one_lane(only))
    axes: Any = jax.tree.map(lambda is_own: 0 if is_own else None, has_lanes)
    return jax.vmap(one_lane, (axes,), axis_name=machine.lane_axis, axis_size=lanes)(operands)
