"""What follows from a model's Jacobians, in closed form: F, V and R0, and the characteristic function.

R0 is that of van den Driessche and Watmough (2002).
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, Matrix

from fdejax._equilibria.infection_flows import copied_entries
from fdejax._symbolic.checks import TIME, Point, value
from fdejax._symbolic.deadline import NoFormula
from fdejax._symbolic.equations import SympyModel
from fdejax._symbolic.forms import Masks, determinant, factors, masked_sums, shortest, tidy


def copies(equations: SympyModel) -> np.ndarray:
    """Which slopes are delayed copies of a flow of new infections, and so belong to F and not to V."""
    return copied_entries(equations.system, TIME if equations.system.depends_on_time else 0.0)


def matrices(equations: SympyModel, disease_free: Mapping[Expr, Expr], is_copy: np.ndarray) -> tuple[Matrix, Matrix]:
    system, rates = equations.system, equations.rates()
    infected, infections = list(system.infected), [equations.of(f) for f in system.infection_sources]
    new, others = (
        np.array([slopes[:, infected] for slopes in equations.slopes(flows, lambda x: x.xreplace(disease_free))])
        for flows in (infections, [rates[i] - flow for i, flow in zip(infected, infections, strict=True)])
    )
    F, V = new + np.where(is_copy, others, 0), np.where(is_copy, 0, -others)
    return Matrix(F.sum(axis=0)).applyfunc(shortest), Matrix(V.sum(axis=0)).applyfunc(shortest)


def spectral_radius(F: Matrix, V: Matrix, guide: Point) -> Expr:
    """The spectral radius of F V⁻¹: the maximum, over the factors of det(x V - F), of each factor's largest root."""
    # A state that infects nobody and leads to no other, such as quarantine, adds only a factor with no x.
    own = list(range(F.rows))
    while idle := [j for j in own if all(F[i, j] == 0 and (i == j or V[i, j] == 0) for i in own)]:
        own = [j for j in own if j not in idle]
    masks, x, roots = Masks(), sympy.Dummy(), []
    F, V = (matrix.extract(own, own).applyfunc(lambda entry: masked_sums(entry, masks)) for matrix in (F, V))
    for factor in factors(determinant(x * V - F)) if own else []:
        coefficients = sympy.Poly(factor, x).all_coeffs()
        if len(coefficients) == 1 or factor == x:
            continue
        ratios = [tidy(masks.take_off(-each / coefficients[0])) for each in coefficients[1:]]
        if not any(ratio != 0 for ratio in ratios[:-1]):
            root = sympy.Pow(ratios[-1], sympy.Rational(1, len(ratios)), evaluate=len(ratios) == 1)
        elif len(ratios) == 2:
            root = sympy.Mul(sympy.S.Half, ratios[0] + sympy.sqrt(ratios[0] ** 2 + 4 * ratios[1]), evaluate=False)
        else:
            raise NoFormula(f"it is a root of a polynomial of degree {len(ratios)}")
        roots += [root] * bool(value(root, guide).real > 0)
    return sympy.Max(*roots, evaluate=False) if len(roots) > 1 else sympy.Add(*roots)


class Characteristic(NamedTuple):
    """The function det(diag(s^α) - A - Σ B_k exp(-sτ_k)), gathered by powers of s^α and by delays."""

    terms: dict[Expr, dict[Expr, Expr]]  # product of transfer functions -> power of the derivatives -> coefficient
    P: list[Expr] | None  # from the highest power down, if the function is P + Q exp(-sτ) with one order
    Q: list[Expr] | None

    @property
    def function(self) -> Expr:
        return sympy.Add(*(z * sympy.Add(*(x * c for x, c in own.items())) for z, own in self.terms.items()))


def characteristic(equations: SympyModel, jacobians: list[Matrix]) -> Characteristic:
    system, masks = equations.system, Masks()
    derivatives = [equations.derivative(i) for i in range(len(system.states))]
    transfers = [sympy.S.One, *map(equations.transfer, system.delay_kinds)]
    powers, lags = ({x: sympy.Dummy() for x in own} for own in (derivatives, transfers[1:]))
    matrix = sympy.diag(*(powers[x] for x in derivatives))
    for transfer, jacobian in zip(transfers, jacobians, strict=True):
        matrix -= lags.get(transfer, 1) * jacobian.applyfunc(lambda entry: masked_sums(entry, masks))

    terms: dict[Expr, dict[Expr, Expr]] = {}
    monomials = sympy.Poly(determinant(matrix), *lags.values(), *powers.values()).terms()
    for exponents, masked in sorted(monomials, key=lambda term: sum(term[0][: len(lags)])):
        coefficient = shortest(masks.take_off(tidy(masked)))
        # Masking can hide a delayed matrix's low rank, so a product of delays is tested for 0 again, unmasked.
        if coefficient != 0 and (sum(exponents[: len(lags)]) < 2 or tidy(coefficient) != 0):
            parts = [x**k for x, k in zip((*lags, *powers), exponents, strict=True)]
            own = terms.setdefault(sympy.Mul(*parts[: len(lags)]), {})
            power = sympy.Mul(*parts[len(lags) :])
            own[power] = own.get(power, 0) + coefficient
    if len(powers) > 1 or len(terms) > 2 or not terms.keys() <= set(transfers):
        return Characteristic(terms, None, None)
    P, Q = (
        [own.get(derivatives[0] ** k, sympy.S.Zero) for k in range(len(derivatives), -1, -1)]
        for own in [*terms.values(), {}][:2]
    )
    return Characteristic(terms, P, Q[1:])
