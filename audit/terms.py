"""Pieces of equations that carry both their text, for fdejax, and a NumPy function, for the reference.

A model is thus written once, with Python's operators, and the reference never reads the text.
"""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

Values = Mapping[str, np.ndarray]  # parameters and states by name, with an entry for each point
_SUM, _PRODUCT, _POWER, _ATOM = range(4)  # how tightly a text binds, which decides on brackets


@dataclass(frozen=True)
class Term:
    text: str
    value: Callable[[Values], Any]
    binding: int = _ATOM

    def __add__(self, other: "Like") -> "Term":
        if "0" in (self.text, term(other).text):
            return term(other) if self.text == "0" else self
        return _join(self, " + ", other, operator.add, _SUM)

    def __sub__(self, other: "Like") -> "Term":
        if term(other).text == "0":
            return self
        return -term(other) if self.text == "0" else _join(self, " - ", other, operator.sub, _SUM)

    def __mul__(self, other: "Like") -> "Term":
        if "0" in (self.text, term(other).text):
            return term(0)
        if "1" in (self.text, term(other).text):
            return term(other) if self.text == "1" else self
        return _join(self, "*", other, operator.mul, _PRODUCT)

    def __truediv__(self, other: "Like") -> "Term":
        return self if term(other).text == "1" else _join(self, "/", other, operator.truediv, _PRODUCT)

    def __pow__(self, other: "Like") -> "Term":
        return _join(self, "^", other, operator.pow, _POWER)

    def __neg__(self) -> "Term":
        return Term(f"-{_bracketed(self, _PRODUCT)}", lambda v: -self.value(v), _SUM)

    def __radd__(self, other: float) -> "Term":
        return term(other) + self

    def __rsub__(self, other: float) -> "Term":
        return term(other) - self

    def __rmul__(self, other: float) -> "Term":
        return term(other) * self

    def __rtruediv__(self, other: float) -> "Term":
        return term(other) / self


Like = Term | float


def term(x: Like) -> Term:
    return x if isinstance(x, Term) else Term(repr(x), lambda _: x)


def symbol(name: str) -> Term:
    return Term(name, lambda v: v[name])


def past(state: Term, delay: Term) -> Term:
    """Unless a past value is given, the state is at rest and has its present one."""
    text = f"{state.text}(t-{delay.text})"
    return Term(text, lambda v: v[text] if text in v else v[state.text])


def function(name: str, compute: Callable[..., Any]) -> Callable[..., Term]:
    def call(*arguments: Like) -> Term:
        terms = [term(x) for x in arguments]
        return Term(f"{name}({', '.join(x.text for x in terms)})", lambda v: compute(*(x.value(v) for x in terms)))

    return call


def above(a: Like, b: Like) -> Term:
    return _join(term(a), " > ", b, lambda x, y: np.real(x) > np.real(y), _SUM)


# Slopes are taken by complex steps, so a comparison looks at real parts only.
maximum = function("max", lambda a, b: np.where(np.real(a) > np.real(b), a, b))
where, exp, sqrt = function("where", np.where), function("exp", np.exp), function("sqrt", np.sqrt)
sin, cos = function("sin", np.sin), function("cos", np.cos)
ZERO, ONE, TIME, PI = term(0), term(1), symbol("t"), Term("pi", lambda _: np.pi)


def _join(a: Term, sign: str, other: Like, compute: Callable[[Any, Any], Any], binding: int) -> Term:
    b = term(other)
    text = _bracketed(a, binding + (sign == "^")) + sign + _bracketed(b, binding + (sign not in (" + ", "*")))
    return Term(text, lambda v: compute(a.value(v), b.value(v)), binding)


def _bracketed(x: Term, binding: int) -> str:
    return x.text if x.binding >= binding else f"({x.text})"
