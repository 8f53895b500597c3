"""Rewrites an expression as a person would print it: factored, with common factors drawn out, and R0 named.

FLINT factors the rational functions. With ten symbols it takes milliseconds, where SymPy takes seconds.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import flint
import sympy
from sympy import Expr, Matrix
from sympy.polys.matrices import DomainMatrix

from fdejax._symbolic.deadline import NoFormula

_MOST_FACTORED_TERMS = 5000  # a time limit cannot interrupt FLINT, so its work is kept small
_HIGHEST_DEGREE = 200
_MOST_TERMS = 200  # common factors are looked for only in sums with at most this many terms
_SHORT = 80  # only a formula with fewer symbols is multiplied out, since a longer one would lose its structure


@functools.lru_cache(maxsize=1 << 14)
def factored(expression: Expr) -> Expr:
    """Factor into lowest terms an expression made only of sums, products and whole powers of symbols and fractions."""
    symbols = sorted(expression.free_symbols, key=sympy.default_sort_key)
    if not symbols or expression.is_Symbol:
        return expression
    ring = flint.fmpq_mpoly_ctx.get(("x", len(symbols)), "lex")
    generators = dict(zip(symbols, ring.gens(), strict=True))

    @functools.cache
    def fraction(part: Expr) -> tuple[Any, Any]:
        one = ring.constant(1)
        if part.is_Atom:
            return generators[part] if part.is_Symbol else one * flint.fmpq(int(part.p), int(part.q)), one
        is_power = part.is_Pow and abs(part.exp) <= _HIGHEST_DEGREE
        if part.is_Pow and not is_power:
            raise NoFormula(f"it has a power above {_HIGHEST_DEGREE}")
        pieces = (
            [fraction(part.base)[:: 1 if part.exp > 0 else -1]] * abs(int(part.exp))
            if is_power
            else map(fraction, part.args)
        )
        above, below = 0 * one if part.is_Add else one, one
        for top, bottom in pieces:
            above, below = above * bottom + top * below if part.is_Add else above * top, below * bottom
            if max(len(above), len(below)) > _MOST_FACTORED_TERMS:
                raise NoFormula(f"it has over {_MOST_FACTORED_TERMS:,} terms on the way")
            common = above.gcd(below)
            above, below = above / common, below / common
        return above, below

    def product(polynomial: Any) -> Expr:
        constant, parts = polynomial.factor()
        return sympy.Mul(_number(constant), *(written(part) ** int(power) for part, power in parts), evaluate=False)

    def written(polynomial: Any) -> Expr:
        return sympy.Add(
            *(
                sympy.Mul(_number(c), *(x ** int(k) for x, k in zip(symbols, own, strict=True) if k))
                for own, c in polynomial.terms()
            )
        )

    above, below = (sympy.Mul.make_args(product(each)) for each in fraction(expression))
    return sympy.Mul(*above, *(1 / part for part in below))


def _number(fraction: Any) -> Expr:
    return sympy.Rational(int(fraction.p), int(fraction.q))


class Masks:
    """Dummy symbols that stand for non-rational parts, or SymPy would turn exp(-x) into 1/exp(x), and expand roots."""

    def __init__(self) -> None:
        self._stand_ins: dict[Expr, Expr] = {}

    def of(self, part: Expr) -> Expr:
        return self._stand_ins.setdefault(part, _stand_in(part))

    def put_on(self, expression: Expr) -> Expr:
        if expression.is_Symbol or expression.is_Rational:
            return expression
        if expression.is_Add or expression.is_Mul or (expression.is_Pow and expression.exp.is_Integer):
            return expression.func(*map(self.put_on, expression.args))
        if isinstance(expression, sympy.exp):  # one stand-in serves for exp(-x), exp(x) and exp(2x)
            terms = [term.as_coeff_Mul() for term in sympy.Add.make_args(expression.exp)]
            if all(count.is_Integer for count, _ in terms):
                return sympy.Mul(*(self.of(sympy.exp(-rest)) ** -count for count, rest in terms))
        return self.of(expression)

    def take_off(self, expression: Any) -> Any:
        return expression.xreplace({mask: part for part, mask in self._stand_ins.items()})


@functools.lru_cache(maxsize=4096)
def _stand_in(part: Expr) -> Expr:
    """The dummy symbol for a part. It is the same at each call, so that SymPy's cache can reuse earlier results."""
    return sympy.Dummy()


def size(expression: Expr) -> int:
    """The number of symbols and numbers that are printed."""
    return sum(map(size, expression.args)) if expression.args else int(expression != -1)


def factors(expression: Expr) -> list[Expr]:
    """The distinct factors of the expression's numerator, other than numbers."""
    masks = Masks()
    powers = [part.as_base_exp() for part in sympy.Mul.make_args(factored(masks.put_on(expression)))]
    return [masks.take_off(base) for base, exponent in powers if exponent > 0 and not base.is_Rational]


@functools.lru_cache(maxsize=4096)
def tidy(expression: Expr) -> Expr:
    if expression.is_Atom:
        return expression
    masks = Masks()
    return masks.take_off(_printed(factored(masks.put_on(expression))))


