import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import tracemalloc
from fractions import Fraction
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import fdejax as fx
from fdejax._equilibria.choice import choose
from fdejax._model.plan import Plan
from fdejax._sweep.execution.runner import Runner
from fdejax._sweep.storage import store as store_module
from fdejax._sweep.storage import zarr_files
from fdejax._sweep.storage.tiles import Tiling
from fdejax._sweep.sweep import Engine, run_planned
from tests.sweep.toys import RampKernel, assert_same_bits, decay, model

ROOT = Path(__file__).parents[2]
OVER = {"k": np.linspace(0.1, 2, 10), "alpha": np.linspace(0.5, 1, 15)}  # a tile is a row, and a batch is not


def run(store=None, over=OVER, **keywords):
    return fx.sweep(decay, model, over, store=store, **{"ts": [0.0, 1.0, 2.5], **keywords})


def contents(folder):
    paths = [path for path in folder.rglob("*") if path.name != "lock"]  # an older filelock touches it when it asks
    return {path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in paths}


def marks(store):
    return (store / "fdejax-progress" / "done").read_bytes()


@pytest.fixture
def computed(monkeypatch):
    """The number of points in each task that has run."""
    counts, call = [], Runner.__call__
    monkeypatch.setattr(
        Runner, "__call__", lambda self, points, *into: counts.append(points.shape[1]) or call(self, points, *into)
    )
    return counts


def interrupt(store, error, after):
    """Run a sweep whose disk fails, halfway through a file, once `after` files are written."""
    written, write_whole = [], zarr_files.write_whole

    def write(root, key, data):
        if len(written) == after:
            (root / "fdejax-progress" / "partial").write_bytes(bytes(data)[:3])
            if isinstance(error, OSError):
                raise error
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)  # Zarr writes in a thread of its own
            return
        written.append(key)
        write_whole(root, key, data)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts with it ignored
    with pytest.MonkeyPatch.context() as patch, pytest.raises((KeyboardInterrupt, fx.FdejaxError)) as caught:
        patch.setattr(store_module, "write_whole", write)
        patch.setattr(zarr_files, "write_whole", write)
        run(store)
    return caught.value


@pytest.mark.filterwarnings("error")
def test_a_store_is_lazy_plain_zarr_and_not_computed_twice(tmp_path, computed):
    ds = run(tmp_path / "new" / "a.zarr")
    assert not ds["y"].variable._in_memory
    expected = run()
    assert_same_bits(ds, expected)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "new" / "a.zarr", consolidated=False), expected)
    computed.clear()
    before = contents(tmp_path)
    assert_same_bits(run(str(tmp_path / "new" / "a.zarr"), ts=np.array([0, 1, 2.5]), batch_size=4), expected)
    assert not computed and contents(tmp_path) == before


@pytest.mark.parametrize("after", [0, 1, 6, 20, 60])
def test_a_full_disk_at_any_moment(after, tmp_path):
    error = interrupt(tmp_path, OSError(errno.ENOSPC, "No space left on device"), after)
    assert "No space left" in str(error) and "same call" in str(error)
    assert_same_bits(run(tmp_path), run())


