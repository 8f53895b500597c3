import functools
import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdejax as fx
from fdejax._model.plan import Plan
from fdejax._sweep.datasets import point_dataset
from fdejax._sweep.execution import machine
from fdejax._sweep.sweep import Engine, run_planned
from tests.sweep.toys import (
    assert_same_bits,
    assert_survives_files,
    counting_compilations,
    decay,
    model,
    plan_threshold,
)

TS = np.array([0.0, 1.0, 2.5])
OVER = {"k": np.linspace(0.1, 2, 13), "alpha": np.linspace(0.5, 1, 7)}


def test_values_dimensions_and_attributes():
    ds = fx.sweep(decay, model, OVER, params={"tau": 3}, ts=TS)
    assert list(ds.data_vars) == ["y", "time_", "y_high", "time_high", "omega", "roots", "stable", "status"]
    assert ds["y"].dims == ("k", "alpha", "time") and ds["roots"].dims == ("k", "alpha", "root")
    np.testing.assert_allclose(ds["y"], np.exp(-OVER["k"][:, None, None] * TS ** OVER["alpha"][:, None]), rtol=1e-14)
    np.testing.assert_array_equal(ds["stable"].isel(alpha=0), OVER["k"] < 1 / 3)
    assert (ds.attrs["kind"], ds.attrs["fdejax_version"]) == ("decay", fx.__version__)
    assert json.loads(ds.attrs["parameters"]) == {"tau": 3, "omega": 2, "β": 3}
    assert json.loads(ds.attrs["options"]) == {"ts": [0, 1, 2.5]}
    assert json.loads(ds.attrs["states"]) == {"y": "y", "time": "time_"}
    assert fx.Model(**json.loads(ds.attrs["model"])) == model
    meanings = dict(zip(ds["status"].flag_values, ds["status"].flag_meanings.split(), strict=True))
    assert meanings == {code: code.name for code in fx.Status}


def test_a_name_that_clashes_with_a_field_gains_an_underscore(tmp_path):
    ds = fx.sweep(decay, model, {"omega": [1, 2], "β": [3, 5, 7]}, ts=TS)
    assert json.loads(ds.attrs["swept"]) == {"omega": "omega_", "β": "β"}
    assert ds["omega"].sel(omega_=2, β=5) == 10
    assert_survives_files(ds, tmp_path)


def test_one_point_is_named_as_in_a_sweep():
    swept = fx.sweep(decay, model, OVER, ts=TS).isel(k=-1, alpha=-1, drop=True)
    point = point_dataset(decay(model, {"k": 2, "alpha": 1}, ts=TS))
    xr.testing.assert_allclose(point, swept)
    assert point.attrs["kind"] == "decay" and point.attrs["states"] == swept.attrs["states"]


def test_bad_points_get_a_status_and_harm_no_other():
    alphas = OVER["alpha"].copy()
    alphas[[1, 3, 4]] = 1.5, np.nan, 0
    ds = fx.sweep(decay, model, OVER | {"alpha": alphas}, ts=TS)
    np.testing.assert_array_equal(ds["status"].isel(k=0), [0, 1, 0, 1, 1, 0, 0])
    good = {"alpha": [0, 2, 5, 6]}
    assert_same_bits(ds.isel(good), fx.sweep(decay, model, OVER, ts=TS).isel(good))


def test_a_dataset_gives_its_dimensions_and_labels(tmp_path):
    over = xr.Dataset(
        {"k": (("draw", "scenario"), [[1, 2], [3, 4], [5, 6]], {"units": "1/day"}), "tau": ("scenario", [1, 9])},
        coords={"scenario": ["mild", "sévère"], "weight": ("draw", [0.2, 0.3, 0.5]), "alpha": [1.0]},
    )
    ds = fx.sweep(decay, model, over, ts=TS)
    assert ds["y"].dims == ("draw", "scenario", "alpha", "time")
    assert ds["roots"].sel(scenario="sévère", alpha=1).isel(draw=1, root=0) == -4 + 9j
    assert ds["k"].units == "1/day" and "weight" in ds.coords
    assert_survives_files(ds, tmp_path)
    assert_same_bits(fx.sweep(decay, model, over, ts=TS, store=tmp_path / "store"), ds)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "store"), ds)


def test_tables_and_stacked_datasets(tmp_path):
    table = fx.sweep(decay, model, pd.DataFrame({"omega": [1, 2], "β": [3, 4]}), ts=TS)
    np.testing.assert_array_equal(table["omega"], [3, 8])
    stacked = xr.Dataset(coords={"omega": [1, 2], "β": [3, 4]}).stack(point=["omega", "β"])
    ds = fx.sweep(decay, model, stacked.isel(point=[1, 2]), ts=TS)
    np.testing.assert_array_equal(ds["omega"], [4, 6])
    assert_survives_files(ds, tmp_path)


@pytest.mark.parametrize("order", [("tau", "k", "alpha"), ("k", "tau", "alpha"), ("k", "alpha", "tau")])
def test_an_axis_that_the_kernel_takes_whole(order, tmp_path):
    over = {name: (OVER | {"tau": np.linspace(0, 5, 11)})[name] for name in order}
    ds = run_planned(plan_threshold, model, over, "map", None, {}, Engine())
    assert ds["stable"].dims == order and ds["tau_star"].dims == ("k", "alpha")
    xr.testing.assert_equal(ds["stable"], (ds["tau"] < ds["alpha"] / ds["k"]).transpose(*order))
    assert_same_bits(run_planned(plan_threshold, model, over, "map", None, {}, Engine(store=tmp_path)), ds)


