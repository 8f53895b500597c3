"""The generated kernel on NVIDIA GPUs. It is launched on XLA's own stream, so no data passes through the host."""

import ctypes
import functools
import hashlib
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._core.backend_log import note_backend
from fdejax._jax.placement import cpu_device
from fdejax._simulate.backends.generated import gpu_layouts, launch, nvrtc, toolchain
from fdejax._simulate.backends.generated.gpu_layouts import WARP
from fdejax._simulate.backends.generated.text import source_file
from fdejax._simulate.backends.generated.trial import Trial
from fdejax._simulate.backends.loop import Batch, CompilerError, Loop, NotCoveredError, Outputs
from fdejax._simulate.backends.program import unpack_outputs
from fdejax._simulate.backends.routine import Routine
from fdejax._simulate.backends.xla.run import run_anywhere

_DRIVER_FUNCTIONS = (  # in the order of `Driver` in launcher.cpp
    *("cuStreamGetCtx", "cuCtxPushCurrent_v2", "cuCtxPopCurrent_v2", "cuCtxGetDevice"),
    *("cuModuleLoadData", "cuModuleGetFunction", "cuFuncSetAttribute", "cuLaunchKernel"),
    *("cuStreamSynchronize", "cuMemsetD32Async"),
)
_FailureReport = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int, ctypes.c_int)
_SCRATCH_SHARE = 16  # a launch takes at most one such part of the memory, unless one group needs more
_finding = threading.Lock()


class Gpus:
    """This process's GPUs, ready to take kernels."""

    target = "fdejax_launch"

    def __init__(self, devices: list[Any], driver: ctypes.CDLL) -> None:
        self._devices, self._adding = devices, threading.Lock()
        self._trials: dict[int, Trial] = {}
        self._images: list[Any] = []  # the launcher reads them whenever a GPU first needs one
        self._report = _FailureReport(self._note_failure)
        self._launcher = toolchain.load(source_file("handler.h") + source_file("launcher.cpp"))
        addresses = [ctypes.cast(getattr(driver, name), ctypes.c_void_p) for name in _DRIVER_FUNCTIONS]
        self._launcher.fdejax_connect((ctypes.c_void_p * len(addresses))(*addresses), self._report)
        self.register(self._launcher.fdejax_handler)

    def architectures(self) -> list[int]:
        return sorted({int(device.compute_capability.replace(".", "")) for device in self._devices})

    def kinds(self) -> dict[int, str]:
        """Of each GPU, by the driver's number for it."""
        return {device.local_hardware_id: device.device_kind for device in self._devices}

    def register(self, handler: Any) -> None:
        jax.ffi.register_ffi_target(self.target, jax.ffi.pycapsule(handler), platform="CUDA")

    def images(self, source: str) -> list[bytes]:
        return [nvrtc.compile_cubin(source, architecture).image for architecture in self.architectures()]

    def run(self, loop: Loop | Routine, batch: Batch) -> Outputs:
        program = launch.program_of(loop, batch, launch.ROOM_ON_GPU)
        kernel = gpu_layouts.build(program, self.architectures()[0])
        key = self.add(kernel.source, WARP * kernel.layout.parts, kernel.shared_bytes)
        trial, words = self._trials[int(key)], launch.packed(program, loop, batch)
        if trial.fault:
            raise CompilerError(trial.fault)
        # The ring's real length is known only in the kernel, which runs as many groups at once as there is room for.
        group_words = WARP * (kernel.scratch_slots + loop.ring_capacity * len(program.rings))
        most_words = (self._devices[0].memory_stats() or {}).get("bytes_limit", 16 << 30) // _SCRATCH_SHARE // 8

        def launched(words: launch.Words, *, on_trial: bool = True) -> Any:
            shape = launch.output_shape(program, loop.table_rows, len(words.own), WARP)
            scratch = max(1, group_words, min(group_words * shape[0], most_words))
            results = [(shape, np.float64), ((scratch,), np.float64), *[((1,), np.int32)] * on_trial]
            call = jax.ffi.ffi_call(self.target, [jax.ShapeDtypeStruct(*result) for result in results])
            groups, _, *ordinal = call(words.shared, launch.in_groups(words.own, WARP), kernel=key)
            return launch.by_lane(groups, len(words.own)), *ordinal

        def unpacked(rows: Array) -> Outputs:
            return unpack_outputs(rows, loop.table_rows, batch)

        if trial.is_passed:
            note_backend(trial)
            return unpacked(*launched(words, on_trial=False))
        if cpu_device() is None:
            raise CompilerError("a new kernel is checked on the CPU, which JAX_PLATFORMS leaves out; make it cuda,cpu")
        rows, may_be_used = trial.launch(launched, program, words, is_forced=loop.backend == "generated")
        note_backend(trial)
        if loop.backend == "generated":
            return unpacked(jnp.where(may_be_used, rows, jnp.nan))
        return lax.cond(may_be_used, lambda: unpacked(rows), lambda: run_anywhere(loop, batch))

    def add(self, source: str, threads: int, shared_bytes: int) -> np.int64:
        """The key that launches this kernel. It stands for the text, so a cached program cannot meet another."""
        key = ctypes.c_int64(int(hashlib.sha256(source.encode()).hexdigest()[:15], 16))
        with self._adding:
            if key.value not in self._trials:
                images = self.images(source)
                self._images.append(pointers := (ctypes.c_char_p * len(images))(*images))
                self._launcher.fdejax_add(key, threads, shared_bytes, len(images), pointers)
                identity = hashlib.sha256(b"".join(images)).hexdigest(), threads, shared_bytes
                self._trials[key.value] = Trial(identity, self.kinds(), lambda: self._launcher.fdejax_withdraw(key))
        return np.int64(key.value)

    def _note_failure(self, key: int, ordinal: int, error: int) -> None:
        self._trials[key].condemn(ordinal, f"failed with CUDA error {error}")


def run(loop: Loop | Routine, batch: Batch) -> Outputs:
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
