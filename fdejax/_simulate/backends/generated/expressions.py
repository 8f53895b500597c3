"""One operation as C++, in the words of `lanes.h`. Only numbers and fixed words are printed, never a user's text."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fdejax._simulate.backends.lane_program import LaneProgram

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


def type_of(program: LaneProgram, value: int) -> str:
    name = C_TYPES[program.graph[value].dtype]
    return f"V<{name}>" if value in program.varying else name


def read_input(program: LaneProgram, number: int, place: int | str, dtype: str) -> str:
    inputs = program.inputs
    return (
        f"group.{'own' if inputs[number].has_lanes else 'shared'}<{C_TYPES[dtype]}>({inputs.offset(number)} + {place})"
    )


def expression(program: LaneProgram, value: int, name_of: Callable[[int], str], carried: Callable[[int], str]) -> str:
    """`name_of` gives each argument's variable, and `carried` the place where a carry or a sum lives."""
    name, dtype, arguments, detail = program.graph[value]
    plain = [name_of(argument) for argument in arguments]
    spread = [
        f"spread({text})" if value in program.varying and argument not in program.varying else text
        for argument, text in zip(arguments, plain, strict=True)
    ]
    match name:
        case "given":
            return read_input(program, detail[0], detail[1], dtype)
        case "node":
            return "node"
        case "carry" | "sum":
            return carried(value)
        case "keep":
            new = in_lanes(program, arguments[1], plain[1]) if value in program.varying else plain[1]
            return f"keep({carried(arguments[2])}, {plain[0]}, {new})"
        case "owned":
            return plain[0]
        case "recall":
            return f"group.recall<{C_TYPES[dtype]}>({program.rings.index(arguments[0])}, {plain[1]})"
        case "lookup":
            return f"group.lookup<{C_TYPES[dtype]}>({program.inputs.offset(detail)}, {plain[0]})"
        case "write":
            return f"group.write({detail}, {plain[0]}, {plain[1]}, {in_lanes(program, arguments[2], plain[2])})"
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


def in_lanes(program: LaneProgram, value: int, text: str) -> str:
    return text if value in program.varying else f"spread({text})"
