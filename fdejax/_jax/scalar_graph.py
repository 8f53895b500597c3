"""A computation as operations on single numbers. Equal operations are kept once, and constants are folded.

`SCALAR_RULES` writes JAX's elementwise primitives in the graph's few operations, following XLA in the edge cases.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from fdejax._jax.programs import UnsupportedError

DTYPES = ("float64", "float32", "int32", "int64", "uint32", "uint64", "bool")
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_MOST_OPERATIONS = 50_000  # a compiler needs minutes for a longer function

# Only operations that NumPy rounds as every processor does are folded. They are enough to find constant indices.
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

ScalarRule = Callable[..., int]  # (graph, *arguments, **the primitive's parameters) -> value

# These primitives keep their names in the graph, which are also those of the C library.
LIBRARY_FUNCTIONS = (
    *("exp", "exp2", "expm1", "log", "log1p", "sqrt", "cbrt", "erf", "erfc", "lgamma", "floor", "ceil"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_KEPT = (*LIBRARY_FUNCTIONS, "digamma", "abs", "neg", "sub", "rem", "and", "or", "xor", "not")
_KEPT_SHIFTS = ("shift_left", "shift_right_arithmetic")


class Operation(NamedTuple):
    name: str
    dtype: str
    arguments: tuple[int, ...]
    detail: Any = None  # hashable


class Graph:
    """A graph of scalar operations. A value is an index into `operations`, and is larger than its arguments."""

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
        """Add an operation and return its value. A comparison is boolean; `dtype` defaults to the last argument's."""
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


def _same(name: str, graph: Graph, *arguments: int, **_: Any) -> int:
    return graph.apply(name, *arguments)


def _arithmetic(name: str, for_truths: str, graph: Graph, x: int, y: int, out_dtype: Any = None) -> int:
    if out_dtype is not None:
        x, y = graph.convert(x, out_dtype), graph.convert(y, out_dtype)
    return graph.apply(for_truths if graph[x].dtype == "bool" else name, x, y)


def _compare(name: str, graph: Graph, x: int, y: int) -> int:
    if graph[x].dtype == "bool":
        x, y = graph.convert(x, "int32"), graph.convert(y, "int32")
    return graph.apply(name, x, y)


def _sorts_before(graph: Graph, x: int, y: int) -> int:
    """Whether x sorts before y, with NaN last. JAX has already removed the signs of zeros and NaN."""
    return graph.apply("and", _compare("eq", graph, x, x), graph.apply("not", _compare("ge", graph, x, y)))


def _divide(graph: Graph, x: int, y: int) -> int:
    if not graph[x].dtype.startswith("float"):
        return graph.apply("whole_quotient", x, y)
    if graph.number(y) == 1:
        return x
    if graph.is_invariant[y] and not graph.is_invariant[x]:  # a GPU divides slowly, and can use the reciprocal
        return graph.apply("quotient", x, y, graph.apply("div", graph.like(y, 1), y))
    return graph.apply("div", x, y)


def _whole_power(graph: Graph, x: int, *, y: int) -> int:
    power = graph.like(x, 1)
    for digit in f"{abs(y):b}":
        power = graph.apply("mul", power, power)
        power = graph.apply("mul", power, x) if digit == "1" else power
    return power if y >= 0 else _divide(graph, graph.like(x, 1), power)


def _power(graph: Graph, x: int, y: int) -> int:
    y = graph.convert(y, graph[x].dtype)
    exponent = graph.number(y)
    if exponent in (-1, 0, 1, 2, 3):
        return _whole_power(graph, x, y=int(exponent))
    return graph.apply("pow", x, y)


def _choose(graph: Graph, which: int, *cases: int) -> int:
    """The case with index `which`. An index out of range gives the nearest case."""
    if graph[which].dtype == "bool":
        return graph.apply("select", which, cases[-1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = graph.apply("select", _is_at_least(graph, which, number), case, chosen)
    return chosen


def _is_at_least(graph: Graph, x: int, number: int) -> int:
    name, _, arguments, _ = graph[x]
    if name == "select" and number == 1 and [graph.number(case) for case in arguments[1:]] == [1, 0]:
        return arguments[0]  # `lax.cond` turns its condition into a number
    return graph.apply("ge", x, graph.like(x, number))


def _sign(graph: Graph, x: int) -> int:
    zero = graph.like(x, 0)
    below = graph.apply("select", graph.apply("lt", x, zero), graph.like(x, -1), x)
    return graph.apply("select", graph.apply("gt", x, zero), graph.like(x, 1), below)


def _bitcast(graph: Graph, x: int, *, new_dtype: Any) -> int:
    if np.dtype(new_dtype).itemsize != np.dtype(graph[x].dtype).itemsize:
        raise UnsupportedError("a bitcast to another size")
    return graph.apply("bitcast", x, dtype=new_dtype)


def _one_minus_square(graph: Graph, x: int) -> int:
    one = graph.like(x, 1)
    return graph.apply("mul", graph.apply("add", one, x), graph.apply("sub", one, x))


def _polynomial(graph: Graph, x: int, *coefficients: int, **_: Any) -> int:
    """Evaluate a polynomial whose coefficients run from the constant term upward."""
    return functools.reduce(lambda total, a: graph.apply("add", graph.apply("mul", total, x), a), coefficients[::-1])


def _logistic(graph: Graph, x: int, **_: Any) -> int:
    one = graph.like(x, 1)
    return graph.apply("div", one, graph.apply("add", one, graph.apply("exp", graph.apply("neg", x))))


SCALAR_RULES: dict[str, ScalarRule] = {
    **{name: functools.partial(_same, name) for name in (*_KEPT, *_KEPT_SHIFTS)},
    **{name: functools.partial(_compare, name) for name in COMPARISONS},
    "add": functools.partial(_arithmetic, "add", "or"),
    "add_any": functools.partial(_arithmetic, "add", "or"),
    "mul": functools.partial(_arithmetic, "mul", "and"),
    "max": functools.partial(_arithmetic, "max", "or"),
    "min": functools.partial(_arithmetic, "min", "and"),
    "div": _divide,
    "pow": _power,
    "integer_pow": _whole_power,
    "square": lambda graph, x: graph.apply("mul", x, x),
    "one_minus_square": _one_minus_square,
    "rsqrt": lambda graph, x, **_: graph.apply("div", graph.like(x, 1), graph.apply("sqrt", x)),
    "logistic": _logistic,
    "polynomial": _polynomial,
    "fmuladd": lambda graph, x, y, z: _polynomial(graph, x, z, y),
    "sign": _sign,
    "round": lambda graph, x, rounding_method: graph.apply("rint" if rounding_method else "round", x),
    "clamp": lambda graph, low, x, high: graph.apply("min", graph.apply("max", x, low), high),
    "is_finite": lambda graph, x: graph.apply("lt", graph.apply("abs", x), graph.like(x, np.inf)),
    "lt_to": _sorts_before,
    "le_to": lambda graph, x, y: graph.apply("not", _sorts_before(graph, y, x)),
    "select_n": _choose,
    "convert_element_type": lambda graph, x, new_dtype, **_: graph.convert(x, new_dtype),
    "bitcast_convert_type": _bitcast,
}
