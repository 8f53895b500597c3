"""The sum of the absolute values of a rate's terms, which sets the scale of its rounding error."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from fdejax._jax.programs import REARRANGING, inlined, interpret, performed

Function = Callable[..., list[Array]]


def without_cancellation(function: Function, *examples: Any) -> Function:
    """`function` with its products multiplied out, and every term taken as positive.

    The `examples` show the shapes of its arguments.
    """
    traced = inlined(function, *examples)

    def evaluated(*arguments: Any) -> list[Array]:
        leaves = jax.tree.leaves(arguments)
        value_of = interpret(traced, leaves).value_of

        def size(atom: Any, total: Array | None) -> Array:
            """The `total` of the value's terms, or its own magnitude if it is a single term and so has no total."""
            return abs(value_of(atom)) if total is None else total

        def summed(step: Any, totals: list[Array | None]) -> list[Any]:
            match step.primitive.name, list(zip(step.invars, totals, strict=True)):
                case "add" | "sub", (left, right):
                    return [size(*left) + size(*right)]
                case "mul", (left, right):
                    return [size(*left) * size(*right)]
                case "div", (left, (divisor, _)):
                    return [size(*left) / size(divisor, None)]
                case "neg" | "convert_element_type", (only,) if step.invars[0].aval.dtype == float:
                    return [size(*only)]
                case name, inputs if name in (*REARRANGING, "dot_general") and step.outvars[0].aval.dtype == float:
                    return performed(step, [size(*each) for each in inputs])
            return [None] * len(step.outvars)

        totals = interpret(traced, [None] * len(leaves), summed, lambda atom, number: None).results
        return [each * 1.0 for each in map(size, traced.jaxpr.outvars, totals)]

    return evaluated
