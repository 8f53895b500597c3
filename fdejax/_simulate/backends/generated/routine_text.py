"""A routine's program as C++. Each value is computed in its home block, before the first statement that needs it."""

from collections.abc import Iterable, Iterator

from fdejax._simulate.backends.generated.expressions import C_TYPES, Printer
from fdejax._simulate.backends.generated.text import KernelText, framed, indented
from fdejax._simulate.backends.program import Program, reachable
from fdejax._simulate.backends.routine_program import (
    Assign,
    Buffer,
    BufferWrite,
    Exit,
    Fetch,
    For,
    ScopedGraph,
    Statement,
    StatementBlock,
    While,
)


def print_routine(program: Program, vector_lanes: int, frame: str) -> KernelText:
    printer = _RoutinePrinter(program)
    body = printer.lines()
    return KernelText(framed(program, vector_lanes, [], body, frame, scratch_slots=printer.slots), 0, 0, printer.slots)


class _RoutinePrinter(Printer):
    _graph: ScopedGraph

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self._printed, states = set[int](), program.named("state")
        self._is_varying: dict[Buffer, bool] = {program.graph[x].detail[0]: x in program.varying for x in states}
        self._first_slots, self.slots = dict[Buffer, int](), 0
        for buffer in sorted((b for b in self._is_varying if b.is_large), key=lambda buffer: buffer.size):
            self._first_slots[buffer], self.slots = self.slots, self.slots + buffer.size

    def lines(self) -> list[str]:
        program, root = self._program, self._graph.root
        lines = [
            f"{f'V<{C_TYPES[b.dtype]}>' if is_varying else C_TYPES[b.dtype]} buffer_{b.number}[{b.size}];"
            for b, is_varying in self._is_varying.items()
            if not b.is_large
        ]
        lines += self._computed(program.writes, root)
        lines += [f"group.fill_table({k}, {self._in_lanes(blank)});" for k, blank in enumerate(program.writes)]
        lines += [*self._block(root), *self._computed(program.notes, root)]
        return [*lines, *map(self._returned, range(len(program.notes)))]

    def _block(self, block: StatementBlock) -> Iterator[str]:
        for statement in block.statements:
            inner = statement.body.walk() if isinstance(statement, For | While) else ()
            yield from self._computed([x for each in (statement, *inner) for x in self._needs(each)], block)
            match statement:
                case Assign(stores):
                    yield from map(self._stored, filter(self._is_needed, stores))
                case Exit(goes_on):
                    yield f"if (!any({self._name(goes_on)})) break;"
                case While(body):
                    stop = ["  if (group.is_stopped(0)) return false;"] * (block is self._graph.root)
                    yield from ("for (;;) {", *stop, *indented(self._block(body)), "}")
                case For(turn, length, body):
                    header = f"NOT_UNROLLED for (i32 v{turn} = 0; v{turn} < {length}; ++v{turn}) {{"
                    yield from (header, *indented(self._block(body)), "}")

    def _is_needed(self, store: BufferWrite) -> bool:
        return store.buffer in self._is_varying or store.buffer.first_column is not None

    def _needs(self, statement: Statement) -> list[int]:
        match statement:
            case Assign(stores):
                return [x for store in filter(self._is_needed, stores) for x in store.values]
            case Fetch(values):
                return [value for value in values if value in self._program.live]
            case Exit(goes_on):
                return [goes_on]
        return []

    def _computed(self, wanted: Iterable[int], block: StatementBlock) -> Iterator[str]:
        graph = self._graph
        for value in reachable(wanted, lambda value: () if value in self._printed else graph[value].arguments):
            is_named = graph[value].name in ("constant", "state", "turn")
            if graph.homes[value] is block and value not in self._printed and not is_named:
                self._printed.add(value)
                yield f"const {self._type(value)} v{value} = {self._expression(value)};"

    def _expression(self, value: int) -> str:
        name, _, arguments, detail = self._graph[value]
        if name == "steps":
            return "group.steps"
        if name != "load":
            return super()._expression(value)
        buffer, place = self._graph[arguments[0]].detail[0], arguments[1]
        if place in self._program.varying:
            return f"gather({self._pointer(buffer, detail)}, {self._name(place)})"
        return f"{self._pointer(buffer, detail)}[{self._name(place)}]"

    def _stored(self, store: BufferWrite) -> str:
        buffer, place, offset, value, mask = store
        if buffer.first_column is not None:
            return f"group.write({buffer.first_column + offset}, true, {self._name(place)}, {self._in_lanes(value)});"
        text = self._in_lanes(value) if self._is_varying[buffer] else self._name(value)
        if place in self._program.varying:
            return f"scatter({self._pointer(buffer, offset)}, {self._name(place)}, {text});"
        target = f"{self._pointer(buffer, offset)}[{self._name(place)}]"
        return f"{target} = {text};" if self._graph.number(mask) else f"keep({target}, {self._name(mask)}, {text});"

    def _pointer(self, buffer: Buffer, offset: int) -> str:
        if buffer.is_large:
            return f"group.slots<{C_TYPES[buffer.dtype]}>({self._first_slots[buffer] + offset})"
        return f"(buffer_{buffer.number} + {offset})" if offset else f"buffer_{buffer.number}"
