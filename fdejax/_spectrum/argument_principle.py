"""The walk: a count of roots by the argument principle, in steps along a path that provably miss no turn of the phase.

The count is the change in the phase of det T along the path, as in Delves and Lyness (1967). The steps are our own.
If |T(s') - T(s)| ≤ E entrywise and the spectral radius of |T(s)⁻¹| E is below `safe_radius`, then T is regular all the
way from s to s', and Im tr T(s)⁻¹ T(s') gives the change in phase to less than half a turn. A path supplies its own
bound E. It runs from the real axis to where diag(s^α) dominates T, and its mirror image is implied.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._numerics.inverse import apply
from fdejax._numerics.perron import bounding_weights, normalised_weights, updated_weights
from fdejax._spectrum.crossings import TURN
from fdejax._spectrum.linearisation import Linearisation
from fdejax._spectrum.matrices import invert_balanced, magnitude, trace_of_product

WORST_CONDITION = 1e13  # of T. Beyond this condition number, rounding leaves under three digits of det T
SHORTEST_STEP = 1e-13  # relative to the position. Shorter steps, as beside a root, are lost in rounding
_LARGEST_RADIUS = 0.6  # an empirical margin below 1, at which T could be singular
# Empirical budgets. A delay adds roots, and so steps, in proportion to the angle ωτ.
_STEPS, _STEPS_PER_RADIAN, _MOST_STEPS = 3000, 100, 200_000


class Origin(NamedTuple):
    """T at s = 0, and the first step away from there."""

    inverse: Array
    phase: Array  # of det T(0)
    singular: Array
    log_step: Array  # T stays near T(0) within this log |s|
    weights: Array  # the positive vector that bounds the spectral radius over that step


class Walk(NamedTuple):
    """The state of a walk: its place on the path, and the phase of det T so far."""

    position: Array  # in whatever coordinate the path uses
    matrix: Array  # T there
    phase: Array  # of det T there, unwrapped, to less than half a turn
    weights: Array  # near the Perron vector of |T⁻¹| E
    steps: Array
    moving: Array
    lost: Array
    notes: Any = None  # what the caller accumulates along the path, such as a forecast

    @classmethod
    def starting(cls, position: Array, matrix: Array, phase: Array, weights: Array, moving: Array) -> "Walk":
        return cls(position, matrix, phase, weights, jnp.array(0), moving, jnp.array(False))


class SafeStep(NamedTuple):
    length: Array
    image: Array  # |T⁻¹| E times the weights
    lost: Array  # whether no step can be proved safe
    notes: Any = None


def walk_to(
    end: Array, start: Walk, matrix_at: Callable[[Array], Array], safe_step: Callable[[Walk, Array], SafeStep]
) -> Walk:
    """Carry the phase to the position `end`. `safe_step(walk, T⁻¹)` says how far the next step may go."""

    def advance(walk: Walk) -> Walk:
        inverse, phase = invert_balanced(walk.matrix)
        step = safe_step(walk, inverse)
        position = jnp.minimum(walk.position + step.length, end)
        matrix = matrix_at(position)
        return Walk(
            position=position,
            matrix=matrix,
            phase=_unwrapped(phase, walk.phase) + phase_change(inverse, matrix),
            weights=updated_weights(walk.weights, step.image),
            steps=walk.steps + 1,
            moving=(position < end) & ~step.lost,
            lost=step.lost,
            notes=step.notes,
        )

    return jax.lax.while_loop(lambda walk: walk.moving, advance, start)


def phase_change(inverse: Array, matrix: Array) -> Array:
    """The change in the phase of det T over a safe step, to first order, given T⁻¹ before it and T after."""
    return trace_of_product(inverse, matrix).imag


def roots_enclosed(linear: Linearisation, first_phase: Array, walk: Walk, log_s: Array) -> Array:
    """The number of roots right of a finished walk, from the real axis to s, and of its mirror image."""
    symbols = linear.symbols
    at_infinity = symbols.whole_phase(log_s) + (jnp.diagonal(walk.matrix) * symbols.reciprocals(log_s)).imag.sum()
    last_phase = _unwrapped(invert_balanced(walk.matrix)[1], walk.phase)
    return 2 * jnp.round((at_infinity - last_phase) / TURN) + jnp.round(first_phase / np.pi)


def safe_radius(size: int) -> float:
    """A spectral radius r of X below which Im tr X is within 3 of arg det(I + X): size r²/(2 (1 - r)) ≤ 3."""
    return min(_LARGEST_RADIUS, (np.sqrt(9 + 6 * size) - 3) / size)


def out_of_steps(steps: Array, angles: Array) -> Array:
    """Whether a walk has spent its budget, given the angles that its delays have turned through."""
    return steps >= jnp.minimum(_STEPS + _STEPS_PER_RADIAN * angles.max(initial=0), _MOST_STEPS)


def log_root_bound(linear: Linearisation, lags: Array | None = None) -> Array:
    """The log |s| beyond which diag(s^α) dominates T, wherever |exp(-s τ_k)| ≤ lags[k]. No root lies there."""
    sizes = magnitude(linear, lags)
    weights = bounding_weights(sizes)
    return linear.symbols.log_exceeding(apply(sizes, weights) / weights / safe_radius(len(sizes)))


def leave_origin(linear: Linearisation, log_delays: Array) -> Origin:
    """The first step of a walk. Half of the safe radius goes to the powers of s, and a quarter to the delays."""
    inverse, sign = invert_balanced(linear.at_zero())
    sizes, radius = jnp.abs(inverse), safe_radius(len(inverse))
    weights = normalised_weights(bounding_weights(sizes))
    own, lagged = term_images(linear, sizes, weights, weights)
    by_delays = jnp.log(radius / (4 * max(len(lagged), 1)) / jnp.maximum((lagged / weights).max(-1), 1)) - log_delays
    by_orders = linear.symbols.log_within(radius / 2 / (own / weights).max())
    log_step = jnp.minimum(by_orders, by_delays.min(initial=jnp.inf))
    singular = ~(trace_of_product(sizes, linear.term_sizes) < WORST_CONDITION)
    return Origin(inverse, jnp.where(sign < 0, np.pi, 0.0), singular, log_step, weights)


def term_images(linear: Linearisation, sizes: Array, powers: Array, weights: Array) -> tuple[Array, Array]:
    """|T⁻¹| `powers`, and |T⁻¹| |B_k| `weights` for each delay, given `sizes` = |T⁻¹|."""
    return apply(sizes, powers), apply(sizes, apply(jnp.abs(linear.delayed), weights)[:, None])


def _unwrapped(phase: Array, expected: Array) -> Array:
    """The angle of the complex number `phase` that is nearest to `expected`."""
    angle = jnp.angle(phase)
    return angle + TURN * jnp.round((expected - angle) / TURN)
