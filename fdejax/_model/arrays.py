"""Checks of the labels, shapes and numbers that a user gives for a dimension or an array."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from fdejax._core.errors import FdejaxError
from fdejax._core.results import Dimension
from fdejax._model.language.indexing import described
from fdejax._model.language.names import plain
from fdejax._model.variables import shape_of

MAX_INDEXED_STATES = 2048  # the analysis holds dense matrices of this size, many at once


def is_array(value: Any) -> bool:
    return isinstance(value, list | tuple | range | Mapping) or getattr(value, "shape", ()) != ()


def labels_or_count(given: Any, name: str) -> int | list[Any]:
    """The checked count or labels of a dimension. Labels of mixed kinds all become text."""
    what = f"The dimension {name}"
    is_count = isinstance(given, int | np.integer) and not isinstance(given, bool)
    if not is_count and (isinstance(given, Mapping) or not is_array(given)):
        raise FdejaxError(f"{what} must be a list of labels, or a count, not {given!r:.60}.")
    count = int(given) if is_count else len(given)
    if not 1 <= count <= MAX_INDEXED_STATES:
        raise FdejaxError(f"{what} must have from 1 to {MAX_INDEXED_STATES} groups, not {count:,}.")
    if is_count:
        return count
    labels = [label.item() if isinstance(label, np.generic) else label for label in given]
    if not all(type(label) in (int, float) and abs(label) < 2**53 for label in labels):
        labels = [str(label) for label in labels]
    for label in labels:
        if labels.count(label) > 1:
            raise FdejaxError(f"{what} has the label {label!r:.60} twice.")
        if not str(label).isprintable() or not str(label).strip():
            raise FdejaxError(f"{what} has the label {label!r:.60}, which does not print.")
    return labels


def real_array(value: Any, what: str) -> np.ndarray:
    """A read-only copy of `value` as finite floats. A table of one column becomes a vector."""
    try:
        value = np.ma.filled(value.astype(float), np.nan) if isinstance(value, np.ma.MaskedArray) else value
        given = np.asarray(list(value.values()) if isinstance(value, Mapping) else value)
        given = given[:, 0] if len(getattr(value, "columns", ())) == 1 else given
        array = np.array(given, float) if given.dtype.kind in "biufO" else None
    except (TypeError, ValueError, OverflowError):
        array = None
    if array is None or not array.size:
        raise FdejaxError(f"{what} must be real numbers, in rows of equal length, not {value!r:.60}.")
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0].tolist()
        raise FdejaxError(f"{what} must be finite, but its entry {place} is {array[tuple(place)]}.")
    array.flags.writeable = False
    return array


def check_shape(shape: tuple[int, ...], dimensions: Sequence[Dimension], what: str) -> None:
    if shape != shape_of(dimensions):
        along = " by ".join(dimension.name for dimension in dimensions if dimension.name)
        wanted = described(shape_of(dimensions)) + f" ({along})" * bool(along)
        raise FdejaxError(f"{what} must have {wanted}, but has {described(shape)}.")


def check_labels(
    value: Any, dimensions: Sequence[Dimension], known: Collection[Dimension], what: str, seen: dict[str, Any]
) -> None:
    """Refuse labels that are not those of the array's `dimensions`, in their order.

    A dimension given as a count accepts any labels, if they agree with the first ones met, which `seen` records.
    """
    source = getattr(value, "attrs", {}).get("source")
    what += f", from {source}," if source else ""
    for own_name, dimension in zip(getattr(value, "dims", ()), dimensions, strict=False):
        if dimension.name and own_name != dimension.name and own_name in [each.name for each in known]:
            raise FdejaxError(f"{what} has the axis {own_name} where the model reads {dimension.name}. Transpose it.")
    for labels, dimension in zip(_labels_on(value), dimensions, strict=False):
        own = list(map(_spelling, labels))
        if not dimension.name:  # no equation reads it by an index, though an option or a function may
            alike = (each for each in known if sorted(map(_spelling, seen.get(each.name, each.labels))) == sorted(own))
            dimension = next(alike, dimension)
        if not dimension.name or _is_numbering(labels, dimension.labels):
            continue
        has_its_labels = sorted(own) == sorted(map(_spelling, dimension.labels))
        is_counted = dimension.labels == tuple(range(len(labels))) and not has_its_labels
        wanted = seen.setdefault(dimension.name, labels) if is_counted else dimension.labels
        if own != (theirs := list(map(_spelling, wanted))):
            k = next(k for k in range(len(own)) if own[k] != theirs[k])
            fault = "its labels in another order than" if sorted(own) == sorted(theirs) else "other labels than"
            raise FdejaxError(
                f"{what} has {fault} {'an earlier axis along' if is_counted else 'the dimension'} {dimension.name}: "
                f"{labels[k]!r:.60} stands where {wanted[k]!r:.60} should. Make them agree."
            )


def _labels_on(value: Any) -> list[list[Any]]:
    """The labels along each axis of a pandas or xarray object, or the keys of a dict. Other arrays have none."""
    if hasattr(value, "dims"):
        return [value[dim].values.tolist() for dim in value.dims]
    if isinstance(value, Mapping):
        return [list(value)]
    return [axis.tolist() for axis in getattr(value, "axes", ())]


def _is_numbering(labels: Sequence[Any], known: Sequence[Any]) -> bool:
    """Whether the labels only number the rows or columns, as 0, 1, 2 and V1, V2, V3 do."""
    if list(labels) == list(range(len(labels))):
        return True
    numbers = [re.sub(r"^[VX]\.?", "", str(label)) for label in labels]
    counts = any(numbers == [str(first + k) for k in range(len(labels))] for first in (0, 1))
    return counts and set(map(_spelling, labels)) != set(map(_spelling, known))


def _spelling(label: Any) -> str:
    """A form for comparing labels, which ignores case, spaces, the kind of dash, and the .0 of 5.0."""
    text = re.sub("[−–—‐‑‒]", "-", re.sub(r"\s", "", plain(str(label)))).casefold()
    return re.sub(r"(?<=\d)\.0$", "", text)
