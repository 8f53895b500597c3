"""Whatever labels a table's rows, the result can be saved."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdejax as fx
from tests.sweep.toys import model

DAYS = np.array(["2020-01-01", "2020-02-01"], "datetime64[ns]")


def doubled(model, p):
    return 2 * p["k"]


@pytest.mark.parametrize(
    ("index", "coordinate", "labels"),
    [
        (pd.Index([7, 9], name="site/wave"), "site_wave", [7, 9]),
        (pd.Index([7, 9], name="a\\b"), "a_b", [7, 9]),
        (pd.period_range("2020-01", periods=2, freq="M", name="month"), "month", DAYS),
        (pd.Index([7, 9], object), "index", [7, 9]),
        (pd.MultiIndex.from_tuples([("US", 1), (None, 1)], names=["region", "wave"]), "wave", [1, 1]),
        (pd.Index([dt.date(2020, 1, 1), dt.date(2020, 2, 1)]), "index", DAYS),
        (pd.interval_range(0, 2, name="age"), "age", ["(0, 1]", "(1, 2]"]),
        (pd.CategoricalIndex(["low", "high"], name="risk"), "risk", ["low", "high"]),
        (pd.Index(["a", 2]), "index", ["a", "2"]),
        (pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["site", None]), "site", ["a", "b"]),
        (pd.MultiIndex.from_tuples([("a", 1), ("a", 1)], names=["site", None]), "level_1", [1, 1]),
    ],
)
def test_the_rows_of_any_table(index, coordinate, labels, tmp_path):
    table = pd.DataFrame({"k": [1.0, 3.0]}, index)
    fx.sweep(doubled, model, table).to_netcdf(tmp_path / "result.nc")
    fx.sweep(doubled, model, table, store=tmp_path / "store")
    written = (tmp_path / "store" / "zarr.json").stat().st_mtime_ns
    fx.sweep(doubled, model, table, store=tmp_path / "store")
    assert (tmp_path / "store" / "zarr.json").stat().st_mtime_ns == written, "its labels were taken for damaged"
    for ds in (xr.load_dataset(tmp_path / "result.nc"), xr.open_zarr(tmp_path / "store")):
        np.testing.assert_array_equal(ds[coordinate], labels)
        assert ds["doubled"].values[ds["doubled"].notnull()].tolist() == [2, 6]
