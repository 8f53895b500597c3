"""Rates that are 0/0 where a parameter is zero, as (1 - exp(-mu*tau))/mu is. They take their limit there.

Each product is read as one fraction, and l'Hôpital's rule is applied to it. Other rates are left as they are.
"""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._jax.compiling import run_now
from fdejax._jax.programs import inlined, inputs_reached, interpret, performed
from fdejax._numerics.blocks import size_of, split

Flows = Callable[[Any, Any, Any, Any], list[Array]]  # (t, y, past, p)

_HIGHEST_ORDER = 2  # of a zero that is divided out
_ROUNDING = 1e-13  # a few hundred units in the last place: a smaller value is taken for 0
_NO_POLE = 1e-9  # the same threshold at the user's parameter values, which may be of any scale


class _Fraction(NamedTuple):
    variable: Any
    above: tuple[Any, ...]  # the factors of the numerator
    below: tuple[Any, ...]  # those of the denominator, which depend on parameters alone


class _ZeroOverZero(NamedTuple):
    fraction: _Fraction
    argument: int  # the parameter at whose zero the fraction is 0/0
    order: int


def with_limits(
    flows: Flows,
    now: Sequence[Any],
    earlier: Sequence[Any],
    parameters: Mapping[str, Any],
    passed_over: Collection[str] = (),
) -> Flows:
    """`flows` with each 0/0 replaced by its limit. `now`, `earlier` and `parameters` show its arguments' shapes."""
    states, delays = len(now), len(earlier)
    traced, first_parameter = inlined(flows, 0, now, earlier, parameters), 1 + states * (1 + delays)
    gaps = _gaps(traced, first_parameter, {first_parameter + sorted(parameters).index(name) for name in passed_over})
    if not gaps:
        return flows

    def mended(t: Any, y: Any, past: Any, p: Any) -> list[Array]:
        rows = [y[i] for i in range(states)], [[past[k][i] for i in range(states)] for k in range(delays)]
        arguments = [jnp.asarray(x, float) for x in jax.tree.leaves((t, *rows, {name: p[name] for name in parameters}))]
        written, limits = interpret(traced, arguments).value_of, dict[Any, Array]()
        for gap in gaps:
            at = arguments[gap.argument]
            # Scaling the tangent by 1/(order + 1) gives the limit its correct first derivative in the parameter.
            nearer = jax.lax.stop_gradient(at) + (at - jax.lax.stop_gradient(at)) / (gap.order + 1)
            above, below = _derivatives(traced, gap.fraction, arguments, gap.argument, gap.order)(nearer)
            # The 0/0 was found at one point, where a switch may have been off. Elsewhere it may be a true pole.
            is_gap = at == 0
            for lower in range(gap.order):
                left, _ = _derivatives(traced, gap.fraction, arguments, gap.argument, lower)(at)
                is_gap &= abs(left) <= _NO_POLE * abs(above)
            variable = gap.fraction.variable
            limits[variable] = jnp.where(is_gap, above / below, limits.get(variable, written(variable)))

        def with_gaps_filled(operation: Any, given: list[Any]) -> list[Any]:
            return [limits[x] for x in operation.outvars if x in limits] or performed(operation, given)

        dtype = jnp.result_type(rows[0][0], 0.0)
        return [jnp.asarray(rate, dtype) for rate in interpret(traced, arguments, with_gaps_filled).results]

    return mended


def _gaps(traced: Any, first_parameter: int, passed_over: set[int]) -> list[_ZeroOverZero]:
    reads, shapes = inputs_reached(traced), [variable.aval.shape for variable in traced.jaxpr.invars]

    def read_by(factors: tuple[Any, ...]) -> frozenset[int]:
        return frozenset().union(*map(reads, factors))

    suspects = [
        (fraction, argument)
        for fraction in _fractions(traced, lambda atom: min(reads(atom), default=0) >= first_parameter)
        for argument in sorted(read_by(fraction.above) & read_by(fraction.below))
        if not shapes[argument] and argument not in passed_over
    ]
    if not suspects:
        return []

    def at_zero(point: Array) -> list[list[tuple[Array, Array]]]:
        orders, arguments = range(_HIGHEST_ORDER + 1), split(point, shapes)
        return [[_derivatives(traced, f, arguments, k, order)(jnp.zeros(())) for order in orders] for f, k in suspects]

    found = run_now(at_zero, np.random.default_rng(0).uniform(0.3, 0.9, size_of(shapes)))
    gaps = []
    for (fraction, argument), series in zip(suspects, found, strict=True):
        sizes = np.array([[np.max(abs(side)) for side in sides] for sides in series])
        vanishes = sizes <= _ROUNDING * np.fmax.reduce(sizes, axis=0)
        order = int(np.argmin(vanishes[:, 1]))
        if order and vanishes[:order, 0].all():
            gaps.append(_ZeroOverZero(fraction, argument, order))
    return gaps


def _fractions(traced: Any, is_parametric: Callable[[Any], bool]) -> list[_Fraction]:
    """Each maximal product that divides by an expression in the parameters alone, as a fraction."""
    ends: list[_Fraction] = []

    def single(atom: Any) -> _Fraction:
        return _Fraction(atom, (atom,), ())

    def multiplied(operation: Any, given: list[_Fraction]) -> list[_Fraction]:
        match operation.primitive.name, given:
            case "mul", (left, right) if left.below or right.below:
                return [_Fraction(operation.outvars[0], left.above + right.above, left.below + right.below)]
            case "div", (left, right) if is_parametric(right.variable):
                return [_Fraction(operation.outvars[0], left.above + right.below, left.below + right.above)]
        ends.extend(given)
        return list(map(single, operation.outvars))

    rates = interpret(traced, list(map(single, traced.jaxpr.invars)), multiplied, lambda atom, _: single(atom)).results
    return list({fraction.variable: fraction for fraction in (*rates, *ends) if fraction.below}.values())


def _derivatives(
    traced: Any, fraction: _Fraction, arguments: list[Array], argument: int, order: int
) -> Callable[[Array], Any]:
    """The numerator and the denominator, differentiated `order` times, as functions of one argument."""

    def both(value: Array) -> tuple[Array, ...]:
        moved = [value if number == argument else x for number, x in enumerate(arguments)]
        value_of = interpret(traced, moved).value_of
        return tuple(functools.reduce(jnp.multiply, map(value_of, side)) for side in (fraction.above, fraction.below))

    return functools.reduce(lambda function, _: jax.jacfwd(function), range(order), both)
