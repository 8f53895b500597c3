"""A user's names and labels for the points, in forms that NetCDF and Zarr can hold."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
import xarray as xr

from fdejax._core.names import storable

_MOST_HOLES = 1 << 20  # combinations of a MultiIndex's levels that have no row, yet each take a point


def table_as_dataset(table: pd.DataFrame) -> xr.Dataset:
    """Each level of the index is a dimension. If rows repeat or are few among the combinations, all lie along `row`."""
    index = table.index
    if not isinstance(index, pd.MultiIndex):
        return xr.Dataset.from_dataframe(table)
    if index.is_unique and np.prod(index.remove_unused_levels().levshape, dtype=float) - len(index) <= _MOST_HOLES:
        return xr.Dataset.from_dataframe(table)
    names = [f"level_{k}" if name is None else name for k, name in enumerate(index.names)]
    levels = {name: ("row", np.asarray(index.get_level_values(k))) for k, name in enumerate(names)}
    return xr.Dataset({column: ("row", table[column].to_numpy()) for column in table}, levels)


def storable_names(names: Collection[Hashable]) -> dict[Hashable, str]:
    """A distinct name for each. Those that need no change keep theirs."""
    chosen: dict[Hashable, str] = {name: name for name in names if isinstance(name, str) and storable(name) == name}
    for name in names:
        if name not in chosen:
            text = storable(str(name))
            while text in chosen.values():
                text += "_"
            chosen[name] = text
    return chosen


def storable_labels(values: np.ndarray) -> np.ndarray:
    """Numbers, dates or text. A period becomes its first moment, a zoned time its own clock's, and the rest text."""
    if values.dtype != object:
        return values
    labels = pd.Index(values.ravel(), tupleize_cols=False).infer_objects()
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    elif labels.inferred_type in ("date", "datetime64"):
        labels = pd.to_datetime(labels).tz_localize(None)
    plain = np.asarray(labels)
    return (np.array([str(label) for label in plain], object) if plain.dtype == object else plain).reshape(values.shape)
