"""What a traced loop and a traced routine have in common: a graph of scalars, with its inputs and its outputs.

Every number is passed as a float64, which holds the other types exactly. The values that all lanes share form one
vector. Each lane's own values form one row of a matrix, and so do its outputs.
"""

import functools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._jax.programs import UnsupportedError
from fdejax._jax.scalar_graph import SCALAR_RULES, Graph
from fdejax._jax.scalarize import Stored, entries
from fdejax._simulate.backends.loop import Batch, Outputs


class Input(NamedTuple):
    array: Any
    has_lanes: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's shape within one lane."""
        return tuple(self.array.shape[self.has_lanes :])


class Inputs:
    """The arrays that a generated kernel may read. An array is passed only if its `offset` has been asked for."""

    def __init__(self, graph: Graph, batch: Batch) -> None:
        self._graph = graph
        self._inputs: list[Input] = []
        self._offsets: dict[int, int] = {}
        self._sizes = {False: 0, True: 0}
        self.operands = jax.tree.map(self._operand, batch.operands, batch.has_lanes)

    def __getitem__(self, number: int) -> Input:
        return self._inputs[number]

    def add(self, array: Any, has_lanes: bool) -> int:
        self._inputs.append(Input(array, has_lanes))
        return len(self._inputs) - 1

    def _operand(self, array: Array, has_lanes: bool) -> Stored:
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


@dataclass(frozen=True)
class Program:
    graph: Graph
    inputs: Inputs
    notes: Sequence[int]  # the values that are returned
    writes: Collection[int]  # a value for each column of the tables
    roots: Sequence[int]  # other values that a run must compute, even if nothing reads them
    memory: Mapping[int, Sequence[int]]  # each leaf that reads memory -> the values that may have been put there
    own_memory: Collection[int]  # the leaves in `memory` for which each lane has its own copy

    def sources(self, value: int) -> Sequence[int]:
        """The values that this one depends on directly, in this turn of its loop or an earlier one."""
        return self.memory.get(value, self.graph[value].arguments)

    @functools.cached_property
    def live(self) -> dict[int, list[int]]:
        """Each value that the outputs need, mapped to the values that use it. Arguments come before their users."""
        needed = reachable([*self.notes, *self.writes, *self.roots], self.sources)
        users: dict[int, list[int]] = {value: [] for value in sorted(needed)}
        for value in users:
            for source in self.sources(value):
                users[source].append(value)
        return users

    def named(self, name: str) -> list[int]:
        return [value for value in self.live if self.graph[value].name == name]

    def downstream(self, seeds: Iterable[int], stops: Collection[int]) -> list[int]:
        """The `seeds` and the live values that depend on them, other than through one of the `stops`."""
        return reachable(seeds, lambda value: (user for user in self.live[value] if user not in stops))

    @functools.cached_property
    def varying(self) -> frozenset[int]:
        """The values that may differ between lanes."""
        own = (value for value in self.named("given") if self.inputs[self.graph[value].detail[0]].has_lanes)
        kept = (value for value in self.own_memory if value in self.live)
        return frozenset(self.downstream([*own, *kept], stops=set(self.named("any"))))

    @functools.cached_property
    def rings(self) -> list[int]:
        return self.named("ring")

    @property
    def widest_bytes(self) -> int:
        """The room that each of a lane's numbers is given."""
        return 8


def reachable(roots: Iterable[Any], sources: Callable[[Any], Iterable[Any]]) -> list[Any]:
    """All that `roots` depend on, each after its sources except in a cycle. Going depth first keeps few values live."""
    order: list[Any] = []
    seen, path = set(), [(None, iter(roots))]
    while path:
        for source in path[-1][1]:
            if source not in seen:
                seen.add(source)
                path.append((source, iter(sources(source))))
                break
        else:
            order.append(path.pop()[0])
    return order[:-1]


def flat(tree: Any) -> list[int]:
    """The graph's values in a pytree of arrays."""
    return [value for array in jax.tree.leaves(tree) for value in entries(array).ravel().tolist()]


def unpack_outputs(words: Array, table_rows: int, batch: Batch) -> Outputs:
    """Split `words` into `Outputs`. It has a row for each lane: the program's notes, then the rows of its tables."""
    types = batch.lane_types()
    notes, columns = (sum(like.size for like in jax.tree.leaves(part)) for part in (types.notes, types.table_rows))
    tables = words[:, notes:].reshape(batch.lanes, table_rows, columns)
    return Outputs(_cut_up(words[:, :notes], types.notes), _cut_up(tables, types.table_rows))


def _cut_up(words: Array, types: Any) -> Any:
    """Split the last axis of `words` into a pytree with these shapes and types."""
    start = 0

    def piece(like: Any) -> Array:
        nonlocal start
        first, start = start, start + like.size
        return jnp.reshape(words[..., first:start], (*words.shape[:-1], *like.shape)).astype(like.dtype)

    return jax.tree.map(piece, types)
