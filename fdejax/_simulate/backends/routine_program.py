"""A routine as a graph of scalars, with its loops kept as loops.

Whatever enters or leaves a loop does so through a `Buffer`. The graph gains these operations: `load` (state, place),
an entry of a buffer; the leaf `state`, which stands for what a buffer holds at one point of the program; the leaf
`turn`, the counter of a `For`; and `any`, whether a condition holds in any of the lanes that run together.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from fdejax._jax.programs import UnsupportedError
from fdejax._jax.scalar_graph import SCALAR_RULES, Graph, Operation
from fdejax._jax.scalarize import Scalarizer, Stored, Values, entries, plain_program, scan_counts
from fdejax._simulate.backends.loop import Batch
from fdejax._simulate.backends.program import Inputs, Program, flat
from fdejax._simulate.backends.routine import Machine, Routine, any_lane_p

_MOST_WRITTEN_OUT = 32  # entries. A longer array is copied by a loop


@dataclass(eq=False)
class Buffer:
    number: int
    size: int
    dtype: str
    width: int = 0  # of a row, if it is a routine's storage or table
    first_column: int | None = None  # a table's first column among the generated kernel's outputs
    values: list[int] = field(default_factory=list)  # the values that the writes to this buffer depend on

    @property
    def is_large(self) -> bool:
        """Whether the buffer is kept in scratch memory, since a thread's stack may be small."""
        return bool(self.width) or self.size > 128


class BufferWrite(NamedTuple):
    """`buffer[place + offset] = value`, in the lanes where `mask` holds. A table's `place` is a row."""

    buffer: Buffer
    place: int
    offset: int
    value: int
    mask: int

    @property
    def values(self) -> tuple[int, ...]:
        return self.place, self.value, self.mask


class Assign(NamedTuple):
    """A simultaneous assignment: all the values are computed before any is stored."""

    stores: list[BufferWrite]


class Fetch(NamedTuple):
    """Loads from storage that must happen at this point, before a later write changes the rows."""

    values: list[int]


class For(NamedTuple):
    turn: int
    length: int
    body: "StatementBlock"


class Exit(NamedTuple):
    """Leaves the `While` that it is in, unless some lane `goes_on`."""

    goes_on: int


class While(NamedTuple):
    body: "StatementBlock"


Statement = Assign | Fetch | For | Exit | While


@dataclass(eq=False)
class StatementBlock:
    statements: list[Statement] = field(default_factory=list)

    def walk(self) -> Iterator[Statement]:
        for statement in self.statements:
            yield statement
            if isinstance(statement, For | While):
                yield from statement.body.walk()


class ScopedGraph(Graph):
    """A graph in which each value has a home: the block in which it was made, outside which it cannot be used."""

    def __init__(self) -> None:
        super().__init__()
        self.root = self.block = StatementBlock()
        self.homes: list[StatementBlock] = []

    @contextlib.contextmanager
    def inside(self) -> Iterator[StatementBlock]:
        outer, first, self.block = self.block, len(self.operations), StatementBlock()
        yield self.block
        for operation, home in zip(self.operations[first:], self.homes[first:], strict=True):
            if home is self.block:
                del self._places[operation]
        self.block = outer

    def _keep(self, operation: Operation, is_invariant: bool) -> int:
        value = super()._keep(operation, is_invariant)
        if value == len(self.homes):
            self.homes.append(self.root if is_invariant else self.block)
        return value


@dataclass(frozen=True, eq=False)
class _InBuffer(Stored):
    buffer: Buffer


class _Rows(NamedTuple):
    """A storage array or a table, as it is after `version` writes."""

    buffer: Buffer
    shape: tuple[int, ...]
    version: int


def trace_routine(routine: Routine, batch: Batch, room: int) -> Program:
    """Trace a routine. `room` is how many numbers a lane may keep in each storage array with no fixed row count."""
    graph = ScopedGraph()
    inputs = Inputs(graph, batch)
    tracer, types, stored = _Tracer(graph, inputs), batch.lane_types(), inputs.operands
    counts = routine.rows_within(room, types.ring_rows)
    storage = [tracer.rows(count, row) for count, row in zip(counts, types.ring_rows, strict=True)]
    columns = itertools.accumulate((row.size for row in types.table_rows), initial=0)
    tables = [
        tracer.rows(routine.table_rows, row, first) for row, first in zip(types.table_rows, columns, strict=False)
    ]
    large = [tuple(jax.ShapeDtypeStruct(x.shape, x.buffer.dtype) for x in kind) for kind in (storage, tables)]

    function = functools.partial(routine.function, Machine(is_generated=True))
    jaxpr, tree = plain_program(function, types.steps, types.constants, types.notes, *large)
    steps = np.asarray(graph.leaf("steps", "int32", is_invariant=True))
    results = tracer.run(jaxpr, [steps, *jax.tree.leaves((stored.constants, stored.notes)), *storage, *tables])  # type: ignore[list-item]
    notes, blanks = flat(results[: tree.num_leaves - len(tables)]), flat(stored.table_rows)
    roots = [statement.goes_on for statement in graph.root.walk() if isinstance(statement, Exit)]
    roots += [value for rows in (*storage, *tables) for value in rows.buffer.values]
    buffers = {value: op.detail[0] for value, op in enumerate(graph.operations) if op.name == "state"}
    memory = {state: buffer.values for state, buffer in buffers.items()}
    own_memory = [state for state, buffer in buffers.items() if buffer.is_large]
    return Program(graph, inputs, notes, blanks, roots, memory, own_memory)


