"""F, V and R0 in closed form, as in van den Driessche and Watmough (2002)."""

from collections.abc import Mapping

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