def shortest(expression: Expr) -> Expr:
    """The shortest of the expression as it stands, its factored form and its expanded form."""
    masks = Masks()
    masked = masks.put_on(expression)
    others = [tidy(expression), masks.take_off(sympy.expand(masked))] if size(masked) < _SHORT else []
    return min([expression, *others], key=size)


def oriented(expression: Expr, point: Mapping[Expr, Any]) -> Expr:
    """Rewrite each sum in a product so that it is positive at `point`: 1 - p, and not -(p - 1)."""
    if expression.is_Add:
        return sympy.Add(*(oriented(term, point) for term in expression.args))
    if not expression.is_Mul and not expression.is_Pow:
        return expression
    parts = []
    for base, exponent in (part.as_base_exp() for part in sympy.Mul.make_args(expression)):
        if not exponent.is_Integer:
            return expression
        sign = -1 if base.is_Add and sympy.N(base.xreplace(point)).is_negative else 1
        parts += [sign**exponent, oriented(sign * base, point) ** exponent]
    return sympy.Mul(*parts)


def in_terms_of(name: Expr, r0: Expr, expression: Expr) -> Expr:
    """Write R0 = n/d by `name` in an expression where that is as short: n - d is d (R0 - 1), and x d/n is x/R0."""
    if r0.is_Mul or r0.is_Pow:
        roots = [part for part in sympy.Mul.make_args(r0) if part.is_Pow and not part.exp.is_Integer]
        name, r0 = (name**2, r0**2) if roots else (name, r0)
    masks = Masks()
    above, below = sympy.fraction(factored(masks.put_on(r0)))
    excess = factored(above - below)

    def named(total: Expr) -> Expr:
        share = factored(total / excess) if excess != 0 else total
        return total if share.has(sympy.Add) else share * below * (name - 1)

    masked = factored(masks.put_on(expression))
    with_excess = _each_sum(masked, named)
    options = [with_excess] if with_excess != masked else [masked]
    options += [factored(options[0] * (above / below) ** k) / name**k for k in (1, -1)]
    best = min((masks.take_off(_printed(option)) for option in options), key=size)
    return best if best.has(name) else expression


def masked_sums(entry: Expr, masks: Masks) -> Expr:
    """Mask an entry's sums and divisors as symbols, so that a determinant keeps a sum such as μ + γ whole."""
    parts = []
    for part in sympy.Mul.make_args(sympy.factor_terms(entry) if entry.is_Add else entry):
        base, exponent = (part.base, part.exp) if part.is_Pow and part.exp.is_Integer else (part, 1)
        sign = -1 if base.is_Add and base.could_extract_minus_sign() else 1
        mask = base if part.is_Rational or (base.is_Symbol and exponent > 0) else None
        mask = sign * masks.of((sign * base) ** sympy.sign(exponent)) if mask is None else mask
        parts.append(mask ** abs(exponent))
    return sympy.Mul(*parts)


def determinant(matrix: Matrix) -> Expr:
    """The determinant of a matrix of polynomials, found with no division."""
    polynomials = DomainMatrix.from_Matrix(matrix)
    return (-1) ** matrix.rows * polynomials.domain.to_sympy(polynomials.charpoly()[-1])


def _printed(product: Expr) -> Expr:
    """Gather each sum in a product, and move a leading minus sign into a sum that has a negative term."""
    parts = sympy.Mul.make_args(_each_sum(product, _gathered))
    mixed = [part for part in parts if part.is_Add and any(term.could_extract_minus_sign() for term in part.args)]
    if mixed and parts[0].is_Rational and parts[0] < 0:
        return sympy.Mul(-parts[0], *(-part if part == mixed[0] else part for part in parts[1:]))
    return sympy.Mul(*parts)


def _each_sum(product: Expr, change: Callable[[Expr], Expr]) -> Expr:
    powers = [part.as_base_exp() for part in sympy.Mul.make_args(product)]
    return sympy.Mul(*((change(base) if base.is_Add else base) ** exponent for base, exponent in powers))


@functools.lru_cache(maxsize=4096)
def _gathered(total: Expr) -> Expr:
    """Split an expanded sum into its terms with and without one symbol, and factor both. The shortest split wins."""
    terms = sympy.Add.make_args(total)
    if not 2 < len(terms) <= _MOST_TERMS:
        return total
    options = [total]
    for symbol in sorted(total.free_symbols, key=sympy.default_sort_key):
        if 1 < sum(term.has(symbol) for term in terms) < len(terms):
            parts = total.as_independent(symbol, as_Add=True)
            options.append(sympy.Add(*map(factored, parts)))
    best = min(options, key=size)
    return best if best == total or not best.is_Add else _within(best)


def _within(total: Expr) -> Expr:
    plain = sympy.Add(*(term for term in total.args if not term.has(sympy.Add)))
    return _gathered(plain) + sympy.Add(*(_each_sum(term, _gathered) for term in total.args if term.has(sympy.Add)))
