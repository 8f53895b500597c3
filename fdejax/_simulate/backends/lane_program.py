"""A loop's step as a graph of scalars, with the values that pass from one step to the next.

Beside arithmetic the graph has these leaves: `given`, an entry of an input; `node`, the step's number; and three that
earlier steps feed: `carry`, `sum` (of a column of modes) and `ring`, which only `recall` reads. Two operations have
effects: `keep` (if, value, carry) sets a carry, and `write` (if, row, value) an entry of a table.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad

from fdejax._jax.scalar_graph import Graph, UnsupportedError
from fdejax._jax.scalarize import Scalarizer, entries, plain_program
from fdejax._simulate.backends.inputs import Inputs
from fdejax._simulate.backends.loop import Batch, Loop, NotCoveredError, Outputs, owned_p

_recall_p = Primitive("fdejax_recall")
_recall_p.def_abstract_eval(lambda row, node: row)
ad.defjvp(_recall_p, lambda slope, row, node: _recall_p.bind(slope, node), None)


class _SymbolicRing(NamedTuple):
    row: Array  # a placeholder for all the ring's rows

    def read(self, node: Array) -> Array:
        return _recall_p.bind(self.row, jnp.asarray(node, jnp.int32))


class Strided(NamedTuple):
    """A column of an input that has a row for each mode."""

    input: int
    first: int
    stride: int


class ModeColumn(NamedTuple):
    """The modes of one state in one bank."""

    bank: int
    state: int
    dtype: str
    amounts: Strided
    feed: int
    sums: dict[int, Strided]  # each `sum` leaf, and its weights


@dataclass(frozen=True)
class LaneProgram:
    graph: Graph
    inputs: Inputs
    decay_rates: tuple[tuple[float, ...], ...]  # of each bank
    fed_by: dict[int, int]  # each `carry` -> its `keep`; each `sum` and `ring` -> the value that is fed to it
    starts: dict[int, int]  # the initial value of each `carry` and `ring`
    columns: tuple[ModeColumn, ...]
    notes: tuple[int, ...]  # the carries that are returned
    writes: dict[int, int]  # for each column of the tables, its `write` and its blank

    def sources(self, value: int) -> tuple[int, ...]:
        """The values that this one depends on directly, in this step or an earlier one."""
        if value in self.fed_by:
            return (self.fed_by[value], *([self.starts[value]] if value in self.starts else []))
        return self.graph[value].arguments

    @functools.cached_property
    def live(self) -> list[int]:
        """The values that the outputs need, each after its arguments."""
        return sorted(reachable([*self.notes, *self.writes, *self.writes.values()], self.sources))

    def named(self, name: str) -> list[int]:
        return [value for value in self.live if self.graph[value].name == name]

    @functools.cached_property
    def rings(self) -> list[int]:
        return self.named("ring")

    @property
    def state_count(self) -> int:
        """The number of states, including controls, which have no modes."""
        owners = [self.graph[value].detail for value in self.named("owned")]
        return 1 + max([0, *owners, *(column.state for column in self.columns)])

    @property
    def widest_bytes(self) -> int:
        """The size of the widest type among the values that differ between lanes, and at least 4."""
        return max([4, *(np.dtype(self.graph[value].dtype).itemsize for value in self.varying)])

    @functools.cached_property
    def live_columns(self) -> list[ModeColumn]:
        sums = set(self.named("sum"))
        pruned = (column._replace(sums={s: w for s, w in column.sums.items() if s in sums}) for column in self.columns)
        return [column for column in pruned if column.sums]

    @functools.cached_property
    def varying(self) -> frozenset[int]:
        """The values that may differ between lanes."""
        own = (value for value in self.named("given") if self.inputs[self.graph[value].detail[0]].has_lanes)
        marks = self.spread(dict.fromkeys([*own, *self.named("sum"), *self.named("ring")], 1))
        return frozenset(value for value in self.live if marks[value])

    def spread(self, seeds: Mapping[int, int]) -> dict[int, int]:
        """A bit mask for each live value: its entry in `seeds`, or else the union of its sources' masks."""
        marks = dict.fromkeys(self.live, 0) | dict(seeds)
        while True:
            before = marks.copy()
            for value in self.live:
                if value not in seeds:
                    marks[value] = functools.reduce(operator.or_, (marks[x] for x in self.sources(value)), 0)
            if marks == before:
                return marks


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


def trace(loop: Loop, batch: Batch) -> LaneProgram:
    try:
        return _trace(loop, batch)
    except UnsupportedError as obstacle:
        raise NotCoveredError(f"the step holds {obstacle}, which the generator does not cover") from None


