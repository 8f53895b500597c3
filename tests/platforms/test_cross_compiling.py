"""Kernels built for Windows and for Arm, and run under emulation. `make compilers` names the tools that this needs."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import fdejax as fx
from fdejax._simulate.backends import choice, lane_program
from fdejax._simulate.backends.generated import cpu, launch, toolchain, trial

ZIG = (sys.executable, "-m", "ziglang", "cc", "-target")
WINDOWS = ("x86_64-w64-mingw32-g++", "-static"), ("wine",)
ARM = ("aarch64-linux-gnu-g++",), ("qemu-aarch64", "-L", "/usr/aarch64-linux-gnu")
MODEL = fx.Model(
    {"x": "-k*exp(-x/9)*tanh(x(t - tau)) + sin(t)/(1 + abs(y)^1.5)", "y": "log(2 + cos(x))*where(t < 3.3, 1, 2) - y"},
    dict(alpha=0.9, tau=1, k=0.8),
    dict(x=1, y=0.5),
)
POINTS = dict(alpha=np.linspace(0.6, 1, 21), tau=np.linspace(0, 1.5, 21))


@pytest.fixture(scope="module", params=["float64", "float32"])
def job(request):
    """The program of a sweep, its words, and what judges its outputs."""
    found = []

    def capture(loop, batch):
        program = lane_program.trace(loop, batch)
        found.extend([program, trial.Reference(program, batch.lanes)])
        jax.debug.callback(lambda words: found.append(jax.device_get(words)), launch.packed(program, loop, batch))
        return choice.run_anywhere(loop, batch)

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(choice._GENERATED, "cpu", capture)
        options = dict(until=20, step=0.1, rtol=np.inf, dtype=request.param, backend="generated")
        jax.block_until_ready(jax.jit(jax.vmap(lambda p: fx.long_run(MODEL, p, **options)))(POINTS))
    return found


def built(command, program):
    compiler = toolchain.examine(command)
    width = compiler.vector_bytes // program.widest_bytes
    return compiler.build(cpu.kernel_source(program, width)), width


@pytest.mark.parametrize(
    ("command", "system"),
    [
        pytest.param(WINDOWS[0][:1], WINDOWS, id="MinGW"),
        pytest.param((*ZIG, "x86_64-windows-gnu"), WINDOWS, id="Zig for Windows"),
        pytest.param(ARM[0], ARM, id="GCC for Arm"),
        pytest.param((*ZIG, "aarch64-linux-gnu", "-mcpu=baseline"), ARM, id="Zig for Arm"),
    ],
)
def test_another_system_gives_this_ones_answers(command, system, job, tmp_path, tmp_path_factory):
    (program, reference, words), (host_compiler, emulator) = job, system
    image, width = built(command, program)
    (tmp_path / "kernel.so").write_bytes(image)
    subprocess.run(
        [*host_compiler, "-w", Path(__file__).with_name("run_kernel.cpp"), "-o", tmp_path / "run.exe"], check=True
    )
    own = launch.in_groups(words.own, width)
    shape = launch.output_shape(program, int(words.shared[launch.TABLE_ROWS_WORD]), len(words.own), width)
    np.concatenate([words.shared, own.ravel()]).tofile(tmp_path / "in")
    sizes = map(str, [len(own), words.shared.size, own.size, np.prod(shape)])
    quiet = {"WINEDEBUG": "-all", "WINEPREFIX": str(tmp_path_factory.getbasetemp() / "wine")}
    call = [*emulator, "./run.exe", "./kernel.so", "in", "out", *sizes]
    subprocess.run(call, cwd=tmp_path, env=os.environ | quiet, check=True, timeout=300)
    agreement = reference.compare(words, launch.by_lane(np.fromfile(tmp_path / "out").reshape(shape), len(words.own)))
    assert agreement.is_telling.all() and not agreement.differs.any()


def test_a_kernel_builds_for_a_mac_with_arm(job):
    image, _ = built((*ZIG, "aarch64-macos", "-mcpu=apple_m1"), job[0])
    assert image.startswith(b"\xcf\xfa\xed\xfe") and b"_fdejax_handler" in image
