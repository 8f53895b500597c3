"""A generated kernel's arguments. Every number is passed as a float64, which holds the other types exactly.

The values that all lanes share form one vector. Each lane's own values form one row of a matrix.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._jax.scalar_graph import SCALAR_RULES, Graph, UnsupportedError
from fdejax._jax.scalarize import Stored, entries


class Input(NamedTuple):
    array: Any
    has_lanes: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's shape within one lane."""
        return tuple(self.array.shape[self.has_lanes :])


class Inputs:
    """The arrays that a generated kernel may read. An array is passed only if its `offset` has been asked for."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._inputs: list[Input] = []
        self._offsets: dict[int, int] = {}
        self._sizes = {False: 0, True: 0}

    def __getitem__(self, number: int) -> Input:
        return self._inputs[number]

    def add(self, array: Any, has_lanes: bool) -> int:
        self._inputs.append(Input(array, has_lanes))
        return len(self._inputs) - 1

    def operand(self, array: Array, has_lanes: bool) -> Stored:
        number, graph = self.add(array, has_lanes), self._graph

        def entry(place: int) -> int:
            word = graph.leaf("given", _word_type(array.dtype), (number, place), is_invariant=True)
            return graph.convert(word, array.dtype)

        def lookup(place: int) -> int:
            if has_lanes:
                return SCALAR_RULES["select_n"](graph, place, *entries(stored).flat)
            return self._lookup(number, place)

        stored = Stored(self[number].shape, entry, lookup)
        return stored

    def constant(self, array: Any) -> Stored:
        """A constant array. Entries at fixed indices become literals; the array is passed only for a computed index."""
        dtype = jax.typeof(array).dtype
        _word_type(dtype)
        numbers = np.asarray(array)
        number = self.add(numbers, False)

        def lookup(place: int) -> int:
            if numbers.dtype.kind in "iu" and abs(numbers.astype(float)).max() >= 2**53:
                raise UnsupportedError("a table of integers above 2^53")
            return self._lookup(number, place)

        return Stored(numbers.shape, lambda place: self._graph.constant(numbers.flat[place], dtype), lookup)

    def _lookup(self, number: int, place: int) -> int:
        dtype = self[number].array.dtype
        return self._graph.convert(self._graph.apply("lookup", place, dtype=_word_type(dtype), detail=number), dtype)

    def offset(self, number: int) -> int:
        if number not in self._offsets:
            has_lanes = self[number].has_lanes
            self._offsets[number] = self._sizes[has_lanes]
            self._sizes[has_lanes] += math.prod(self[number].shape)
        return self._offsets[number]

    @property
    def rows(self) -> int:
        """The count of each lane's own numbers. It is at least 1, since XLA may pass no buffer for an empty array."""
        return max(1, self._sizes[True])

    def is_real(self, *, has_lanes: bool) -> np.ndarray:
        """A mask of the floating-point numbers among a lane's own, or among the shared ones after the header."""
        found = np.zeros(self.rows if has_lanes else self._sizes[False], bool)
        for number, offset in self._offsets.items():
            if self[number].has_lanes == has_lanes:
                found[offset : offset + math.prod(self[number].shape)] = self[number].array.dtype.kind == "f"
        return found

    def shared(self, header: Sequence[Any]) -> Array:
        parts = [*header, *(self[number].array for number in self._offsets if not self[number].has_lanes)]
        return jnp.concatenate([jnp.ravel(part).astype(float) for part in parts])

    def own(self, lanes: int) -> Array:
        """Each lane's own numbers, with shape (lanes, rows)."""
        parts = [self[number].array.reshape(lanes, -1) for number in self._offsets if self[number].has_lanes]
        return jnp.concatenate([part.astype(float) for part in parts], axis=1) if parts else jnp.zeros((lanes, 1))


def _word_type(dtype: Any) -> str:
    """The type as which the kernel reads an array's entries from its 64-bit words."""
    if not isinstance(dtype, np.dtype):
        raise UnsupportedError(f"numbers of type {dtype}")
    return "int32" if dtype.kind == "b" else dtype.name
