"""NVIDIA's run-time compiler, which comes with the `cuda` extra and needs no GPU."""

import re
from typing import Any, NamedTuple

from fdejax._simulate.backends.loop import CompilerError


class Cubin(NamedTuple):
    image: bytes
    registers: int  # of each thread
    spilled_bytes: int  # that did not fit in them


def compile_cubin(source: str, architecture: int) -> Cubin:
    """Compile CUDA source to machine code. `architecture` is 90 for sm_90."""
    try:
        from cuda.bindings import nvrtc

        _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"fdejax.cu", 0, [], [])
    except (ImportError, RuntimeError) as error:  # the second, if its library cannot be loaded
        raise CompilerError(f'NVRTC is missing ({error!s:.100}): pip install "fdejax[cuda]"') from None

    def fetched(size_of: Any, get: Any) -> bytes:
        room = bytearray(size_of(program)[1])
        get(program, room)
        return bytes(room)

    try:
        options = [b"--std=c++17", f"--gpu-architecture=sm_{architecture}".encode(), b"--ptxas-options=-v"]
        if nvrtc.nvrtcVersion()[1:] >= (12, 9):
            options.append(b"--no-cache")  # or, where there is a driver, a second build would report no spills
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = fetched(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog).decode(errors="replace")
        if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
            cause = next((line for line in log.splitlines() if "error" in line), status.name)
            raise CompilerError(f"NVRTC failed for sm_{architecture} ({cause.strip():.200})")
        registers, spills = (
            map(int, re.findall(text, log)) for text in (r"Used (\d+) reg", r"(\d+) bytes spill stores")
        )
        return Cubin(fetched(nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN), max(registers, default=0), sum(spills))
    finally:
        nvrtc.nvrtcDestroyProgram(program)