def test_resuming_after_ctrl_c_computes_only_what_is_missing(tmp_path, computed):
    assert isinstance(interrupt(tmp_path, KeyboardInterrupt(), 75), KeyboardInterrupt)
    missing = np.flatnonzero(np.frombuffer(marks(tmp_path), np.uint8) == 0)
    assert 0 < len(missing) < 5
    assert (xr.open_zarr(tmp_path)["status"][missing] == -1).all()
    computed.clear()
    resumed = run(tmp_path)
    batches = {point // 16 for row in missing for point in range(15 * row, 15 * row + 15)}
    assert 15 * len(missing) <= sum(computed) <= 16 * len(batches)
    assert_same_bits(resumed, run())


def test_a_chunk_that_is_lost_or_cut_short_is_computed_again(tmp_path):
    run(tmp_path)
    (tmp_path / "y/c/3/0/0").unlink()
    (tmp_path / "status/c/7/0").write_bytes(b"\0")
    assert_same_bits(run(tmp_path), run())


def test_a_tile_at_the_edge_that_is_cut_short_is_computed_again(tmp_path):
    over = {"k": np.linspace(0.1, 2, 37)}
    run(tmp_path, over)
    assert sorted(path.name for path in (tmp_path / "status/c").iterdir()) == ["0", "1", "2"]  # 13, 13 and 11 points
    (tmp_path / "status/c/2").write_bytes(b"\0")
    assert_same_bits(run(tmp_path, over), run(None, over))


@pytest.mark.parametrize("part", ["k/c/0", "k/zarr.json", "y/zarr.json", "zarr.json"])
def test_damaged_coordinates_and_metadata_are_written_again(part, tmp_path, computed):
    expected = run(tmp_path).load()
    computed.clear()
    for harm in (os.remove, lambda path: os.truncate(path, 5)):
        harm(tmp_path / part)
        assert_same_bits(run(tmp_path), expected)
        xr.testing.assert_identical(xr.open_zarr(tmp_path, consolidated=False), expected)
    assert not any(computed)


def test_a_lazy_result_whose_store_has_gone_says_so(tmp_path):
    ds = run(tmp_path / "store")
    shutil.rmtree(tmp_path / "store")
    with pytest.raises(fx.FdejaxError, match="has gone"):
        ds["y"].load()


@pytest.mark.parametrize("kind", [str, Path])
def test_an_address_is_no_folder(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(fx.FdejaxError, match="path of a folder"):
        run(kind("scheme://place/x"))
    assert not list(tmp_path.iterdir())


def wave(model, p):
    return jnp.sin(p["k"] * p["alpha"] * np.arange(300))


STALLING_WRITER = """
import sys
import fdejax as fx
from fdejax._sweep.storage import zarr_files as store
from tests.sweep.test_store import OVER, model, wave

write, written = store.write_whole, []

def stall(root, path, data):
    written.append(path)
    if sum("wave/c" in str(path) for path in written) == 5:
        print("stalled", flush=True)
        sys.stdin.read()
    write(root, path, data)

store.write_whole = stall
fx.sweep(wave, model, OVER, store=sys.argv[1], batch_size=16)
"""


def test_a_second_writer_is_refused_and_a_killed_one_is_resumed(tmp_path, computed):
    command = [sys.executable, "-c", STALLING_WRITER, str(tmp_path)]
    with subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as writer:
        try:
            assert writer.stdout.readline() == "stalled\n"
            before = contents(tmp_path)
            with pytest.raises(fx.FdejaxError, match="Another sweep is writing"):
                fx.sweep(wave, model, OVER, store=tmp_path, batch_size=16)
            assert contents(tmp_path) == before
        finally:
            writer.send_signal(signal.SIGKILL)
    assert sum(marks(tmp_path)) == 4
    resumed = fx.sweep(wave, model, OVER, store=tmp_path, batch_size=16)
    assert sum(computed) < 150 - 16
    assert_same_bits(resumed, fx.sweep(wave, model, OVER, batch_size=16))


def test_another_study_is_refused_and_left_untouched(tmp_path):
    run(tmp_path)
    before = contents(tmp_path)
    other_model = model.replace(equations={"y": "-2*k*y(t - tau)", "time": "omega + β"})
    for part, call in {
        "fixed parameters": lambda: run(tmp_path, params={"tau": 2}),
        "options": lambda: run(tmp_path, ts=[0, 1, 3]),
        "grid": lambda: run(tmp_path, OVER | {"k": OVER["k"] + 1e-15}),
        "model": lambda: fx.sweep(decay, other_model, OVER, store=tmp_path, ts=[0, 1, 2.5]),
        "function": lambda: fx.sweep(wave, model, OVER, store=tmp_path),
    }.items():
        with pytest.raises(fx.FdejaxError, match=f"different study.*{part}"):
            call()
    assert contents(tmp_path) == before


def as_an_earlier_release_wrote_it(store):
    claim = store / "fdejax-progress" / "study.json"
    record = {key: value for key, value in json.loads(claim.read_text()).items() if key != "model"}
    claim.write_text(json.dumps(record | {"fdejax_version": "0.1.0"}))
    (store / "fdejax-progress" / "checksums").unlink()


@pytest.mark.filterwarnings("ignore:.*Later corrections")
def test_a_term_that_only_an_option_reads_is_part_of_the_study(tmp_path):
    def peaks(**terms):
        typed = fx.Model({"y": "-k*y"}, {"k": 1}, {"y": 1}, order=1, terms={"load": "y + extra", **terms})
        return fx.sweep(fx.peak, typed, {"k": [1]}, of="load", until=1, step=0.1, rtol=np.inf, store=tmp_path)

    for age in (lambda store: None, as_an_earlier_release_wrote_it, lambda store: os.remove(store / "zarr.json")):
        assert peaks(extra="2*y")["value"] == peaks(extra="2 * y", unread="y")["value"] == 3
        age(tmp_path)
        with pytest.raises(fx.FdejaxError, match=r"differs: model.*open_zarr"):
            peaks(extra="3*y")
    assert peaks(extra="2*y")["value"] == 3


def test_the_labels_that_an_option_reads_are_part_of_the_study(tmp_path):
    def peaks(*labels):
        groups = fx.Model({"y[i]": "-k*y[i]"}, {"k": 1}, {"y": [1, 2]}, order=1, dimensions={"age": labels})
        return fx.sweep(fx.peak, groups, {"k": [1]}, of="y['old']", until=1, step=0.1, rtol=np.inf, store=tmp_path)

    assert peaks("young", "old")["value"] == 2
    with pytest.raises(fx.FdejaxError, match="different study"):
        peaks("old", "young")


@pytest.mark.slow
def test_a_control_that_moves_into_a_delayed_term_is_another_study(tmp_path):
    def best(rate):
        typed = fx.Model({"x": "-u*x", "y": rate}, dict(alpha=1, u=0, w=1), dict(x=1, y=0), terms={"dose": "u*x"})
        options = dict(controls={"u": (0, 1)}, cost="w*u^2 - y", until=2, step=0.25, rtol=np.inf)
        return fx.sweep(fx.optimal_control, typed, {"w": [1.0]}, store=tmp_path, **options)

    best("u*x(t-1)")
    with pytest.raises(fx.FdejaxError, match="differs: model's equations"):
        best("dose(t-1)")


def test_an_option_counts_by_its_value_whatever_its_type(tmp_path):
    def sweep(step):
        return fx.sweep(fx.solve, model, {"k": [1]}, ts=[1], step=step, rtol=np.inf, store=tmp_path)

    xr.testing.assert_identical(sweep(Fraction(1, 4)), sweep(0.25))
    with pytest.raises(fx.FdejaxError, match="differs: options"):
        sweep(Fraction(1, 8))


def test_an_edit_that_shows_at_one_point_is_noticed(tmp_path):
    over = {"k": np.arange(5000.0)}
    fx.sweep(lambda m, p: p["k"], model, over, store=tmp_path)
    with pytest.raises(fx.FdejaxError, match="differs: function"):
        fx.sweep(lambda m, p: jnp.where(p["k"] == 4321, 0, p["k"]), model, over, store=tmp_path)


@pytest.mark.parametrize(
    "harm", [lambda old: bytes(len(old)), lambda old: old[:-8] + bytes(8), lambda old: bytes([old[0] ^ 1]) + old[1:]]
)
@pytest.mark.parametrize("part", ["y/c/3/0/0", "fdejax-progress/checksums"])
def test_a_damaged_chunk_is_not_read_and_is_computed_again(part, harm, tmp_path):
    earlier = run(tmp_path)
    (tmp_path / part).write_bytes(harm((tmp_path / part).read_bytes()))
    if part.startswith("y"):
        with pytest.raises(fx.FdejaxError, match="has changed"):
            earlier["y"].compute()
    assert_same_bits(run(tmp_path), run())
    assert_same_bits(earlier, run())


@pytest.mark.filterwarnings("ignore:.*Later corrections")
def test_zeros_in_a_store_without_checksums_count_only_where_they_are_right(tmp_path):
    def sweep():
        return fx.sweep(lambda m, p: {"none": 0 * p["k"], "twice": 2 * p["k"]}, model, {"k": [1, 2]}, store=tmp_path)

    sweep()
    as_an_earlier_release_wrote_it(tmp_path)
    assert sweep()["none"].values.tolist() == [0, 0]
    (tmp_path / "twice/c/0").write_bytes(bytes(16))
    with pytest.raises(fx.FdejaxError, match=r"runs of zeros.*open_zarr"):
        sweep()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Later corrections")
def test_an_older_store_of_a_state_without_its_invader_opens(tmp_path, monkeypatch):
    """Its predators are all 0, though not by damage. Without them I = 8."""
    equations = {"S": "10 - S - 0.5*S*I", "I": "0.5*S*I - I - P*I", "P": "c*P*I - P"}
    hunted = fx.Model(equations, dict(alpha=0.9, c=0.5), dict(S=5, I=1, P=1), infections={"I": "0.5*S*I"})
    with monkeypatch.context() as older:
        older.setattr("fdejax._equilibria.equilibrium.choose", lambda model, at, time: choose(model, "endemic", time))
        fx.sweep(fx.equilibrium, hunted, {"c": [0.25, 0.5]}, store=tmp_path)
    as_an_earlier_release_wrote_it(tmp_path)
    np.testing.assert_allclose(fx.sweep(fx.equilibrium, hunted, {"c": [0.25, 0.5]}, store=tmp_path)["I"], 8)


def test_an_older_store_opens_that_has_both_other_times_and_no_reasons(tmp_path, monkeypatch):
    def sweep(times, has_reason):
        def plan(request):
            return Plan(RampKernel(has_reason), times, dims={"y": ("time",)}, coords={"time": times})

        return run_planned(plan, model, {"k": [1, 2]}, "ramp", None, {}, Engine(store=tmp_path))

    with monkeypatch.context() as older:
        older.setattr(store_module, "__version__", "0.2.0")
        stored = sweep(np.linspace(0, 1, 3), has_reason=False).load()
    with pytest.warns(UserWarning, match=r"numbers of fdejax 0\.2\.0"):
        xr.testing.assert_identical(sweep(np.linspace(0, 1, 5), has_reason=True), stored)


def test_a_lazy_result_never_reads_the_study_that_took_its_folder(tmp_path):
    first = run(tmp_path / "store")
    shutil.rmtree(tmp_path / "store")
    second = run(tmp_path / "store", params={"tau": 2})
    for read in (first["time_"].compute, lambda: (second["time_"] - first["time_"]).compute()):
        with pytest.raises(fx.FdejaxError, match="has changed"):
            read()


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
def test_own_functions_are_told_apart_by_their_programs(wrap, tmp_path):
    def scaled_by(weights):
        return lambda model, p: wrap(lambda k: (weights * k).sum())(p["k"])

    weights = np.ones(5000)
    fx.sweep(scaled_by(weights), model, {"k": [1]}, store=tmp_path)
    assert fx.sweep(scaled_by(weights.copy()), model, {"k": [1]}, store=tmp_path)["value"].values == 5000
    with pytest.raises(fx.FdejaxError, match=r"differs: function\)"):
        fx.sweep(scaled_by(np.where(np.arange(5000) == 2500, 2.0, 1.0)), model, {"k": [1]}, store=tmp_path)


@pytest.mark.parametrize("is_finished", [False, True])
def test_a_function_whose_constants_differ_in_their_last_bits_goes_on(is_finished, tmp_path, computed):
    """As on another processor. Only what is missing is written."""

    def sweep(gain, **keywords):
        return fx.sweep(lambda m, p: gain * p["k"] ** p["alpha"], model, OVER, batch_size=16, **keywords)

    first = sweep(0.1, store=tmp_path).load()
    if not is_finished:
        (tmp_path / "value/c/3/0").unlink()
    with pytest.raises(fx.FdejaxError, match="differs: function"):
        sweep(0.100001, store=tmp_path)
    computed.clear()
    again = sweep(0.1 + 1e-16, store=tmp_path)
    assert sum(computed) >= 150
    assert list(np.flatnonzero((again["value"] != first["value"]).any("alpha"))) == ([] if is_finished else [3])


def test_a_store_that_another_function_finished_is_not_taken_for_the_firsts(tmp_path):
    def times(gain):
        return fx.sweep(lambda m, p: gain * p["k"], model, {"k": [1.0, 2.0]}, store=tmp_path)

    times(10)
    (tmp_path / "fdejax-progress" / "done").write_bytes(b"\0")
    assert times(99)["value"].values.tolist() == [99, 198]
    with pytest.raises(fx.FdejaxError, match="different study"):
        times(10)


def test_an_own_function_with_other_options_is_refused_even_if_the_sample_agrees(tmp_path):
    def capped(model, p, *, cap):
        return jnp.minimum(p["k"], cap)

    fx.sweep(capped, model, OVER, store=tmp_path, cap=10)
    with pytest.raises(fx.FdejaxError, match="different study"):
        fx.sweep(capped, model, OVER, store=tmp_path, cap=20)


def test_what_is_not_ours_is_refused_and_left_untouched(tmp_path):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "draft.tex").write_text("three years")
    xr.Dataset({"y": ("k", [1.0])}).to_zarr(tmp_path / "plain.zarr", consolidated=False)
    before = contents(tmp_path)
    for name in ("thesis", "thesis/draft.tex", "plain.zarr"):
        with pytest.raises(fx.FdejaxError, match="not a sweep's store"):
            run(tmp_path / name)
    assert contents(tmp_path) == before


def test_versions_and_damage(tmp_path):
    interrupt(tmp_path, KeyboardInterrupt(), 40)
    claim = tmp_path / "fdejax-progress" / "study.json"
    record = json.loads(claim.read_text())
    for text, message in {
        json.dumps(record | {"format_version": 2}): "newer fdejax",
        json.dumps(record | {"fdejax_version": "0.0.1"}): "begun by fdejax 0.0.1",
        json.dumps(record | {"tile": [0, 15]}): "damaged",
        json.dumps(record)[:50]: "damaged",
    }.items():
        claim.write_text(text)
        with pytest.raises(fx.FdejaxError, match=message):
            run(tmp_path)


def test_names_that_a_disk_cannot_tell_apart(tmp_path, monkeypatch):
    exists = Path.exists
    monkeypatch.setattr(Path, "exists", lambda path: exists(path) or exists(path.with_name(path.name.lower())))
    with pytest.raises(fx.FdejaxError, match="each of k, K"):
        fx.sweep(lambda m, p: {"K": 2 * p["k"]}, model, {"k": [1]}, store=tmp_path)


def test_a_result_larger_than_the_disk_is_refused(tmp_path):
    with pytest.raises(fx.FdejaxError, match="on a disk of"):
        run(tmp_path / "a.zarr", dict.fromkeys(["k", "tau", "omega"], np.arange(1e5)))
    assert not os.listdir(tmp_path)


def test_memory_does_not_grow_with_the_grid(tmp_path):
    def peak(rows):
        over = {"k": np.arange(rows), "tau": np.arange(1000)}
        tracemalloc.start()
        fx.sweep(lambda m, p: p["k"] < p["tau"], model, over, store=tmp_path / str(rows), batch_size=1 << 16)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(100)
    assert peak(10_000) < 8 * 10**7 / 2  # half of what one parameter's column of the grid would take


def test_tiles_cover_any_grid_once():
    rng = np.random.default_rng(0)
    for _ in range(100):
        shape = tuple(map(int, rng.integers(1, 7, rng.integers(0, 4))))
        tiling = Tiling.of_about(int(rng.integers(0, 50)), shape)
        numbers = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        assert [point for index in range(len(tiling)) for point in tiling.points(index)] == list(numbers.flat)
        for index in range(len(tiling)):
            box = tuple(slice(at * n, (at + 1) * n) for at, n in zip(tiling.place(index), tiling.tile, strict=True))
            assert list(numbers[box].flat) == list(tiling.points(index))
            assert list(tiling.holding(tiling.points(index))) == [index]
