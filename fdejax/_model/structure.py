"""What the rates depend on, read off their traced program, so that typed and function models are treated alike."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from fdejax._jax.programs import evaluate, inlined, inputs_reached
from fdejax._numerics.derivatives import Parameters

_COMPARISONS = {"lt", "le", "gt", "ge"}
_ROUNDINGS = {"floor", "ceil", "round", "rem"}
_CORNERS = {"max", "min", "abs", "clamp", "sign", "select_n", "sqrt", "pow", "log", "log1p", "custom_jvp_call"}
_WITH_ZEROS = {"add", "sub", "sin", "cos", "log"}
_CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat2"}
_ELEMENTWISE = _COMPARISONS | {
    *("add", "sub", "mul", "div", "neg", "abs", "max", "min", "sign", "pow", "integer_pow", "square", "sqrt"),
    *("exp", "expm1", "log", "log1p", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "logistic"),
    *("select_n", "and", "or", "not", "eq", "ne", "convert_element_type"),
}


@dataclass(frozen=True)
class Structure:
    """Dependence as written. It may name more than the values show (a rate times zero), and never less."""

    now: tuple[frozenset[int], ...]  # now[i]: the present states that rate i reads
    delayed: tuple[tuple[frozenset[int], ...], ...]  # delayed[k][i]: the states that rate i reads at delay k
    parameters: frozenset[str]  # those that the rates read, other than through a delay's length
    depends_on_time: bool
    # Functions of time and parameters alone whose zeros are where a rate may jump, as `t - T` for `where(t < T, ...)`.
    switches: Callable[[Array, Parameters], list[Array]]
    switch_count: int
    switch_parameters: tuple[str, ...]
    compares_states: bool  # whether a rate may jump when a state passes a threshold
    rounded_parameters: frozenset[str]  # those that move a jump in time which no comparison shows, as in floor(t/T)
    has_corners: bool  # whether a rate may bend or end at some state, as max(y, 0) and sqrt(y) do
    # The sums and waves in time and parameters alone, as one array. A pulse lies at a zero of one, as of `t - day`.
    time_terms: Callable[[Array, Parameters], Array]
    effects: frozenset[Any]  # what the rates do beside giving values, as a callback in a function model does


def find_structure(rates: Callable[..., list[Array]], states: int, delays: int, names: Sequence[str]) -> Structure:
    """Follow each input of `rates(t, y, past, p)` through its operations."""
    sources: list[tuple[Any, ...]] = [("time",), *(("now", i) for i in range(states))]
    sources += [("past", k, i) for k in range(delays) for i in range(states)]
    sources += [("parameter", name) for name in names]

    def flat_rates(t: Array, *rest: Array) -> list[Array]:
        past = [rest[states * (k + 1) : states * (k + 2)] for k in range(delays)]
        return rates(t, rest[:states], past, dict(zip(names, rest[states * (delays + 1) :], strict=True)))

    traced = inlined(flat_rates, *[0] * len(sources))
    effects = frozenset(traced.effects)
    if any(operation.primitive.name in {"cond", *_CALLS} for operation in traced.jaxpr.eqns):
        traced = inlined(functools.partial(_without_branches, traced), *[0] * len(sources))
    program, reached = traced.jaxpr, inputs_reached(traced)

    def reads(atom: Any) -> frozenset[tuple[Any, ...]]:
        return frozenset(sources[number] for number in reached(atom))

    # Equal computations get one number, so that a condition written in several equations counts once.
    numbering: dict[Any, int] = {}
    numbers: dict[Any, int] = {}

    def number(atom: Any) -> Any:
        return repr(atom.val) if isinstance(atom, core.Literal) else numbers.get(atom, atom)

    conditions: dict[frozenset[Any], list[Any]] = {}
    terms: dict[Any, Any] = {}
    compares_states = has_corners = False
    rounded_parameters: set[str] = set()
    for operation in program.eqns:
        name, read = operation.primitive.name, frozenset().union(*map(reads, operation.invars))
        if name in _ELEMENTWISE:
            key = (name, repr(operation.params), *map(number, operation.invars))
            numbers[operation.outvars[0]] = numbering.setdefault(key, len(numbering))
        kinds = {source[0] for source in read} - {"parameter"}
        has_corners |= name in _CORNERS and bool(kinds - {"time"})
        if name in _WITH_ZEROS and kinds == {"time"} and _is_real(operation.outvars[0]):
            terms[number(operation.outvars[0])] = operation.outvars[0]
        if name in {*_COMPARISONS, "sign"} and _is_real(operation.invars[0]):
            compares_states |= bool(kinds - {"time"})
            if kinds == {"time"}:
                conditions[frozenset(map(number, operation.invars))] = [*operation.invars, None][:2]
        if _rounds(operation) or (name == "while" and kinds == {"time"}):  # a loop's turns are a whole number too
            compares_states |= any(source[0] in ("now", "past") for source in read)
            if ("time",) in read:
                rounded_parameters |= {source[1] for source in read if source[0] == "parameter"}

    sides = [side for pair in conditions.values() for side in pair]
    outputs = [side for side in sides if side is not None]

    def without_states(wanted: list[Any], t: Array, p: Parameters) -> list[Array]:
        arguments = [t, *[0.0] * (states * (delays + 1)), *(p[name] for name in names)]
        return evaluate(traced, [jnp.asarray(argument, float) for argument in arguments], wanted)

    def time_terms(t: Array, p: Parameters) -> Array:
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, without_states(list(terms.values()), t, p))])

    def switches(t: Array, p: Parameters) -> list[Array]:
        if not sides:
            return []
        values = iter(without_states(outputs, t, p))
        both = [0.0 if side is None else next(values) for side in sides]
        return [gap for left, right in zip(both[::2], both[1::2], strict=True) for gap in jnp.ravel(left - right)]

    rows = [reads(atom) for atom in program.outvars]
    point = jax.ShapeDtypeStruct((), float)
    return Structure(
        now=tuple(frozenset(s[1] for s in row if s[0] == "now") for row in rows),
        delayed=tuple(
            tuple(frozenset(s[2] for s in row if s[:2] == ("past", k)) for row in rows) for k in range(delays)
        ),
        parameters=frozenset(s[1] for row in rows for s in row if s[0] == "parameter"),
        depends_on_time=any(("time",) in row for row in rows),
        switches=switches,
        switch_count=len(jax.eval_shape(switches, point, dict.fromkeys(names, point))),
        switch_parameters=tuple(name for name in names if any(("parameter", name) in reads(x) for x in outputs)),
        compares_states=compares_states,
        rounded_parameters=frozenset(rounded_parameters),
        has_corners=has_corners,
        time_terms=time_terms,
        effects=effects,
    )


def _without_branches(traced: Any, *arguments: Any) -> list[Any]:
    """Evaluate a program with its calls inlined and each `cond` as a choice among all its branches' results."""
    program = getattr(traced, "jaxpr", traced)
    known = dict(zip([*program.constvars, *program.invars], [*getattr(traced, "consts", ()), *arguments], strict=True))

    def value(atom: Any) -> Any:
        return known[atom] if isinstance(atom, core.Var) else jnp.asarray(atom.val, atom.aval.dtype)

    for operation in program.eqns:
        name, given = operation.primitive.name, list(map(value, operation.invars))
        if name == "cond":
            branches = [_without_branches(branch, *given[1:]) for branch in operation.params["branches"]]
            results = [jax.lax.select_n(given[0], *cases) for cases in zip(*branches, strict=True)]
        elif name in _CALLS:
            results = _without_branches(operation.params.get("jaxpr") or operation.params["call_jaxpr"], *given)
        else:
            variables = list(dict.fromkeys(atom for atom in operation.invars if not isinstance(atom, core.Literal)))
            alone = program.replace(constvars=[], invars=variables, outvars=operation.outvars, eqns=[operation])
            results = core.jaxpr_as_fun(core.ClosedJaxpr(alone, []))(*map(value, variables))
        known.update(zip(operation.outvars, results, strict=True))
    return list(map(value, program.outvars))


def _is_real(atom: Any) -> bool:
    return bool(jnp.issubdtype(atom.aval.dtype, jnp.floating))


def _rounds(operation: Any) -> bool:
    if not operation.invars or not _is_real(operation.invars[0]):
        return False
    is_cast = operation.primitive.name == "convert_element_type"
    return operation.primitive.name in _ROUNDINGS or (
        is_cast and jnp.issubdtype(operation.params["new_dtype"], jnp.integer)
    )
