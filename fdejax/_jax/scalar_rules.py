"""JAX's elementwise primitives, in the few operations that a graph of scalars has. XLA defines their edge cases."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from fdejax._jax.scalar_graph import COMPARISONS, Graph, UnsupportedError

ScalarRule = Callable[..., int]  # (graph, *arguments, **the primitive's parameters) -> value

# These keep their names, which are also those of the C library.
LIBRARY_FUNCTIONS = (
    *("exp", "exp2", "expm1", "log", "log1p", "sqrt", "cbrt", "erf", "erfc", "lgamma", "floor", "ceil"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_KEPT = (*LIBRARY_FUNCTIONS, "digamma", "abs", "neg", "sub", "rem", "and", "or", "xor", "not")
_KEPT_SHIFTS = ("shift_left", "shift_right_arithmetic")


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
    """NaN sorts last. JAX takes the sign off zeros and NaN before it asks."""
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
    """The case of that number. One that is out of range gives the nearest."""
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
