"""What the rates depend on, read off their traced program, so that typed and function models are treated alike."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from fdejax._jax.programs import evaluate, inputs_reached, straight
from fdejax._numerics.derivatives import Parameters

_Input = tuple[Any, ...]  # ("time",), ("now", variable), ("past", delay, variable) or ("parameter", name)

_COMPARISONS = {"lt", "le", "gt", "ge"}
_ROUNDINGS = {"floor", "ceil", "round", "rem"}
_CORNERS = {"max", "min", "abs", "clamp", "sign", "select_n", "sqrt", "pow", "log", "log1p", "custom_jvp_call"}
_WITH_ZEROS = {"add", "sub", "sin", "cos", "log"}
_ELEMENTWISE = _COMPARISONS | {
    *("add", "sub", "mul", "div", "neg", "abs", "max", "min", "sign", "pow", "integer_pow", "square", "sqrt"),
    *("exp", "expm1", "log", "log1p", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "logistic"),
    *("select_n", "and", "or", "not", "eq", "ne", "convert_element_type"),
}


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
    # The sums and waves in time and parameters alone, as one array. A pulse lies at a zero of one, such as `t - day`.
    time_terms: Callable[[Array, Parameters], Array]
    effects: frozenset[Any]  # the side effects of the rates, such as a callback in a function model


def find_structure(rates: Callable[..., list[Array]], y: Sequence[Any], delays: int, p: Mapping[str, Any]) -> Structure:
    """Follow each input of `rates(t, y, past, p)` through its operations, for `y` and `p` of these shapes."""
    program = _RateProgram(rates, y, delays, p)
    rows = [program.reads(atom) for atom in program.traced.jaxpr.outvars]
    sides, terms = _switches_and_time_terms(program)
    written_sides = [side for side in sides if side is not None]

    def switches(t: Array, p: Parameters) -> list[Array]:
        values = iter(program.without_states(written_sides, t, p))
        both = [0.0 if side is None else next(values) for side in sides]
        return [gap for left, right in zip(both[::2], both[1::2], strict=True) for gap in jnp.ravel(left - right)]

    def time_terms(t: Array, p: Parameters) -> Array:
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, program.without_states(terms, t, p))])

    operations = [(operation, program.read_by(operation)) for operation in program.traced.jaxpr.eqns]
    stepwise = [read for operation, read in operations if _is_stepwise(operation, read)]
    compared = [read for operation, read in operations if compares(operation)]
    point = jax.ShapeDtypeStruct((), float)
    in_switches = _parameters_in(map(program.reads, written_sides))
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
        time_terms=time_terms,
        effects=program.effects,
    )


class _RateProgram:
    """The rates as one straight list of operations, and the inputs that each value follows from."""

    def __init__(self, rates: Callable[..., list[Array]], y: Sequence[Any], delays: int, p: Mapping[str, Any]) -> None:
        states, names = len(y), tuple(p)
        self._names, self._states = names, list(y) * (delays + 1)
        examples = 0, *self._states, *p.values()
        self._inputs: list[_Input] = [("time",), *(("now", i) for i in range(states))]
        self._inputs += [("past", k, i) for k in range(delays) for i in range(states)]
        self._inputs += [("parameter", name) for name in names]

        def flat_rates(t: Array, *rest: Array) -> list[Array]:
            past = [rest[states * (k + 1) : states * (k + 2)] for k in range(delays)]
            return rates(t, rest[:states], past, dict(zip(names, rest[len(self._states) :], strict=True)))

        self.traced = straight(flat_rates, *examples)
        self.effects = frozenset(self.traced.effects)
        self._reached = inputs_reached(self.traced)

    def reads(self, atom: Any) -> frozenset[_Input]:
        return frozenset(self._inputs[number] for number in self._reached(atom))

    def read_by(self, operation: Any) -> frozenset[_Input]:
        return frozenset().union(*map(self.reads, operation.invars))

    def without_states(self, wanted: list[Any], t: Array, p: Parameters) -> list[Array]:
        """The values of variables that follow from the time and the parameters alone."""
        if not wanted:
            return []
        arguments = [t, *self._states, *(p[name] for name in self._names)]
        return evaluate(self.traced, [jnp.asarray(argument, float) for argument in arguments], wanted)


def _switches_and_time_terms(program: _RateProgram) -> tuple[list[Any], list[Any]]:
    """The two sides of each condition on the time, with None for 0; and each sum or wave in the time."""
    # Equal computations get one number, so that a condition written in several equations counts once.
    numbering: dict[Any, int] = {}
    numbers: dict[Any, int] = {}

    def number(atom: Any) -> Any:
        return repr(atom.val) if isinstance(atom, core.Literal) else numbers.get(atom, atom)

    conditions: dict[frozenset[Any], list[Any]] = {}
    terms: dict[Any, Any] = {}
    for operation in program.traced.jaxpr.eqns:
        name = operation.primitive.name
        if name in _ELEMENTWISE:
            key = (name, repr(operation.params), *map(number, operation.invars))
            numbers[operation.outvars[0]] = numbering.setdefault(key, len(numbering))
        if not _follows_time_alone(program.read_by(operation)):
            continue
        if name in _WITH_ZEROS and is_real(operation.outvars[0]):
            terms[number(operation.outvars[0])] = operation.outvars[0]
        if compares(operation):
            conditions[frozenset(map(number, operation.invars))] = [*operation.invars, None][:2]
    return [side for pair in conditions.values() for side in pair], list(terms.values())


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
