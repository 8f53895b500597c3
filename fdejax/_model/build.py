"""A model's definition, compiled into a `System`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fdejax._core.errors import FdejaxError
from fdejax._jax.settings import tracing_entry_point
from fdejax._model.definition import Definition
from fdejax._model.language.formula import Formula
from fdejax._model.language.indexing import Cases, cases_in, name_in
from fdejax._model.language.names import match
from fdejax._model.language.scope import Reads, Scope, discrete_delay
from fdejax._model.operators import NONSINGULAR, Caputo, CaputoUpToTwo, Operator
from fdejax._model.system import System, fingerprint_of
from fdejax._model.user_function import UserFunction, adopt
from fdejax._model.variables import Variables


@tracing_entry_point
def build_system(definition: Definition) -> System:
    """Turn the texts of a definition that `tidy` has checked into formulas."""
    names, scope = definition.variables, definition.scope()
    indexing = scope.indexing
    variables = Variables(names, tuple(map(indexing.dimensions_of, names)))
    # Unused terms are checked too, in a scope of their own, so that their delays do not become the model's.
    spare = Scope(names, tuple(definition.parameters), definition.terms, indexing)
    for name, cases in spare.terms.items():
        spare.compile_whole(cases if cases.dimensions else spare.cases_of(name, f"the term {name}"), Reads.PAST)

    def compiled(
        table: Mapping[str, Any], what: str, reads: Reads, defaults: Mapping[str, Any] = {}
    ) -> dict[int, Formula]:
        found, fallback = cases_in(table, indexing, what), cases_in(defaults, indexing, what)
        for name in [name for name in found if not found[name].is_complete]:
            found[name] = found[name]._replace(cases=fallback[name].cases + found[name].cases)
        return {names.index(name): scope.compile_whole(cases, reads) for name, cases in found.items()}

    def entry_by_entry(table: Mapping[str, Any], what: str) -> dict[int, Formula]:
        return formulas_by_state(scope, variables, cases_in(table, indexing, what))

    delays = {
        key: scope.delay_index(discrete_delay(scope.compile(key, "the list of delays", Reads.PRESENT)), str(key))
        for key in definition.rhs_delays
    }
    shapes = {name: np.shape(value) for name, value in definition.parameters.items()}
    own = dict(zip(map(name_in, definition.rhs_states), variables.shapes, strict=False))
    rates: list[Formula | UserFunction] = []
    if definition.rhs is not None:
        rhs = adopt(definition.rhs, "rhs", own, delays, shapes)
        if missing := [name for name in own if name not in rhs.outputs]:
            raise FdejaxError(f"rhs returns no rate for {', '.join(missing)}.")
        rates.append(rhs)
    rates += compiled(definition.equations, "the equation for {}", Reads.PAST).values()

    infections: Sequence[Formula | UserFunction]
    if callable(definition.infections):
        function = adopt(definition.infections, "infections", own, delays, shapes)
        infected, infections = tuple(names.index(name) for name in function.outputs), [function]
    else:
        formulas = compiled(definition.infections, "the new infections of {}", Reads.PAST)
        infected, infections = tuple(formulas), list(formulas.values())

    if isinstance(definition.order, Mapping):
        orders = tuple(entry_by_entry(definition.order, "the order of {}").values())
    elif definition.order == "alpha" and match("alpha", scope.declared) is None:
        raise FdejaxError(
            "The order defaults to the parameter 'alpha', which this model lacks. Add alpha to the parameters, "
            "or set order to another parameter, or to 1 for an ordinary derivative."
        )
    else:
        orders = (scope.compile(definition.order, "the order", Reads.PARAMETERS),) * len(variables.state_names)

    longest = definition.max_delay
    parts: dict[str, Any] = {
        "variables": variables,
        "parameters": tuple(definition.parameters),
        "delay_names": tuple(scope.delays.values()),
        "infected": variables.states_of(infected),
        "delay_kinds": tuple(scope.delays),
        "averages": tuple(scope.averages),
        "integrals": tuple(scope.integrals),
        "max_delay": None if longest is None else scope.compile(longest, "max_delay", Reads.PARAMETERS),
        "order_formulas": orders,
        "operator": _operator(definition, scope),
        "slope_formulas": entry_by_entry(definition.initial_slope, "the initial slope of {}"),
        "initial_formulas": tuple(compiled(definition.initial, "the initial value of {}", Reads.PARAMETERS).values()),
        "history_formulas": compiled(definition.history, "the history of {}", Reads.TIME, definition.initial),
        "disease_free_formulas": compiled(definition.disease_free, "the disease-free value of {}", Reads.PARAMETERS),
        "rate_sources": tuple(rates),
        "infection_sources": tuple(infections),
        "arrays": {name: indexing.dimensions_of(name) for name, shape in shapes.items() if shape},
    }
    return System(**parts, fingerprint=fingerprint_of(parts))


def formulas_by_state(scope: Scope, variables: Variables, table: Mapping[str, Cases]) -> dict[int, Formula]:
    """A formula in the parameters for each state that the table covers."""
    formulas = {}
    for name, cases in table.items():
        variable = variables.names.index(name)
        for state, position in zip(variables.spans[variable], np.ndindex(variables.shapes[variable]), strict=True):
            if any(case.covers(position) for case in cases.cases):
                formulas[state] = scope.compile_entry(cases, position, Reads.PARAMETERS)
    return formulas


def _operator(definition: Definition, scope: Scope) -> Operator:
    if definition.derivative is None:
        return CaputoUpToTwo() if definition.initial_slope else Caputo()
    b = 1.0 if definition.normalization is None else definition.normalization
    return NONSINGULAR[definition.derivative](scope.compile(b, "the normalization", Reads.PARAMETERS))
