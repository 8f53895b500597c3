"""The base class of every point function's result: a frozen pytree that prints readably."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import jax
import numpy as np

from fdejax._core.codes import CODED_FIELDS


class Dimension(NamedTuple):
    """Groups that a state is split into, such as ages or towns."""

    name: str
    labels: tuple[Any, ...]


class ByState(dict[str, Any]):
    """A dict that keeps its order through `jax.jit`, which would sort a plain one."""

    dimensions: tuple[tuple[str, tuple[Dimension, ...]], ...] = ()  # the last axes of each indexed state


def _keyed_leaves(values: ByState) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
    return [(jax.tree_util.DictKey(name), value) for name, value in values.items()], (tuple(values), values.dimensions)


def _from_leaves(fixed: tuple[Any, ...], values: Iterable[Any]) -> ByState:
    named = ByState(zip(fixed[0], values, strict=True))
    named.dimensions = fixed[1]
    return named


jax.tree_util.register_pytree_with_keys(ByState, _keyed_leaves, _from_leaves)


@dataclass_transform(frozen_default=True)
class Result:
    """Subclasses become frozen dataclasses and pytrees. A field is an array, or a `ByState` of arrays."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    # The per-state field whose dataset variables take the states' own names. Others become `<state>_<field>`.
    _state_field: ClassVar[str | None] = None

    _named_fields: ClassVar[tuple[str, ...]] = ()  # further fields whose entries keep their own names
    _timed_fields: ClassVar[tuple[str, ...]] = ()  # further fields that lie along `ts`

    _dims: ClassVar[dict[str, str]] = {}  # field -> its one dimension

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls))

    def __repr__(self) -> str:
        rows = list(self._rows())
        width = max(len(label) for label, _ in rows)
        return "\n".join([type(self).__name__, *(f"  {label:<{width}}  {text}" for label, text in rows)])

    def _rows(self) -> Iterator[tuple[str, str]]:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, dict):
                yield from ((f"{field.name}[{state}]", _describe("", entry)) for state, entry in value.items())
            else:
                yield field.name, _describe(field.name, value)


def _describe(field: str, value: Any) -> str:
    if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array | np.ndarray | np.generic):
        return repr(value)
    array = np.asarray(value)
    if field in CODED_FIELDS and array.ndim == 0 and array.dtype.kind == "i":
        return CODED_FIELDS[field](int(array)).name
    if array.ndim == 0 and array.dtype.kind == "f":
        return f"{float(array):.10g}"
    return " ".join(np.array2string(array, precision=6, threshold=8, edgeitems=3).split())
