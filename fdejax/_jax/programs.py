"""Reading and rewriting a function's traced program (its jaxpr). `interpret` is the one walk through it."""

import functools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, source_info_util

Value = TypeVar("Value")

CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat2"}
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


class UnsupportedError(Exception):
    """A program holds something that its interpreter does not know. The message names it."""


class Interpretation(NamedTuple):
    results: list[Any]
    value_of: Callable[[Any], Any]  # for any atom of the program: a variable or a literal


def performed(operation: Any, given: Sequence[Any]) -> list[Any]:
    """The rule that computes an operation as JAX does."""
    primitive, origin = operation.primitive, source_info_util.user_context(operation.source_info.traceback)
    with origin, operation.ctx.manager, jax.debug_nans(False):  # some of JAX's own functions pass through NaN
        results = primitive.bind(*given, **primitive.get_bind_params(operation.params))
    return list(results) if primitive.multiple_results else [results]


def interpret(
    traced: Any,
    arguments: Sequence[Any],
    rule: Callable[[Any, list[Any]], Sequence[Any] | None] = performed,
    constant: Callable[[Any, Any], Any] = lambda atom, number: number,
    entered: Collection[str] = (),
) -> Interpretation:
    """Run a program on values of any kind.

    `rule(operation, given)` lists an operation's results, from the values of its inputs. If it returns None, it does
    not know the primitive, and the program is refused. `constant(atom, number)` gives the value of a literal or a
    constant. For a call whose primitive is in `entered`, the rule sees the operations inside, not the call.
    """
    program = getattr(traced, "jaxpr", traced)
    constants = map(constant, program.constvars, getattr(traced, "consts", ()))
    known = dict(zip([*program.constvars, *program.invars], [*constants, *arguments], strict=True))

    def value_of(atom: Any) -> Any:
        return known[atom] if is_variable(atom) else constant(atom, atom.val)

    for operation in program.eqns:
        name, given = operation.primitive.name, list(map(value_of, operation.invars))
        if name in entered:
            callee = operation.params.get("jaxpr") or operation.params["call_jaxpr"]
            results: Sequence[Any] | None = interpret(callee, given, rule, constant, entered).results
        else:
            results = rule(operation, given)
        if results is None:
            raise UnsupportedError("a `while` loop" if name == "while" else f"`{name}`")
        known.update(zip(operation.outvars, results, strict=True))
    return Interpretation(list(map(value_of, program.outvars)), value_of)


def propagate(
    traced: Any, seeds: Mapping[int, Value], fact_of: Callable[[Any, list[Value]], Value], default: Value
) -> Callable[[Any], Value]:
    """A function that gives a fact about each atom. `fact_of(operation, given)` holds for all an operation's results.

    The `seeds` are facts about arguments, by their index. The `default` holds for the others, and for constants.
    """

    def rule(operation: Any, given: list[Value]) -> list[Value]:
        return [fact_of(operation, given) for _ in operation.outvars]

    arguments = [seeds.get(number, default) for number in range(len(traced.jaxpr.invars))]
    return interpret(traced, arguments, rule, lambda atom, number: default).value_of


def is_variable(atom: Any) -> bool:
    return not isinstance(atom, core.Literal)


def as_array(atom: Any, value: Any) -> Any:
    """The atom's value as an array, since `interpret` gives a literal as a bare number."""
    return value if is_variable(atom) else jnp.asarray(value, atom.aval.dtype)


def inlined(function: Callable[..., Any], *examples: Any) -> Any:
    """The function's closed jaxpr for float64 arguments shaped like `examples`, with nested `jit` calls inlined."""
    points = jax.tree.map(lambda example: jax.ShapeDtypeStruct(np.shape(example), float), examples)
    with jax.disable_jit():
        return jax.make_jaxpr(function)(*points)


def straight(function: Callable[..., Any], *examples: Any) -> Any:
    """Like `inlined`, but each `cond` computes all its branches and selects among their results."""
    traced = inlined(function, *examples)
    if not any(operation.primitive.name in {"cond", *CALLS} for operation in operations_of(traced)):
        return traced
    return inlined(functools.partial(_without_branches, traced), *jax.tree.leaves(examples))


