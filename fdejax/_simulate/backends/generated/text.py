"""A lane program as the C++ of a whole trajectory. The same text serves a CPU and a GPU: only its frame differs."""

import importlib.resources
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from fdejax._simulate.backends.generated.branches import SkippedWork, arrange
from fdejax._simulate.backends.generated.expressions import C_TYPES, Printer, literal
from fdejax._simulate.backends.generated.parts import Part, count_barriers, share_out
from fdejax._simulate.backends.lane_program import LaneProgram, ModeColumn, Strided
from fdejax._simulate.backends.program import Program, reachable

_COLUMNS_IN_A_LOOP = 4  # enough sums side by side to hide the wait for each


class Parking(IntEnum):
    """What is loaded where it is used, to save registers. Each level includes those before it."""

    NOTHING = 0
    SHARED_INVARIANTS = 1
    INVARIANTS = 2
    NOTES = 3
    CARRIES = 4


class LaneLayout(NamedTuple):
    """How a lane's work and numbers are placed. What is not in registers is in slots, of a number for each lane."""

    vector_lanes: int
    parts: int = 1
    columns_in_registers: int = 0  # of each part's modes
    fast_slots: int = 0  # of fast memory
    parking: Parking = Parking.NOTHING


def parking_level(program: LaneProgram, value: int) -> int:
    """The level from which an invariant or a carry is parked."""
    if program.graph.is_invariant[value]:
        return Parking.INVARIANTS if value in program.varying else Parking.SHARED_INVARIANTS
    return Parking.NOTES if value in program.notes else Parking.CARRIES


class KernelText(NamedTuple):
    source: str
    fast_slots: int
    common_words: int  # of fast memory, for parked numbers that all lanes share
    scratch_slots: int  # of scratch memory for a group of lanes, before its ring


def source_file(name: str) -> str:
    return importlib.resources.files(__package__).joinpath("cpp", name).read_text(encoding="utf-8")


