"""One operation as C++, in the words of `lanes.h`. Only numbers and fixed words are printed, never a user's text."""

from typing import Any

import numpy as np

from fdejax._simulate.backends.program import Program

C_TYPES = {
    **{f"{kind}{bits}": f"{kind[0]}{bits}" for kind in ("float", "int", "uint") for bits in (32, 64)},
    "bool": "bool",
}
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_CASTS = ("convert", "saturate", "bitcast")


def literal(number: Any) -> str:
    """Exact: a float is printed in hexadecimal, or by its bits."""
    name = C_TYPES[number.dtype.name]
    if number.dtype.kind == "b":
        return str(bool(number)).lower()
    if number.dtype.kind != "f":
        return f"{name}({int(number)})" if abs(int(number)) < 2**31 else f"{name}({int(number) % 2**64}ULL)"
    if np.isfinite(number):
        return f"({float(number).hex()}{'f' * (name == 'f32')})"
    return f"bitcast<{name}>({literal(number.view(f'uint{8 * number.itemsize}'))})"


class Printer:
    """Prints a program's values. A subclass adds the operations of its own kind of program, and the statements."""

    def __init__(self, program: Program) -> None:
        self._program, self._graph = program, program.graph
        self._names: dict[int, str] = {}  # the C++ names of values that are not simply called `v{value}`

    def _name(self, value: int) -> str:
        number = self._graph.number(value)
        return self._names.get(value, f"v{value}") if number is None else literal(number)

    def _type(self, value: int) -> str:
        name = C_TYPES[self._graph[value].dtype]
        return f"V<{name}>" if value in self._program.varying else name

    def _in_lanes(self, value: int, text: str | None = None) -> str:
        """The value with an entry for each lane. By default its `text` is its name."""
        text = text or self._name(value)
        return text if value in self._program.varying else f"spread({text})"

    def _input(self, number: int, place: int | str, dtype: str) -> str:
        inputs = self._program.inputs
        reader = "own" if inputs[number].has_lanes else "shared"
        return f"group.{reader}<{C_TYPES[dtype]}>({inputs.offset(number)} + {place})"

    def _returned(self, place: int, text: str | None = None) -> str:
        """The statement that returns the note at this place."""
        note = self._program.notes[place]
        text = self._in_lanes(note, text)
        if self._graph[note].dtype == "bool":
            text = f"select({text}, spread(1), spread(0))"
        return f"group.put({place}, {text});"

    def _expression(self, value: int) -> str:
        name, dtype, arguments, detail = self._graph[value]
        plain = list(map(self._name, arguments))
        spread = list(map(self._in_lanes, arguments, plain)) if value in self._program.varying else plain
        match name:
            case "given":
                return self._input(detail[0], detail[1], dtype)
            case "lookup":
                return f"group.lookup<{C_TYPES[dtype]}>({self._program.inputs.offset(detail)}, {plain[0]})"
            case "select":
                return f"select({plain[0]}, {spread[1]}, {spread[2]})"
            case "neg":
                return f"-{plain[0]}"
            case "not":
                return f"inverted({plain[0]})"
        if name in _INFIX:
            return f" {_INFIX[name]} ".join(spread)
        if name in _COMPARISONS:
            return f"truth({f' {_COMPARISONS[name]} '.join(spread)})"
        return f"{name}{f'<{C_TYPES[dtype]}>' * (name in _CASTS)}({', '.join(spread)})"
