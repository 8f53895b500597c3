"""A computation as operations on single numbers. Equal operations are kept once, and constants are folded."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

DTYPES = ("float64", "float32", "int32", "int64", "uint32", "uint64", "bool")
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_MOST_OPERATIONS = 50_000  # a compiler needs minutes for a longer function

# Only what NumPy rounds as every processor does. That is enough to find constant indices.
_FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}


class UnsupportedError(Exception):
    """The computation has no form as a graph of scalars. The message says why."""


class Operation(NamedTuple):
    name: str
    dtype: str
    arguments: tuple[int, ...]
    detail: Any = None  # hashable


class Graph:
    """A value is its operation's place in `operations`, which comes after those of its arguments."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self.is_invariant: list[bool] = []  # whether a value follows from constants and invariant leaves alone
        self._places: dict[Operation, int] = {}

    def __getitem__(self, value: int) -> Operation:
        return self.operations[value]

    def leaf(self, name: str, dtype: Any, detail: Hashable = None, *, is_invariant: bool = False) -> int:
        """Add a node for a value that the graph is given and does not compute."""
        return self._keep(Operation(name, _checked(dtype), (), detail), is_invariant)

    def constant(self, number: Any, dtype: Any) -> int:
        dtype = _checked(dtype)
        # Bytes tell 0 from -0, and make NaN equal to itself.
        return self.leaf("constant", dtype, np.asarray(number).astype(dtype).tobytes(), is_invariant=True)

    def number(self, value: int) -> Any:
        """The NumPy scalar of a constant, and otherwise None."""
        operation = self[value]
        return np.frombuffer(operation.detail, operation.dtype)[0] if operation.name == "constant" else None

    def apply(self, name: str, *arguments: int, dtype: Any = None, detail: Hashable = None) -> int:
        """The type is that of the last argument, unless it is given or the operation is a comparison."""
        dtype = "bool" if name in COMPARISONS else _checked(dtype or self[arguments[-1]].dtype)
        simpler = self._simplified(name, dtype, arguments)
        if simpler is not None:
            return simpler
        is_invariant = all(self.is_invariant[argument] for argument in arguments)
        return self._keep(Operation(name, dtype, tuple(map(int, arguments)), detail), is_invariant)

    def like(self, value: int, number: Any) -> int:
        """A constant of the type of `value`."""
        return self.constant(number, self[value].dtype)

    def convert(self, value: int, dtype: Any) -> int:
        source, dtype, number = self[value].dtype, _checked(dtype), self.number(value)
        if source == dtype:
            return value
        if dtype == "bool":
            return self.apply("ne", value, self.like(value, 0))
        if source == "bool":
            return self.apply("select", value, self.constant(1, dtype), self.constant(0, dtype))
        if source.startswith("float") and not dtype.startswith("float"):
            return self.apply("saturate", value, dtype=dtype)
        with np.errstate(all="ignore"):
            return self.apply("convert", value, dtype=dtype) if number is None else self.constant(number, dtype)

    def _simplified(self, name: str, dtype: str, arguments: tuple[int, ...]) -> int | None:
        numbers = [self.number(argument) for argument in arguments]
        if name in _FOLDS and all(number is not None for number in numbers):
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS[name](*numbers), dtype)
        if name == "select" and (numbers[0] is not None or arguments[1] == arguments[2]):
            return arguments[1] if numbers[0] else arguments[2]
        if name == "mul" or (name in ("and", "or") and dtype == "bool"):
            neutral = name != "or"
            for number, this, other in zip(numbers, arguments, arguments[::-1], strict=True):
                if number is not None and number == neutral:
                    return other
                if number is not None and name != "mul":
                    return this
        return None

    def _keep(self, operation: Operation, is_invariant: bool) -> int:
        if operation not in self._places:
            if len(self.operations) == _MOST_OPERATIONS:
                raise UnsupportedError(f"more than {_MOST_OPERATIONS:,} operations")
            self._places[operation] = len(self.operations)
            self.operations.append(operation)
            self.is_invariant.append(is_invariant)
        return self._places[operation]


def _checked(dtype: Any) -> str:
    name = getattr(dtype, "name", dtype)
    if name not in DTYPES:
        raise UnsupportedError(f"numbers of type {name}")
    return str(name)