def print_kernel(program: LaneProgram, layout: LaneLayout, frame: str) -> KernelText:
    """`frame` is the file that runs the groups of lanes."""
    states = program.state_count
    parts = share_out(program, {state: state * layout.parts // states for state in range(states)})
    slots, barriers = _Slots(layout.fast_slots), count_barriers(parts)
    for part in parts:  # these have first claim on the fast memory
        for value in part.exports:
            slots.place(value, program.graph[value].dtype)
    bodies = [_PartPrinter(program, layout, part, slots).lines(barriers, is_alone=len(parts) == 1) for part in parts]
    cases = [[f"if (part == {number}) {{", *indented(body), "}"] for number, body in enumerate(bodies)]
    counts = {"fast_slots": slots.used["fast"], "scratch_slots": slots.used["scratch"], "parts": len(parts)}
    tables, body, columns = _decay_tables(program), itertools.chain(*cases), len(program.live_columns)
    source = framed(program, layout.vector_lanes, tables, body, frame, **counts, mode_columns=columns)
    return KernelText(source, slots.used["fast"], slots.used["common"], slots.used["scratch"])


def framed(
    program: Program, vector_lanes: int, tables: Iterable[str], body: Iterable[str], frame: str, **counts: int
) -> str:
    """The whole source, around the `body` that takes a group of lanes through its run."""
    sizes = {
        "vector_lanes": vector_lanes,
        "word_bytes": program.widest_bytes,
        "own_rows": program.inputs.rows,
        "notes": len(program.notes),
        "table_columns": len(program.writes),
        "ring_columns": len(program.rings),
        **({"parts": 1, "fast_slots": 0, "mode_columns": 1} | counts),
    }
    lines = [
        *(f"#define {name.upper()} {size}" for name, size in sizes.items()),
        *map(source_file, ("lanes.h", "group.h")),
        "namespace fdejax {",
        *tables,
        "INLINE bool march(Group& group, int part) {",
        *indented([*body, "return true;"]),
        "}\n}",
        source_file(frame),
    ]
    return "\n".join(lines)


def _decay_tables(program: LaneProgram) -> Iterator[str]:
    for bank, dtype in sorted({(column.bank, column.dtype) for column in program.live_columns}):
        rates = np.array(program.decay_rates[bank])
        # In single precision a slow mode's decay rounds to 1, and its loss does not.
        factors = np.exp(-rates) if dtype == "float64" else np.expm1(-rates).astype(dtype)
        yield f"TABLE {C_TYPES[dtype]} decay_{bank}[] = {{{', '.join(map(literal, factors))}}};"


class _Slots:
    def __init__(self, fast: int) -> None:
        self._fast, self._places = fast, dict[Hashable, str]()
        self.used = {"fast": 0, "scratch": 0, "common": 0}

    def place(self, key: Hashable, dtype: str, modes: int = 0, *, memory: str | None = None) -> str:
        """An expression to read or assign. If it is for so many `modes`, it depends on `m`."""
        if key not in self._places:
            size = max(modes, 1)
            memory = memory or ("fast" if self.used["fast"] + size <= self._fast else "scratch")
            self._places[key] = f"group.{memory}<{C_TYPES[dtype]}>({self.used[memory]}{' + m' * bool(modes)})"
            self.used[memory] += size
        return self._places[key]


class _PartPrinter(Printer):
    _program: LaneProgram

    def __init__(self, program: LaneProgram, layout: LaneLayout, part: Part, slots: _Slots) -> None:
        super().__init__(program)
        self._layout, self._part, self._slots = layout, part, slots
        self._in_registers = part.columns[: layout.columns_in_registers]

    def lines(self, barriers: int, *, is_alone: bool) -> list[str]:
        program, part = self._program, self._part
        fed = [*part.carries, *part.rings]
        results = [*(program.fed_by[leaf] for leaf in fed), *(column.feed for column in part.columns), *part.writes]
        phases = self._phases(barriers, results)
        invariants = sorted({value for order in phases for value in order if self._graph.is_invariant[value]})
        starts = [*(program.starts[leaf] for leaf in fed), *(program.writes[write] for write in part.writes)]
        before = self._statements(self._in_order([*invariants, *starts], lambda value: False), "", loaded=())
        parked = {value for value in invariants if self._is_parked(value)}
        before += [f"{self._slot(value)} = {self._name(value)};" for value in sorted(parked)]
        before += [*self._copied_weights(), *["group.meet();"] * (not is_alone), *self._started()]

        step = []
        for phase, order in enumerate(phases):
            exports = [value for value, made in part.exports.items() if made == phase]
            order = [value for value in order if value in parked or not self._graph.is_invariant[value]]
            later = {x for value in itertools.chain(*phases[phase + 1 :]) for x in self._arguments(value)}
            later |= {value for value, made in part.exports.items() if made > phase}
            wanted = {*exports, *results, *(later - parked)}
            step += self._statements(order, f"_{phase}", loaded=parked | part.imports.keys(), wanted=wanted)
            step += [f"{self._slot(value)} = {self._name(value)};" for value in exports]
            step += ["group.meet();"] * (phase < barriers)
        step += self._carried_on()
        loop = ["for (i32 node = 1; node <= group.steps; ++node) {", "  if (group.is_stopped(node)) return false;"]
        after = [self._returned(program.notes.index(note), self._carried(note)) for note in part.notes]
        return [*before, *loop, *indented(step), "}", *after]

    def _phases(self, barriers: int, results: list[int]) -> list[list[int]]:
        """The values of each phase, in order. An invariant appears in each phase that uses it."""
        part, graph = self._part, self._graph
        # A recall is slow to arrive, so it is asked for first.
        roots = [*(value for value in part.phases if graph[value].name == "recall"), *part.exports, *results]
        done: set[int] = set()
        phases = []

        def is_at_hand(value: int) -> bool:
            return value in done or graph.is_invariant[value]

        for phase in range(barriers + 1):
            due = [value for value in roots if part.phases.get(value, barriers) == phase]
            due += [value for value, made in part.imports.items() if made == phase - 1]
            order = self._in_order(due, is_at_hand)
            phases.append([value for value in order if value not in done])
            done |= {value for value in order if not graph.is_invariant[value]}
        return phases

    def _arguments(self, value: int) -> tuple[int, ...]:
        return () if value in self._part.imports else self._graph[value].arguments

    def _in_order(self, roots: Iterable[int], is_leaf: Callable[[int], bool]) -> list[int]:
        order = reachable(roots, lambda value: () if is_leaf(value) else self._arguments(value))
        return [value for value in order if self._graph[value].name not in ("constant", "ring")]

    def _is_parked(self, value: int) -> bool:
        return parking_level(self._program, value) <= self._layout.parking

    def _carried(self, value: int) -> str:
        if self._graph[value].name == "sum" or not self._is_parked(value):
            return f"carried_{value}"
        return self._slots.place((id(self._part), value), self._graph[value].dtype)  # other parts may have a copy

    def _slot(self, value: int) -> str:
        is_common = self._graph.is_invariant[value] and value not in self._program.varying
        return self._slots.place(value, self._graph[value].dtype, memory="common" if is_common else None)

    def _expression(self, value: int) -> str:
        name, dtype, arguments, detail = self._graph[value]
        match name:
            case "node":
                return "node"
            case "carry" | "sum":
                return self._carried(value)
            case "keep":
                is_due, new, carry = arguments
                text = self._in_lanes(new) if value in self._program.varying else self._name(new)
                return f"keep({self._carried(carry)}, {self._name(is_due)}, {text})"
            case "owned":
                return self._name(*arguments)
            case "recall":
                ring, node = arguments
                return f"group.recall<{C_TYPES[dtype]}>({self._program.rings.index(ring)}, {self._name(node)})"
            case "write":
                is_due, row, entry = arguments
                return f"group.write({detail}, {self._name(is_due)}, {self._name(row)}, {self._in_lanes(entry)})"
        return super()._expression(value)

    def _statements(
        self, order: list[int], suffix: str, *, loaded: Iterable[int], wanted: Iterable[int] | None = None
    ) -> list[str]:
        """The C++ lines that compute the `wanted` values, by default all, in this `order`."""
        loaded, declarations = set(loaded), []
        self._names |= {value: f"v{value}{suffix}" for value in order}

        def printed(body: Iterable[int | SkippedWork], is_nested: bool) -> Iterator[str]:
            for item in body:
                if isinstance(item, SkippedWork):
                    test = self._name(item.condition.value)
                    yield f"if (any({test if item.condition.holds else f'inverted({test})'})) {{"
                    yield from (*indented(printed(item.body, True)), "}")
                    continue
                text = self._slot(item) if item in loaded else self._expression(item)
                declared = f"{self._type(item)} {self._name(item)}"
                if self._graph[item].name in ("write", "keep"):
                    yield f"{text};"
                elif is_nested:
                    declarations.append(f"{declared}{{}};")
                    yield f"{self._name(item)} = {text};"
                else:
                    yield f"const {declared} = {text};"

        body = list(order) if wanted is None else arrange(self._graph, order, loaded=loaded, wanted=set(wanted))
        lines = list(printed(body, False))
        return [*declarations, *lines]

    def _modes(self, column: ModeColumn) -> int:
        return len(self._program.decay_rates[column.bank])

    def _given(self, column: Strided, dtype: str) -> str:
        text = self._input(column.input, f"{column.first} + m * {column.stride}", dtype)
        return text if self._program.inputs[column.input].has_lanes else f"spread({text})"

    def _weight(self, column: ModeColumn, weights: Strided) -> str:
        return self._slots.place(weights, column.dtype, self._modes(column))

    def _amount(self, column: ModeColumn) -> str:
        if column in self._in_registers:
            return f"modes_{column.bank}_{column.state}[m]"
        return self._slots.place(column.amounts, column.dtype, self._modes(column))

    def _copied_weights(self) -> list[str]:
        users = {weights: column for column in self._part.columns for weights in column.sums.values()}
        return [
            f"for (int m = 0; m < {self._modes(column)}; ++m) "
            f"{self._weight(column, weights)} = {self._given(weights, column.dtype)};"
            for weights, column in users.items()
        ]

    def _started(self) -> list[str]:
        program, part = self._program, self._part
        lines = [f"V<{C_TYPES[c.dtype]}> modes_{c.bank}_{c.state}[{self._modes(c)}];" for c in self._in_registers]
        lines += [f"V<{C_TYPES[c.dtype]}> carried_{total};" for c in part.columns for total in c.sums]
        lines += self._through_the_modes(lambda column: self._given(column.amounts, column.dtype))
        lines += [
            f"group.fill_ring({program.rings.index(x)}, {self._in_lanes(program.starts[x])});" for x in part.rings
        ]
        lines += [
            f"group.fill_table({self._graph[x].detail}, {self._in_lanes(program.writes[x])});" for x in part.writes
        ]
        for carry in part.carries:
            start = (self._in_lanes if carry in program.varying else self._name)(program.starts[carry])
            declared = "" if self._is_parked(carry) else f"{self._type(carry)} "
            lines.append(f"{declared}{self._carried(carry)} = {start};")
        return lines

    def _carried_on(self) -> list[str]:
        program, part = self._program, self._part

        def decayed(column: ModeColumn) -> str:
            amount, feed = self._amount(column), self._in_lanes(column.feed)
            fed = f"decay_{column.bank}[m] * {amount} + {feed}"
            return fed if column.dtype == "float64" else f"{amount} + ({fed})"

        lines = [
            f"group.remember({program.rings.index(x)}, node, {self._in_lanes(program.fed_by[x])});" for x in part.rings
        ]
        return [*lines, *self._through_the_modes(decayed)]

    def _through_the_modes(self, new_amount: Callable[[ModeColumn], str]) -> list[str]:
        """Set each amount, and add it to its sums while it is at hand."""
        lines = []
        by_state = sorted(self._part.columns, key=lambda column: (column not in self._in_registers, column.state))
        for (modes, in_registers), alike in itertools.groupby(
            by_state, lambda c: (self._modes(c), c in self._in_registers)
        ):
            waiting = list(alike)
            while columns := waiting[:_COLUMNS_IN_A_LOOP]:
                del waiting[:_COLUMNS_IN_A_LOOP]
                users = {weights: column for column in columns for weights in column.sums.values()}
                body = [f"const auto weight_{k} = {self._weight(users[w], w)};" for k, w in enumerate(users)]
                for k, column in enumerate(columns):
                    body += [f"const auto amount_{k} = {new_amount(column)};", f"{self._amount(column)} = amount_{k};"]
                    body += [
                        f"carried_{x} += weight_{list(users).index(w)} * amount_{k};" for x, w in column.sums.items()
                    ]
                lines += [f"carried_{total} = V<{C_TYPES[c.dtype]}>{{}};" for c in columns for total in c.sums]
                lines += [
                    f"{'UNROLLED' if in_registers else 'ROLLED'} for (int m = 0; m < {modes}; ++m) {{",
                    *indented(body),
                    "}",
                ]
        return lines


def indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" for line in lines]
