"""Counts and crossings in the common case det T = P(λ) + Q(λ) exp(-sτ), with λ = s^α and real polynomials P and Q.

The imaginary axis is the ray λ = r exp(iπα/2). A root can be on it only where |P|² - |Q|² = 0, which is a polynomial in
r = ω^α, as in Zhou and Wang (2022). The count that the crossings start from is our own.

Both need every positive root of a real polynomial. The search for those is our own, and provably passes none: each
step goes to the first zero of a parabola that lies between the polynomial and the axis.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason, first_fault
from fdejax._spectrum.crossings import START_ANGLE, Crossings, CrossingSequences
from fdejax._spectrum.linearisation import Factor, Linearisation

# Empirical margins.
_CLEAR = 10  # a value this many times its rounding error is not zero
_RANK_ONE = 1e-11  # how nearly the two products of each 2 x 2 minor must agree
_MOST_CANCELLATION = 1e10  # the largest ratio of its terms to |P(0)|² - |Q(0)|² that is assumed

Terms = dict[tuple[int, int], Any]  # (power of λ, power of exp(-sτ)) -> coefficient

Total = TypeVar("Total")

ROUNDING = 1e-14  # of a polynomial's value, relative to the sum of its terms' sizes: about 50 units in the last place
# Empirical margins of the search for a polynomial's roots.
_MOST_STEPS = 400  # from one root to the next
_SPAN_GROWTH = 3  # how many times the last step the next parabola must hold for
_NEAR_MISS = 0.1  # a parabola nearly meets 0 if its discriminant is above -_NEAR_MISS slope²
_SIMPLE = 100  # how many times rounding the slope must be at a root
_MOVING, _AT_ROOT, _PAST_ALL, _LOST = range(4)


class QuasiPolynomial(NamedTuple):
    """P and Q by their coefficients, from the constant upward. P is monic; Q is empty if there is no delay."""

    undelayed: list[Array]  # P
    delayed: list[Array]  # Q
    order: Array
    delay: Array
    reason: Array

    def on_axis(self, omega: Array) -> Array:
        """The value of det T at s = iω."""
        power = jnp.exp(self.order * jnp.log(omega)) * self._ray()
        return evaluate(self.undelayed, power) + evaluate(self.delayed or [0.0], power) * _unit(-omega * self.delay)

    def _ray(self) -> Array:
        # Measured from the imaginary axis, so that order 1 gives exactly i.
        return 1j * _unit((self.order - 1) * (np.pi / 2))

    def along_ray(self) -> tuple[list[Array], list[Array]]:
        """P and Q as polynomials in r."""
        rays: list[Any] = [1 + 0j, *[self._ray()] * (len(self.undelayed) - 1)]
        powers = list(itertools.accumulate(rays, operator.mul))
        undelayed, delayed = ([c * power for c, power in zip(cs, powers, strict=False)] for cs in self[:2])
        return undelayed, delayed


def _unit(angle: Array) -> Array:
    """exp(i angle), for a real angle."""
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


def expand(linear: Linearisation, entries: np.ndarray, factor: Factor) -> QuasiPolynomial:
    """Write out a polynomial factor. `entries` is the pattern of the whole linearisation."""
    states, delay = factor.states, factor.delays[0] if factor.delays else None

    def lagged(i: int, j: int) -> Any:
        return linear.delayed[delay, i, j] if delay is not None and entries[1 + delay, i, j] else None

    def entry(i: int, j: int) -> Terms:
        parts = {(0, 0): linear.now[i, j] if entries[0, i, j] else None, (0, 1): lagged(i, j)}
        return {key: -value for key, value in parts.items() if value is not None} | ({(1, 0): 1.0} if i == j else {})

    terms = _determinant(states, entry, -1)
    term_sizes = _determinant(
        states, lambda i, j: {(0, 0): linear.term_sizes[i, j]} if entries[:, i, j].any() else {}, 1
    )
    undelayed = [jnp.asarray(terms.get((k, 0), 0.0), float) for k in range(len(states) + 1)]
    delayed = [jnp.asarray(terms.get((k, 1), 0.0), float) for k in range(len(states) if factor.delays else 0)]

    higher_rank = jnp.array(False)
    for (i, k), (j, m) in itertools.product(itertools.combinations(states, 2), repeat=2):
        pairs = (lagged(i, j), lagged(k, m)), (lagged(i, m), lagged(k, j))
        left, right = (0.0 if a is None or b is None else a * b for a, b in pairs)
        higher_rank |= abs(left - right) > _RANK_ONE * abs(left)
    regular = jnp.abs(undelayed[0] + sum(delayed[:1])) > _CLEAR * ROUNDING * term_sizes.get((0, 0), 0.0)
    reason = first_fault((higher_rank, Reason.UNCLEAR_CROSSING), (~regular, Reason.ZERO_ROOT))
    length = jnp.zeros(()) if delay is None else linear.delays[delay]
    return QuasiPolynomial(undelayed, delayed, linear.orders[states[0]], length, reason)


def _determinant(states: tuple[int, ...], entry: Callable[[int, int], Terms], sign: int) -> Terms:
    """The determinant by minors, or the permanent if `sign` is 1. Terms in exp(-2sτ) cancel, so none is formed."""
    entry = functools.cache(entry)

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Terms:
        if not columns:
            return {(0, 0): 1.0}
        total: Terms = {}
        for place, column in enumerate(columns):
            for (a, b), left in entry(states[-len(columns)], column).items():
                for (c, d), right in minor(columns[:place] + columns[place + 1 :]).items():
                    if b + d <= 1:
                        term, key = left * right if sign**place > 0 else -left * right, (a + c, b + d)
                        total[key] = total[key] + term if key in total else term
        return total

    return minor(states)


def crossings(polynomial: QuasiPolynomial) -> Crossings:
    """The count of unstable roots at every length of the factor's delay."""
    undelayed, delayed = polynomial.along_ray()
    count, counted = _count_at_start(undelayed, delayed, polynomial.order)
    sequences, complete = _crossing_sequences(undelayed, delayed, polynomial.order) if delayed else (None, True)
    reason = first_fault(
        (polynomial.reason != Reason.NONE, polynomial.reason),
        (~counted, Reason.NEAR_AXIS),
        (jnp.logical_not(complete), Reason.UNCLEAR_CROSSING),
    )
    if sequences is None:
        return Crossings.constant(count, reason)
    return Crossings.counted_from(count, sequences, reason)


