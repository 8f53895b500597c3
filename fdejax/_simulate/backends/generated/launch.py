"""From a loop or a routine to its kernel's text, and to the arrays of words that `group.h` reads and writes."""

from typing import Any, NamedTuple

import numpy as np

from fdejax._simulate.backends.generated.routine_text import print_routine
from fdejax._simulate.backends.generated.text import KernelText, LaneLayout, print_kernel
from fdejax._simulate.backends.lane_program import LaneProgram, trace
from fdejax._simulate.backends.loop import Batch, Loop, ring_mask
from fdejax._simulate.backends.program import Program
from fdejax._simulate.backends.routine import Routine
from fdejax._simulate.backends.routine_program import trace_routine

STEPS_WORD, MASK_WORD, TABLE_ROWS_WORD = HEADER = range(3)  # the first of the shared words

# The numbers in a lane's largest storage. A CPU pays only for those that it touches, and a GPU for all, in every lane.
ROOM_ON_CPU, ROOM_ON_GPU = 1 << 21, 1 << 16


class Words(NamedTuple):
    """A kernel's arguments, as JAX's arrays or NumPy's."""

    shared: Any
    own: Any  # a row for each lane


def program_of(work: Loop | Routine, batch: Batch, room: int = ROOM_ON_CPU) -> Program:
    return trace(work, batch) if isinstance(work, Loop) else trace_routine(work, batch, room)


def text_of(program: Program, layout: LaneLayout, frame: str) -> KernelText:
    if isinstance(program, LaneProgram):
        return print_kernel(program, layout, frame)
    return print_routine(program, layout.vector_lanes, frame)


def packed(program: Program, loop: Loop | Routine, batch: Batch) -> Words:
    """Printing the kernel settles which inputs are passed, so that comes first."""
    header = (batch.operands.steps, ring_mask(loop.ring_capacity, batch.operands.reach), np.int32(loop.table_rows))
    return Words(program.inputs.shared(header), program.inputs.own(batch.lanes))


def output_shape(program: Program, table_rows: int, lanes: int, width: int) -> tuple[int, int, int]:
    return -(-lanes // width), len(program.notes) + table_rows * len(program.writes), width


def in_groups(rows: Any, width: int) -> Any:
    """(lanes, words) -> (groups, words, width). The last lane is repeated to fill the last group."""
    library, (lanes, words) = rows.__array_namespace__(), rows.shape
    padded = library.concatenate([rows, library.broadcast_to(rows[-1:], (-lanes % width, words))])
    return padded.reshape(-1, width, words).transpose(0, 2, 1)


def by_lane(groups: Any, lanes: int) -> Any:
    """The inverse of `in_groups`."""
    return groups.transpose(0, 2, 1).reshape(-1, groups.shape[1])[:lanes]
