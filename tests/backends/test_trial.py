"""A kernel's first run on a kind of GPU, with kernels and drivers that are broken on purpose."""

import warnings

import jax
import numpy as np
import pytest
import xarray as xr

import fdejax as fx
from fdejax._core import backend_log
from fdejax._jax import cache
from fdejax._simulate.backends import choice
from fdejax._simulate.backends.generated import nvrtc
from fdejax._simulate.backends.generated.trial import Reference
from fdejax._sweep.execution import programs
from tests.backends.host_gpu import HostGpu

pytestmark = pytest.mark.usefixtures("compiler", "cuda_compiler")
LOGISTIC = fx.Model({"y": "r*y*(1 - y(t - tau)/K)"}, dict(alpha=0.9, tau=1, r=0.7, K=3), {"y": 1})
MACKEY_GLASS = fx.Model({"y": "2*y(t - tau)/(1 + y(t - tau)^9.65) - y"}, dict(alpha=1, tau=2), {"y": 0.5})
RUN, TAUS = dict(ts=[5, 30], step=0.1, rtol=np.inf), np.linspace(0.3, 1.5, 40)


def replacing(right, wrong):
    def miscompiled(source):
        assert right in source
        return source.replace(right, wrong)

    return miscompiled


ROUGH_DIVISION = replacing("return corrected == corrected ? corrected : rough;", "return float(rough);")
STALE_RING = replacing("return in_ring<V<T>>(column, node);", "return in_ring<V<T>>(column, node - 1);")
NO_DECAY = replacing("decay_0[m] * ", "")
LATE_FAULT = replacing("in_ring<X>(column, node) = value;", "in_ring<X>(column, node) = node > 270 ? 0 : value;")
ONE_BAD_THREAD = replacing("= convert<f64>(value);", "= convert<f64>(value) * (thread == 17 ? 1.001 : 1);")


@pytest.fixture
def new_process(tmp_path_factory, tmp_path, monkeypatch):
    """Forgets all but the cache on disk, and gives a GPU to whatever is lowered for the CPU."""
    monkeypatch.delenv("FDEJAX_NO_CACHE")
    monkeypatch.delenv("FDEJAX_BACKEND", raising=False)
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda *_, **__: tmp_path / "cache")

    def start(**how):
        gpu = HostGpu(tmp_path_factory.getbasetemp(), **how)
        monkeypatch.setattr(backend_log, "_warned_of", {})
        monkeypatch.setitem(
            choice._GENERATED, "cpu", lambda *given: backend_log.note_generated_kernel(None) or gpu.run(*given)
        )
        programs._compiler_for.cache_clear()
        return gpu

    # A callback has another default device than this, as it has beside a real GPU.
    with jax.default_device("cpu"), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield start
    programs._compiler_for.cache_clear()


@pytest.fixture
def comparisons(monkeypatch):
    made, compare = [], Reference.compare
    monkeypatch.setattr(Reference, "compare", lambda *given: made.append(compare(*given)) or made[-1])
    return made


def batch(model=LOGISTIC, **options):
    return jax.jit(jax.vmap(lambda p: fx.solve(model, p, **RUN | options).ys["y"]))


def is_on_trial(function, points):
    text = function.lower(points).as_text()
    assert "fdejax_launch" in text
    return "callback" in text


def test_a_sound_kernel_is_compared_once_and_then_trusted_by_later_processes(new_process, comparisons):
    gpu, function, points = new_process(), batch(), {"tau": TAUS}
    for _ in range(2):
        np.testing.assert_allclose(function(points), batch(backend="xla")(points), rtol=1e-11)
    assert len(comparisons) == 2 and gpu.word("launches").value == 4
    gpu, function = new_process(), batch()
    assert not is_on_trial(function, points)
    np.testing.assert_allclose(function(points), batch(backend="xla")(points), rtol=1e-11)
    assert len(comparisons) == 2 and gpu.word("launches").value == 1
    new_process(kinds=["another GPU"])
    assert is_on_trial(batch(), points)


@pytest.mark.parametrize("fault", [ROUGH_DIVISION, STALE_RING, NO_DECAY, LATE_FAULT, ONE_BAD_THREAD])
def test_a_wrong_kernel_gives_way_to_xla_within_the_users_own_jit(fault, new_process):
    gpu, function, points = new_process(miscompiled=fault), batch(), {"tau": TAUS}
    with pytest.warns(UserWarning, match=r"run on XLA.*differed from the CPU's at \d+ of 4\d points on the host GPU"):
        found = jax.device_get(function(points))
    np.testing.assert_allclose([found, function(points)], [batch(backend="xla")(points)] * 2, rtol=1e-12)
    assert gpu.word("launches").value == 2


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_sweep_says_that_xla_took_over_and_later_processes_know(is_stored, new_process, tmp_path):
    new_process(miscompiled=STALE_RING)
    with pytest.warns(UserWarning, match="differed"):
        ds = fx.sweep(fx.solve, LOGISTIC, {"tau": TAUS}, store=tmp_path / "store" if is_stored else None, **RUN)
    np.testing.assert_allclose(ds["y"], batch(backend="xla")({"tau": TAUS}), rtol=1e-12)
    assert ds.attrs["backend"].startswith("xla on cuda: the generated kernel differed")
    assert not is_stored or xr.open_zarr(tmp_path / "store").attrs["backend"] == ds.attrs["backend"]
    gpu = new_process(miscompiled=STALE_RING)
    with pytest.warns(UserWarning, match="differed"):
        again = fx.sweep(fx.solve, LOGISTIC, {"tau": TAUS}, **RUN)
    np.testing.assert_allclose(again["y"], ds["y"], rtol=1e-12)
    assert gpu.word("launches").value == 0


