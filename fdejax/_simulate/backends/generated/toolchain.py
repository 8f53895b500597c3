"""The system's C++ compiler: `CXX`, or else `c++`."""

import ctypes
import functools
import os
import shlex
import subprocess
import tempfile
from pathlib import Path

import jax

from fdejax._jax.cache import from_disk_or
from fdejax._simulate.backends.loop import CompilerError

_SECONDS = 600
# No flag here changes a value, but for fusing a product with a sum, which XLA does too.
_FLAGS = (
    "-O2",
    "-march=native",
    "-std=c++17",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=fast",
    "-fwrapv",
)


def compiler() -> str:
    return os.environ.get("CXX", "").strip() or "c++"


def vector_bytes() -> int:
    """Of this processor's registers. A compiler that is missing is found out here, before any other work."""
    found = _macros(compiler())
    if isinstance(found, CompilerError):
        raise CompilerError(*found.args)
    return 64 if "__AVX512F__" in found else 32 if "__AVX2__" in found else 16


@functools.cache
def _macros(command: str) -> list[str] | CompilerError:
    try:
        return _run(command, ["-dM", "-E", "-xc++", "-"], "").split()
    except CompilerError as error:
        return error


def load(source: str) -> ctypes.CDLL:
    """Build a shared library, or take it from the cache, and load it for good."""
    try:
        with tempfile.TemporaryDirectory(prefix="fdejax-", ignore_cleanup_errors=True) as folder:
            library = Path(folder) / "kernel.so"
            library.write_bytes(from_disk_or((_built, source, _FLAGS), lambda: _built(source, library)))
            try:
                return ctypes.CDLL(str(library))
            except OSError:  # the cache's copy may need the libraries of a compiler that is no longer loaded
                _built(source, library)
                return ctypes.CDLL(str(library))
    except OSError as error:
        raise CompilerError(f"a compiled kernel could not be written or loaded ({error})") from error


def _built(source: str, library: Path) -> bytes:
    linking = ["-shared", "-fPIC", "-fvisibility=hidden", "-pthread", "-o", str(library)]
    _run(compiler(), ["-w", "-Wno-psabi", "-I", jax.ffi.include_dir(), "-xc++", "-", *linking], source)
    return library.read_bytes()


def _run(command: str, arguments: list[str], source: str) -> str:
    try:
        words = [*shlex.split(command), *_FLAGS, *arguments]
        done = subprocess.run(words, input=source, capture_output=True, text=True, errors="replace", timeout=_SECONDS)
    except FileNotFoundError:
        raise CompilerError(f"there is no C++ compiler {command!r} (install g++ or clang++, or set CXX)") from None
    except (OSError, ValueError, subprocess.TimeoutExpired) as error:
        raise CompilerError(f"the C++ compiler {command!r} could not be run ({error})") from None
    if done.returncode:
        said = done.stderr.splitlines() or [f"exit status {done.returncode}"]
        cause = next((line for line in said if "error" in line), said[-1])
        raise CompilerError(f"the C++ compiler {command!r} failed ({cause.strip():.200})")
    return done.stdout
