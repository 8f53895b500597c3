"""What each column measures: an expression in the states, in increments and in incidences."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from fdejax._core.errors import FdejaxError
from fdejax._core.names import free_name
from fdejax._model.extend import Observable, observable, with_accumulators
from fdejax._model.language.indexing import cases_in
from fdejax._model.language.scope import Reads
from fdejax._model.model import Model
from fdejax._numerics.derivatives import Parameters

Moment = tuple[Array, list[Array]]  # a time for each row, and the states then

# With t or t - tau in the brackets, the word is a term or a state of the user's.
_CALL = re.compile(r"(?<!\w)(increment|incidence)\s*\((?!\s*t\s*[-)])")


@dataclass(frozen=True)
class Observation:
    """One column's mean. `outer` reads the model's states, followed by the change of each of `totals` over a row."""

    outer: Observable
    totals: tuple[Observable, ...]
    state_count: int

    def __call__(self, now: Moment, opens: Moment, closes: Moment, p: Parameters) -> Array:
        changes = [total(*closes, p) - total(*opens, p) for total in self.totals]
        time, states = now
        return jnp.asarray(self.outer(time, [*states[: self.state_count], *changes], p), float)


def observations_of(model: Model, observe: Mapping[Any, Any]) -> tuple[Model, tuple[Observation, ...]]:
    """The model with a running total for each incidence, and the mean of each column."""
    taken = " ".join([*model.states, *model.parameters, *model.terms, *model.dimensions, *map(str, observe.values())])
    stem = free_name("change", lambda text: text in taken)
    accumulators: dict[str, tuple[str, str]] = {}
    observations = []
    for column, text in observe.items():
        where = f"observe[{column!r}]"
        if not isinstance(text, str):
            raise FdejaxError(f'{where} must be an expression such as "I" or "incidence(beta*S*I)", not {text!r:.60}.')
        outer, calls = _take_out_calls(text, stem, where)
        totals = []
        for kind, inner in calls:
            if kind == "increment":
                totals.append(observable(model, inner, where))
                continue
            flow = (inner, _state_of_the_same_order(model, inner, where))
            name = next((old for old in accumulators if accumulators[old] == flow), f"{stem}_total{len(accumulators)}")
            accumulators[name] = flow
            totals.append(observable(model, name, where, *accumulators))
        mean = observable(model, outer, where, *(f"{stem}{n}" for n in range(len(calls))))
        observations.append(Observation(mean, tuple(totals), len(model.states)))
    return with_accumulators(model, accumulators) if accumulators else model, tuple(observations)


def _take_out_calls(text: str, stem: str, where: str) -> tuple[str, Sequence[tuple[str, str]]]:
    """The text with a name in place of each increment(...) and incidence(...), and what those were."""
    calls: list[tuple[str, str]] = []
    while call := _CALL.search(text):
        depth, end = 1, call.end()
        while depth and end < len(text):
            depth += {"(": 1, ")": -1}.get(text[end], 0)
            end += 1
        inner = text[call.end() : end - 1]
        if depth or _CALL.search(inner):
            fault = "lacks its closing bracket" if depth else "cannot hold another increment or incidence"
            raise FdejaxError(f"In {where}: {call[1]}(...) {fault}.")
        text = f"{text[: call.start()]} {stem}{len(calls)} {text[end:]}"
        calls.append((call[1], inner))
    return text, calls


def _state_of_the_same_order(model: Model, flow: str, where: str) -> str:
    """A state whose order the flow's total takes: the state that it infects, or else one that it reads."""
    scope, system = model._definition.scope(), model._system
    formula = scope.compile_whole(scope.cases_of(flow, where), Reads.PAST)
    if system.has_one_order:
        return model.states[0]
    infections = cases_in(model.infections if isinstance(model.infections, Mapping) else {}, scope.indexing, "{}")
    states = [
        scope.variables[name] for name, new in infections.items() if scope.compile_whole(new, Reads.PAST) == formula
    ]
    states = states or [step[-1] for step in formula.steps if step[0] in ("now", "past")]
    if len({system.order_formulas[state] for state in system.variables.states_of(states)}) != 1:
        raise FdejaxError(
            f"In {where}: the states have different orders, so the order of incidence({flow:.60}) is not clear. "
            'Add a state C to the model with that right side and the order you mean, and observe "increment(C)".'
        )
    return model.states[states[0]]