def _size(value: Array | complex) -> Array:
    """A bound on the modulus that needs no square root."""
    return jnp.abs(value.real) + jnp.abs(value.imag)


def _count_at_start(undelayed: list[Array], delayed: list[Array], order: Array) -> tuple[Array, Array]:
    """The count for R = P + Q exp(-i START_ANGLE), from R's passages of a line through 0, and if it is sure."""
    degree = len(undelayed) - 1
    if degree == 1 and not delayed:
        return jnp.where(undelayed[0].real < 0, 1.0, 0.0), (order < 2) | (undelayed[0].real < 0)
    pairs = list(itertools.zip_longest(undelayed, delayed, fillvalue=0j))
    frozen = [a + b * np.exp(-1j * START_ANGLE) for a, b in pairs]
    sizes = [_size(a) + _size(b) for a, b in pairs]
    # Turn R so that it starts and ends far from that line, the imaginary axis.
    first, last = frozen[0] / _size(frozen[0]), frozen[-1] / _size(frozen[-1])
    middle = first + jnp.where((first * last.conj()).real < 0, -last, last)
    turned = [c * middle.conj() for c in frozen]
    sizes = [2 * size for size in sizes]

    def add_passage(total: Array, r: Array, slope: Array, error: Array) -> Array:
        height = evaluate([c.imag for c in turned], r)
        clear = jnp.abs(height) > _CLEAR * (ROUNDING + degree * error) * evaluate(sizes, r)
        return jnp.where(clear, total - slope * jnp.sign(height), jnp.nan)

    passages, complete = fold_over_roots([c.real for c in turned], sizes, add_passage, jnp.zeros(()))
    ends = jnp.arctan(turned[-1].imag / turned[-1].real) - jnp.arctan(turned[0].imag / turned[0].real)
    freezing = jnp.angle(frozen[0] * (undelayed[0] + sum(delayed[:1])).real)
    count = jnp.round(degree * order / 2 - passages - (ends + freezing) / np.pi)
    return count, complete & jnp.isfinite(count)


def _crossing_sequences(undelayed: list[Array], delayed: list[Array], order: Array) -> tuple[CrossingSequences, Array]:
    """A sequence of crossings for each positive root of |P|² - |Q|², and whether all such roots were found."""
    slots = 2 * len(delayed)
    gap: list[Any] = [0.0] * (slots + 1)  # |P|² - |Q|²
    sizes: list[Any] = [0.0] * (slots + 1)
    for sign, coefficients in ((1, undelayed), (-1, delayed)):
        for (j, a), (k, b) in itertools.combinations_with_replacement(enumerate(coefficients), 2):
            gap[j + k] += (sign if j == k else 2 * sign) * (a.real * b.real + a.imag * b.imag)
            sizes[j + k] += (1 if j == k else 2) * _size(a) * _size(b)
    # P(0) = Q(0), as in x' = -x - x(t - τ), is a crossing at ω = 0 that no finite delay reaches. Divide it out.
    touching = jnp.abs(undelayed[0].real - delayed[0].real) <= _CLEAR * ROUNDING * jnp.abs(delayed[0].real)
    lowest = touching.astype(int) + (touching & (gap[1] == 0))
    gap, sizes = (
        [jnp.select([lowest == 0, lowest == 1], padded[k : k + 2], padded[k + 2]) for k in range(slots + 1)]
        for padded in ([*gap, 0.0, 0.0], [*sizes, 0.0, 0.0])
    )
    # |P(0)|² - |Q(0)|² may be small beside its terms, but the factors P(0) ± Q(0) have been checked.
    sizes[0] = jnp.minimum(sizes[0], _MOST_CANCELLATION * jnp.abs(gap[0]))

    def record(found: tuple[Array, Array], r: Array, slope: Array, error: Array) -> tuple[Array, Array]:
        used, table = found
        p, q = evaluate(undelayed, r), evaluate(delayed, r)
        omega = jnp.exp(jnp.log(r) / order)
        # An error in r turns P and Q only through their terms in r, which are tiny where a real root is near 0.
        pairs = itertools.zip_longest(undelayed, delayed, fillvalue=0j)
        blur = evaluate([(_size(a) + _size(b)) * (k * error + ROUNDING) for k, (a, b) in enumerate(pairs)], r)
        entry = jnp.stack([omega, jnp.angle(-q * p.conj()), 2 * slope, error / order, blur / _size(p)])
        return used + 1, jnp.where(np.arange(slots) == used, entry[:, None], table)

    (_, (omega, *rest)), complete = fold_over_roots(gap, sizes, record, (jnp.array(0), jnp.zeros((5, slots))))
    return CrossingSequences(omega, omega, *rest), complete


