"""What the rates depend on, read off their traced program, so that typed and function models are treated alike."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._jax.programs import inputs_reached, interpret, is_variable, operations_of, straight, without_repeats
from fdejax._numerics.derivatives import Parameters

_Input = tuple[Any, ...]  # ("time",), ("now", variable), ("past", delay, variable) or ("parameter", name)

_COMPARISONS = {"lt", "le", "gt", "ge"}
_ROUNDINGS = {"floor", "ceil", "round", "rem"}
_CORNERS = {"max", "min", "abs", "clamp", "sign", "select_n", "sqrt", "pow", "log", "log1p", "custom_jvp_call"}


@dataclass(frozen=True)
class Structure:
    """What the rates read, as written. It may name too much (a rate times zero), and never too little."""

    now: tuple[frozenset[int], ...]  # now[i]: the present variables that rate i reads
    delayed: tuple[tuple[frozenset[int], ...], ...]  # delayed[k][i]: the variables that rate i reads at delay k
    parameters: frozenset[str]  # the parameters that the rates read, other than through a delay's length
    depends_on_time: bool
    # Functions of time and parameters alone whose zeros are where a rate may jump, as `t - T` for `where(t < T, ...)`.
    switches: Callable[[Array, Parameters], list[Array]]
    switch_count: int
    switch_parameters: tuple[str, ...]
    compares_states: bool  # whether a rate may jump when a state passes a threshold
    rounded_parameters: frozenset[str]  # these move a jump in time that no comparison shows, as T in floor(t/T)
    has_corners: bool  # whether a rate may bend or end at some state, as max(y, 0) and sqrt(y) do
    effects: frozenset[Any]  # the side effects of the rates, such as a callback in a function model


def find_structure(rates: Callable[..., list[Array]], y: Sequence[Any], delays: int, p: Mapping[str, Any]) -> Structure:
    """Follow each input of `rates(t, y, past, p)` through its operations, for `y` and `p` of these shapes."""
    now, past = list(y), [list(y)] * delays
    traced = without_repeats(straight(rates, 0, now, past, dict(p)))
    inputs: list[_Input] = [("time",), *(("now", i) for i in range(len(y)))]
    inputs += [("past", k, i) for k in range(delays) for i in range(len(y))]
    inputs += [("parameter", name) for name in sorted(p)]
    reached = inputs_reached(traced)

    def reads(*atoms: Any) -> frozenset[_Input]:
        return frozenset(inputs[number] for atom in atoms for number in reached(atom))

    rows = [reads(atom) for atom in traced.jaxpr.outvars]
    operations = [(operation, reads(*operation.invars)) for operation in operations_of(traced)]
    stepwise = [read for operation, read in operations if _is_stepwise(operation, read)]
    compared = [read for operation, read in operations if compares(operation)]
    # A condition on the time counts once, whichever way round its sides are written.
    conditions = {
        frozenset(atom if is_variable(atom) else repr(atom.val) for atom in operation.invars): operation.invars
        for operation, read in operations
        if compares(operation) and _follows_time_alone(read)
    }

    def switches(t: Array, given: Parameters) -> list[Array]:
        if not conditions:
            return []
        arguments = jax.tree.leaves((t, now, past, {name: given[name] for name in p}))
        value_of = interpret(traced, [jnp.asarray(argument, float) for argument in arguments]).value_of
        # The one side of a `sign` is compared with 0.
        gaps = [value_of(left) - (value_of(*right) if right else 0.0) for left, *right in conditions.values()]
        return [entry for gap in gaps for entry in jnp.ravel(gap)]

    point = jax.ShapeDtypeStruct((), float)
    in_switches = _parameters_in(reads(*sides) for sides in conditions.values())
    return Structure(
        now=tuple(frozenset(s[1] for s in row if s[0] == "now") for row in rows),
        delayed=tuple(
            tuple(frozenset(s[2] for s in row if s[:2] == ("past", k)) for row in rows) for k in range(delays)
        ),
        parameters=_parameters_in(rows),
        depends_on_time=any(("time",) in row for row in rows),
        switches=switches,
        switch_count=len(jax.eval_shape(switches, point, dict(p))),
        switch_parameters=tuple(name for name in p if name in in_switches),
        compares_states=any(map(_holds_a_state, stepwise + compared)),
        rounded_parameters=_parameters_in(read for read in stepwise if ("time",) in read),
        has_corners=any(op.primitive.name in _CORNERS and _holds_a_state(read) for op, read in operations),
        effects=frozenset(traced.effects),
    )


def _holds_a_state(read: frozenset[_Input]) -> bool:
    return any(source[0] in ("now", "past") for source in read)


def _follows_time_alone(read: frozenset[_Input]) -> bool:
    return ("time",) in read and not _holds_a_state(read)


def _parameters_in(reads: Iterable[frozenset[_Input]]) -> frozenset[str]:
    return frozenset(source[1] for read in reads for source in read if source[0] == "parameter")


def compares(operation: Any) -> bool:
    return operation.primitive.name in {*_COMPARISONS, "sign"} and is_real(operation.invars[0])


def _is_stepwise(operation: Any, read: frozenset[_Input]) -> bool:
    """Whether an operation jumps with no comparison to show where, as does a loop whose count follows the time."""
    return rounds(operation) or (operation.primitive.name == "while" and _follows_time_alone(read))


def is_real(atom: Any) -> bool:
    return bool(jnp.issubdtype(atom.aval.dtype, jnp.floating))


def rounds(operation: Any) -> bool:
    if not operation.invars or not is_real(operation.invars[0]):
        return False
    is_cast = operation.primitive.name == "convert_element_type"
    return operation.primitive.name in _ROUNDINGS or (
        is_cast and jnp.issubdtype(operation.params["new_dtype"], jnp.integer)
    )
