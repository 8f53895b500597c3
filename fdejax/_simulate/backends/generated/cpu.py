"""The generated kernel on a CPU: a lane is one entry of a vector register."""

import ctypes
import functools
import hashlib
import threading

import jax
import numpy as np

from fdejax._core.backend_log import note_backend, note_generated_kernel
from fdejax._core.interrupts import STOP_REQUESTS
from fdejax._simulate.backends.generated import launch, toolchain
from fdejax._simulate.backends.generated.text import LaneLayout, source_file
from fdejax._simulate.backends.loop import Batch, Loop, Outputs
from fdejax._simulate.backends.program import Program, unpack_outputs
from fdejax._simulate.backends.routine import Routine

_BUSY_THREADS = ctypes.c_int(0)  # within any kernel, so that one takes on helpers only while cores are idle
_libraries: dict[str, ctypes.CDLL] = {}
_building = threading.Lock()


class CpuKernel:
    """A program, built for this processor. Both ways to run it give a row of words for each lane."""

    def __init__(self, program: Program, lanes: int) -> None:
        vector_lanes = toolchain.compiler().vector_bytes // program.widest_bytes
        self._program, self._width = program, 1 if lanes == 1 else vector_lanes
        self.source = kernel_source(program, self._width)
        self._target = _registered(self.source)

    def in_jax(self, words: launch.Words, table_rows: int) -> jax.Array:
        shape = launch.output_shape(self._program, table_rows, len(words.own), self._width)
        call = jax.ffi.ffi_call(self._target, jax.ShapeDtypeStruct(shape, np.float64))
        groups = call(words.shared, launch.in_groups(words.own, self._width))
        return launch.by_lane(groups, len(words.own))

    def in_numpy(self, words: launch.Words) -> np.ndarray:
        """This needs no JAX, and so may be called back from a running program."""
        shared, own = map(np.ascontiguousarray, (words.shared, launch.in_groups(words.own, self._width)))
        table_rows = int(shared[launch.TABLE_ROWS_WORD])
        groups = np.empty(launch.output_shape(self._program, table_rows, len(words.own), self._width))
        if not _libraries[self._target].fdejax_run(shared.ctypes, own.ctypes, groups.ctypes, len(groups)):
            raise InterruptedError("the simulation was interrupted, or ran out of memory")
        return launch.by_lane(groups, len(words.own))


def run(loop: Loop | Routine, batch: Batch) -> Outputs:
    program = launch.program_of(loop, batch)
    kernel = CpuKernel(program, batch.lanes)
    note_generated_kernel(functools.partial(_registered, kernel.source))
    note_backend("generated on cpu")
    return unpack_outputs(kernel.in_jax(launch.packed(program, loop, batch), loop.table_rows), loop.table_rows, batch)


def kernel_source(program: Program, width: int) -> str:
    return source_file("handler.h") + launch.text_of(program, LaneLayout(width), "cpu.h").source


def _registered(source: str) -> str:
    """The name that XLA knows the kernel by. It stands for the text, so a cached program cannot meet another kernel."""
    target = f"fdejax_{hashlib.sha256(source.encode()).hexdigest()[:32]}"
    with _building:
        if target not in _libraries:
            library = toolchain.load(source)
            library.fdejax_connect(ctypes.byref(STOP_REQUESTS), ctypes.byref(_BUSY_THREADS))
            library.fdejax_run.restype = ctypes.c_bool
            jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(library.fdejax_handler), platform="cpu")
            _libraries[target] = library
    return target
