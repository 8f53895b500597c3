"""The points of a sweep, with their names and labels in forms that NetCDF and Zarr can hold.

Points are numbered, and made on demand, so that the grid is never built whole.
"""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdejax._core.errors import FdejaxError
from fdejax._core.memory import range_as_array
from fdejax._core.names import free_name, storable
from fdejax._model.language.names import match
from fdejax._model.model import Model
from fdejax._model.parameters import parameter_named

_MOST_HOLES = 1 << 20  # combinations of a MultiIndex's levels that have no row, yet each take a point
_FIXED = "fixed"  # the role of a variable that is one array for all points


def number_variable(dims: Any, numbers: Any, attrs: Any = None) -> xr.Variable:
    """An `xr.Variable`, made without the half second that xarray spends importing Dask to check an array's type."""
    return xr.Variable(dims, numbers, attrs, fastpath=numbers.dtype.kind in "biufc")


def table_as_dataset(table: pd.DataFrame) -> xr.Dataset:
    """A DataFrame as a dataset, with a dimension for each index level, or the one dimension `row` if no grid fits."""
    index = table.index
    if not isinstance(index, pd.MultiIndex):
        return xr.Dataset.from_dataframe(table)
    holes = np.prod(index.remove_unused_levels().levshape, dtype=float) - len(index)
    # xarray would put a row that lacks a label in the place of another.
    if index.is_unique and holes <= _MOST_HOLES and all((codes >= 0).all() for codes in index.codes):
        return xr.Dataset.from_dataframe(table)
    names = [f"level_{k}" if name is None else name for k, name in enumerate(index.names)]
    levels = {name: ("row", np.asarray(index.get_level_values(k))) for k, name in enumerate(names)}
    return xr.Dataset({column: ("row", table[column].to_numpy()) for column in table}, levels)


def storable_names(names: Collection[Hashable]) -> dict[Hashable, str]:
    """Each name -> a distinct one that can be stored. A name that needs no change stays as it is."""
    chosen: dict[Hashable, str] = {name: name for name in names if isinstance(name, str) and storable(name) == name}
    for name in names:
        if name not in chosen:
            chosen[name] = free_name(storable(str(name)), lambda text: text in chosen.values())
    return chosen


def storable_labels(values: np.ndarray) -> np.ndarray:
    """Labels that a file can hold. A period becomes its first moment, a date a time, and any other object text."""
    if values.dtype != object:
        return values
    match pd.api.types.infer_dtype(values.ravel()):
        case "string" | "bytes" | "integer" | "floating" | "mixed-integer-float" | "boolean" | "datetime":
            return values
        case "period":
            labels = pd.PeriodIndex(values.ravel()).to_timestamp()
        case "date":
            labels = pd.to_datetime(values.ravel())
        case _:
            labels = np.array([str(label) for label in values.ravel()], object)
    return np.asarray(labels).reshape(values.shape)


@dataclass(frozen=True)
class Grid:
    """Parameter arrays that broadcast against each other. Points are numbered in C order."""

    sizes: Mapping[str, int]
    parameters: Mapping[str, xr.Variable]
    labels: Mapping[str, xr.Variable] = field(default_factory=dict)  # coordinates that are not parameters
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)  # parameters that are the same at every point

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def axes(self) -> frozenset[str]:
        """The parameters that each have a dimension of their own name to themselves."""
        users = [dim for values in self.parameters.values() for dim in values.dims]
        return frozenset(n for n, values in self.parameters.items() if values.dims == (n,) and users.count(n) == 1)

    def without(self, axes: Collection[str]) -> "Grid":
        return replace(
            self,
            sizes={dim: size for dim, size in self.sizes.items() if dim not in axes},
            parameters={name: values for name, values in self.parameters.items() if name not in axes},
        )

    def points(self, numbers: np.ndarray | range) -> np.ndarray:
        """The values at the points with these numbers: a row for each parameter and a column for each point."""
        numbers = np.arange(numbers.start, numbers.stop) if isinstance(numbers, range) else numbers
        places = np.unravel_index(numbers, self.shape) if self.sizes else ()
        place: dict[Any, np.ndarray] = dict(zip(self.sizes, places, strict=True))
        points = np.empty((len(self.parameters), len(numbers)))
        for row, values in zip(points, self.parameters.values(), strict=True):
            row[:] = values.data[tuple(place[dim] for dim in values.dims)]
        return points


