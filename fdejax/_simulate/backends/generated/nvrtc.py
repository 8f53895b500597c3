"""NVIDIA's run-time compiler. JAX's extras for CUDA install it, and it needs no GPU."""

import ctypes
import functools
import importlib.metadata
import importlib.util
import re
from pathlib import Path
from typing import NamedTuple

from fdejax._jax.cache import remembered
from fdejax._simulate.backends.loop import CompilerError

_WHEELS = {13: "nvidia-cuda-nvrtc", 12: "nvidia-cuda-nvrtc-cu12"}  # by the version of CUDA


class Cubin(NamedTuple):
    image: bytes
    registers: int  # of each thread
    spilled_bytes: int  # that did not fit in them


def compile_cubin(source: str, architecture: int) -> Cubin:
    """Compile CUDA source to machine code, or take that from the cache. `architecture` is 90 for sm_90."""
    return _compiled(source, architecture, version())


def version() -> tuple[int, int]:
    major, minor = ctypes.c_int(), ctypes.c_int()
    _library().nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
    return major.value, minor.value


@remembered
def _compiled(source: str, architecture: int, release: tuple[int, int]) -> Cubin:
    nvrtc, program = _library(), ctypes.c_void_p()

    def fetched(what: str) -> bytes:
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        getattr(nvrtc, f"nvrtcGet{what}")(program, room := ctypes.create_string_buffer(size.value))
        return room.raw

    options = [b"--std=c++17", f"--gpu-architecture=sm_{architecture}".encode(), b"--ptxas-options=-v"]
    if release >= (12, 9):
        options.append(b"--no-cache")  # or, where there is a driver, a second build would report no spills
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"fdejax.cu", 0, None, None)
    try:
        status = nvrtc.nvrtcCompileProgram(program, len(options), (ctypes.c_char_p * len(options))(*options))
        log = fetched("ProgramLog").rstrip(b"\0").decode(errors="replace")
        if status:
            cause = next((line for line in log.splitlines() if "error" in line), f"error {status}")
            raise CompilerError(f"NVRTC failed for sm_{architecture} ({cause.strip():.200})")
        registers, spills = (
            map(int, re.findall(text, log)) for text in (r"Used (\d+) reg", r"(\d+) bytes spill stores")
        )
        return Cubin(fetched("CUBIN"), max(registers, default=0), sum(spills))
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))


@functools.cache
def _library() -> ctypes.CDLL:
    """The NVRTC of the CUDA that JAX is installed for. A driver for CUDA 12 cannot run what 13 compiles."""
    majors = [major for major in _WHEELS if importlib.util.find_spec(f"jax_cuda{major}_plugin")] or list(_WHEELS)
    for major in majors:
        try:
            return [ctypes.CDLL(name) for name in _files(major)][-1]
        except OSError as error:
            cause = error
    raise CompilerError(f"NVRTC is missing ({cause!s:.100}); `pip install {_WHEELS[majors[0]]}` brings it")


def _files(major: int) -> list[str]:
    """The wheel's libraries, or else the system's. NVRTC comes last, as some wheels cannot find its built-ins."""
    name = f"libnvrtc.so.{major}"
    files = [file for wheel in importlib.metadata.distributions(name=_WHEELS[major]) for file in wheel.files or ()]
    if (library := next((file for file in files if file.name == name), None)) is None:
        return [name]
    path = Path(library.locate())
    return [*map(str, path.parent.glob(f"libnvrtc-builtins.so.{major}*")), str(path)]