def _without_branches(traced: Any, *arguments: Any) -> list[Any]:
    def rule(operation: Any, given: list[Any]) -> list[Any]:
        if operation.primitive.name != "cond":
            return performed(operation, given)
        branches = [_without_branches(branch, *given[1:]) for branch in operation.params["branches"]]
        return [jax.lax.select_n(given[0], *cases) for cases in zip(*branches, strict=True)]

    return interpret(traced, arguments, rule, entered=CALLS).results


def without_repeats(traced: Any) -> Any:
    """The program with each value computed once, and without conversions that only change `weak_type`."""
    earlier: dict[Any, Any] = {}
    equations = []

    def first_computed(equation: Any, inputs: list[Any]) -> list[Any]:
        outputs = equation.outvars
        names = [x if is_variable(x) else (x.aval, np.asarray(x.val).tobytes()) for x in inputs]
        key = (equation.primitive, *equation.params.items(), *names)
        if equation.primitive.name == "convert_element_type" and inputs[0].aval.dtype == outputs[0].aval.dtype == float:
            return inputs
        if len(outputs) == 1 and key in earlier:
            return earlier[key]
        equations.append(equation.replace(invars=inputs))
        if len(outputs) == 1 and not isinstance(outputs[0], core.DropVar):
            earlier[key] = outputs
        return outputs

    results = interpret(traced, traced.jaxpr.invars, first_computed, lambda atom, number: atom).results
    return core.ClosedJaxpr(traced.jaxpr.replace(eqns=equations, outvars=results), traced.consts)


def part_for(traced: Any, outputs: Sequence[Any]) -> Any:
    """The program that computes these variables and nothing else, from the same arguments."""
    needed, equations = set(outputs), []
    for equation in reversed(traced.jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            equations.append(equation)
            needed.update(filter(is_variable, equation.invars))
    return core.ClosedJaxpr(traced.jaxpr.replace(eqns=equations[::-1], outvars=list(outputs)), traced.consts)


def inputs_reached(traced: Any) -> Callable[[Any], frozenset[int]]:
    """A function that gives, for a variable of the program, the indices of the arguments that it depends on."""
    seeds = {number: frozenset([number]) for number in range(len(traced.jaxpr.invars))}
    return propagate(traced, seeds, lambda operation, given: frozenset().union(*given), frozenset[int]())


def operations_of(traced: Any) -> list[Any]:
    """The program's own operations, in order."""
    return getattr(traced, "jaxpr", traced).eqns


def inner_programs(traced: Any) -> Iterator[Any]:
    """The programs directly inside this program's calls, branches and loops."""
    for equation in operations_of(traced):
        for value in equation.params.values():
            yield from (x for x in (value if isinstance(value, tuple | list) else [value]) if hasattr(x, "eqns"))


def operations_in(traced: Any) -> Iterator[Any]:
    """All the program's operations, including those of its inner programs."""
    yield from operations_of(traced)
    for inner in inner_programs(traced):
        yield from operations_in(inner)


def hidden_bytes(traced: Any) -> int:
    """The most working memory that any operation declares beyond its arrays, as a time loop does for its history."""
    settings = (value for operation in operations_in(traced) for value in operation.params.values())
    return max((getattr(value, "hidden_bytes", 0) for value in settings), default=0)


def numbers_in(traced: Any) -> np.ndarray:
    """The distinct magnitudes of the finite numbers, other than zero, that are written in the program."""
    found = [atom.val for equation in operations_of(traced) for atom in equation.invars if not is_variable(atom)]
    found += [constant for constant in getattr(traced, "consts", ()) if constant.dtype == float]
    found += map(numbers_in, inner_programs(traced))
    sizes = np.unique(abs(np.concatenate([np.zeros(0), *(np.ravel(x).astype(float) for x in found)])))
    return sizes[(sizes > 0) & np.isfinite(sizes)]
