"""The count of roots to the right of any vertical line, which confirms that a list of the rightmost is complete."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._numerics.inverse import apply
from fdejax._spectrum.argument_principle import (
    SHORTEST_STEP,
    Origin,
    SafeStep,
    Walk,
    log_root_bound,
    out_of_steps,
    phase_change,
    roots_enclosed,
    safe_radius,
    walk_to,
)
from fdejax._spectrum.linearisation import Linearisation, weighted_sum
from fdejax._spectrum.matrices import invert_balanced

# The path runs this angle past the branch cut, onto the next sheet, because at order 1 real roots lie on the cut.
PAST_CUT = 0.0312  # arbitrary
_LONGEST_STEP = 0.3  # of |s|
_POWER_GROWTH, _SIZE_GROWTH = 1.43, 1.3  # margins for how the slopes grow over such a step: 1/(1 - 0.3), and 1 + 0.3
_LONGEST_LEFTWARD = 0.5  # in units of 1/τ, since exp(-sτ) grows that way


def count_right_of(linear: Linearisation, origin: Origin, edge: Array, spare_steps: Array) -> Array:
    """The roots with Re s > edge, or NaN. Left of 0, the path first follows the cut from 0 to the line."""
    left, radius, top_order = edge < 0, safe_radius(len(linear.now)), linear.orders.max()
    corner = edge * jnp.where(left, 1 + 1j * np.tan(PAST_CUT), 1)
    to_corner = jnp.abs(corner)  # positions are lengths along the path, from 0
    end = to_corner - corner.imag + jnp.exp(log_root_bound(linear, jnp.exp(-edge * linear.delays)))

    def log_s_at(position: Array) -> Array:
        s = jnp.where(position < to_corner, corner * (position / to_corner), corner + 1j * (position - to_corner))
        return jnp.log(-1j * s) + 0.5j * np.pi

    def matrix_at(position: Array) -> Array:
        return linear.at_log(log_s_at(position))

    def safe_step(walk: Walk, inverse: Array) -> SafeStep:
        log_s, weights = log_s_at(walk.position), walk.weights
        size = jnp.exp(log_s.real)
        # Bounds on |dT/ds| |s| over the longest step.
        by_orders = _POWER_GROWTH * top_order * jnp.exp(linear.orders * log_s.real) * weights
        by_delays = _SIZE_GROWTH * size * linear.delays * jnp.exp(-linear.delays * jnp.exp(log_s).real)
        image = apply(jnp.abs(inverse), by_orders + apply(weighted_sum(by_delays, jnp.abs(linear.delayed)), weights))
        length = size * jnp.minimum(_LONGEST_STEP, radius / (image / weights).max())
        leftward = jnp.minimum(length, _LONGEST_LEFTWARD / linear.delays.max(initial=0))
        length = jnp.where(walk.position < to_corner, leftward, length)
        lost = ~(length > SHORTEST_STEP * walk.position) | out_of_steps(walk.steps - spare_steps, size * linear.delays)
        return SafeStep(length, image, lost)

    sign = invert_balanced(linear.matrix(jnp.abs(edge) ** linear.orders, jnp.exp(-edge * linear.delays)))[1]
    first_phase = jnp.where(left, origin.phase, jnp.where(sign < 0, np.pi, 0.0))
    position = jnp.where(left, jnp.minimum(jnp.exp(origin.log_step) / 2, to_corner), to_corner)
    matrix = matrix_at(position)
    phase = first_phase + jnp.where(left, phase_change(origin.inverse, matrix), 0)
    walk = walk_to(end, Walk.starting(position, matrix, phase, origin.weights, position < end), matrix_at, safe_step)
    return jnp.where(
        (walk.position == end) & ~walk.lost, roots_enclosed(linear, first_phase, walk, log_s_at(end)), jnp.nan
    )
