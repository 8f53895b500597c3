"""The sum of the absolute values of a rate's terms, which sets the scale of its rounding error."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend import core

from fdejax._jax.programs import REARRANGING, evaluate, inlined

Function = Callable[..., list[Array]]


def without_cancellation(function: Function, *examples: Any) -> Function:
    """`function` with its products multiplied out, and every term taken as positive.

    The `examples` show the shapes of its arguments.
    """
    traced = inlined(function, *examples)
    program = traced.jaxpr
    known = [*program.constvars, *program.invars, *(v for step in program.eqns for v in step.outvars)]
    known = [variable for variable in known if not isinstance(variable, core.DropVar)]

    def evaluated(*arguments: Any) -> list[Array]:
        values = dict(zip(known, evaluate(traced, jax.tree.leaves(arguments), known), strict=True))
        sums: dict[Any, Array] = {}

        def plain(atom: Any) -> Array:
            return abs(atom.val if isinstance(atom, core.Literal) else values[atom])

        def size(atom: Any) -> Array:
            return plain(atom) if isinstance(atom, core.Literal) or atom not in sums else sums[atom]

        for step in program.eqns:
            match step.primitive.name, step.invars:
                case "add" | "sub", (left, right):
                    sums[step.outvars[0]] = size(left) + size(right)
                case "mul", (left, right):
                    sums[step.outvars[0]] = size(left) * size(right)
                case "div", (left, right):
                    sums[step.outvars[0]] = size(left) / plain(right)
                case "neg" | "convert_element_type", (only,) if only.aval.dtype == float:
                    sums[step.outvars[0]] = size(only)
                case name, atoms if name in (*REARRANGING, "dot_general") and step.outvars[0].aval.dtype == float:
                    moved = step.primitive.bind(*map(size, atoms), **step.params)
                    sums.update(zip(step.outvars, moved if step.primitive.multiple_results else [moved], strict=True))
        return [size(atom) * 1.0 for atom in program.outvars]

    return evaluated
