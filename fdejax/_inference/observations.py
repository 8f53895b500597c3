"""What each column measures: an expression in the states, in increments and in incidences."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from fdejax._core.errors import FdejaxError
from fdejax._core.names import free_name
from fdejax._inference.case_data import CaseData, case_data
from fdejax._inference.likelihoods import Likelihood, likelihood_named
from fdejax._model.extend import Observable, observable, with_accumulators
from fdejax._model.language.indexing import cases_in
from fdejax._model.language.scope import Reads
from fdejax._model.model import Model
from fdejax._model.parameters import require_model

# With t or t - tau in the brackets, the word is a term or a state of the user's.
_CALL = re.compile(r"(?<!\w)(increment|incidence)\s*\((?!\s*t\s*[-)])")


@dataclass(frozen=True)
class Observation:
    """One column's mean. `outer` reads the model's states, followed by the change of each of `totals` over a row."""

    outer: Observable
    totals: tuple[Observable, ...]
    state_count: int


def column_means(
    observations: Sequence[Observation], states: Sequence[Array], times: Any, places: Any, p: Any, *, has_lanes: bool
) -> Array:
    """The means (column, time), or (lane, column, time), from a solution's `states` at `times`.

    `places` holds indices into `times`: the rows' own times, each column's window openings, and the window closes.
    """
    moments = ((jnp.asarray(times[at]), [y[:, at] if has_lanes else y[at] for y in states]) for at in places)
    (time, now), *opens, closes = moments
    means = []
    for column, own in zip(observations, opens, strict=True):
        changes = [total(*closes, p) - total(*own, p) for total in column.totals]
        means.append(jnp.asarray(column.outer(time, [*now[: column.state_count], *changes], p), float))
    return jnp.stack(means, axis=-2)


def observed(
    model: Model, cases: Any, observe: Any, likelihood: str, t0: Any, interval: Any
) -> tuple[Model, tuple[Observation, ...], CaseData, Likelihood]:
    """The model with the running totals that the columns need, each column's mean, the counts and their noise."""
    if not isinstance(observe, Mapping) or not observe:
        raise FdejaxError(f"observe must map columns to expressions, as in {{'cases': 'I'}}, not {observe!r:.60}.")
    noise = likelihood_named(likelihood)
    extended, observations = _observations_of(require_model(model), observe)
    data = case_data(cases, list(observe), t0, interval, [bool(each.totals) for each in observations])
    for column, counts in zip(data.columns, data.values, strict=True):
        if noise.is_for_counts and (counts < 0).any():
            raise FdejaxError(
                f"{column!r} is negative at time {data.times[counts < 0][0]:g}, which a count cannot be. Mark such "
                f"corrections as missing, with cases[{column!r}] = cases[{column!r}].where(cases[{column!r}] >= 0), "
                "or use likelihood='normal'."
            )
    return extended, observations, data, noise


def _observations_of(model: Model, observe: Mapping[Any, Any]) -> tuple[Model, tuple[Observation, ...]]:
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
