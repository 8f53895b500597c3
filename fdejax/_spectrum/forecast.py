"""How far a parameter may move before a root crosses the imaginary axis, to first order. The method is our own.

At each point of a walk up the axis, let a and b be the derivatives of log det T in x = log ω and in the parameter p.
Then det T is zero, to first order, where 1 + a δx + b δp = 0, which is two real equations for δx and δp.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._spectrum.axis_matrix import AxisMatrix
from fdejax._spectrum.expansion import AxisPoint, Expansion
from fdejax._spectrum.matrices import magnitude

_PAIR_SHIFT = 0.01  # in x. A real root of multiplicity m, seen from any point, seems to land 1/m or more below it
# Empirical margins.
_BESIDE = 0.5  # the least |Im a/Re a|: the root is then within 63° of straight across from the point
_LARGEST_SHIFT = 0.3  # in x, as far as the linear forecast is trusted
_LARGEST_CHANGE, _LARGEST_TURN = 0.3, 0.5  # in a smooth step: of a term, relatively, and of a delay's angle
_MATTERS = 0.5  # the size of a delay's terms, relative to det T, above which its angle is watched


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


def updated_forecast(known: Forecast, x: Array, a: Array, b: Array, smooth_step: Array) -> Forecast:
    """The `known` forecast, updated with the crossing that one more point of the walk predicts."""
    determinant = (a.conj() * b).imag
    distance, shift = a.imag / determinant, -b.imag / determinant
    # A root far up or down the axis also gives a solution, which means nothing.
    is_beside = jnp.abs(a.imag) > _BESIDE * jnp.abs(a.real)
    is_next = is_beside & (distance > 0) & (distance < known.next_crossing)
    is_last = is_beside & (distance < 0) & (-distance < known.last_crossing)
    is_pair = is_beside & (jnp.abs(shift) < _PAIR_SHIFT)
    return Forecast(
        next_crossing=jnp.where(is_next, distance, known.next_crossing),
        last_crossing=jnp.where(is_last, -distance, known.last_crossing),
        last_log_omega=jnp.where(is_last, x + jnp.clip(shift, -_LARGEST_SHIFT, _LARGEST_SHIFT), known.last_log_omega),
        zero_root=known.zero_root,
        complex_pair=jnp.fmin(known.complex_pair, jnp.where(is_pair, jnp.abs(distance), jnp.inf)),
        smooth_step=jnp.minimum(known.smooth_step, smooth_step),
    )


def smooth_step_of_matrix(axis: AxisMatrix, change: AxisMatrix, x: Array, sizes: Array) -> Array:
    """A distance over which no term that matters at x changes much, and no delay that matters turns far.

    `sizes` are the magnitudes of T⁻¹ there.
    """
    linear, moved = axis.linear, change.linear
    powers = jnp.diagonal(sizes) * linear.symbols.growths(x)
    largest = jnp.maximum(1, jnp.maximum((sizes.T * magnitude(linear)).max(), powers.max()))
    by_orders = powers * jnp.abs(moved.orders) * (jnp.abs(x) + 2)  # |log s| is below |x| + 2
    if linear.direct is not None:
        slopes = jax.jvp(lambda symbols: symbols.at_log(x + 0.5j * np.pi), (linear.symbols,), (moved.symbols,))[1]
        by_orders = jnp.diagonal(sizes) * jnp.abs(slopes)
    fastest = jnp.maximum((sizes.T * magnitude(moved)).max(), by_orders.max())
    turning = jnp.abs(jax.jvp(lambda axis: axis.angles(x)[0], (axis,), (change,))[1])
    if linear.kernels is not None:
        turning += jnp.abs(jax.jvp(lambda axis: axis.dampings(x), (axis,), (change,))[1])
    return _smooth_step(fastest / largest, turning, (sizes.T * jnp.abs(linear.delayed)).sum((1, 2)))


def smooth_step_of_expansion(expansion: Expansion, change: Expansion, point: AxisPoint, size: Array) -> Array:
    """Like `smooth_step_of_matrix`, for det T multiplied out, given its modulus `size` at that point."""
    terms = jnp.abs(expansion.coefficients) * point.heights
    growth = jnp.abs(change.coefficients) * point.heights + terms * jnp.abs(change.powers) * (jnp.abs(point.x) + 2)
    turning = jnp.abs(expansion.turning(change, point.x)) / expansion.degrees
    return _smooth_step(growth.sum() / terms.sum(), turning, terms.sum(-1) / size)


def _smooth_step(growth: Array, turning: Array, delayed_sizes: Array) -> Array:
    fastest_turning = jnp.where(delayed_sizes > _MATTERS, turning, 0).max(initial=0)
    return jnp.minimum(_LARGEST_CHANGE / growth, _LARGEST_TURN / fastest_turning)
