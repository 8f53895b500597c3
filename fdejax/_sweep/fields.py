"""A result, however it nests, as a flat and ordered list of named arrays."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from fdejax._core.errors import FdejaxError
from fdejax._core.results import ByState, Dimension, Result, Role


@dataclass(frozen=True)
class Field:
    """Where one array stands in a result."""

    name: str  # empty where a state's own name is enough
    state: str | None = None
    parent: str = ""  # the keys that lead to it in a user's nested dict
    source: str = ""  # the attribute or key that holds it, which is how a `Plan` refers to it
    dims: tuple[str, ...] = ()  # the dimensions that its result type implies
    role: Role = "value"
    groups: tuple[Dimension, ...] = ()  # its last axes, for an indexed state

    @property
    def label(self) -> str:
        """The name of the field's variable, unless that clashes with another."""
        return _join(self.parent, self.state, self.name)


def flatten(result: Any, name: str, *, has_lanes: bool = False) -> dict[Field, Any]:
    """Every array of `result`. If it is a bare array, it is called `name`.

    The answer keeps its order through `jax.jit`, and flattening it again changes nothing.
    """
    has_names = isinstance(result, Mapping) or dataclasses.is_dataclass(result) or hasattr(result, "_fields")
    pairs = list(_walk(result, "", "" if has_names else name, has_lanes))
    flat: Any = ByState(pairs)  # type: ignore[arg-type]
    if len(flat) < len(pairs):
        raise FdejaxError("Two outputs of the function have the same name. Rename one.")
    return flat


def _walk(value: Any, parent: str, name: str, has_lanes: bool) -> Iterator[tuple[Field, Any]]:
    path = _join(parent, name)
    if isinstance(value, Result):
        yield from _walk_result(value, path, has_lanes)
    elif isinstance(value, ByState):
        groups = dict(value.dimensions)
        for key, entry in value.items():
            own = key if isinstance(key, Field) else Field(name, key, parent, name, groups=groups.get(key, ()))
            yield own, entry
    elif isinstance(value, jax.Array | np.ndarray | np.generic | int | float | complex):
        yield Field(name, None, parent, name), value
    elif value is not None:
        for key, entry in _entries(value, path):
            yield from _walk(entry, path, str(key), has_lanes)


def _walk_result(result: Result, path: str, has_lanes: bool) -> Iterator[tuple[Field, Any]]:
    for member in dataclasses.fields(result):
        along, role = member.metadata.get("along"), member.metadata.get("role", "value")
        for field, value in _walk(getattr(result, member.name), path, member.name, has_lanes):
            # A result that the user has stacked with `jax.vmap` has many rows of times, which label nothing.
            is_stacked = role == "coordinate" and np.ndim(value) != 1 + has_lanes
            name = "" if member.metadata.get("keeps_names") else field.name
            dims = (_join(path, along),) if along else ()
            yield replace(field, name=name, dims=dims, role="value" if is_stacked else role), value


def _entries(value: Any, path: str) -> list[tuple[Any, Any]]:
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, tuple | list):
        return list(zip(getattr(value, "_fields", range(len(value))), value, strict=True))
    if dataclasses.is_dataclass(value):
        return [(member.name, getattr(value, member.name)) for member in dataclasses.fields(value)]
    raise FdejaxError(f"The output {path!r} is {value!r:.60}, but only numbers, arrays and dicts of them can be kept.")


def _join(*parts: str | None) -> str:
    return "_".join(part for part in parts if part)