class _Tracer(Scalarizer):
    _graph: ScopedGraph

    def __init__(self, graph: ScopedGraph, inputs: Inputs) -> None:
        any_lane = np.vectorize(lambda x: x if graph.number(x) is not None else graph.apply("any", x), [int])
        super().__init__(graph, inputs.constant, {any_lane_p.name: any_lane})
        self._numbers_given = itertools.count()
        self._versions: dict[Buffer, int] = {}
        self._zero, self._always = graph.constant(0, "int32"), graph.constant(True, "bool")

    def rows(self, count: int, row: Any, first_column: int | None = None) -> _Rows:
        buffer = Buffer(next(self._numbers_given), count * row.size, row.dtype.name, max(row.size, 1), first_column)
        self._versions[buffer] = 0
        return _Rows(buffer, (count, *row.shape), 0)

    def _equation(self, equation: Any, arguments: list[Any]) -> Any:
        name, parameters = equation.primitive.name, equation.params
        if name == "while":
            return self._while(equation, arguments)
        if name == "scan":
            return self._scan(equation, arguments)
        if name == "dynamic_slice" and isinstance(arguments[0], _Rows):
            return self._read(arguments[0], arguments[1], parameters["slice_sizes"])
        if name == "dynamic_update_slice" and isinstance(arguments[0], _Rows):
            return self._write(*arguments[:3])
        return super()._equation(equation, arguments)

    def _while(self, equation: Any, arguments: list[Any]) -> list[Any]:
        graph, parameters = self._graph, equation.params
        for_test, fixed = parameters["cond_nconsts"], parameters["cond_nconsts"] + parameters["body_nconsts"]
        places = self._carried(arguments[fixed:], equation.outvars)
        with graph.inside() as body:
            carries = self._contents(places)
            goes_on = int(entries(self.run(parameters["cond_jaxpr"], [*arguments[:for_test], *carries])[0]))
            body.statements.append(Exit(goes_on))
            results = self.run(parameters["body_jaxpr"], [*arguments[for_test:fixed], *carries])
            self._carry_on(carries, results, self._always if graph[goes_on].name == "any" else goes_on)
        graph.block.statements.append(While(body))
        return self._contents(places)

    def _scan(self, equation: Any, arguments: list[Any]) -> list[Any]:
        graph, parameters, length = self._graph, equation.params, equation.params["length"]
        fixed, carried = scan_counts(parameters)
        if length == 1:
            return self._unrolled(arguments, **parameters)
        places = self._carried(arguments[fixed : fixed + carried], equation.outvars)
        typed = list(zip(arguments, equation.invars, strict=True))[fixed + carried :]
        sliced = [self._indexable(values, variable.aval) for values, variable in typed]
        stacks = [self._new(variable.aval) for variable in equation.outvars[carried:]]
        with graph.inside() as body:
            row = turn = graph.leaf("turn", "int32", next(self._numbers_given))
            if parameters["reverse"]:
                row = graph.apply("sub", graph.like(turn, length - 1), turn)
            carries = self._contents(places)
            results = self.run(
                parameters["jaxpr"], [*arguments[:fixed], *carries, *(self._row(x, row) for x in sliced)]
            )
            for stack, values in zip(stacks, results[carried:], strict=True):
                first = graph.apply("mul", row, graph.like(row, math.prod(values.shape)))
                self._assign([(stack.buffer, values)], first, self._always)
            self._carry_on(carries, results[:carried], self._always)
        graph.block.statements.append(For(turn, length, body))
        return self._contents([*places, *stacks])

    def _new(self, like: Any) -> _InBuffer:
        dtype = "bool" if like.dtype == jax.dtypes.float0 else self._graph[self._graph.constant(0, like.dtype)].dtype
        return self._view(Buffer(next(self._numbers_given), like.size, dtype), like.shape)

    def _state(self, buffer: Buffer) -> int:
        return self._graph.leaf("state", "int32", (buffer, next(self._numbers_given)))

    def _view(self, buffer: Buffer, shape: tuple[int, ...]) -> _InBuffer:
        graph, state = self._graph, self._state(buffer)

        def lookup(place: int) -> int:
            return graph.apply("load", state, place, dtype=buffer.dtype, detail=0)

        return _InBuffer(shape, lambda place: lookup(graph.constant(place, "int32")), lookup, buffer)

    def _contents(self, places: Sequence[Any]) -> list[Any]:
        """What the buffers hold at this point of the program."""
        return [
            x._replace(version=self._versions[x.buffer]) if isinstance(x, _Rows) else self._view(x.buffer, x.shape)
            for x in places
        ]

    def _carried(self, starts: Sequence[Any], variables: Sequence[Any]) -> list[Any]:
        places = [x if isinstance(x, _Rows) else self._new(v.aval) for x, v in zip(starts, variables, strict=False)]
        pairs = [(place.buffer, x) for place, x in zip(places, starts, strict=True) if not isinstance(x, _Rows)]
        self._assign(pairs, self._zero, self._always)
        return places

    def _carry_on(self, carries: Sequence[Any], results: Sequence[Any], mask: int) -> None:
        own, pairs = {carry.buffer for carry in carries}, []
        for carry, new in zip(carries, results, strict=True):
            if isinstance(carry, _Rows):
                assert self._current(new) is carry.buffer
            elif new is not carry:
                # One carry may become another, and must then be read before either is set.
                pairs.append((carry.buffer, entries(new) if getattr(new, "buffer", None) in own else new))
        self._assign(pairs, self._zero, mask)

    def _assign(self, pairs: Sequence[tuple[Buffer, Values]], first: int, mask: int) -> None:
        graph, stores, copies = self._graph, [], []
        for buffer, values in pairs:
            if isinstance(values, _InBuffer) and math.prod(values.shape) > _MOST_WRITTEN_OUT:
                copies.append((buffer, values))
            else:
                stores += [BufferWrite(buffer, first, k, value, mask) for k, value in enumerate(flat(values))]
        self._store_all(stores)
        for buffer, source in copies:
            with graph.inside() as body:
                turn = graph.leaf("turn", "int32", next(self._numbers_given))
                self._store_all([BufferWrite(buffer, graph.apply("add", first, turn), 0, source.lookup(turn), mask)])
            graph.block.statements.append(For(turn, math.prod(source.shape), body))

    def _store_all(self, stores: list[BufferWrite]) -> None:
        for store in stores:
            store.buffer.values += store.values
        self._graph.block.statements.append(Assign(stores))

    def _indexable(self, values: Values, like: Any) -> Stored:
        if isinstance(values, Stored):
            return values
        place = self._new(like)
        self._assign([(place.buffer, values)], self._zero, self._always)
        return self._contents([place])[0]

    def _row(self, array: Stored, row: int) -> Stored:
        graph, shape = self._graph, array.shape[1:]
        first = graph.apply("mul", row, graph.like(row, math.prod(shape)))

        def lookup(place: int) -> int:
            return array.lookup(graph.apply("add", first, place))

        return Stored(shape, lambda place: lookup(graph.like(row, place)), lookup)

    def _current(self, rows: _Rows) -> Buffer:
        assert rows.version == self._versions[rows.buffer], "rows were used after they had been overwritten"
        return rows.buffer

    def _place(self, rows: _Rows, first: Values, count: int) -> int:
        graph, row = self._graph, self._graph.convert(int(entries(first)), "int32")
        if rows.buffer.first_column is not None:  # the generated code must not depend on a table's length
            return row
        row = SCALAR_RULES["clamp"](graph, self._zero, row, graph.like(row, rows.shape[0] - count))
        return graph.apply("mul", row, graph.like(row, rows.buffer.width))

    def _read(self, rows: _Rows, first: Values, shape: Sequence[int]) -> np.ndarray:
        buffer = self._current(rows)
        if buffer.first_column is not None:
            raise UnsupportedError("a reading of a table")
        state, place = self._state(buffer), self._place(rows, first, shape[0])
        values = [
            self._graph.apply("load", state, place, dtype=buffer.dtype, detail=k) for k in range(math.prod(shape))
        ]
        self._graph.block.statements.append(Fetch(values))
        return np.array(values, int).reshape(shape)

    def _write(self, rows: _Rows, values: Values, first: Values) -> _Rows:
        buffer = self._current(rows)
        self._assign([(buffer, entries(values))], self._place(rows, first, values.shape[0]), self._always)
        self._versions[buffer] += 1
        return rows._replace(version=self._versions[buffer])
