"""Helpers that flatten, inspect, prune and evaluate a function's traced program (its jaxpr)."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

_CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat2"}
# Primitives that only move entries about, or add them up.
REARRANGING = frozenset(
    {
        "broadcast_in_dim",
        "concatenate",
        "gather",
        "reshape",
        "slice",
        "split",
        "squeeze",
        "stack",
        "transpose",
        "unstack",
    }
    | {"reduce_sum"}
)


def inlined(function: Callable[..., Any], *examples: Any) -> Any:
    """The function's closed jaxpr for float64 arguments shaped like `examples`, with nested `jit` calls inlined."""
    points = jax.tree.map(lambda example: jax.ShapeDtypeStruct(np.shape(example), float), examples)
    with jax.disable_jit():
        return jax.make_jaxpr(function)(*points)


def straight(function: Callable[..., Any], *examples: Any) -> Any:
    """Like `inlined`, but each `cond` computes all its branches and selects among their results."""
    traced = inlined(function, *examples)
    if not any(operation.primitive.name in {"cond", *_CALLS} for operation in traced.jaxpr.eqns):
        return traced
    return inlined(functools.partial(_without_branches, traced), *jax.tree.leaves(examples))


def _without_branches(traced: Any, *arguments: Any) -> list[Any]:
    program = getattr(traced, "jaxpr", traced)
    known = dict(zip([*program.constvars, *program.invars], [*getattr(traced, "consts", ()), *arguments], strict=True))
    for operation in program.eqns:
        name, given = operation.primitive.name, [value_of(atom, known) for atom in operation.invars]
        if name == "cond":
            branches = [_without_branches(branch, *given[1:]) for branch in operation.params["branches"]]
            results = [jax.lax.select_n(given[0], *cases) for cases in zip(*branches, strict=True)]
        elif name in _CALLS:
            results = _without_branches(operation.params.get("jaxpr") or operation.params["call_jaxpr"], *given)
        else:
            results = performed(program, operation, known)
        known.update(zip(operation.outvars, results, strict=True))
    return [value_of(atom, known) for atom in program.outvars]


def value_of(atom: Any, known: Mapping[Any, Any]) -> Any:
    return known[atom] if isinstance(atom, core.Var) else jnp.asarray(atom.val, atom.aval.dtype)


def performed(program: Any, operation: Any, known: Mapping[Any, Any]) -> list[Any]:
    """The results of one of the program's operations, given the `known` values of its variables."""
    variables = list(dict.fromkeys(atom for atom in operation.invars if not isinstance(atom, core.Literal)))
    alone = program.replace(constvars=[], invars=variables, outvars=operation.outvars, eqns=[operation])
    return core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))(*(known[variable] for variable in variables))


def evaluate(traced: Any, arguments: Sequence[Any], outputs: Sequence[Any], given: Mapping[Any, Any] = {}) -> list[Any]:
    """The values of any variables of the program, with some others `given` in place of being computed."""
    program = traced.jaxpr
    equations = [equation for equation in program.eqns if not any(output in given for output in equation.outvars)]
    changed = program.replace(invars=[*program.invars, *given], outvars=list(outputs), eqns=equations)
    return core.jaxpr_as_fun(core.ClosedJaxpr(changed, traced.consts))(*arguments, *given.values())


def without_repeats(traced: Any) -> Any:
    """The program with each value computed once, and without conversions that only change `weak_type`."""
    earlier: dict[Any, Any] = {}
    same: dict[Any, Any] = {}

    def first(atom: Any) -> Any:
        return atom if isinstance(atom, core.Literal) else same.get(atom, atom)

    equations = []
    for equation in traced.jaxpr.eqns:
        inputs, outputs = list(map(first, equation.invars)), equation.outvars
        names = [(x.aval, np.asarray(x.val).tobytes()) if isinstance(x, core.Literal) else x for x in inputs]
        key = (equation.primitive, *equation.params.items(), *names)
        if equation.primitive.name == "convert_element_type" and inputs[0].aval.dtype == outputs[0].aval.dtype == float:
            same[outputs[0]] = inputs[0]
        elif len(outputs) == 1 and key in earlier:
            same[outputs[0]] = earlier[key]
        else:
            equations.append(equation.replace(invars=inputs))
            if len(outputs) == 1 and not isinstance(outputs[0], core.DropVar):
                earlier[key] = outputs[0]
    results = list(map(first, traced.jaxpr.outvars))
    return core.ClosedJaxpr(traced.jaxpr.replace(eqns=equations, outvars=results), traced.consts)


def part_for(traced: Any, outputs: Sequence[Any]) -> Any:
    """The program that computes these variables and nothing else, from the same arguments."""
    needed, equations = set(outputs), []
    for equation in reversed(traced.jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            equations.append(equation)
            needed.update(atom for atom in equation.invars if not isinstance(atom, core.Literal))
    return core.ClosedJaxpr(traced.jaxpr.replace(eqns=equations[::-1], outvars=list(outputs)), traced.consts)


def inputs_reached(traced: Any) -> Callable[[Any], frozenset[int]]:
    """A function that gives, for a variable of the program, the indices of the arguments that it depends on."""
    reach = {variable: frozenset([number]) for number, variable in enumerate(traced.jaxpr.invars)}

    def reads(atom: Any) -> frozenset[int]:
        return frozenset() if isinstance(atom, core.Literal) else reach.get(atom, frozenset())

    for equation in traced.jaxpr.eqns:
        reach.update(dict.fromkeys(equation.outvars, frozenset().union(*map(reads, equation.invars))))
    return reads


def inner_programs(traced: Any) -> Iterator[Any]:
    """The programs directly inside this program's calls, branches and loops."""
    for equation in getattr(traced, "jaxpr", traced).eqns:
        for value in equation.params.values():
            yield from (x for x in (value if isinstance(value, tuple | list) else [value]) if hasattr(x, "eqns"))


def operations_in(traced: Any) -> Iterator[Any]:
    """All the program's operations, including those of its inner programs."""
    yield from getattr(traced, "jaxpr", traced).eqns
    for inner in inner_programs(traced):
        yield from operations_in(inner)


def hidden_bytes(traced: Any) -> int:
    """The most working memory that any operation declares beyond its arrays, as a time loop does for its history."""
    settings = (value for operation in operations_in(traced) for value in operation.params.values())
    return max((getattr(value, "hidden_bytes", 0) for value in settings), default=0)


def numbers_in(traced: Any) -> np.ndarray:
    """The distinct magnitudes of the finite numbers, other than zero, that are written in the program."""
    body = getattr(traced, "jaxpr", traced)
    found = [atom.val for equation in body.eqns for atom in equation.invars if isinstance(atom, core.Literal)]
    found += [constant for constant in getattr(traced, "consts", ()) if constant.dtype == float]
    found += map(numbers_in, inner_programs(traced))
    sizes = np.unique(abs(np.concatenate([np.zeros(0), *(np.ravel(x).astype(float) for x in found)])))
    return sizes[(sizes > 0) & np.isfinite(sizes)]
