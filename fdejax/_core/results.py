"""The base class of every point function's result: a frozen pytree that prints readably."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Literal, NamedTuple, Self, dataclass_transform

import jax
import numpy as np

from fdejax._core.codes import CODED_FIELDS, status_for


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


Role = Literal["value", "coordinate", "count", "diagnostic", "run error"]


def field(*, along: str = "", role: Role = "value", keeps_names: bool = False) -> Any:
    """Declare how a field of a `Result` enters a dataset.

    Args:
        along: the field's own dimension, if it has one.
        role: a `"coordinate"` labels that dimension. A `"count"` is a float only so that it can be NaN, and has no
            derivative. A `"diagnostic"` describes the method and not the model, so it has no sensitivities.
            A `"run error"` is a diagnostic that holds the relative difference between two runs.
        keeps_names: whether the entries of a `ByState` are called `<state>`, and not `<state>_<field>`.
    """
    return dataclasses.field(metadata={"along": along, "role": role, "keeps_names": keeps_names})


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
class Result:
    """Subclasses become frozen dataclasses and pytrees. A field is an array, or a `ByState` of arrays.

    The last two fields are `status` and `reason`.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    _kind: ClassVar[str] = "custom"  # the name of the point function that returns it

    @classmethod
    def _of(cls, *values: Any, reason: jax.Array) -> Self:
        """The result with these values, and with the status that its reason belongs to."""
        return cls(*values, status_for(reason), reason)  # type: ignore[call-arg]

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls))

    def __repr__(self) -> str:
        rows = list(self._rows())
        width = max(len(label) for label, _ in rows)
        return "\n".join([type(self).__name__, *(f"  {label:<{width}}  {text}" for label, text in rows)])

    def _rows(self) -> Iterator[tuple[str, str]]:
        for member in dataclasses.fields(self):
            value = getattr(self, member.name)
            if isinstance(value, dict):
                yield from ((f"{member.name}[{state}]", _describe("", entry)) for state, entry in value.items())
            else:
                yield member.name, _describe(member.name, value)


def _describe(name: str, value: Any) -> str:
    if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array | np.ndarray | np.generic):
        return repr(value)
    array = np.asarray(value)
    if name in CODED_FIELDS and array.ndim == 0 and array.dtype.kind == "i":
        return CODED_FIELDS[name](int(array)).name
    if array.ndim == 0 and array.dtype.kind == "f":
        return f"{float(array):.10g}"
    return " ".join(np.array2string(array, precision=6, threshold=8, edgeitems=3).split())
