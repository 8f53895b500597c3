"""The generated kernel on NVIDIA GPUs. It is launched on XLA's own stream, so no data passes through the host."""

import ctypes
import functools
import hashlib
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from fdejax._core.backend_log import note_backend
from fdejax._simulate.backends.generated import gpu_layouts, toolchain
from fdejax._simulate.backends.generated.gpu_layouts import WARP
from fdejax._simulate.backends.generated.lane_program import trace
from fdejax._simulate.backends.generated.launch import call_kernel
from fdejax._simulate.backends.generated.text import source_file
from fdejax._simulate.backends.loop import Batch, CompilerError, Loop, NotCoveredError, Outputs

_DRIVER_FUNCTIONS = (  # in the order of `Driver` in launcher.cpp
    *("cuStreamGetCtx", "cuCtxPushCurrent_v2", "cuCtxPopCurrent_v2"),
    *("cuModuleLoadData", "cuModuleGetFunction", "cuFuncSetAttribute", "cuLaunchKernel"),
)
_SCRATCH_SHARE = 16  # a launch takes at most one such part of the memory, unless one group needs more
_TRIAL = """
extern "C" __global__ void fdejax_kernel(const double* shared, const double* own, double* out, char*, long long,
                                         long long) {
  const int lane = blockIdx.x * 32 + threadIdx.x;
  out[lane] = shared[0] + own[lane];
}"""
_finding = threading.Lock()


class Gpus:
    """This process's GPUs, ready to take kernels."""

    target = "fdejax_launch"

    def __init__(self, devices: list[Any], driver: ctypes.CDLL) -> None:
        self._devices = devices
        self._launcher = toolchain.load(source_file("handler.h") + source_file("launcher.cpp"))
        addresses = [ctypes.cast(getattr(driver, name), ctypes.c_void_p) for name in _DRIVER_FUNCTIONS]
        self._launcher.fdejax_connect((ctypes.c_void_p * len(addresses))(*addresses))
        self.register(self._launcher.fdejax_handler)
        # A new thread is outside the trace that asked for the kernel.
        with ThreadPoolExecutor(1) as outside:
            outside.submit(self._try_a_launch).result()

    def architectures(self) -> list[int]:
        return sorted({int(device.compute_capability.replace(".", "")) for device in self._devices})

    def register(self, handler: Any) -> None:
        jax.ffi.register_ffi_target(self.target, jax.ffi.pycapsule(handler), platform="CUDA")

    def images(self, source: str) -> list[bytes]:
        return [gpu_layouts.compiled(source, architecture).image for architecture in self.architectures()]

    def run(self, loop: Loop, batch: Batch) -> Outputs:
        program = trace(loop, batch)
        kernel = gpu_layouts.build(program, self.architectures()[0])
        key = self.add(kernel.source, WARP * kernel.layout.parts, kernel.shared_bytes)
        # The ring's real length is known only in the kernel, which runs as many groups at once as there is room for.
        slots = kernel.scratch_slots + loop.ring_capacity * len(program.rings)
        memory = (self._devices[0].memory_stats() or {}).get("bytes_limit", 16 << 30)
        words = max(1, slots * WARP, min(slots * WARP * -(-batch.lanes // WARP), memory // _SCRATCH_SHARE // 8))
        note_backend("generated on cuda")
        return call_kernel(self.target, program, loop, batch, WARP, [jax.ShapeDtypeStruct((words,), float)], kernel=key)

    def add(self, source: str, threads: int, shared_bytes: int) -> np.int64:
        """The key that launches this kernel. It stands for the text, so a cached program cannot meet another."""
        key = int(hashlib.sha256(source.encode()).hexdigest()[:15], 16)
        images = self.images(source)
        pointers, sizes = (ctypes.c_char_p * len(images))(*images), (ctypes.c_int64 * len(images))(*map(len, images))
        self._launcher.fdejax_add(ctypes.c_int64(key), threads, shared_bytes, len(images), pointers, sizes)
        return np.int64(key)

    def _try_a_launch(self) -> None:
        """A driver that cannot run our kernels is then found out while XLA can still take over."""
        own, key = np.arange(2.0 * WARP).reshape(2, 1, WARP), self.add(_TRIAL, WARP, 8 * WARP)
        call = jax.jit(
            functools.partial(jax.ffi.ffi_call(self.target, [jax.ShapeDtypeStruct(own.shape, float)] * 2), kernel=key)
        )
        try:
            is_right = np.array_equal(call(*jax.device_put((np.ones(1), own), self._devices[0]))[0], own + 1)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            raise CompilerError(f"a trial kernel could not be launched ({error!s:.200})") from None
        if not is_right:
            raise CompilerError("a trial kernel gave a wrong result")


def run(loop: Loop, batch: Batch) -> Outputs:
    return local_gpus().run(loop, batch)


def local_gpus() -> Gpus:
    with _finding:
        gpus = _gpus_or_obstacle()
    if isinstance(gpus, Exception):
        raise type(gpus)(*gpus.args)
    return gpus


@functools.cache
def _gpus_or_obstacle() -> Gpus | NotCoveredError | CompilerError:
    try:
        devices = jax.local_devices(backend="cuda")
    except RuntimeError:
        return NotCoveredError("this process has no NVIDIA GPU to compile for")
    try:
        return Gpus(devices, ctypes.CDLL("libcuda.so.1"))
    except CompilerError as error:
        return error
    except (OSError, AttributeError) as error:
        return CompilerError(f"the CUDA driver could not be used ({error})")
