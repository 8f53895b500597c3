"""The count of unstable roots of any linearisation, by a walk up the imaginary axis in x = log ω."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason, first_fault
from fdejax._numerics.inverse import apply
from fdejax._spectrum.argument_principle import (
    SHORTEST_STEP,
    WORST_CONDITION,
    SafeStep,
    Walk,
    leave_origin,
    log_root_bound,
    out_of_steps,
    phase_change,
    roots_enclosed,
    safe_radius,
    term_images,
    walk_to,
)
from fdejax._spectrum.axis_matrix import AxisMatrix
from fdejax._spectrum.forecast import Count, forecast_at_origin, smooth_step_of_matrix, updated_forecast
from fdejax._spectrum.linearisation import weighted_sum
from fdejax._spectrum.matrices import trace_of_product

_FOR_POWERS, _FOR_DELAYS = 0.7, 0.3  # shares of the safe radius. Any two that sum to 1 are safe
# By Rouché's theorem, an error in T leaves the count as it is while it changes det T by less than itself. This leaves
# room for what lies between two steps.
_UNSPOILT = 0.5
_LARGEST_EXPONENT = 99  # keeps e^h finite, as it may be multiplied by 0


def count_unstable(axis: AxisMatrix, change: AxisMatrix | None = None, wanted: Array | bool = True) -> Count:
    """Count the roots with Re s > 0 of a balanced linearisation. Its derivative `change` adds a forecast.

    Under `jax.vmap` a loop's body also runs for points that have finished. Those pass `wanted=False`.
    """
    linear = axis.linear
    radius, top_order, end = safe_radius(len(linear.now)), linear.orders.max(), log_root_bound(linear)

    def safe_step(walk: Walk, inverse: Array) -> SafeStep:
        x, weights = walk.position, walk.weights
        sizes, powers = jnp.sqrt(inverse.real**2 + inverse.imag**2), linear.symbols.growths(x)
        rates = axis.angles(x)[1]
        own, lagged = term_images(linear, sizes, powers * linear.orders / top_order * weights, weights)
        h, image = _step_by_terms(own, lagged, weights, rates, top_order, radius)
        if axis.frozen is None and linear.direct is None:
            further, its_image = _step_by_slope(axis, x, sizes, weights, radius)
            h, image = jnp.fmax(h, further), jnp.where(further > h, its_image, image)
        condition = trace_of_product(sizes, linear.term_sizes) + apply(jnp.diagonal(sizes), powers)
        lost = ~(condition < WORST_CONDITION) | ~(h > SHORTEST_STEP * (1 + jnp.abs(x)))
        if linear.kernels is not None:
            lost |= trace_of_product(sizes, linear.quadrature_gap(axis.lags(x))) > _UNSPOILT
        forecast = None
        if change is not None:
            smooth_step = smooth_step_of_matrix(axis, change, x, sizes)
            forecast = updated_forecast(walk.notes, x, *axis.log_slopes(change, x, inverse), smooth_step)
        return SafeStep(h, image, lost | out_of_steps(walk.steps, rates), forecast)

    log_delays = jnp.log(linear.delays)
    origin = leave_origin(linear, log_delays if axis.log_onset is None else jnp.logaddexp(log_delays, axis.log_onset))
    matrix = axis.matrix(origin.log_step)
    phase = origin.phase + phase_change(origin.inverse, matrix)
    start = Walk.starting(origin.log_step, matrix, phase, origin.weights, wanted & ~origin.singular & ~jnp.isnan(end))
    if change is not None:
        start = start._replace(notes=forecast_at_origin(trace_of_product(origin.inverse, change.linear.at_zero())))
    walk = walk_to(end, start, axis.matrix, safe_step)

    roots = roots_enclosed(linear, origin.phase, walk, end + 0.5j * np.pi)
    reason = first_fault((origin.singular, Reason.ZERO_ROOT), (walk.lost | ~jnp.isfinite(roots), Reason.NEAR_AXIS))
    return Count(roots, reason, walk.steps, walk.notes)


def _step_by_terms(
    own: Array, lagged: Array, weights: Array, rates: Array, order: Array, radius: float
) -> tuple[Array, Array]:
    """A safe step h in x, and the image of its bound, from the change of each term of T alone."""
    h = _longest_step((own / weights).max(), (lagged / weights).max(-1), rates, order, radius)
    lag_changes = jnp.minimum(2, rates * jnp.expm1(jnp.minimum(h, _LARGEST_EXPONENT)))
    return h, own * jnp.expm1(order * h) + weighted_sum(lag_changes, lagged)


def _longest_step(own: Array, lagged: Array, rates: Array, order: Array, radius: float) -> Array:
    """An h with own (e^(order h) - 1) + Σ lagged min(2, rates (e^h - 1)) ≤ radius, the best of three choices."""
    weak = 4 * lagged * len(lagged) < radius  # a weak delay may turn by any angle: all take under half the radius
    turning, weak_part = jnp.where(weak, 0, lagged * rates).sum(), jnp.where(weak, 2 * lagged, 0).sum()
    room = radius - weak_part
    linear = jnp.maximum(radius / (own * order + (lagged * rates).sum()), room / (own * order + turning))
    shared = jnp.minimum(jnp.log1p(_FOR_POWERS * room / own) / order, jnp.log1p(_FOR_DELAYS * room / turning))
    fastest = jnp.maximum(order, 1)  # e^(a h) - 1 is at most a/b times e^(b h) - 1 if a ≤ b
    return jnp.maximum(jnp.log1p(fastest * linear) / fastest, shared)


def _step_by_slope(axis: AxisMatrix, x: Array, sizes: Array, weights: Array, radius: float) -> tuple[Array, Array]:
    """Like `_step_by_terms`, but from the slope of T as a whole and a bound on its second derivative.

    In a stage of fixed length, s and a delayed term all but cancel. Bounding each alone would give tiny steps.
    """
    linear = axis.linear
    slope = jax.jvp(axis.matrix, (x,), (jnp.ones(()),))[1]
    bends = jnp.exp(linear.orders * x) * linear.orders * jnp.abs(1 - linear.orders) * weights
    bends += apply(weighted_sum(axis.bends(x), jnp.abs(linear.delayed)), weights)
    first, second = apply(sizes, apply(jnp.abs(slope.real) + jnp.abs(slope.imag), weights)), apply(sizes, bends) / 2
    a, b = (first / weights).max(), (second / weights).max()
    growth = 2 * radius / (a + jnp.sqrt(a**2 + 4 * b * radius))  # of ω, such that a growth + b growth² = radius
    return jnp.log1p(growth), growth * (first + growth * second)
