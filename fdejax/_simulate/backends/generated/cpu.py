"""The generated kernel on a CPU: a lane is one entry of a vector register."""

import ctypes
import functools
import hashlib
import threading

import jax

from fdejax._core.backend_log import note_backend, note_generated_kernel
from fdejax._core.interrupts import STOP_REQUESTS
from fdejax._simulate.backends.generated import toolchain
from fdejax._simulate.backends.generated.lane_program import trace
from fdejax._simulate.backends.generated.launch import call_kernel
from fdejax._simulate.backends.generated.text import LaneLayout, print_kernel, source_file
from fdejax._simulate.backends.loop import Batch, Loop, Outputs

_BUSY_THREADS = ctypes.c_int(0)  # within any kernel, so that one takes on helpers only while cores are idle
_libraries: dict[str, ctypes.CDLL] = {}
_building = threading.Lock()


def run(loop: Loop, batch: Batch) -> Outputs:
    program = trace(loop, batch)
    lanes = toolchain.vector_bytes() // program.widest_bytes
    width = 1 if batch.lanes == 1 else lanes
    source = source_file("handler.h") + print_kernel(program, LaneLayout(width), "cpu.h").source
    target = _registered(source)
    note_generated_kernel(functools.partial(_registered, source))
    note_backend("generated on cpu")
    return call_kernel(target, program, loop, batch, width)


def _registered(source: str) -> str:
    """The name that XLA knows the kernel by. It stands for the text, so a cached program cannot meet another kernel."""
    target = f"fdejax_{hashlib.sha256(source.encode()).hexdigest()[:32]}"
    with _building:
        if target not in _libraries:
            library = toolchain.load(source)
            library.fdejax_connect(ctypes.byref(STOP_REQUESTS), ctypes.byref(_BUSY_THREADS))
            jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(library.fdejax_handler), platform="cpu")
            _libraries[target] = library
    return target