def test_a_sweep_that_ruins_the_context_runs_in_the_next_process(new_process):
    new_process().word("running_error").value = 700
    with pytest.raises(jax.errors.JaxRuntimeError, match="CUDA error 700"):
        fx.sweep(fx.solve, LOGISTIC, {"tau": TAUS}, **RUN)
    gpu = new_process()
    with pytest.warns(UserWarning, match="CUDA error 700"):
        ds = fx.sweep(fx.solve, LOGISTIC, {"tau": TAUS}, **RUN)
    assert (ds["status"] == fx.Status.OK).all() and gpu.word("launches").value == 0


def test_a_forced_kernel_that_is_wrong_is_an_error(new_process):
    new_process(miscompiled=STALE_RING)
    with pytest.raises(jax.errors.JaxRuntimeError, match=r'backend="generated" cannot be used: .*differed'):
        batch(backend="generated")({"tau": TAUS}).block_until_ready()
    with pytest.raises(fx.FdejaxError, match=r'backend="generated" cannot be used: .*differed'):
        batch(backend="generated")({"tau": TAUS})


def test_a_failed_launch_gives_way_to_xla(new_process):
    new_process().word("launch_error").value = 701
    with pytest.warns(UserWarning, match="failed with CUDA error 701 on the host GPU"):
        found = jax.device_get(batch()({"tau": TAUS}))
    np.testing.assert_allclose(found, batch(backend="xla")({"tau": TAUS}), rtol=1e-12)


def test_a_lack_of_memory_is_not_held_against_the_kernel(new_process):
    gpu = new_process()
    gpu.word("launch_error").value = 2
    with pytest.raises(jax.errors.JaxRuntimeError, match="RESOURCE_EXHAUSTED"):
        batch()({"tau": TAUS}).block_until_ready()
    gpu.word("launch_error").value = 0
    assert np.isfinite(batch()({"tau": TAUS})).all() and gpu.word("launches").value == 2


def test_each_kind_of_gpu_has_a_trial_of_its_own(new_process, comparisons):
    gpu, function, points = new_process(kinds=["old", "new", "new"]), batch(), {"tau": TAUS}
    for ordinal, made in [(1, 2), (2, 2), (0, 4)]:
        assert is_on_trial(batch(), points)
        gpu.word("ordinal").value = ordinal
        function(points).block_until_ready()
        assert len(comparisons) == made
    assert not is_on_trial(batch(), points)


@pytest.mark.parametrize(
    ("fault", "idle"), [(STALE_RING, {"tau": 0.0}), (STALE_RING, {"r": np.nan}), (NO_DECAY, {"alpha": 1.0})]
)
def test_first_points_that_cannot_show_a_fault_do_not_clear_the_kernel(fault, idle, new_process):
    new_process(miscompiled=fault)
    function, points = batch(), dict(tau=TAUS, r=0 * TAUS + 0.7, alpha=0 * TAUS + 0.9)
    with pytest.warns(UserWarning, match="differed"):
        function(points | {name: 0 * TAUS + value for name, value in idle.items()}).block_until_ready()
        found = jax.device_get(function(points))
    np.testing.assert_allclose(found, batch(backend="xla")(points), rtol=1e-12)


def test_a_few_first_points_try_every_thread(new_process):
    new_process(miscompiled=ONE_BAD_THREAD)
    with pytest.warns(UserWarning, match="differed"):
        batch()({"tau": TAUS[-4:]}).block_until_ready()


def test_chaos_neither_condemns_a_sound_kernel_nor_hides_a_wrong_one(new_process):
    points, options = {"tau": np.linspace(2, 3, 40)}, dict(ts=[3000], step=0.1, rtol=np.inf)
    new_process()
    found, on_xla = (batch(MACKEY_GLASS, backend=backend, **options)(points) for backend in ("auto", "xla"))
    assert abs(found - on_xla).max() > 0.1 and not is_on_trial(batch(MACKEY_GLASS, **options), points)
    new_process(miscompiled=STALE_RING)
    with pytest.warns(UserWarning, match="differed"):
        batch(MACKEY_GLASS, **options)(points).block_until_ready()


def test_64_bit_mode_may_be_on_for_the_caller_alone(new_process, comparisons):
    new_process()
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            ds = fx.sweep(fx.solve, LOGISTIC, {"tau": TAUS}, **RUN)
    finally:
        jax.config.update("jax_enable_x64", True)
    new_process()
    fx.sweep(fx.solve, LOGISTIC, {"tau": TAUS}, **RUN)
    assert len(comparisons) == 2
    assert ds.attrs["backend"] == "generated on cuda" and comparisons[1].is_telling.all()
    np.testing.assert_allclose(ds["y"], batch(backend="xla")({"tau": TAUS}), rtol=1e-11)


def test_a_later_process_does_not_search_for_the_layout_again(new_process, monkeypatch):
    source = 'extern "C" __global__ void copy(double* x) { x[0] = x[1]; }'
    first, library = nvrtc.compile_cubin(source, 90), nvrtc._library()
    monkeypatch.setattr(nvrtc, "_compiled", nvrtc.remembered(nvrtc._compiled.__wrapped__))
    monkeypatch.setattr(library, "nvrtcCompileProgram", lambda *_: 6)
    assert nvrtc.compile_cubin(source, 90) == first
    with pytest.raises(nvrtc.CompilerError, match="NVRTC failed for sm_80"):
        nvrtc.compile_cubin(source, 80)
