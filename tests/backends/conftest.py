import os

import jax
import pytest

from fdejax._simulate.backends import choice
from fdejax._simulate.backends.generated import nvrtc, toolchain, trial
from fdejax._simulate.backends.loop import CompilerError
from tests.backends.host_gpu import HostGpu


@pytest.fixture(scope="session")
def lacking():
    """Skips a test for want of a tool. Where FDEJAX_REQUIRE_COMPILERS is set, as in CI, that is a failure."""
    return pytest.fail if os.environ.get("FDEJAX_REQUIRE_COMPILERS") else pytest.skip


@pytest.fixture(scope="session")
def compiler(lacking):
    try:
        return toolchain.compiler()
    except CompilerError as error:
        lacking(str(error))


@pytest.fixture(scope="session")
def cuda_compiler(lacking):
    try:
        nvrtc.compile_cubin("", 80)
    except CompilerError as error:
        lacking(str(error))


@pytest.fixture(scope="session")
def _host_gpu(compiler, cuda_compiler, tmp_path_factory):
    return HostGpu(tmp_path_factory.mktemp("gpu"))


@pytest.fixture
def host_gpu(_host_gpu, monkeypatch):
    """Whatever the test lowers for the CPU takes the GPU's whole route, and runs on host threads."""
    monkeypatch.setitem(choice._GENERATED, "cpu", _host_gpu.run)
    monkeypatch.setattr(trial, "_BRIEF_STEPS", 16)  # hundreds of host threads meet at each step
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield _host_gpu
