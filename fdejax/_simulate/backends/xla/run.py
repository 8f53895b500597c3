"""The form in which XLA runs a loop on each kind of device.

A routine in JAX's own operations.
"""

import contextlib
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._jax import machine_loop
from fdejax._jax.placement import CORE_BYTES
from fdejax._simulate.backends.lane_program import LaneProgram, trace, unpack_outputs
from fdejax._simulate.backends.loop import Advance, Batch, Loop, NotCoveredError, Operands, Outputs, numbers_in_a_lane
from fdejax._simulate.backends.routine import Machine, Routine
from fdejax._simulate.backends.xla.march import BatchStep, ModeSum, RingView, march
from fdejax._simulate.backends.xla.scalar_step import scalar_step

_CPU_LANES = 64  # few enough to stay in one core's cache. LLVM does not vectorise a loop over half as many
_MOST_STATES_IN_COMPANY = 16
# Beyond these, writing out each number costs more in compiling than it saves.
_MOST_SCALAR_SUMS, _MOST_SCALAR_OPERATIONS = 6, 1000

# The numbers in a lane's largest storage, which XLA must clear before each run.
_ROOM_ALONE, _ROOM_IN_A_BATCH = 1 << 20, 1 << 16


def run_anywhere(loop: Loop | Routine, batch: Batch) -> Outputs:
    return run_routine(loop, batch) if isinstance(loop, Routine) else _with_arrays(loop, batch, operator.call)


def run_on_cpu(loop: Loop | Routine, batch: Batch, *, as_one_function: bool) -> Outputs:
    if isinstance(loop, Routine) or not (as_one_function and machine_loop.IS_AVAILABLE):
        return _in_parts(lambda part: run_anywhere(loop, part), loop, batch)
    sums = sum(len(loop.banks[bank].weight_columns) for bank, _ in loop.readouts)
    if batch.lanes > 1 and not loop.obstacle and sums <= _MOST_SCALAR_SUMS:
        with contextlib.suppress(NotCoveredError):
            return _in_parts(lambda part: _with_scalars(loop, part, _short_program(loop, part)), loop, batch)
    return _in_parts(lambda part: _with_arrays(loop, part, machine_loop.as_machine_loop), loop, batch)


def lane_bytes(loop: Loop | Routine, batch: Batch) -> int:
    """The room for one lane's past. A generated kernel takes about as much, for the few lanes that it runs at once."""
    widths = numbers_in_a_lane(batch.operands.ring_rows, batch.has_lanes.ring_rows)
    counts = storage_rows(loop, batch) if isinstance(loop, Routine) else [loop.ring_capacity] * len(widths)
    return 8 * sum(map(operator.mul, counts, widths))


def _is_faster_alone(loop: Loop | Routine, batch: Batch) -> bool:
    """A routine with 32 states takes 25 times as long in a batch. The longest side of its rows counts them."""
    rows = zip(batch.operands.ring_rows, batch.has_lanes.ring_rows, strict=True)
    sides = [side for row, is_own in rows for side in row.shape[is_own:]]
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


def _short_program(loop: Loop, batch: Batch) -> LaneProgram:
    program = trace(loop, batch)
    if len(program.live) > _MOST_SCALAR_OPERATIONS:
        raise NotCoveredError("the step is long")
    return program


def _with_scalars(loop: Loop, batch: Batch, program: LaneProgram) -> Outputs:
    notes, tables = march(loop, batch, scalar_step(program, batch.lanes), machine_loop.as_machine_loop)
    rows = [jnp.broadcast_to(note, (1, batch.lanes)).astype(float) for note in notes]
    if tables:
        rows.append(jnp.stack(tables, axis=1).reshape(-1, batch.lanes).astype(float))
    return unpack_outputs(jnp.concatenate(rows).T, loop.table_rows, batch)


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


def storage_rows(routine: Routine, batch: Batch) -> list[int]:
    widths = numbers_in_a_lane(batch.operands.ring_rows, batch.has_lanes.ring_rows)
    return routine.rows_within(_ROOM_ALONE if batch.lanes == 1 else _ROOM_IN_A_BATCH, widths)


def run_routine(routine: Routine, batch: Batch) -> Outputs:
    operands, has_lanes, lanes = batch
    machine = Machine(is_generated=False, lane_axis=None if lanes == 1 else "lanes")

    def one_lane(own: Operands) -> Outputs:
        counts = storage_rows(routine, batch)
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
