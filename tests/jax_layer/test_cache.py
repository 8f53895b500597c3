"""The cache on disk. A stale entry would be a wrong number with status OK."""

import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import fdejax as fx
from fdejax._jax import cache, cache_keys, compiling
from fdejax._jax.cache import from_disk_or
from fdejax._jax.cache_keys import cache_key
from fdejax._sweep import progress
from tests.sweep.toys import counting_compilations

GAIN = 1.0
JOB = """
import json, sys, jax, fdejax as fx
traced = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, fun_name="", **_: event.endswith("backend_compile_duration") and traced.append(fun_name)
)
model = fx.Model({"y": "-0.5*k*y"}, dict(alpha=1, k=1), {"y": 1})
ds = fx.sweep(fx.solve, model, {"k": [1, 2]}, ts=[1], step=0.001)
programs = [name for name in traced if "sweep_batch" in name]
print(json.dumps([ds["y"].values.ravel().tolist(), ds.attrs["backend"], len(programs)]))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv("FDEJAX_NO_CACHE")
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda *_, **__: tmp_path / "fdejax")
    return tmp_path / "fdejax" / "programs"


def decay(rate="-k*y", **changes):
    return fx.Model({"y": rate}, dict(alpha=1, k=1), **{"initial": {"y": 1}} | changes)


def in_a_new_process(model, **options):
    """As far as the programs of single calls go. Also says whether any was compiled."""
    compiling._program.cache_clear()
    with counting_compilations() as compilations:
        found = fx.solve(model, **{"ts": [1], "step": 0.001, "rtol": np.inf, "backend": "xla"} | options).ys["y"]
    return float(np.asarray(found)[0]), bool(compilations)


def test_the_equations_a_constant_an_option_and_the_precision_each_count(folder):
    exact = pytest.approx(np.exp(-1), rel=1e-5)
    assert in_a_new_process(decay()) == (exact, True)
    assert in_a_new_process(decay()) == (exact, False)
    assert in_a_new_process(decay(), params={"k": 2}) == (pytest.approx(np.exp(-2), rel=1e-5), False)
    assert in_a_new_process(decay("-k*y^2")) == (pytest.approx(0.5, rel=1e-5), True)
    assert in_a_new_process(decay(initial={"y": 2})) == (pytest.approx(2 * np.exp(-1), rel=1e-5), True)
    assert in_a_new_process(decay(), method="implicit") == (exact, True)
    assert in_a_new_process(decay(), dtype="float32") == (exact, True)
    assert folder.stat().st_mode & 0o777 == 0o700


def test_a_global_that_changed_after_the_model_was_made_spoils_no_entry(folder, monkeypatch):
    def in_code():
        return fx.Model.from_function(
            lambda t, y, past, p: {"y": GAIN + 0 * t}, states=["y"], parameters=dict(alpha=1), initial={"y": 0}
        )

    model = in_code()
    before = cache_key(model._system)
    assert before == cache_key(in_code()._system)
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    assert len({before, cache_key(model._system), cache_key(in_code()._system), None}) == 4


def test_a_function_that_has_changed_is_noticed_and_its_programs_go_to_no_other_model(folder, monkeypatch):
    def in_code():
        return fx.Model.from_function(
            lambda t, y, past, p: {"y": 7 * GAIN + 0 * t}, states=["y"], parameters=dict(alpha=1), initial={"y": 0}
        )

    model = in_code()
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    with pytest.raises(fx.FdejaxError, match="Make the model again"):
        in_a_new_process(model)
    monkeypatch.setitem(globals(), "GAIN", 1.0)
    assert in_a_new_process(in_code())[0] == pytest.approx(7)


def test_the_machine_and_its_software_each_count(monkeypatch):
    keys = [cache_key(1)]

    def note():
        cache_keys._installation.cache_clear()
        keys.append(cache_key(1))

    monkeypatch.setattr(cache_keys, "_processor", lambda: "another")
    note()
    monkeypatch.setattr(jax, "__version__", "0.0")
    note()
    for variable in ("XLA_FLAGS", "CXX"):
        monkeypatch.setenv(variable, "another")
        note()
    with jax.default_matmul_precision("highest"):
        note()
    monkeypatch.undo()
    note()
    assert keys[-1] == keys[0] and len({*keys, None}) == len(keys)
    assert cache_key(1, jax.devices()[0]) not in keys and cache_key(1.0) not in keys


def test_our_own_source_counts_and_an_edit_since_the_import_leaves_no_key(tmp_path, monkeypatch):
    source = shutil.copytree(Path(fx.__file__).parent, tmp_path / "fdejax", ignore=lambda *_: ["__pycache__"])
    monkeypatch.setattr(cache_keys, "_source_files", cache_keys._source_files.__wrapped__)
    monkeypatch.setattr(cache_keys, "_PACKAGE", source)
    monkeypatch.setattr(cache_keys, "IMPORTED_AT", time.time() - 1)
    before, header = cache_key(1), next(source.rglob("*.h"))
    header.write_text(header.read_text() + "\n")
    assert cache_key(1) is None
    os.utime(header, (0, 0))
    assert len({before, cache_key(1), None}) == 3


def test_what_cannot_be_described_has_no_key():
    assert [cache_key(value) for value in (object(), lambda: 0, decay, np.array([None]))] == [None] * 4


@pytest.mark.parametrize("harm", [lambda data: data[:-9], lambda data: data[:-1] + b"?", lambda data: b""])
def test_a_damaged_entry_is_made_again(harm, folder):
    assert from_disk_or("entry", lambda: "first") == from_disk_or("entry", lambda: "second") == "first"
    (entry,) = folder.iterdir()
    entry.write_bytes(harm(entry.read_bytes()))
    assert from_disk_or("entry", lambda: "third") == from_disk_or("entry", lambda: "fourth") == "third"


def test_an_entry_that_is_whole_but_will_not_load_is_made_again(folder):
    cache.write(cache_key("value", "entry"), b"no pickle")
    assert from_disk_or("entry", lambda: 1) == 1


def test_a_writer_that_is_killed_leaves_no_entry(folder):
    script = f"""
