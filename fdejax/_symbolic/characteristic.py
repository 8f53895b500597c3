"""The characteristic function det(diag(s^α) - A - Σ B_k exp(-sτ_k)), gathered by powers of s^α and by delays."""

from typing import NamedTuple

import sympy
from sympy import Expr, Matrix

from fdejax._symbolic.equations import SympyModel
from fdejax._symbolic.forms import Masks, determinant, masked_sums, shortest, tidy


class Characteristic(NamedTuple):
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
