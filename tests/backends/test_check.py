"""`fdejax check`, on a machine that is sound and on some that are not."""

import jax
import numpy as np
import pytest

from fdejax._cli import check
from fdejax._cli.main import main
from fdejax._core import backend_log
from fdejax._simulate.backends import choice, lane_program
from fdejax._simulate.backends.generated import gpu_layouts, text
from fdejax._simulate.backends.generated.text import Parking
from fdejax._sweep.execution import programs
from tests.backends.host_gpu import HostGpu

pytestmark = pytest.mark.usefixtures("compiler")


@pytest.fixture
def report(monkeypatch, capsys):
    """The exit code and the text, for the job named "a sweep" alone, at a few points."""
    monkeypatch.delenv("FDEJAX_BACKEND", raising=False)
    monkeypatch.setattr(check, "JOBS", check.JOBS[1:2])
    monkeypatch.setattr(check, "_CPU_POINTS", 32)
    monkeypatch.setattr(backend_log, "_warned_of", {})
    programs._compiler_for.cache_clear()
    yield lambda: (main(["check"]), capsys.readouterr().out)
    programs._compiler_for.cache_clear()


def test_a_sound_machine(report, compiler):
    code, printed = report()
    assert code == 0 and printed.endswith("Every job gave the right answer.\n")
    assert all(words in printed for words in (f"jax {jax.__version__}", compiler.version, ": generated on cpu"))


def test_a_missing_compiler_is_explained_and_is_no_failure(report, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    code, printed = report()
    assert code == 0 and "xla on cpu: there is no C++ compiler 'no-such-compiler'" in printed


def test_a_compiler_that_gives_wrong_numbers(report, monkeypatch):
    source_file = text.source_file
    monkeypatch.setattr(
        text, "source_file", lambda name: source_file(name).replace("return x / y;", "return x / y * 1.000001;")
    )
    code, printed = report()
    assert code == 1 and "FAILED: it differs from XLA" in printed


def test_a_gpu_whose_kernel_fails_its_trial(report, cuda_compiler, tmp_path, monkeypatch):
    """XLA has then given the right numbers, and that must not pass for a sound kernel."""
    gpu = HostGpu(tmp_path, miscompiled=lambda source: source.replace("decay_0[m] * ", ""))
    monkeypatch.setitem(choice._GENERATED, "cpu", gpu.run)
    code, printed = report()
    assert code == 1 and "FAILED: xla on cuda: the generated kernel differed" in printed


def test_the_jobs_take_every_kind_of_layout(cuda_compiler, monkeypatch):
    kernels = []

    def build(loop, batch):
        kernels.append(gpu_layouts.build(lane_program.trace(loop, batch), 90))
        return choice.run_anywhere(loop, batch)

    monkeypatch.setitem(choice._GENERATED, "cpu", build)
    for job in check.JOBS[1:]:
        model, points = check.staged(job.states), dict.fromkeys(("alpha", "tau"), np.ones(2))
        batch = jax.vmap(lambda p, job=job, model=model: job.function(model, model.parameters | p, **job.options()))
        jax.jit(batch).trace(points).lower(lowering_platforms=("cpu",))
    assert {kernel.layout.parts > 1 for kernel in kernels} == {False, True}
    assert {kernel.layout.parking > Parking.SHARED_INVARIANTS for kernel in kernels} == {False, True}
    assert {kernel.scratch_slots > 0 for kernel in kernels} == {False, True}
