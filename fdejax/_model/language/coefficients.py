"""Which numbers in a model's equations are mere coefficients, so that a program may take them as arguments.

A model with another coefficient then needs no new program. A number that may decide the model's structure stays as it
was typed, everywhere that it occurs.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fdejax._model.language.formula import Formula, Tree, operand_places, tree_from

PREFIX = "#"  # of a coefficient's name. No parameter can have it
_MOST = 48  # more come from a table, and each argument slows a call
_GUARDS = {"minimum", "maximum", "abs", "sign", "less", "less_equal", "greater", "greater_equal"}
_NOTHING = frozenset([(1, tree_from("number", 0.0))])


def coefficients(
    rates: Sequence[Formula], infections: Mapping[int, Formula], others: Sequence[Formula]
) -> dict[float, str]:
    """A name for each coefficient of the rates, the new infections of each variable and the other formulas."""
    formulas = [*rates, *infections.values(), *others]
    deciding = [*_tangled(rates, infections), *(tree for formula in formulas for tree in _deciding(formula))]
    kept = {0.0, 1.0, *(number for tree in set(deciding) for number in _numbers(Formula.of(tree)))}
    found = dict.fromkeys(number for formula in formulas for number in _numbers(formula) if number not in kept)
    return {number: f"{PREFIX}{k}" for k, number in enumerate(x for x in found if x > 0) if len(found) <= _MOST}


def with_names(formula: Formula, names: Mapping[float, str]) -> Formula:
    """The formula with a parameter in place of each named number."""
    return Formula(
        tuple(("parameter", names[x[1]]) if x[0] == "number" and x[1] in names else x for x in formula.steps)
    )


def is_typed_in(entry: Formula, rate: Formula) -> bool:
    """Whether each term of `entry` is typed in the `rate` too."""
    return entry.summands - _NOTHING <= rate.summands


def _numbers(formula: Formula) -> list[float]:
    return [step[1] for step in formula.steps if step[0] == "number"]


def _deciding(formula: Formula) -> list[Tree]:
    """The exponents, the guards, and the differences of parameters, which may be negative or make a 0/0."""
    found: list[Tree] = []

    def visit(*step: Any) -> tuple[Tree, bool, bool]:
        """The step's tree, whether it reads a state, and whether it holds a minus."""
        place = operand_places(step)
        parts, operands = list(step), step[place]
        parts[place] = [tree for tree, _, _ in operands]
        tree, reads_a_state = tree_from(*parts), step[0] in ("now", "past") or any(x[1] for x in operands)
        has_minus = step[0] in ("subtract", "negative") or any(x[2] for x in operands)
        if step[0] in _GUARDS or (step[0] in ("add", "subtract") and has_minus and not reads_a_state):
            found.append(tree)
        elif step[0] == "power":
            found.append(tree[2])
        return tree, reads_a_state, has_minus

    formula.fold(visit)
    return found


def _tangled(rates: Sequence[Formula], infections: Mapping[int, Formula]) -> Iterator[Tree]:
    """The terms whose numbers show whether a flow of new infections is in its equation, or recurs with a delay."""
    for variable, entry in infections.items():
        if not is_typed_in(entry, rates[variable]):
            yield from (rates[variable].tree, *(each.tree for each in infections.values()))
        for _, term in rates[variable].summands - entry.summands:
            if any(step[0] == "past" for step in Formula.of(term).steps):
                yield from (term, *(each.tree for each in infections.values()))
