"""Slips in a model's definition that leave it valid, but hardly what was meant."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from fdejax._core.errors import warn
from fdejax._model.definition import Definition
from fdejax._model.language.formula import Formula, operand_places
from fdejax._model.language.indexing import names_in
from fdejax._model.language.names import NAME, match
from fdejax._model.system import System


def unread_parameters(definition: Definition, system: System, options: Mapping[str, Any] = {}) -> list[str]:
    """The parameters that no part of the model mentions, nor any expression among the `options`."""
    tables = (definition.terms, definition.history, definition.disease_free, options)
    mentioned = {match(word, system.parameters) for table in tables for word in _words(table)}
    formulas = (*system.delay_formulas, *system.operator_formulas, *system.initial_formulas, *system.rate_sources)
    formulas += (*system.fixed_lengths, *(average.shape for average in system.averages))
    mentioned |= {name for formula in formulas if isinstance(formula, Formula) for name in formula.parameters}
    if definition.rhs is not None:
        mentioned |= system.structure.parameters
    return [name for name in system.parameters if name not in mentioned]


def warn_of_idle_axes(
    definition: Definition, system: System, swept: Collection[str], options: Mapping[str, Any]
) -> None:
    if idle := [name for name in unread_parameters(definition, system, options) if name in swept]:
        warn(f"Nothing in the model reads {', '.join(idle)}, so sweeping it changes no result.")


def warn_of_second_spellings(before: Definition, after: Definition) -> None:
    """In `params`, β sets beta. In `replace`, which may add names, it adds one and leaves beta as it was."""
    known = before.indexing().declared
    for name in after.indexing().declared:
        if name not in known and (alike := match(name, known)) in (*after.parameters, *names_in(after.terms)):
            warn(f"{name} is added beside {alike}, which is not changed. To change it, spell it {alike!r}.")


def warn_of_slips(definition: Definition, system: System) -> None:
    _warn_of_a_rate_called_alpha(definition, system)
    _warn_of_a_lost_total(definition, system)


def _warn_of_a_lost_total(definition: Definition, system: System) -> None:
    if system.has_one_order:
        return
    orders = np.array([formula.concrete(definition.parameters) for formula in system.order_formulas])
    for total in system.conserved.totals:
        if np.ptp(orders[total != 0]) > 0:
            names = ", ".join(np.array(system.states)[total != 0])
            warn(
                f"The rates of {names} cancel, but their orders differ, so their total is not conserved "
                "and their equilibria are not isolated. Give them one order to keep the total."
            )
            if system.variables.is_indexed:  # the other groups would repeat the warning
                return


def _warn_of_a_rate_called_alpha(definition: Definition, system: System) -> None:
    """Many papers call a death rate α, and their order q or ν."""
    if definition.order != "alpha":
        return
    (alpha,) = system.order_formulas[0].parameters or {None}
    if alpha is None or not any(_is_a_rate_in(source, alpha, system) for source in system.rate_sources):
        return
    if unread := unread_parameters(definition, system):
        warn(
            f"{alpha} is used as a rate, and by default it is the order too, while nothing reads {', '.join(unread)}. "
            f'If that is the order, say so: order="{unread[0]}".'
        )


def _words(table: Mapping[str, Any]) -> Iterator[str]:
    for value in table.values():
        if isinstance(value, Mapping):
            yield from _words(value)
        elif isinstance(value, str):
            yield from (word[0] for word in NAME.finditer(value))


def _is_a_rate_in(source: Any, name: str, system: System) -> bool:
    """Whether `source` uses the parameter as a rate. A use in an exponent or in Gamma, as in mu^alpha, is not one."""
    if not isinstance(source, Formula):
        return name in system.structure.parameters

    def holds(*step: Any) -> bool:
        operands = () if step[0] == "gamma" else step[1:2] if step[0] == "power" else step[operand_places(step)]
        return step == ("parameter", name) or any(operands)

    return source.fold(holds)
