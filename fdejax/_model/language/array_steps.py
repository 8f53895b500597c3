"""The steps of a formula that work on arrays.

Each index in use has an axis, counted from the right and from 1. A value has that axis only if it depends on the
index, so broadcasting lines the indices up. A sum's index takes the next axis to the left.
"""

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np

from fdejax._jax.vectorize import take
from fdejax._numerics.blocks import Shape, join

Subscript = tuple[int, tuple[tuple[int, int], ...]]  # a whole number, and the indices added to it: (axis, sign)
Place = tuple[int | None, ...]  # a position along each of an array's axes, or None for all of them


def positions(axis: int, length: int) -> np.ndarray:
    """The values of an index."""
    return np.arange(length).reshape(-1, *[1] * (axis - 1))


def as_slices(place: Place) -> tuple[int | slice, ...]:
    return tuple(slice(None) if position is None else position for position in place)


def _entry(library: ModuleType, position: tuple[int, ...], array: Any) -> Any:
    return array[(..., *position)]


def _entries(library: ModuleType, subscripts: Sequence[Subscript], array: Any) -> Any:
    tables = [
        (offset + sum(sign * positions(axis, length) for axis, sign in indices)) % length
        for (offset, indices), length in zip(subscripts, array.shape, strict=True)
    ]
    return _rearranged(library, array, np.ravel_multi_index(tables, array.shape))


def _rearranged(library: ModuleType, array: Any, places: np.ndarray) -> Any:
    """`array.flat[places]`. A reshape or a transpose compiles to less than a gather does."""
    numbers = np.arange(array.size).reshape(array.shape)
    if np.array_equal(places.ravel(), numbers.ravel()):
        return array.reshape(places.shape)
    if np.array_equal(places.ravel(), numbers.T.ravel()):
        return array.T.reshape(places.shape)
    return take(jnp.ravel(array), places) if library is jnp else np.ravel(array)[places]


def _assembled(library: ModuleType, layout: tuple[Shape, Sequence[Place]], *parts: Any) -> Any:
    """An array with each part at its place. A later part covers an earlier one."""
    shape, places = layout
    sources, start = np.zeros(shape, int), 0
    for place, part in zip(places, parts, strict=True):
        count = math.prod(np.shape(part))
        sources[as_slices(place)], start = start + np.arange(count).reshape(np.shape(part)), start + count
    if len(parts) == 1:
        return library.broadcast_to(parts[0], shape)
    return _rearranged(library, join(parts, library), sources)


def _side_by_side(library: ModuleType, axis: int, *parts: Any) -> Any:
    """The parts, one for each value of an index, joined along that index's axis."""
    aligned = [part.reshape((1,) * (axis - part.ndim) + part.shape) for part in library.broadcast_arrays(*parts)]
    return library.concatenate(aligned, axis=-axis)


def _sum(library: ModuleType, axis_and_length: tuple[int, int], terms: Any) -> Any:
    shape = np.broadcast_shapes(np.shape(terms), positions(*axis_and_length).shape)
    return library.broadcast_to(terms, shape).sum(axis=0)


def _sum_of_products(library: ModuleType, _: None, left: Any, right: Any) -> Any:
    exact = {"precision": "highest"} if library is jnp else {}
    return library.einsum("j...,j...->...", left, right, **exact)


# Each of these steps is a tuple: its name, its static data, and then the steps that are its arguments.
ARRAY_STEPS: dict[str, Callable[..., Any]] = {
    "position": lambda library, axis_and_length: 1.0 * positions(*axis_and_length),
    "entry": _entry,
    "entries": _entries,
    "assembled": _assembled,
    "side_by_side": _side_by_side,
    "sum": _sum,
    "sum_of_products": _sum_of_products,
}
