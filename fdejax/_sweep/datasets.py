"""How results are laid out as datasets: the names of variables, their flags, and the attributes."""

import contextlib
import json
import math
from collections.abc import Collection, Iterable, Mapping, Set, ValuesView
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import xarray as xr

from fdejax._core.codes import CODED_FIELDS
from fdejax._core.errors import FdejaxError
from fdejax._core.names import free_name
from fdejax._core.results import Result
from fdejax._core.version import FORMAT_VERSION, __version__
from fdejax._model.model import Model
from fdejax._sweep.fields import Field, flatten
from fdejax._sweep.grid import Grid, number_variable

GROUPS = "groups"  # the attribute `role` of a coordinate that labels a model's dimension
SLOPES = "value_and_slopes"  # a dimension that comes after all others


@dataclass(frozen=True)
class Output:
    """One variable of a dataset. Its values arrive as rows, one for each point."""

    name: str
    point_dims: tuple[str, ...]  # the dimensions that number the points
    row_dims: tuple[str, ...]
    row_shape: tuple[int, ...]
    dims: tuple[str, ...]  # the point and row dimensions, in the dataset's order
    dtype: np.dtype
    attrs: Mapping[str, Any]

    @property
    def row_bytes(self) -> int:
        return math.prod(self.row_shape) * self.dtype.itemsize

    def arrange(self, rows: np.ndarray, point_shape: tuple[int, ...]) -> np.ndarray:
        """The rows of a box of points, with their axes in the dataset's order."""
        order = (*self.point_dims, *self.row_dims)
        return rows.reshape((*point_shape, *self.row_shape)).transpose([order.index(dim) for dim in self.dims])


@dataclass(frozen=True)
class Layout:
    """A dataset's variables, coordinates and attributes, without the results' values."""

    point_shape: tuple[int, ...]
    outputs: tuple[Output, ...]
    coords: Mapping[str, xr.Variable]
    attrs: Mapping[str, Any]

    @property
    def count(self) -> int:
        return math.prod(self.point_shape)

    @property
    def names(self) -> list[str]:
        return [output.name for output in self.outputs]

    @property
    def point_bytes(self) -> int:
        return sum(output.row_bytes for output in self.outputs)

    def empty_rows(self, count: int) -> list[np.ndarray]:
        return [np.empty((count, *output.row_shape), output.dtype) for output in self.outputs]

    def dataset(self, rows: Iterable[np.ndarray]) -> xr.Dataset:
        variables = {
            output.name: number_variable(output.dims, output.arrange(values, self.point_shape), output.attrs)
            for output, values in zip(self.outputs, rows, strict=True)
        }
        return xr.Dataset(variables, self.coords, self.attrs)


