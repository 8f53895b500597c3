"""A loop's step as a graph of scalars, with the values that pass from one step to the next.

Beside arithmetic the graph has these leaves: `given`, an entry of an input; `node`, the step's number; and three that
earlier steps feed: `carry`, `sum` (of a column of modes) and `ring`, which only `recall` reads. Two operations have
effects: `keep` (if, value, carry) sets a carry, and `write` (if, row, value) an entry of a table.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad

from fdejax._jax.scalar_graph import Graph
from fdejax._jax.scalarize import Scalarizer, entries, plain_program
from fdejax._simulate.backends.loop import Batch, Loop, owned_p
from fdejax._simulate.backends.program import Inputs, Program, flat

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
class LaneProgram(Program):
    writes: dict[int, int]  # for each column of the tables, its `write` and its blank
    decay_rates: tuple[tuple[float, ...], ...]  # of each bank
    fed_by: dict[int, int]  # each `carry` -> its `keep`; each `sum` and `ring` -> the value that is fed to it
    starts: dict[int, int]  # the initial value of each `carry` and `ring`
    columns: tuple[ModeColumn, ...]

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


def trace(loop: Loop, batch: Batch) -> LaneProgram:
    graph, numbers = Graph(), itertools.count()
    inputs = Inputs(graph, batch)
    types, stored = batch.lane_types(), inputs.operands

    def leaves(name: str, like: Any) -> np.ndarray:
        values = [graph.leaf(name, like.dtype, next(numbers)) for _ in range(like.size)]
        return np.array(values, int).reshape(like.shape)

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
    fields = (flat([getattr(entry, field) for entry in advance.entries]) for field in ("is_due", "row", "values"))
    writes = {
        graph.apply("write", is_due, graph.convert(row, "int32"), value, detail=column): blank
        for column, (is_due, row, value, blank) in enumerate(zip(*fields, flat(stored.table_rows), strict=True))
    }
    decay_rates = tuple(bank.decay_rates for bank in loop.banks)
    memory = {leaf: [new, starts[leaf]] if leaf in starts else [new] for leaf, new in fed_by.items()}
    notes, blanks, own_memory = flat(carries[1]), list(writes.values()), flat((sums, rings))
    return LaneProgram(graph, inputs, notes, writes, blanks, memory, own_memory, decay_rates, fed_by, starts, columns)


def _paired(graph: Graph, leaves: Any, values: Any) -> dict[int, int]:
    return {leaf: graph.convert(x, graph[leaf].dtype) for leaf, x in zip(flat(leaves), flat(values), strict=True)}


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
