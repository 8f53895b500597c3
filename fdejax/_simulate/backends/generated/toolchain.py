"""The C++ compiler: the one that `CXX` names or the system's, and otherwise that of the extra `compiler`."""

import contextlib
import ctypes
import functools
import importlib.util
import logging
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax

from fdejax._jax.cache import from_disk_or
from fdejax._simulate.backends.loop import CompilerError

_USUAL_NAMES = ("c++", "g++", "clang++")
# `zig cc` takes C++ too. `zig c++` would first spend minutes on the standard library, which no kernel uses.
_FROM_WHEEL = (sys.executable, "-m", "ziglang", "cc")
_SECONDS, _SECONDS_UNEXPLAINED, _DAY = 600, 3, 86_400
_FOLDER_PREFIX = "fdejax-kernel-"
# No flag here changes a value, but for fusing a product with a sum, which XLA does too.
_FLAGS = (
    *("-O2", "-g0", "-std=c++17", "-fno-fast-math", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"),
    *("-fwrapv", "-fno-exceptions", "-fno-rtti", "-w", "-Wno-psabi"),
)
# GCC for Windows does not align wide registers on the stack, and cannot describe them in its tables for unwinding.
_FOR_WIDE_REGISTERS_IN_MINGW = ("-Wa,-muse-unaligned-vector-move", "-fno-asynchronous-unwind-tables")
_PROBE = """#include <stdlib.h>
typedef double Lanes __attribute__((vector_size(64)));
extern "C" __attribute__((visibility("default")))
void probe(Lanes* x) { if constexpr (sizeof *x == 64) *x += *x * *x; }
"""


class Compiler(NamedTuple):
    """One that has built a library with these flags."""

    command: tuple[str, ...]
    flags: tuple[str, ...]
    version: str
    vector_bytes: int  # of the registers that it builds for

    def build(self, source: str) -> bytes:
        """A shared library."""
        with tempfile.TemporaryDirectory(prefix="fdejax-") as folder:
            text, library = Path(folder, "kernel.cpp"), Path(folder, "kernel.so")
            text.write_text(source, encoding="utf-8")
            _run(self.command, [*self.flags, "-I", jax.ffi.include_dir(), str(text), "-o", str(library)], folder)
            if not library.exists():
                raise CompilerError(f"the C++ compiler {' '.join(self.command)!r} wrote no library")
            return library.read_bytes()


def compiler() -> Compiler:
    """The first that works."""
    try:
        found = _first_working(os.environ.get("CXX", "").strip())
    except OSError as error:
        raise CompilerError(f"the C++ compiler has no folder to work in ({error})") from None
    if isinstance(found, str):
        raise CompilerError(found)
    return found


@functools.cache
def _first_working(named: str) -> Compiler | str:
    causes = []
    for command in [named] if named else filter(shutil.which, _USUAL_NAMES):
        try:
            return examine(split_command(command))
        except CompilerError as error:
            causes.append(str(error))
    if importlib.util.find_spec("ziglang") is None:
        return f"{[*causes, 'there is no C++ compiler'][0]}; `pip install ziglang` brings one that fdejax can use"
    try:
        with _explaining_a_wait():
            return examine(_FROM_WHEEL)
    except CompilerError as error:
        return "; ".join([*causes[:1], str(error)])


def split_command(command: str, *, is_windows: bool = os.name == "nt") -> tuple[str, ...]:
    """The words of `CXX`. The path of a program may hold spaces, and on Windows backslashes."""
    if shutil.which(command):
        return (command,)
    words = shlex.shlex(command, posix=True)
    words.whitespace_split, words.commenters = True, ""
    if is_windows:
        words.escape, words.quotes = "", '"'
    try:
        return tuple(words)
    except ValueError as error:
        raise CompilerError(f"CXX={command!r} cannot be read ({error})") from None


def examine(command: tuple[str, ...]) -> Compiler:
    """Find the fastest flags with which the compiler builds a library. It may be one for another system."""
    target = _macros(command, ())
    is_mingw_gcc = "_WIN32" in target and "__clang__" not in target
    # Python would not find MinGW's own libraries.
    linking = ["-static"] * is_mingw_gcc if "_WIN32" in target else ["-fPIC", "-fvisibility=hidden"]
    is_tuned = any(word.startswith(("-march=", "-mcpu=")) for word in command)
    # Older compilers for Arm know only the second.
    tunings = [()] if is_tuned else [("-march=native",), ("-mcpu=native",)][: 1 if "__x86_64__" in target else 2]

    def built_with(tuning: Sequence[str]) -> Compiler:
        macros = _macros(command, tuning)
        vector_bytes = 64 if "__AVX512F__" in macros else 32 if "__AVX2__" in macros else 16
        version = (
            f"clang {macros['__clang_version__']}" if "__clang__" in macros else f"GCC {macros.get('__VERSION__')}"
        )
        found = Compiler(
            command, (*_FLAGS, *tuning, "-shared", *linking), version.replace('"', "").split("(")[0], vector_bytes
        )
        found.build(_PROBE)
        return found

    for tuning in tunings:
        with contextlib.suppress(CompilerError):
            return built_with(tuning + _FOR_WIDE_REGISTERS_IN_MINGW * is_mingw_gcc)
    return built_with(["-mno-avx"] * is_mingw_gcc)


def _macros(command: Sequence[str], flags: Sequence[str]) -> dict[str, str]:
    with tempfile.TemporaryDirectory(prefix="fdejax-") as folder:
        (empty := Path(folder, "empty.cpp")).touch()
        return dict(re.findall(r"^#define (\w+) (.*)", _run(command, [*flags, "-dM", "-E", str(empty)], folder), re.M))


@contextlib.contextmanager
def _explaining_a_wait() -> Iterator[None]:
    message = "fdejax: the compiler ziglang is setting itself up. That can take a minute, and is done only once."
    timer = threading.Timer(_SECONDS_UNEXPLAINED, logging.getLogger("fdejax").warning, [message])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _run(command: Sequence[str], arguments: Sequence[str], folder: str) -> str:
    name = "ziglang" if tuple(command) == _FROM_WHEEL else " ".join(command)
    environment = os.environ | {"ZIG_LOCAL_CACHE_DIR": folder}  # or Zig would keep a copy of every kernel for good
    try:
        done = subprocess.run(
            [*command, *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            env=environment,
            timeout=_SECONDS,
        )
    except FileNotFoundError:
        raise CompilerError(f"there is no C++ compiler {name!r}, which CXX names") from None
    except (OSError, ValueError, subprocess.TimeoutExpired) as error:
        raise CompilerError(f"the C++ compiler {name!r} could not be run ({error})") from None
    if done.returncode:
        said = done.stderr.splitlines() or [f"exit status {done.returncode}"]
        cause = next((line for line in said if "error" in line), said[-1])
        raise CompilerError(f"the C++ compiler {name!r} failed ({cause.strip():.200})")
    return done.stdout


def load(source: str) -> ctypes.CDLL:
    """Build a shared library, or take it from the cache, and load it for good."""
    source = f"#define VECTOR_LIBRARY {_vector_library()}\n{source}"
    try:
        image = from_disk_or((load, source), lambda: compiler().build(source))
        try:
            return _loaded(image)
        except OSError:  # the cache's copy may need the libraries of a compiler that is no longer at hand
            return _loaded(compiler().build(source))
    except OSError as error:
        raise CompilerError(f"a compiled kernel could not be written or loaded ({error})") from error


@functools.cache
def _vector_library() -> int:
    """Which functions the GNU C library has in vector form: 0 for none, 1 for `exp` and its like, 2 for `tanh` too.

    The library that is running decides that. A compiler may bring the headers of another, as conda's and Zig do, and
    may not know where to link these functions from. So they are loaded here, for every kernel to find.
    """
    try:
        library = ctypes.CDLL("libmvec.so.1", ctypes.RTLD_GLOBAL)
    except OSError:
        return 0
    return hasattr(library, "_ZGVbN2v_exp") + hasattr(library, "_ZGVbN2v_tanh")


def _loaded(image: bytes) -> ctypes.CDLL:
    if os.name == "nt":
        _remove_old_libraries()
    with tempfile.TemporaryDirectory(prefix=_FOLDER_PREFIX, ignore_cleanup_errors=True) as folder:
        (library := Path(folder, "kernel.so")).write_bytes(image)
        return ctypes.CDLL(str(library))


@functools.cache
def _remove_old_libraries() -> None:
    """Windows does not delete a library that is loaded, so each process leaves its own behind for a later one."""
    for folder in Path(tempfile.gettempdir()).glob(f"{_FOLDER_PREFIX}*"):
        with contextlib.suppress(OSError):
            if folder.stat().st_mtime < time.time() - _DAY:
                (folder / "kernel.so").unlink()
                folder.rmdir()