def point_dataset(
    result: Any,
    model: Model | None = None,
    *,
    kind: str | None = None,
    parameters: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """One result of a point function, named as in a sweep. A bare array is called "value"."""
    arrays = {field: np.array(value) for field, value in flatten(result, "value").items()}
    coords = {field.dims[0]: arrays.pop(field) for field in list(arrays) if field.role == "coordinate"}
    kind = kind or (result._kind if isinstance(result, Result) else "custom")
    attrs = attributes(kind, model, parameters=parameters, options=options)
    return lay_out(arrays, Grid({}, {}), coords=coords, attrs=attrs).dataset(arrays.values())


def lay_out(
    rows: Mapping[Field, Any],
    grid: Grid,
    *,
    coords: Mapping[str, np.ndarray],
    attrs: Mapping[str, Any],
    dims: Mapping[str, tuple[str, ...]] | None = None,
    inner: Collection[str] = (),
) -> Layout:
    """A dataset's `Layout`, from each field's shape and dtype at one point. The keywords are as in a `Plan`."""
    own_dims = {field: _dims_of(field, len(row.shape), dims or {}) for field, row in rows.items()}
    taken = {dim for names in own_dims.values() for dim in names if dim not in inner}
    own_coords = {dim: number_variable(dim, np.array(values)) for dim, values in coords.items() if dim in taken}
    groups = {each.name: each.labels for field in rows for each in field.groups if each.name in taken}
    own_coords |= {dim: xr.Variable(dim, np.array(labels), {"role": GROUPS}) for dim, labels in groups.items()}
    names = _variable_names(rows, taken)
    given = free_names([*grid.sizes, *grid.parameters, *grid.labels], taken | set(names.values()))
    point_sizes = grid.without(inner).sizes

    outputs = []
    for field, row in rows.items():
        swept = [given[dim] for dim in grid.sizes if dim in point_sizes or dim in own_dims[field]]
        outputs.append(
            Output(
                name=names[field],
                point_dims=tuple(given[dim] for dim in point_sizes),
                row_dims=tuple(given[dim] if dim in inner else dim for dim in own_dims[field]),
                row_shape=tuple(row.shape),
                dims=(*swept, *(dim for dim in own_dims[field] if dim not in inner)),
                dtype=np.dtype(row.dtype),
                attrs=_attributes_of(field, row.dtype),
            )
        )
    given_coords = {
        given[name]: number_variable([given[str(dim)] for dim in values.dims], values.data, values.attrs)
        for name, values in {**grid.parameters, **grid.labels}.items()
    }
    states = {field.state: field.state for field in rows if field.state}
    states |= {field.state: names[field] for field in rows if field.state and not field.name}
    naming = {"swept": to_json({name: given[name] for name in grid.parameters}), "states": to_json(states)}
    return Layout(tuple(point_sizes.values()), tuple(outputs), given_coords | own_coords, {**attrs, **naming})


def _dims_of(field: Field, count: int, declared: Mapping[str, tuple[str, ...]]) -> tuple[str, ...]:
    dims = declared.get(field.source, field.dims)
    place = len(dims) - (dims[-1:] == (SLOPES,))
    dims = (*dims[:place], *(each.name for each in field.groups), *dims[place:])
    return dims if len(dims) == count else tuple(f"{field.label}_dim_{axis}" for axis in range(count))


def _variable_names(fields: Collection[Field], taken: Collection[str]) -> dict[Field, str]:
    """A distinct name for each field. In a clash, it is the field of a state that is renamed."""
    used, names = set(taken), {}
    for field in sorted(fields, key=lambda field: field.state is not None):
        label = field.label
        if not label.strip(". ") or not label.isprintable() or "/" in label or "\\" in label:
            raise FdejaxError(f"An output cannot be called {label!r}: NetCDF and Zarr have no such names. Rename it.")
        names[field] = free_name(label, used.__contains__)
        used.add(names[field])
    return {field: names[field] for field in fields}


def free_names(names: Iterable[str], taken: Collection[str]) -> dict[str, str]:
    """Each name -> a name that is not `taken`. A name that does not clash stays as it is."""
    chosen = {name: name for name in names}
    for name in chosen:
        if name in taken:
            chosen[name] = free_name(name, lambda text: text in taken or text in chosen.values())
    return chosen


def _attributes_of(field: Field, dtype: np.dtype) -> dict[str, Any]:
    if field.role in ("diagnostic", "run error"):
        return {"role": "diagnostic"}
    return flags(field.name) if dtype == np.int8 else {}


def is_about_the_method(attrs: Mapping[Any, Any]) -> bool:
    """Whether the variable with these attributes is a status, a reason or a diagnostic such as an error estimate."""
    return attrs.get("role") == "diagnostic" or str(attrs.get("flag_meanings")).startswith(("OK ", "NONE "))


def statuses_in(dataset: xr.Dataset) -> dict[str, xr.DataArray]:
    """Each status, by the prefix of its result's variables. Only results nested in a user's dict have a prefix."""
    names = [str(name) for name in dataset.data_vars if "flag_values" in dataset[name].attrs]
    return {name.removesuffix("status"): dataset[name] for name in names if name.endswith("status")}


def flags(field: str) -> dict[str, Any]:
    """The CF attributes of a field that holds an enum. Other fields have none."""
    if field not in CODED_FIELDS:
        return {}
    codes = list(CODED_FIELDS[field])
    return {"flag_values": np.array(codes, np.int8), "flag_meanings": " ".join(code.name for code in codes)}


def attributes(
    kind: str,
    model: Model | None,
    *,
    parameters: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    swept: Mapping[str, str] | None = None,
    states: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """What every dataset says about its origin. Nested values are JSON text, which every file format keeps."""
    return {
        "kind": kind,
        "format_version": FORMAT_VERSION,
        "fdejax_version": __version__,
        "model": to_json({} if model is None else model._describe()),
        "parameters": to_json(parameters or {}),
        "options": to_json(options or {}),
        "swept": to_json(swept or {}),
        "states": to_json(states or {}),
    }


def to_json(value: Any) -> str:
    """JSON of any value. Arrays become lists, and what has no JSON form becomes its name."""
    return json.dumps(_plain(value), ensure_ascii=False)


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range | Set | ValuesView):
        return [_plain(entry) for entry in value]
    if isinstance(value, complex | np.dtype):
        return str(value)
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    if hasattr(value, "__array__") and not isinstance(value, type) and not is_key:
        array = np.asarray(value)
        return array.tolist() if array.dtype.kind in "biuf" else _plain(array.tolist())
    with contextlib.suppress(TypeError, ValueError):  # a Fraction or a Decimal is read as the number that it is
        return float(value)
    return getattr(value, "__name__", type(value).__name__)
