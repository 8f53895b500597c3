"""An equilibrium in closed form, by elimination. The method is our own.

The numerical equilibrium is the guide: of an equation that factors, only the factor that vanishes there is kept. So
the other equilibria are never worked out, and the degree stays low.
"""

import contextlib
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from fdejax._equilibria.conservation import active_states, conserved_totals, total_pivots
from fdejax._symbolic.checks import AGREE, Point, Sample, agrees, require, value
from fdejax._symbolic.deadline import NoFormula
from fdejax._symbolic.equations import SympyModel
from fdejax._symbolic.forms import Masks, factors, oriented, size, tidy


class Solved(NamedTuple):
    """An equilibrium in terms of the parameters and of at most one state, `unknown`, which solves `equation`."""

    relations: dict[Expr, Expr]
    unknown: Expr | None = None
    equation: Expr | None = None  # an expression that is 0 at the equilibrium
    coefficients: tuple[Expr, ...] = ()  # of `equation`, from the highest power down, if it is a polynomial
    root: Expr | None = None

    def closed_form(self) -> dict[Expr, Expr]:
        if self.unknown is None:
            return self.relations
        if self.root is None and self.coefficients:
            raise NoFormula(f"{self.unknown} is a root of a polynomial of degree {len(self.coefficients) - 1}")
        if self.root is None:
            raise NoFormula(f"{self.unknown} solves an equation that is not a polynomial")
        return {state: x.xreplace({self.unknown: self.root}) for state, x in self.relations.items()}


def solved(
    equations: SympyModel, samples: list[Sample], given: Mapping[Expr, Expr], start: np.ndarray | None = None
) -> Solved:
    """Solve for the samples' equilibrium. On a line of disease-free states, the last search's `start` picks one."""
    system, guide = equations.system, samples[-1]
    rows = [equations.at_rest(rate) for rate in equations.rates()]
    gaps = [equations.of(f) - state for f, state in zip(system.initial_formulas, equations.states, strict=True)]
    for pivot, weights in zip(total_pivots(system), conserved_totals(system), strict=True):
        total = sum(sympy.Rational(w).limit_denominator() * gap for w, gap in zip(weights, gaps, strict=True))
        rows[pivot] = 0 * total if equations.states[pivot] in given else total
    active = [equations.states[i] for i in active_states(system)]
    known = {state: sympy.S.Zero for state in active if guide.point[state] == 0} | dict(given)
    rows = _added_up([rows[i].xreplace(known) for i in active_states(system)])
    if start is not None:
        rows += _kept_without_infection(equations, known, start, guide.point)
    read = set().union(*(equations.at_rest(equations.of(f)).free_symbols for f in system.infection_sources))
    infectious = [equations.states[i] for i in system.infected if equations.states[i] in read - known.keys()]
    found = _eliminated(rows, [x for x in active if x not in known], infectious[:1], guide.point)
    found = found._replace(relations={x: oriented((known | found.relations)[x], guide.point) for x in active})
    for sample in samples:
        truths = {state: float(sample.point[state]) for state in active}
        require(all(agrees(x, sample.point, truths[state]) for state, x in found.relations.items()))
        require(found.equation is None or _residual(found.equation, sample.point) < AGREE)
    if found.root is not None and not all(agrees(found.root, x.point, float(x.point[found.unknown])) for x in samples):
        return found._replace(root=None)
    return found


def _kept_without_infection(
    equations: SympyModel, known: Mapping[Expr, Expr], start: np.ndarray, guide: Point
) -> list[Expr]:
    """An equation for each total of the hosts that only infection changes, such as S where there are no births."""
    system = equations.system
    hosts = [i for i in active_states(system) if equations.states[i] not in known]
    terms = [equations.at_rest(equations.rates()[i]).xreplace(known).expand().as_coefficients_dict() for i in hosts]
    kinds = list(dict.fromkeys(kind for own in terms for kind in own))
    totals = sympy.Matrix(len(kinds), len(hosts), lambda k, j: terms[j].get(kinds[k], 0)).nullspace()
    starts = _starts_without_infection(equations, start, guide)
    return [sum(w * (starts[i] - equations.states[i]) for w, i in zip(c, hosts, strict=True)) for c in totals]


def _starts_without_infection(equations: SympyModel, start: np.ndarray, guide: Point) -> list[Expr]:
    """The formulas for `start`. In a closed population the infected are shared among the states that it has raised."""
    system = equations.system
    initial = [equations.of(formula) for formula in system.initial_formulas]
    starts = list(initial)
    for row in system.conserved.totals:
        weights = [sympy.Rational(w).limit_denominator() for w in row]
        raised = [i for i in np.flatnonzero(row) if start[i] > value(initial[i], guide).real * (1 + AGREE / 1000)]
        infected = sum(weights[i] * initial[i] for i in system.infected)
        for i in raised:
            starts[i] += infected * weights[i] * initial[i] / sum(weights[j] ** 2 * initial[j] for j in raised)
    return starts


