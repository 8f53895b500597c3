"""A call of a kernel from within a JAX program: its arguments packed, and its outputs unpacked."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._simulate.backends.generated.lane_program import LaneProgram
from fdejax._simulate.backends.loop import Batch, Loop, Outputs, ring_mask


def call_kernel(
    target: str,
    program: LaneProgram,
    loop: Loop,
    batch: Batch,
    width: int,
    scratch: Sequence[jax.ShapeDtypeStruct] = (),
    **attributes: Any,
) -> Outputs:
    """`width` lanes make a group. `group.h` reads what is packed here."""
    operands, has_lanes, lanes = batch
    header = (operands.steps, ring_mask(loop, operands.reach), np.int32(loop.table_rows))
    rows = len(program.notes) + loop.table_rows * len(program.writes)
    output = jax.ShapeDtypeStruct((-(-lanes // width), rows, width), np.float64)
    call = jax.ffi.ffi_call(target, [output, *scratch])
    words = call(program.inputs.shared(header), program.inputs.own(lanes, width), **attributes)[0]
    words = words.transpose(0, 2, 1).reshape(-1, rows)[:lanes]
    notes, tables = words[:, : len(program.notes)], words[:, len(program.notes) :]
    return Outputs(
        _cut_up(notes, operands.notes, has_lanes.notes),
        _cut_up(tables.reshape(lanes, loop.table_rows, len(program.writes)), operands.table_rows, has_lanes.table_rows),
    )


def _cut_up(words: Array, like: Any, has_lanes: Any) -> Any:
    """The last axis of `words`, as a pytree."""
    start = 0

    def piece(array: Array, is_own: bool) -> Array:
        nonlocal start
        shape = array.shape[is_own:]
        first, start = start, start + math.prod(shape)
        return jnp.reshape(words[..., first:start], (*words.shape[:-1], *shape)).astype(array.dtype)

    return jax.tree.map(piece, like, has_lanes)