import os, pathlib, platformdirs
from fdejax._jax import cache
platformdirs.user_cache_path = lambda *_, **__: pathlib.Path({str(folder.parent)!r})
os.replace = lambda *_: os._exit(9)
cache.write("key", b"half")
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    assert [path.suffix for path in folder.iterdir()] == [".draft"] and cache.read("key") is None


def test_a_folder_that_cannot_be_written_or_trusted_is_not_used(folder):
    folder.parent.write_text("a file is in the way")
    assert [from_disk_or("entry", lambda value=value: value) for value in (1, 2)] == [1, 2]
    folder.parent.unlink()
    assert [from_disk_or("entry", lambda value=value: value) for value in (3, 4)] == [3, 3]
    folder.chmod(0o777)
    assert from_disk_or("entry", lambda: 5) == 5


def test_writers_at_once_never_show_a_mixture_and_keep_within_the_limit(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 350_000)

    def write_and_read(number):
        cache.write(str(number % 5), bytes([number]) * 100_000)
        return len(set(cache.read(str(number % 5)) or b"-"))

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, range(200))) == {1}
    cache.write("last", bytes(100_000))
    assert cache.read("last") and sum(path.stat().st_size for path in folder.iterdir()) <= 350_000


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux moves its cache folder by a variable")
def test_a_second_process_compiles_nothing_and_a_missing_compiler_is_not_remembered(tmp_path):
    def run(**variables):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "FDEJAX_NO_CACHE": "0"} | variables
        return json.loads(subprocess.check_output([sys.executable, "-Wignore", "-c", JOB], env=environment))

    (values, backend, compiled), again = run(), run()
    np.testing.assert_allclose(values, np.exp([-0.5, -1]), rtol=1e-6)
    assert compiled == 1 and again == [values, backend, int("compiler" in backend)]
    assert [run(CXX="no-such-compiler")[2] for _ in range(2)] == [1, 1]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux moves its cache folder by a variable")
def test_a_program_that_calls_lapack_runs_from_the_cache_and_a_sweep_imports_no_dask(tmp_path):
    script = """
import sys, fdejax as fx
ring = {f"x{i}": f"k - x{i}^3 + 0.5*(x{(i + 1) % 12} - x{i})" for i in range(12)}
model = fx.Model(ring, dict(alpha=1, k=8), dict.fromkeys(ring, 1))
point, swept = fx.equilibrium(model).state["x0"], fx.sweep(fx.r0, fx.load_model("si"), {"beta": [0.1, 0.2]})
print(round(float(point), 9), "dask.array" in sys.modules)
"""
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "FDEJAX_NO_CACHE": "0"}
    said = [subprocess.check_output([sys.executable, "-c", script], env=environment).split() for _ in range(2)]
    assert said == [[b"2.0", b"False"]] * 2


def test_a_long_wait_says_that_it_is_compiling(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    fx.sweep(lambda model, p: time.sleep(0.2) or p["k"], decay(), {"k": [1]}, progress=True)
    assert "custom: compiling" in capsys.readouterr().err
