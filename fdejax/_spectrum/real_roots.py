"""Every positive root of a real polynomial, by steps that provably pass none.

Each step goes to the first zero of a parabola that lies between the polynomial and the axis. The method is our own.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Total = TypeVar("Total")

ROUNDING = 1e-14  # of a polynomial's value, relative to the sum of its terms' sizes: about 50 units in the last place
# Empirical.
_MOST_STEPS = 400  # from one root to the next
_SPAN_GROWTH = 3  # how many times the last step the next parabola must hold for
_NEAR_MISS = 0.1  # a discriminant above -this times the slope squared
_SIMPLE = 100  # how many times rounding the slope must be at a root
_MOVING, _AT_ROOT, _PAST_ALL, _LOST = range(4)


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