def evaluate(coefficients: Sequence[Any], x: Array) -> Array:
    """A polynomial's value by Horner's rule. Its coefficients run from the constant upward."""
    return functools.reduce(lambda value, coefficient: value * x + coefficient, reversed(coefficients))


def _expanded_at(coefficients: Sequence[Array], x: Array) -> list[Array]:
    """The coefficients of the polynomial's Taylor expansion about x."""
    shifted = list(coefficients)
    for done in range(len(shifted) - 1):
        for k in reversed(range(done, len(shifted) - 1)):
            shifted[k] = shifted[k] + x * shifted[k + 1]
    return shifted


def fold_over_roots(
    coefficients: Sequence[Array],
    sizes: Sequence[Array],
    visit: Callable[[Total, Array, Array, Array], Total],
    total: Total,
) -> tuple[Total, Array]:
    """Call `visit(total, root, sign of the slope, relative error)` on each positive root, in rising order.

    `sizes` are the coefficients as they would be without cancellation. The second result says whether every root
    was simple and every near miss a clear one.
    """
    padded = [*coefficients, *[jnp.zeros(())] * (3 - len(coefficients))]
    first_span = jnp.minimum(jnp.abs(padded[0] / padded[1]), jnp.sqrt(jnp.abs(padded[0] / padded[2])))
    first_span = jnp.where(jnp.isfinite(first_span), first_span, 1)

    def advance(side: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, span, progress = carry
        value, slope, bend, *higher = (side * term for term in _expanded_at(padded, x))
        leaving_root = (progress == 0) & (x > 0)
        arrived = (value <= ROUNDING * evaluate(sizes, x)) & ~leaving_root
        value = jnp.where(leaving_root, 0, value)
        # For steps h up to `span`, the polynomial stays above value + slope h - pull h².
        adverse = evaluate([0.0, *(jnp.maximum(-term, 0) for term in higher)], span)
        pull = adverse - bend
        discriminant = slope**2 + 4 * pull * value
        # A parabola that only just misses zero is followed to its vertex, to see whether the miss is a clear one.
        radical = jnp.sqrt(jnp.where((discriminant < 0) & (discriminant > -_NEAR_MISS * slope**2), 0, discriminant))
        clear = jnp.where(slope > 0, slope + radical, 2 * value) / jnp.where(slope > 0, 2 * pull, radical - slope)
        step = jnp.where(clear >= 0, jnp.minimum(clear, span), span)
        past_all = (slope >= 0) & (bend >= 0) & (adverse == 0)
        lost = ~jnp.isfinite(value + pull) | (progress > _MOST_STEPS)
        ending = jnp.select([lost, arrived, past_all], [_LOST, _AT_ROOT, _PAST_ALL], _MOVING)
        x = jnp.where(ending == _MOVING, x + step, x)
        return x, jnp.maximum(_SPAN_GROWTH * step, x), jnp.where(ending == _MOVING, progress + 1, -ending)

    def next_root(carry: tuple[Array, Array, Array, Total]) -> tuple[Array, Array, Array, Total]:
        x, side, ending, total = carry
        span = jnp.where(x > 0, 2 * x, first_span)
        # Under `jax.vmap` this also runs for lanes that have finished.
        outset = x, span, jnp.where(ending == _AT_ROOT, 0, -ending)
        x, _, progress = jax.lax.while_loop(lambda c: c[2] >= 0, functools.partial(advance, side), outset)
        value, slope, bend, *_ = _expanded_at(padded, x)
        noise = ROUNDING * evaluate(sizes, x)
        simple = (side * slope * x < -_SIMPLE * noise) & (slope**2 > _SIMPLE * jnp.abs(bend) * noise)
        ending = jnp.where((progress == -_AT_ROOT) & ~simple, _LOST, -progress)
        x -= value / slope
        visited = visit(total, x, -side, noise / jnp.abs(slope * x))
        return x, -side, ending, jax.tree.map(functools.partial(jnp.where, ending == _AT_ROOT), visited, total)

    start = jnp.zeros(()), jnp.sign(coefficients[0]), jnp.array(_AT_ROOT), total
    _, _, ending, total = jax.lax.while_loop(lambda carry: carry[2] == _AT_ROOT, next_root, start)
    return total, ending == _PAST_ALL