def _added_up(rows: list[Expr]) -> list[Expr]:
    """Replace each equation by its sum with another where that is shorter, as when the flow between them cancels."""
    for i, j in itertools.permutations(range(len(rows)), 2):
        rows[i] = min(rows[i], rows[i] + rows[j], key=size)
    return rows


def _eliminated(rows: list[Expr], unknowns: list[Expr], last: list[Expr], guide: Point) -> Solved:
    steps: dict[Expr, Expr] = {}
    rows = _vanishing(rows, unknowns, guide)
    while choices := [(row, x, parts) for row in rows for x in unknowns if (parts := _linear(row, x, guide))]:

        def cost(choice: tuple[Expr, Expr, list[Expr]]) -> tuple[int, ...]:
            row, state, (slope, _) = choice
            others = len(row.free_symbols.intersection(unknowns)) - 1
            return others > 0 and state in last, slope.has(*unknowns), others, size(row)

        row, state, (slope, rest) = min(choices, key=cost)
        steps[state] = -rest / slope
        unknowns.remove(state)
        rows = _vanishing([other.xreplace({state: steps[state]}) for other in rows if other != row], unknowns, guide)
    if len(unknowns) > len(rows):
        raise NoFormula("the equations at rest do not fix it: it depends on the initial values or the history")
    if len(unknowns) > 1:
        raise NoFormula(f"the equations for {', '.join(map(str, unknowns))} cannot be solved one by one")
    relations = {state: state for state in unknowns}
    for state, step in reversed(steps.items()):
        relations[state] = tidy(step.xreplace(relations))
    return _with_last_equation(relations, unknowns[0], min(rows, key=size), guide) if unknowns else Solved(relations)


def _with_last_equation(relations: dict[Expr, Expr], unknown: Expr, equation: Expr, guide: Point) -> Solved:
    coefficients = _coefficients(equation, unknown)
    if coefficients:
        sign = -1 if value(coefficients[0], guide).real < 0 else 1
        coefficients = [tidy(sign * x) for x in coefficients]
    roots = []
    if len(coefficients) == 3:
        a, b, c = coefficients
        roots = [(-b + sign * sympy.sqrt(b**2 - 4 * a * c)) / (2 * a) for sign in (1, -1)]
        roots = roots if b else [sign * sympy.sqrt(tidy(-c / a)) for sign in (1, -1)]
    elif (
        not coefficients
        and len(holders := {x for x in equation.atoms(sympy.Pow, sympy.Function) if x.has(unknown)}) == 1
    ):
        # The unknown occurs inside a single power or function, which SymPy may be able to invert.
        masked, positive = equation.xreplace({holders.pop(): sympy.Dummy()}), sympy.Dummy(positive=True)
        with contextlib.suppress(NotImplementedError):
            roots = [] if masked.has(unknown) else sympy.solve(equation.xreplace({unknown: positive}), positive)
    root = next((x for x in roots if agrees(x, guide, float(guide[unknown]))), None)
    if root is not None and not coefficients:
        return Solved({state: x.xreplace({unknown: root}) for state, x in relations.items()})
    return Solved(relations, unknown, equation, tuple(coefficients), root)


def _vanishing(rows: list[Expr], unknowns: list[Expr], guide: Point) -> list[Expr]:
    options = ([factor for factor in factors(row) if factor.has(*unknowns)] for row in rows)
    best = [min(own, key=lambda factor: _residual(factor, guide)) for own in options if own]
    return list(dict.fromkeys(factor for factor in best if _residual(factor, guide) < AGREE))


def _residual(total: Expr, point: Point) -> float:
    terms = value(list(sympy.Add.make_args(total)), point)
    return float(abs(terms.sum()) / abs(terms).sum()) if abs(terms).sum() > 0 else 1.0


def _coefficients(row: Expr, state: Expr) -> list[Expr]:
    """The coefficients of `row` as a polynomial in `state`, highest power first, or [] if it is not a polynomial."""
    masks = Masks()
    coefficients = [masks.take_off(x) for x in sympy.Poly(masks.put_on(row), state).all_coeffs()]
    return [] if any(x.has(state) for x in coefficients) else coefficients


def _linear(row: Expr, state: Expr, guide: Point) -> list[Expr]:
    parts = _coefficients(row, state) if row.has(state) else []
    return parts if len(parts) == 2 and _residual(parts[0], guide) > AGREE else []
