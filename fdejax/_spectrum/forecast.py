"""How far a parameter may move before a root crosses the imaginary axis, to first order. The method is our own.

At each point of a walk up the axis, let a and b be the derivatives of log det T in x = log ω and in the parameter p.
Then det T is zero, to first order, where 1 + a δx + b δp = 0, which is two real equations for δx and δp.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

_PAIR_SHIFT = 0.01  # in x. A real root of multiplicity m, seen from any point, seems to land 1/m or more below it
# Empirical margins.
_BESIDE = 0.5  # the least |Im a/Re a|: the root is then within 63° of straight across from the point
_LARGEST_SHIFT = 0.3  # in x, as far as the linear forecast is trusted
_LARGEST_CHANGE, _LARGEST_TURN = 0.3, 0.5  # in a smooth step: of a term, relatively, and of a delay's angle
MATTERS = 0.5  # the size of a delay's terms, relative to det T, above which its angle is watched


class Forecast(NamedTuple):
    """Predicted distances in the parameter to the nearest crossings, from the roots that a walk has passed."""

    next_crossing: Array
    last_crossing: Array  # backward, and positive
    last_log_omega: Array  # the x of that crossing
    zero_root: Array  # to a root at s = 0, negative if that is behind
    complex_pair: Array  # either way, to a crossing that is clearly of a complex pair
    smooth_step: Array  # over which T changes little


class Count(NamedTuple):
    """The result of a walk up the axis: the number of unstable `roots`, and a forecast if one was asked for."""

    roots: Array
    reason: Array
    steps: Array
    forecast: Forecast | None


def forecast_at_origin(b: Array) -> Forecast:
    """The forecast from b at s = 0, which shows only when a real root passes through 0."""
    zero_root = -1 / b
    ahead, behind = (jnp.where(way * zero_root > 0, way * zero_root, jnp.inf) for way in (1, -1))
    return Forecast(ahead, behind, jnp.array(-jnp.inf), zero_root, jnp.array(jnp.inf), jnp.array(jnp.inf))


def predicted(a: Any, b: Any) -> tuple[Any, Any, Any, Any]:
    """A crossing's δp and δx, whether they mean anything, and whether it is clearly of a complex pair."""
    determinant = (a.conj() * b).imag
    distance, shift = a.imag / determinant, -b.imag / determinant
    # A root far up or down the axis also gives a solution, which means nothing.
    is_beside = abs(a.imag) > _BESIDE * abs(a.real)
    return distance, shift, is_beside, is_beside & (abs(shift) < _PAIR_SHIFT)


def updated_forecast(known: Forecast, x: Array, a: Array, b: Array, smooth: Array) -> Forecast:
    """The `known` forecast, updated with the crossing that one more point of the walk predicts."""
    distance, shift, is_beside, is_pair = predicted(a, b)
    is_next = is_beside & (distance > 0) & (distance < known.next_crossing)
    is_last = is_beside & (distance < 0) & (-distance < known.last_crossing)
    return Forecast(
        next_crossing=jnp.where(is_next, distance, known.next_crossing),
        last_crossing=jnp.where(is_last, -distance, known.last_crossing),
        last_log_omega=jnp.where(is_last, x + jnp.clip(shift, -_LARGEST_SHIFT, _LARGEST_SHIFT), known.last_log_omega),
        zero_root=known.zero_root,
        complex_pair=jnp.fmin(known.complex_pair, jnp.where(is_pair, jnp.abs(distance), jnp.inf)),
        smooth_step=jnp.minimum(known.smooth_step, smooth),
    )


def smooth_step(growth: Array, turning: Array, delayed_sizes: Array) -> Array:
    """A distance over which no term that matters changes much, and no delay that matters turns far."""
    fastest_turning = jnp.where(delayed_sizes > MATTERS, turning, 0).max(initial=0)
    return jnp.minimum(_LARGEST_CHANGE / growth, _LARGEST_TURN / fastest_turning)
