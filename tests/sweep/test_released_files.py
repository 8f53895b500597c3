"""Release 0.1.0 wrote the files in `format_1`. Never write them again: a new format adds a folder of its own."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import fdejax as fx
from tests.sweep.released import GAIN, OVER, RUN, STORES, TYPED, in_code

FORMAT_1 = Path(__file__).parent / "format_1"


def test_a_store_and_a_result_file(tmp_path):
    store = shutil.copytree(FORMAT_1 / "store", tmp_path / "store")
    model = fx.Model({"x": "k - x(t - tau)"}, {"alpha": 0.9, "tau": 1, "k": 1}, {"x": 1})
    with pytest.warns(UserWarning, match="Later corrections are not in it"):
        resumed = fx.sweep(fx.equilibrium, model, {"k": [2, 3]}, store=store)
    for ds in (resumed, xr.open_zarr(store), xr.load_dataset(FORMAT_1 / "result.nc")):
        assert (ds.attrs["format_version"], ds.attrs["fdejax_version"]) == (1, "0.1.0")
        np.testing.assert_allclose(ds["x"], [2, 3])
        assert fx.Model(**json.loads(ds.attrs["model"])) == model
    assert fx.plot(ds).axes


@pytest.mark.parametrize("name", STORES)
def test_a_store_opens_with_its_own_numbers_which_are_still_todays(name, tmp_path):
    store = shutil.copytree(FORMAT_1 / name, tmp_path / name)
    with pytest.warns(UserWarning, match=r"numbers of fdejax 0\.1\.0"):
        opened = STORES[name](store=store)
    stored = xr.open_zarr(FORMAT_1 / name)
    if "error" in stored:
        stored["error"].attrs["role"] = "diagnostic"
    xr.testing.assert_identical(opened, stored)
    # The error is now measured against an adaptive run, and no longer by halving the step.
    kept = [field for field in opened.data_vars if field != "error"]
    xr.testing.assert_allclose(opened[kept], STORES[name]()[kept], rtol=1e-10)


def test_a_function_model_with_other_constants_is_refused(tmp_path):
    store = shutil.copytree(FORMAT_1 / "function_model", tmp_path / "store")
    with pytest.raises(fx.FdejaxError, match="differs: model"):
        fx.sweep(fx.solve, in_code(GAIN * (1 + 1e-5)), OVER, store=store, **RUN)


def test_a_pickled_model():
    assert pickle.loads((FORMAT_1 / "model.pickle").read_bytes()) == TYPED