def _trace(loop: Loop, batch: Batch) -> LaneProgram:
    (operands, has_lanes, _), graph = batch, Graph()
    inputs, numbers = Inputs(graph), itertools.count()

    def in_one_lane(array: Array, is_own: bool) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(array.shape[is_own:], array.dtype, weak_type=jax.typeof(array).weak_type)

    def leaves(name: str, like: Any) -> np.ndarray:
        values = [graph.leaf(name, like.dtype, next(numbers)) for _ in range(like.size)]
        return np.array(values, int).reshape(like.shape)

    types, stored = (jax.tree.map(read, operands, has_lanes) for read in (in_one_lane, inputs.operand))
    sum_types = tuple(
        jax.ShapeDtypeStruct(types.amounts[k].shape[1:], types.amounts[k].dtype) for k, _ in loop.readouts
    )
    carries = jax.tree.map(functools.partial(leaves, "carry"), (types.state, types.notes))
    sums, rings = [leaves("sum", like) for like in sum_types], [leaves("ring", like) for like in types.ring_rows]

    node, ring_types = jax.ShapeDtypeStruct((), np.int32), tuple(map(_SymbolicRing, types.ring_rows))
    jaxpr, tree = plain_program(loop.advance, types.constants, types.state, types.notes, node, sum_types, ring_types)
    rules: dict[str, Any] = {
        owned_p.name: functools.partial(_mark_owners, graph),
        _recall_p.name: np.vectorize(
            lambda ring, node: graph.apply("recall", ring, node, dtype=graph[ring].dtype), [int]
        ),
    }
    arguments = jax.tree.leaves((stored.constants, carries, np.asarray(graph.leaf("node", "int32")), sums, rings))
    results = Scalarizer(graph, inputs.constant, rules).run(jaxpr, arguments)
    advance = jax.tree.unflatten(tree, results)

    fed_by = _paired(graph, rings, advance.ring_rows)
    fed_by |= {x: _keep(graph, x, new) for x, new in _paired(graph, carries, (advance.state, advance.notes)).items()}
    starts = _paired(graph, (carries, rings), ((stored.state, stored.notes), stored.ring_rows))
    columns = _mode_columns(loop, batch, inputs, sums, list(map(entries, advance.feeds)))
    fed_by |= {total: column.feed for column in columns for total in column.sums}
    fields = (_flat([getattr(entry, field) for entry in advance.entries]) for field in ("is_due", "row", "values"))
    writes = {
        graph.apply("write", is_due, graph.convert(row, "int32"), value, detail=column): blank
        for column, (is_due, row, value, blank) in enumerate(zip(*fields, _flat(stored.table_rows), strict=True))
    }
    decay_rates = tuple(bank.decay_rates for bank in loop.banks)
    return LaneProgram(graph, inputs, decay_rates, fed_by, starts, columns, tuple(_flat(carries[1])), writes)


def _flat(tree: Any) -> list[int]:
    return [value for array in jax.tree.leaves(tree) for value in entries(array).ravel().tolist()]


def _paired(graph: Graph, leaves: Any, values: Any) -> dict[int, int]:
    return {leaf: graph.convert(x, graph[leaf].dtype) for leaf, x in zip(_flat(leaves), _flat(values), strict=True)}


def _keep(graph: Graph, carry: int, new: int) -> int:
    """The `keep` that sets `carry` to `new`. It takes the carry as an argument, so that the read precedes the write."""
    name, _, arguments, _ = graph[new]
    if name == "select" and arguments[2] == carry:
        return graph.apply("keep", *arguments)
    return graph.apply("keep", graph.constant(True, "bool"), new, carry)


def _mark_owners(graph: Graph, values: np.ndarray, state: int) -> np.ndarray:
    def marked(value: int, state: int) -> int:
        is_marked = graph[value].name == "owned" and graph[value].detail == state
        return value if is_marked or graph.is_invariant[value] else graph.apply("owned", value, detail=int(state))

    return np.vectorize(marked, [int])(values, state + np.arange(values.size).reshape(values.shape))


def _mode_columns(
    loop: Loop, batch: Batch, inputs: Inputs, sums: list[np.ndarray], feeds: list[np.ndarray]
) -> tuple[ModeColumn, ...]:
    operands: Any = batch.operands
    has_lanes: Any = batch.has_lanes
    weights = list(map(inputs.add, operands.weights, has_lanes.weights))
    columns = []
    for bank, amounts in enumerate(map(inputs.add, operands.amounts, has_lanes.amounts)):
        for state, place in enumerate(loop.banks[bank].weight_columns):
            own_sums = {
                int(totals[state]): Strided(weights[k], place, inputs[weights[k]].shape[1])
                for totals, (summed, k) in zip(sums, loop.readouts, strict=True)
                if summed == bank
            }
            dtype, start = inputs[amounts].array.dtype.name, Strided(amounts, state, len(feeds[bank]))
            columns.append(ModeColumn(bank, state, dtype, start, int(feeds[bank][state]), own_sums))
    return tuple(columns)


def unpack_outputs(words: Array, table_rows: int, batch: Batch) -> Outputs:
    """Split `words` into `Outputs`. It has a row for each lane: the program's notes, then the rows of its tables."""
    operands, has_lanes, lanes = batch
    sizes = jax.tree.map(lambda array, is_own: math.prod(array.shape[is_own:]), operands, has_lanes)
    notes, columns = sum(jax.tree.leaves(sizes.notes)), sum(sizes.table_rows)
    return Outputs(
        _cut_up(words[:, :notes], operands.notes, has_lanes.notes),
        _cut_up(words[:, notes:].reshape(lanes, table_rows, columns), operands.table_rows, has_lanes.table_rows),
    )


def _cut_up(words: Array, like: Any, has_lanes: Any) -> Any:
    """Split the last axis of `words` into a pytree with the shapes and types of `like`."""
    start = 0

    def piece(array: Array, is_own: bool) -> Array:
        nonlocal start
        shape = array.shape[is_own:]
        first, start = start, start + math.prod(shape)
        return jnp.reshape(words[..., first:start], (*words.shape[:-1], *shape)).astype(array.dtype)

    return jax.tree.map(piece, like, has_lanes)
