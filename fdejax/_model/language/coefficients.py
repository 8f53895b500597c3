"""Which numbers in a model's equations are mere coefficients, so that a program may take them as arguments.

A model with another coefficient then needs no new program. A number that may decide the model's structure stays as it
was typed, everywhere that it occurs.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from fdejax._model.language.array_steps import ARRAY_STEPS
from fdejax._model.language.formula import Formula, operand_places, tree_from

PREFIX = "#"  # of a coefficient's name. No parameter can have it
_MOST = 48  # more come from a table, and each argument slows a call
_MINUS = {"subtract", "negative"}
_PRODUCT = {"number", "parameter", "now", "past", "multiply", "divide", "negative", "entry", "entries"}
_ARITHMETIC = {*_PRODUCT, *ARRAY_STEPS, "add", "subtract", "whole_power", "where"}
_NOTHING = frozenset([(1, tree_from("number", 0.0))])


def coefficients(
    rates: Sequence[Formula], infections: Mapping[int, Formula], others: Sequence[Formula]
) -> dict[float, str]:
    """A name for each coefficient of the rates, the new infections of each variable and the other formulas."""
    formulas = [*rates, *infections.values(), *others]
    parts = [part for formula in formulas for part in _parts(formula)]
    kept = {0.0, 1.0, *_tangled(rates, infections)}.union(*(part.deciding for part in parts))
    # The numbers of one exponent stay or go together, since exp(-500 x) with an arbitrary x would seem to be 0.
    while split := [part for part in parts if part.is_exp and (kept - {1}) & part.numbers and part.numbers - kept]:
        kept = kept.union(*(part.numbers for part in split))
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


class _Part(NamedTuple):
    """What one step of a formula is made of."""

    numbers: frozenset[float]
    operations: frozenset[str]
    deciding: frozenset[float]  # the numbers that this step makes more than coefficients
    is_exp: bool


def _parts(formula: Formula) -> list[_Part]:
    """Structure is read off a model at arbitrary positive values, so a coefficient may not set a factor's sign.

    That rules out a difference of parameters and the argument of any function, but for exp of a plain product.
    """
    parts: list[_Part] = []
    for step in formula.steps:
        name, operands = step[0], [parts[k] for k in step[operand_places(step)]]
        numbers = frozenset(step[1:] if name == "number" else ()).union(*(each.numbers for each in operands))
        inner = frozenset[str]().union(*(each.operations for each in operands))
        is_difference = name in ("add", "subtract") and {name, *inner} & _MINUS and not inner & {"now", "past"}
        is_function = name not in _ARITHMETIC and not (name == "exp" and inner <= _PRODUCT)
        deciding = operands[1].numbers if name == "power" else numbers if is_difference or is_function else frozenset()
        parts.append(_Part(numbers, inner | {name}, deciding, name == "exp"))
    return parts


def _tangled(rates: Sequence[Formula], infections: Mapping[int, Formula]) -> Iterator[float]:
    """The numbers that show whether a flow of new infections is in its equation, or recurs with a delay."""
    for variable, entry in infections.items():
        others = (Formula.of(term) for _, term in rates[variable].summands - entry.summands)
        tangled = [term for term in others if any(step[0] == "past" for step in term.steps)]
        tangled += [] if is_typed_in(entry, rates[variable]) else [rates[variable]]
        for formula in (*tangled, *infections.values()) if tangled else ():
            yield from _numbers(formula)