def test_new_values_do_not_recompile():
    with counting_compilations() as compilations:
        fx.sweep(decay, model, {"tau": np.arange(40)}, ts=np.arange(7))
        assert compilations
        compilations.clear()
        ds = fx.sweep(decay, model.replace(parameters={**model.parameters, "k": 1}), {"tau": range(99)}, ts=TS[[1] * 7])
        fx.sweep(functools.partial(decay, ts=np.arange(7)), model, {"tau": np.arange(33)}, params={"alpha": 0.7})
    assert not compilations
    np.testing.assert_allclose(ds["y"], np.exp(-1))


def test_old_programs_are_let_go():
    def compiles(length):
        with counting_compilations() as compilations:
            fx.sweep(lambda model, p: jnp.full(length, p["k"]), model, {"k": [1, 2]})
        return bool(compilations)

    assert all([compiles(length) for length in range(101, 135)])
    assert not compiles(134) and compiles(101)


@pytest.mark.parametrize("cores", [1, 5])
def test_the_number_of_threads_changes_no_bit(cores, monkeypatch):
    over = {"k": np.linspace(0.1, 2, 301), "alpha": np.linspace(0.5, 1, 17)}
    expected = fx.sweep(decay, model, over, ts=TS)
    monkeypatch.setattr(machine, "cores", lambda: cores)
    assert_same_bits(fx.sweep(decay, model, over, ts=TS), expected)


def test_batches_suit_the_sweep_and_the_device():
    plan, cpu = Plan(None, cpu_lanes=128, bytes_per_lane=1 << 20), machine.Hardware("cpu", 1, 0)
    assert [machine.choose_lanes(plan, points, cpu) for points in (1, 3, 64, 65, 10**7)] == [1, 4, 64, 128, 128]
    assert machine.choose_lanes(plan, 10**7, machine.Hardware("gpu", 1, 16 << 30)) == 4096
    assert machine.choose_lanes(plan, 10**7, machine.Hardware("gpu", 1, 80 << 30)) == 16384
    assert machine.choose_lanes(plan, 4096, machine.Hardware("gpu", 4, 80 << 30)) == 1024


def test_progress_shows_only_when_asked_or_watched(capsys):
    fx.sweep(decay, model, OVER, ts=TS)
    assert capsys.readouterr() == ("", "")
    fx.sweep(decay, model, OVER, ts=TS, progress=True)
    assert "91/91" in capsys.readouterr().err


def test_a_result_too_large_for_memory_is_refused_before_compiling():
    with counting_compilations() as compilations, pytest.raises(fx.FdejaxError, match="store="):
        fx.sweep(decay, model, dict.fromkeys(["k", "tau", "omega"], np.arange(1e4)), ts=TS)
    assert not compilations


@pytest.mark.parametrize(
    ("over", "keywords", "message"),
    [
        ({"alpah": [1]}, {}, "Did you mean 'alpha'"),
        ({"k": 1}, {}, "single number"),
        ({"k": []}, {}, "no values"),
        ({"k": [[1, 2]]}, {}, "one-dimensional"),
        ({"k": ["a"]}, {}, "real numbers"),
        ({"k": [1j]}, {}, "real numbers"),
        ({}, {}, "no parameter"),
        ([1, 2], {}, "must map"),
        (xr.Dataset({"kk": ("draw", [1])}), {}, "no parameter 'kk'"),
        (dict.fromkeys(model.parameters, np.arange(1e4)), {}, "Sample it"),
        (OVER, {"params": {"k": 1}}, "both swept and set"),
        (OVER, {"params": {"tau": -1}}, "delay"),
        (OVER, {"batch_size": 0}, "batch_size"),
        (OVER, {"progress": "yes"}, "progress"),
        (OVER, {"stor": "x"}, "Did you mean 'store'"),
        (OVER, {"store": 3}, "path of a folder"),
        (OVER, {"client": "somewhere"}, "Client"),
    ],
)
def test_bad_input(over, keywords, message):
    with pytest.raises(fx.FdejaxError, match=message):
        fx.sweep(decay, model, over, ts=TS, **keywords)


def test_bad_calls():
    with pytest.raises(fx.FdejaxError, match="'ts'"):
        fx.sweep(decay, model, OVER)
    with pytest.raises(fx.FdejaxError, match="must be a function"):
        fx.sweep("solve", model, OVER)
    with pytest.raises(fx.FdejaxError, match="load_model"):
        fx.sweep(decay, "sirs", OVER, ts=TS)


def test_params_may_repeat_a_constant_of_over():
    draws = xr.Dataset({"omega": ("draw", [1, 2]), "β": ("draw", [5, 5])})
    np.testing.assert_array_equal(fx.sweep(decay, model, draws, params={"β": 5}, ts=TS)["omega"], [5, 10])


def test_options_reach_the_function_though_they_share_a_name_with_the_sweep():
    def shifted(model, p, *, batch_size, by=0):
        return p["r"] + batch_size + by

    model = fx.Model({"y": "r*y"}, dict(alpha=1, r=1), {"y": 1})
    ds = fx.sweep(shifted, model, {"r": [1, 2]}, options={"batch_size": 10}, by=100)
    assert ds["shifted"].values.tolist() == [111, 112]
    with pytest.raises(fx.FdejaxError, match="by is given twice"):
        fx.sweep(shifted, model, {"r": [1]}, options={"by": 1}, by=2)
