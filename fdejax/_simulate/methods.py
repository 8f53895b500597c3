"""The ways to take one step, that is, to solve y = known + gain · f(y) for one lane.

"implicit" is the product-trapezoid rule of Garrappa (2015). "explicit" is the predictor-corrector of Diethelm et al.
(2002), with a predictor that shares the corrector's weights, as in Garrappa (2010).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fdejax._jax.control import only_where
from fdejax._numerics.derivatives import implicit_root
from fdejax._numerics.inverse import apply, invert
from fdejax._numerics.newton import positive_sizes, value_and_jacobian

VectorField = Callable[[Array], Array]

_NEWTON_STEPS = 60  # a good start takes under 5. Halving back into the domain gains a bit each turn


@dataclass(frozen=True)
class Method:
    """A way to take a fixed step. `advance(f, known, gain, last y, extrapolated f, has_corners)` gives y.

    `first_rates(f at node 1, y₀, f₀, h^α / Γ(α + 1))` gives the rates that the memory starts from.
    """

    advance: Callable[[VectorField, Array, Array, Array, Array, bool], Array]
    first_rates: Callable[[VectorField, Array, Array, Array], Array]
    iterates: bool = False


def _predict_and_correct(
    f: VectorField, known: Array, gain: Array, last: Array, guess: Array, has_corners: bool
) -> Array:
    # Extrapolating the rates lets the predictor share the corrector's memory.
    return known + gain * f(known + gain * guess)


class _NewtonState(NamedTuple):
    y: Array
    inside: Array  # the last iterate at which the rates were finite
    turns: Array
    is_over: Array
    is_root: Array


def _solve_by_newton(f: VectorField, known: Array, gain: Array, last: Array, guess: Array, has_corners: bool) -> Array:
    def residual(y: Array) -> Array:
        return y - (known + gain * f(y))

    # Below this a correction is rounding: the memory's sum carries that of all the values before it.
    floor = jnp.maximum(abs(known), abs(last))
    tolerance = jnp.finfo(floor.dtype).eps ** 0.6

    def iterate(search: _NewtonState) -> _NewtonState:
        y = search.y
        sizes = positive_sizes(abs(y) + floor)
        # The guard against infinite slopes doubles a step's cost, so only rates with corners get it.
        value, jacobian = _value_and_slopes(residual, y, sizes) if has_corners else value_and_jacobian(residual, y)
        # A state that is absent stays so, however fast it could grow.
        jacobian = jnp.where(((y == 0) & (value == 0))[:, None], jnp.eye(len(y), dtype=y.dtype), jacobian)
        inverse, sign = invert(jacobian, sizes)
        correction = apply(inverse, value).astype(y.dtype)
        is_small = jnp.all(abs(correction) <= tolerance * (abs(y) + floor + 1e-6 * jnp.max(floor)))
        # A correction may leave the rates' domain, as when a square root's argument turns negative. It is then halved.
        is_inside = jnp.isfinite(value).all()
        moved = jnp.where(is_inside, y - correction, (y + search.inside) / 2)
        is_over = is_small | ~jnp.isfinite(moved).all() | (~is_inside & (search.turns == 0))
        inside = jnp.where(is_inside, y, search.inside)
        # Growth that is faster than the step gives a second root, at which the determinant is negative.
        return lax.stop_gradient(_NewtonState(moved, inside, search.turns + 1, is_over, is_small & (sign > 0)))

    start, no = lax.stop_gradient(last), jnp.asarray(False)
    first = _NewtonState(start, start, jnp.int32(0), no, no)
    found = lax.while_loop(lambda search: ~search.is_over & (search.turns < _NEWTON_STEPS), iterate, first)
    return implicit_root(residual, jnp.where(found.is_root, found.y, jnp.nan), positive_sizes(abs(found.y) + floor))


def _value_and_slopes(
    function: VectorField, y: Array, sizes: Array, *, is_repeated: bool = True
) -> tuple[Array, Array]:
    """The value and the Jacobian, with a difference quotient for a slope that is not finite, as at a power of zero."""
    value, jacobian = value_and_jacobian(function, y)

    def mended() -> Array:
        nudges = jnp.finfo(y.dtype).eps ** 0.5 * jnp.maximum(sizes, abs(value))
        quotients = (jax.vmap(function)(y + jnp.diag(nudges)) - value).T / nudges
        quotients = jnp.where(jnp.isfinite(quotients), quotients, jnp.eye(len(y)))
        return jnp.where(jnp.isfinite(jacobian), jacobian, quotients.astype(jacobian.dtype))

    is_needed = jnp.isfinite(value).all() & ~jnp.isfinite(jacobian).all()
    if not is_repeated:
        return value, lax.cond(is_needed, mended, lambda: jacobian)
    # Unlike a `cond`, `only_where` costs nothing if no lane needs the quotients, but it has no adjoint.
    return value, only_where(is_needed, mended, jacobian)


def _damped_first_rates(f: VectorField, initial: Array, rates: Array, gain: Array) -> Array:
    """The first rates, with their stiff part replaced by that of an implicit Euler step.

    The trapezoid rule would turn a transient much shorter than the step into a lasting oscillation. The change is
    of higher order in what the step resolves.
    """
    y = _solve_by_newton(f, initial, gain, initial, rates, has_corners=True)
    sizes = positive_sizes(abs(y) + abs(initial))
    damping = invert(_value_and_slopes(lambda x: x - gain * f(x), y, sizes, is_repeated=False)[1], sizes)[0]
    return f(y) + apply(damping, apply(damping, gain * (rates - f(y)))) / gain


METHODS = {
    "explicit": Method(_predict_and_correct, lambda f, y, rates, gain: rates),
    "implicit": Method(_solve_by_newton, _damped_first_rates, iterates=True),
}
