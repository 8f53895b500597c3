"""A model's formulas as SymPy expressions. They are built step by step, so no text is ever evaluated."""

import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from types import SimpleNamespace
from typing import Any

import sympy
from sympy import Expr

from fdejax._model.delays import Delay, GammaDelay
from fdejax._model.language.formula import Formula
from fdejax._model.model import Model
from fdejax._model.operators import CaputoFabrizio

_SAME_NAMES = ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sign", "gamma")
_LIBRARY = SimpleNamespace(
    **{name: getattr(sympy, name) for name in _SAME_NAMES},
    abs=sympy.Abs,
    arctan=sympy.atan,
    minimum=sympy.Min,
    maximum=sympy.Max,
    add=operator.add,
    subtract=operator.sub,
    multiply=operator.mul,
    divide=operator.truediv,
    negative=operator.neg,
    power=operator.pow,
    less=operator.lt,
    less_equal=operator.le,
    greater=operator.gt,
    greater_equal=operator.ge,
    logical_and=sympy.And,
    where=lambda condition, yes, no: sympy.Piecewise((yes, condition), (no, True)),
)


class SympyModel:
    """A model in SymPy. `rows` holds the symbols of the present states, then of each delay's, as in `stacked_rates`."""

    def __init__(self, model: Model) -> None:
        self.system = system = model._system
        self.parameters = {name: _parameter(name, default) for name, default in model.parameters.items()}
        self.states = [sympy.Symbol(name, real=True) for name in system.states]
        self.s, self.r0 = sympy.Symbol(self.unused("s")), sympy.Symbol(self.unused("R0"), positive=True)
        self.t = sympy.Symbol("t", real=True)
        self.rows = [self.states, *([sympy.Dummy(real=True) for _ in self.states] for _ in system.delay_kinds)]
        self._at_rest = {past: now for row in self.rows[1:] for past, now in zip(row, self.states, strict=True)}

    def unused(self, name: str) -> str:
        return self.unused(name + "_") if name in self.parameters or name in self.system.states else name

    def of(self, formula: Any) -> Expr:
        assert isinstance(formula, Formula)
        return formula.evaluate(_LIBRARY, self.parameters, self.t, self.states, self.rows[1:], number=_exact)

    def rates(self) -> list[Expr]:
        return [self.of(formula) for formula in self.system.rate_sources]

    def at_rest(self, expression: Any) -> Any:
        return expression.xreplace(self._at_rest)

    def slopes(self, flows: Sequence[Expr], form: Callable[[Expr], Expr]) -> list[sympy.Matrix]:
        """The flows' Jacobians at rest, in the present states and at each delay. `form` rewrites each term alone."""

        def slope(flow: Expr, state: Expr) -> Expr:
            return sympy.Add(*(form(self.at_rest(term.diff(state))) for term in sympy.Add.make_args(flow)))

        return [sympy.Matrix([[slope(flow, state) for state in row] for flow in flows]) for row in self.rows]

    def transfer(self, delay: Delay) -> Expr:
        """The delay's transfer function: the factor by which it multiplies exp(st)."""
        if not isinstance(delay, GammaDelay):
            return sympy.exp(-self.s * self.of(delay.length))
        length, mean, shape = map(self.of, (delay.length, delay.mean, delay.shape))
        return sympy.exp(-self.s * (length - mean)) * (1 + self.s * mean / shape) ** -shape

    def derivative(self, state: int) -> Expr:
        """The factor by which a state's derivative multiplies exp(st), such as s^α."""
        order, kind = self.of(self.system.order_formulas[state]), self.system.operator
        if kind.normalization is None:
            return self.s**order
        power = self.s if isinstance(kind, CaputoFabrizio) else self.s**order
        return self.of(kind.normalization) * power / ((1 - order) * power + order)


def _exact(number: float) -> Expr:
    """The exact fraction for a decimal as it was typed, such as 1/10 for 0.1. The float nearest π becomes π."""
    return sympy.pi if number == math.pi else sympy.Rational(*Fraction(repr(float(number))).as_integer_ratio())


def _parameter(name: str, default: float) -> sympy.Symbol:
    sign = "positive" if default > 0 else "nonnegative" if default == 0 else "real"
    return sympy.Symbol(name, **{sign: True})
