"""Finding a compiler, and flags that it takes."""

import ctypes
import os
import shlex
import sys

import pytest

from fdejax._simulate.backends.generated import toolchain
from fdejax._simulate.backends.loop import CompilerError

pytestmark = pytest.mark.skipif(os.name == "nt", reason="the compilers here are shell scripts")


@pytest.fixture
def program(compiler, tmp_path, monkeypatch):
    """Writes a compiler that fails where an argument matches a pattern. The path has only these."""
    monkeypatch.delenv("CXX", raising=False)
    path = os.environ["PATH"]

    def write(name, refused="--nothing"):
        (script := tmp_path / name).parent.mkdir(exist_ok=True)
        script.write_text(
            f'#!/bin/sh\nfor word; do case "$word" in {refused}) echo "error: $word" >&2; exit 1;; esac; done\n'
            f'PATH={shlex.quote(path)} exec {shlex.join(compiler.command)} "$@"\n'
        )
        script.chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path))
        return str(script)

    monkeypatch.setattr(toolchain, "_first_working", toolchain._first_working.__wrapped__)
    monkeypatch.setitem(sys.modules, "ziglang", None)
    return write


@pytest.mark.parametrize(
    ("command", "is_windows", "words"),
    [
        (r"C:\msys64\ucrt64\bin\g++.exe", True, [r"C:\msys64\ucrt64\bin\g++.exe"]),
        (r'"C:\Program Files\LLVM\clang++.exe" -IC:\x#1', True, [r"C:\Program Files\LLVM\clang++.exe", r"-IC:\x#1"]),
        (r"C:\Users\O'Neil\g++.exe", True, [r"C:\Users\O'Neil\g++.exe"]),
        (r"ccache /my\ tools/g++ '-DA B'", False, ["ccache", "/my tools/g++", "-DA B"]),
    ],
)
def test_the_words_of_cxx(command, is_windows, words):
    assert list(toolchain.split_command(command, is_windows=is_windows)) == words


def test_a_path_with_a_space_needs_no_quotes(program, monkeypatch):
    monkeypatch.setenv("CXX", path := program("my tools/g++"))
    assert toolchain.compiler().command == (path,)
    monkeypatch.setenv("CXX", f'"{path}')
    with pytest.raises(CompilerError, match="cannot be read"):
        toolchain.compiler()


def test_a_compiler_that_cannot_tune_for_this_processor_is_still_used(program):
    program("c++", refused="*=native")
    assert not any("native" in flag for flag in toolchain.compiler().flags)
    assert toolchain.load('extern "C" __attribute__((visibility("default"))) int six() { return 6; }').six() == 6


def test_a_compiler_that_cannot_link_gives_way_to_the_next(program):
    program("c++", refused="-shared")
    with pytest.raises(CompilerError, match=r"'c\+\+' failed \(error: -shared\); `pip install ziglang`"):
        toolchain.compiler()
    program("clang++")
    assert toolchain.compiler().command == ("clang++",)


def test_cxx_cannot_change_the_arithmetic(compiler, monkeypatch):
    monkeypatch.setenv("CXX", shlex.join([*compiler.command, "-ffast-math"]))
    source = 'extern "C" __attribute__((visibility("default"))) int is_nan(double x) { return x != x; }'
    assert toolchain.load(source).is_nan(ctypes.c_double(float("nan"))) == 1
    assert float("5e-324") * float("1") > 0


def test_a_program_that_is_no_compiler(monkeypatch):
    monkeypatch.setenv("CXX", "true")
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(CompilerError, match="'true' wrote no library"):
        toolchain.compiler()


def test_the_wheels_compiler_comes_last(program, monkeypatch):
    monkeypatch.setattr(toolchain, "_FROM_WHEEL", (program("zig"),))
    with pytest.raises(CompilerError, match=r"there is no C\+\+ compiler; `pip install ziglang`"):
        toolchain.compiler()
    monkeypatch.setitem(sys.modules, "ziglang", shlex)
    assert toolchain.compiler().command == toolchain._FROM_WHEEL
    program("g++")
    assert toolchain.compiler().command == ("g++",)
    monkeypatch.setenv("CXX", "cl.exe")
    assert toolchain.compiler().command == toolchain._FROM_WHEEL
