"""How a lane is spread over a GPU's threads and memories.

A block takes 32 lanes, and has a warp for each part. It runs fastest with few parts and all modes in registers, but
far slower once registers spill. So layouts are tried from the fastest on, until the compiler reports no spill.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fdejax._simulate.backends.generated.launch import text_of
from fdejax._simulate.backends.generated.nvrtc import Cubin, compile_cubin
from fdejax._simulate.backends.generated.text import LaneLayout, Parking, parking_level
from fdejax._simulate.backends.lane_program import LaneProgram
from fdejax._simulate.backends.program import Program

WARP = 32
_MOST_PARTS, _MOST_ROOMY_PARTS = 16, 8  # beyond 8 warps, a thread cannot have all 255 registers
_WORKING_REGISTERS = 32  # the least that addresses and intermediate values take
_WORKING_NUMBERS = 3  # the least that each state keeps between the phases of a step


class GpuKernel(NamedTuple):
    source: str
    layout: LaneLayout
    shared_bytes: int
    scratch_slots: int
    cubin: Cubin


def build(program: Program, architecture: int) -> GpuKernel:
    if not isinstance(program, LaneProgram):  # a routine has a thread for each lane
        return build_in(LaneLayout(1), program, architecture)
    tried = []
    for layout in layouts(program, architecture):
        tried.append(build_in(layout, program, architecture))
        if not tried[-1].cubin.spilled_bytes:
            break
    return min(tried, key=lambda kernel: kernel.cubin.spilled_bytes)


def build_in(layout: LaneLayout, program: Program, architecture: int) -> GpuKernel:
    kernel = text_of(program, layout, "cuda.h")
    source = f"#define THREAD_LANES {WARP}\n{kernel.source}"
    shared_bytes = 8 * (WARP * kernel.fast_slots + kernel.common_words)
    return GpuKernel(source, layout, shared_bytes, kernel.scratch_slots, compile_cubin(source, architecture))


def layouts(program: LaneProgram, architecture: int) -> Iterator[LaneLayout]:
    """Those that a count of the registers does not rule out, the fastest first."""
    graph, states, columns = program.graph, program.state_count, program.live_columns

    def registers(values: Iterable[int]) -> int:
        return sum(max(1, np.dtype(graph[value].dtype).itemsize // 4) for value in values)

    used = {x for value in program.live if not graph.is_invariant[value] for x in graph[value].arguments}
    invariants = {value for value in used if graph.is_invariant[value] and graph.number(value) is None}
    for_a_column = max((len(program.decay_rates[c.bank]) * np.dtype(c.dtype).itemsize // 4 for c in columns), default=1)
    columns_of_a_state = max(Counter(column.state for column in columns).values(), default=0)
    # Every GPU from sm_80 on lets a block have 99 KiB of shared memory, and older ones 48.
    fast_slots = max(0, ((99 if architecture >= 80 else 48) * 1024 - 8 * len(invariants)) // (8 * WARP))

    def spare_registers(parts: int, parking: Parking) -> float:
        """A multiprocessor has four banks of 512 registers for each of 32 threads, and a warp lives in one."""
        allowed = min(255, 512 // math.ceil(parts / 4) // 8 * 8) - _WORKING_REGISTERS
        fixed, carried = (
            registers(value for value in values if parking_level(program, value) > parking)
            for values in (invariants, program.named("carry"))
        )
        of_all_states = carried + _WORKING_NUMBERS * registers(program.named("sum"))
        return allowed - fixed - of_all_states * math.ceil(states / parts) / states

    for parts in sorted({math.ceil(states / share) for share in range(math.ceil(states / _MOST_PARTS), states + 1)}):
        own_columns = math.ceil(states / parts) * columns_of_a_state
        for parking in Parking:
            if own_columns * for_a_column <= spare_registers(parts, parking):
                yield LaneLayout(1, parts, own_columns, fast_slots, parking)

    parts = min(states, _MOST_ROOMY_PARTS)
    fitting = int(spare_registers(parts, Parking.CARRIES) // for_a_column)
    for own_columns in range(max(0, min(fitting, math.ceil(states / parts) * columns_of_a_state - 1)), -1, -1):
        yield LaneLayout(1, parts, own_columns, fast_slots, Parking.CARRIES)