def fixed_array(name: str, values: Any) -> xr.Variable:
    """An array parameter as a variable of `over`, whose dimensions are not swept."""
    return xr.Variable([f"{name}[{axis}]" for axis in range(np.ndim(values))], np.array(values), {"role": _FIXED})


def make_grid(model: Model, over: Any) -> Grid:
    """The grid of a user's `over`, once checked. Values that are invalid for the model pass, and get a status."""
    if isinstance(over, pd.DataFrame):
        over = table_as_dataset(over)
    if not isinstance(over, Mapping):
        raise FdejaxError(
            f"`over` must map parameter names to values, as in {{'tau': [1, 2]}}, or be a Dataset, not {over!r:.60}."
        )
    grid = _from_dataset(model, over) if isinstance(over, xr.Dataset) else _product(model, over)
    if not grid.parameters:
        raise FdejaxError("`over` names no parameter to sweep.")
    for dim, size in grid.sizes.items():
        if size == 0:
            raise FdejaxError(f"`over` has no values for {dim!r}.")
    if grid.size >= 1 << 62:
        raise FdejaxError(f"The grid has {float(grid.size):.3g} points, more than can be numbered. Sample it instead.")
    return grid


def _product(model: Model, over: Mapping[Any, Any]) -> Grid:
    parameters: dict[str, xr.Variable] = {}
    for given, values in over.items():
        name, array = _new_parameter(model, given, parameters), _real_array(values, given)
        if array.ndim == 0:
            raise FdejaxError(f"`over` gives {name!r} a single number. Give a list of values, or set it in `params`.")
        if array.ndim > 1:
            raise FdejaxError(
                f"The values of {name!r} in `over` have shape {array.shape}, and must be one-dimensional. "
                "For points that are not a product grid, pass an xarray Dataset."
            )
        parameters[name] = number_variable(name, array)
    return Grid({name: values.size for name, values in parameters.items()}, parameters)


def _from_dataset(model: Model, over: xr.Dataset) -> Grid:
    parameters: dict[str, xr.Variable] = {}
    labels: dict[str, xr.Variable] = {}
    sizes: dict[str, int] = {}
    arrays = {str(name): values.values for name, values in over.items() if values.attrs.get("role") == _FIXED}
    over = over.drop_vars(list(arrays))
    names = storable_names(dict.fromkeys([*over.dims, *over.coords]))
    for given in (*over.data_vars, *over.coords):
        values = over.variables[given]
        if given in over.dims and isinstance(over.indexes.get(given), pd.MultiIndex):
            sizes.setdefault(names[given], values.size)  # its levels are coordinates too, and unlike it can be saved
            continue
        dims = tuple(names[dim] for dim in values.dims)
        sizes.update(zip(dims, values.shape, strict=True))
        if given in over.data_vars or match(str(given), model.parameters):
            name = _new_parameter(model, given, parameters)
            parameters[name] = xr.Variable(dims, _real_array(values.values, given), values.attrs)
        else:
            original = {} if names[given] == str(given) else {"long_name": str(given)}
            labels[names[given]] = xr.Variable(dims, storable_labels(values.values), original | values.attrs)
    return Grid(sizes, parameters, labels, arrays)


def _new_parameter(model: Model, given: Any, seen: Collection[str]) -> str:
    name = parameter_named(model, given)
    if name in seen:
        raise FdejaxError(f"`over` names the parameter {name!r} twice.")
    return name


def _real_array(values: Any, name: Any) -> np.ndarray:
    values = range_as_array(values, f"The values of {name!r} in `over`")
    try:
        array = np.asarray(values)
        if array.dtype.kind in "biufO":
            return array.astype(float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise FdejaxError(f"The values of {name!r} in `over` must be real numbers, not {values!r:.60}.")
