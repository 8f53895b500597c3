"""The walk: a count of roots by the argument principle, in steps along a path that provably miss no turn of the phase.

The count is the change in the phase of det T along the path, as in Delves and Lyness (1967). The steps are our own.
If |T(s') - T(s)| ≤ E entrywise and the spectral radius of |T(s)⁻¹| E is below `_safe_radius`, then T is regular all the
way from s to s', and Im tr T(s)⁻¹ T(s') gives the change in phase to less than half a turn. A path supplies its own
bound E. It runs from the real axis to where diag(s^α) dominates T, and its mirror image is implied.

There are two paths: the imaginary axis, for the unstable roots, and any vertical line, for the rightmost ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason, first_fault
from fdejax._numerics.inverse import apply
from fdejax._numerics.perron import bounding_weights, normalised_weights, updated_weights
from fdejax._spectrum.crossings import TURN
from fdejax._spectrum.forecast import Count, forecast_at_origin, smooth_step, updated_forecast
from fdejax._spectrum.linearisation import (
    LARGEST_LOG,
    Linearisation,
    feedback_pairs,
    invert_balanced,
    modulus,
    trace_of_product,
    weighted_sum,
)

WORST_CONDITION = 1e13  # of T. Beyond this condition number, rounding leaves under three digits of det T
SHORTEST_STEP = 1e-13  # relative to the position. Shorter steps, as beside a root, are lost in rounding
_LARGEST_RADIUS = 0.6  # an empirical margin below 1, at which T could be singular
# Empirical budgets. A delay adds roots, and so steps, in proportion to the angle ωτ.
_STEPS, _STEPS_PER_RADIAN, _MOST_STEPS = 3000, 100, 200_000

_FOR_POWERS, _FOR_DELAYS = 0.7, 0.3  # shares of the safe radius. Any two that sum to 1 are safe
# By Rouché's theorem, an error in T leaves the count as it is while it changes det T by less than itself. This leaves
# room for what lies between two steps.
_UNSPOILT = 0.5
_LARGEST_EXPONENT = 99  # keeps e^h finite, as it may be multiplied by 0

# The path to a line runs this far past the branch cut, onto the next sheet, as at order 1 real roots lie on the cut.
PAST_CUT = 0.0312  # arbitrary
_LONGEST_STEP = 0.3  # of |s|
_POWER_GROWTH, _SIZE_GROWTH = 1.43, 1.3  # margins for how the slopes grow over such a step: 1/(1 - 0.3), and 1 + 0.3
_LONGEST_LEFTWARD = 0.5  # in units of 1/τ, since exp(-sτ) grows that way


class Origin(NamedTuple):
    """T at s = 0, and the first step away from there."""

    inverse: Array
    phase: Array  # of det T(0)
    singular: Array
    log_step: Array  # T stays near T(0) within this log |s|
    weights: Array  # the positive vector that bounds the spectral radius over that step


class _Walk(NamedTuple):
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
    def starting(cls, position: Array, matrix: Array, phase: Array, weights: Array, moving: Array) -> "_Walk":
        return cls(position, matrix, phase, weights, jnp.array(0), moving, jnp.array(False))


class _SafeStep(NamedTuple):
    length: Array
    image: Array  # |T⁻¹| E times the weights
    lost: Array  # whether no step can be proved safe
    notes: Any = None


def _walk_to(
    end: Array, start: _Walk, matrix_at: Callable[[Array], Array], safe_step: Callable[[_Walk, Array], _SafeStep]
) -> _Walk:
    """Carry the phase to the position `end`. `safe_step(walk, T⁻¹)` says how far the next step may go."""

    def advance(walk: _Walk) -> _Walk:
        inverse, phase = invert_balanced(walk.matrix)
        step = safe_step(walk, inverse)
        position = jnp.minimum(walk.position + step.length, end)
        matrix = matrix_at(position)
        return _Walk(
            position=position,
            matrix=matrix,
            phase=_unwrapped(phase, walk.phase) + _phase_change(inverse, matrix),
            weights=updated_weights(walk.weights, step.image),
            steps=walk.steps + 1,
            moving=(position < end) & ~step.lost,
            lost=step.lost,
            notes=step.notes,
        )

    return jax.lax.while_loop(lambda walk: walk.moving, advance, start)


def _phase_change(inverse: Array, matrix: Array) -> Array:
    """The change in the phase of det T over a safe step, to first order, given T⁻¹ before it and T after."""
    return trace_of_product(inverse, matrix).imag


def _roots_enclosed(linear: Linearisation, first_phase: Array, walk: _Walk, log_s: Array) -> Array:
    """The number of roots right of a finished walk, from the real axis to s, and of its mirror image."""
    symbols = linear.symbols
    at_infinity = symbols.whole_phase(log_s) + (jnp.diagonal(walk.matrix) * symbols.reciprocals(log_s)).imag.sum()
    last_phase = _unwrapped(invert_balanced(walk.matrix)[1], walk.phase)
    return 2 * jnp.round((at_infinity - last_phase) / TURN) + jnp.round(first_phase / np.pi)


def _safe_radius(size: int) -> float:
    """A spectral radius r of X below which Im tr X is within 3 of arg det(I + X): size r²/(2 (1 - r)) ≤ 3."""
    return min(_LARGEST_RADIUS, (np.sqrt(9 + 6 * size) - 3) / size)


def _out_of_steps(steps: Array, angles: Array) -> Array:
    """Whether a walk has spent its budget, given the angles that its delays have turned through."""
    return steps >= jnp.minimum(_STEPS + _STEPS_PER_RADIAN * angles.max(initial=0), _MOST_STEPS)


def log_root_bound(linear: Linearisation, lags: Array | None = None) -> Array:
    """The log |s| beyond which diag(s^α) dominates T, wherever |exp(-s τ_k)| ≤ lags[k]. No root lies there."""
    sizes = linear.magnitude(lags)
    weights = bounding_weights(sizes)
    return linear.symbols.log_exceeding(apply(sizes, weights) / weights / _safe_radius(len(sizes)))


def leave_origin(linear: Linearisation, log_delays: Array) -> Origin:
    """The first step of a walk. Half of the safe radius goes to the powers of s, and a quarter to the delays."""
    inverse, sign = invert_balanced(linear.at_zero())
    sizes, radius = jnp.abs(inverse), _safe_radius(len(inverse))
    weights = normalised_weights(bounding_weights(sizes))
    own, lagged = _term_images(linear, sizes, weights, weights)
    by_delays = jnp.log(radius / (4 * max(len(lagged), 1)) / jnp.maximum((lagged / weights).max(-1), 1)) - log_delays
    by_orders = linear.symbols.log_within(radius / 2 / (own / weights).max())
    log_step = jnp.minimum(by_orders, by_delays.min(initial=jnp.inf))
    singular = ~(trace_of_product(sizes, linear.term_sizes) < WORST_CONDITION)
    return Origin(inverse, jnp.where(sign < 0, np.pi, 0.0), singular, log_step, weights)


def _term_images(linear: Linearisation, sizes: Array, powers: Array, weights: Array) -> tuple[Array, Array]:
    """|T⁻¹| `powers`, and |T⁻¹| |B_k| `weights` for each delay, given `sizes` = |T⁻¹|."""
    return apply(sizes, powers), apply(sizes, apply(jnp.abs(linear.delayed), weights)[:, None])


def _unwrapped(phase: Array, expected: Array) -> Array:
    """The angle of the complex number `phase` that is nearest to `expected`."""
    angle = jnp.angle(phase)
    return angle + TURN * jnp.round((expected - angle) / TURN)


class AxisMatrix(NamedTuple):
    """T(iω), where delay k lags by the angle ω τ_k, plus an optional frozen angle that does not depend on ω.

    That angle grows from 0 as ω exp(log_onset[k]), so that T(0) stays real. The same type holds a derivative of T.
    Methods take x = log ω, since at a small order the frequencies that matter span hundreds of decades.
    """

    linear: Linearisation
    frozen: Array | None = None
    log_onset: Array | None = None

    def angles(self, x: Array) -> tuple[Array, Array]:
        """Each delay's angle, and a rate such that its factor moves by at most rate (e^h - 1) between x and x + h."""
        omega, kernels = _frequency(x), self.linear.kernels
        angles = self.linear.delays * omega
        if kernels is not None:
            discrete, ratios = angles - kernels.means * omega, kernels.scales * omega
            turned, rates = jnp.arctan(ratios), ratios / jnp.abs(1 + 1j * ratios)
            return discrete + kernels.shapes * turned, discrete + kernels.shapes * rates
        if self.frozen is None or self.log_onset is None:
            return angles, angles
        ramp = jnp.exp(jnp.minimum(x + self.log_onset, LARGEST_LOG))
        setting_in = ramp < jnp.abs(self.frozen)
        extra = jnp.where(setting_in, jnp.sign(self.frozen) * ramp, self.frozen)
        return angles + extra, angles + jnp.where(setting_in, ramp, 0)

    def dampings(self, x: Array) -> Array:
        """-log of the modulus of each delay's factor."""
        if (kernels := self.linear.kernels) is None:
            return jnp.zeros_like(self.linear.delays)
        return kernels.shapes * jnp.log(jnp.abs(1 + 1j * kernels.scales * _frequency(x)))

    def bends(self, x: Array) -> Array:
        """ω² times a bound on the second derivative in ω of each delay's factor, from x on."""
        kernels = self.linear.kernels
        return self.angles(x)[1] ** 2 * (1 if kernels is None else 1 + (kernels.means > 0) / kernels.shapes)

    def lags(self, x: Array) -> Array:
        """Each delay's transfer function at s = i exp(x): the factor that multiplies its B_k."""
        angles = self.angles(x)[0]
        turned = jax.lax.complex(jnp.cos(angles), -jnp.sin(angles))
        return turned if self.linear.kernels is None else turned * jnp.exp(-self.dampings(x))

    def matrix(self, x: Array) -> Array:
        """T at s = i exp(x)."""
        orders = self.linear.orders
        powers = jnp.exp(orders * x) * jax.lax.complex(jnp.cos(orders * np.pi / 2), jnp.sin(orders * np.pi / 2))
        return self.linear.matrix(self.linear.symbols.of_powers(powers), self.lags(x))

    def sizes(self) -> Array:
        """The magnitudes of the entries that affect det T. They jump if the equilibrium does."""
        sizes = self.linear.magnitude()
        return jnp.where(feedback_pairs(sizes != 0), sizes, 0)

    def count_unstable(self, change: "AxisMatrix | None" = None, wanted: Array | bool = True) -> Count:
        """Count the roots with Re s > 0. The matrix's derivative in a parameter, `change`, adds a forecast.

        Under `jax.vmap` a loop's body also runs for points that have finished. Those pass `wanted=False`.
        """
        weights = jnp.multiply(*self.linear.balancing())
        change = None if change is None else change._reweighted(weights)
        return _count_up_the_axis(self._reweighted(weights), change, wanted)

    def log_slopes(self, change: "AxisMatrix", x: Array) -> tuple[Array, Array]:
        """The derivatives of log det T in x and along `change`."""
        weights = jnp.multiply(*self.linear.balancing())
        axis = self._reweighted(weights)
        return axis._log_slopes(change._reweighted(weights), x, invert_balanced(axis.matrix(x))[0])

    def _reweighted(self, weights: Array) -> "AxisMatrix":
        return self._replace(linear=self.linear.reweighted(weights))

    def _log_slopes(self, change: "AxisMatrix", x: Array, inverse: Array) -> tuple[Array, Array]:
        along_axis = jax.jvp(self.matrix, (x,), (jnp.ones(()),))[1]
        along_change = jax.jvp(lambda axis: axis.matrix(x), (self,), (change,))[1]
        return trace_of_product(inverse, along_axis), trace_of_product(inverse, along_change)


def _frequency(x: Array) -> Array:
    return jnp.exp(jnp.minimum(x, LARGEST_LOG))


def _count_up_the_axis(axis: AxisMatrix, change: AxisMatrix | None, wanted: Array | bool) -> Count:
    """The walk up the imaginary axis, for a balanced matrix."""
    linear = axis.linear
    radius, top_order, end = _safe_radius(len(linear.now)), linear.orders.max(), log_root_bound(linear)

    def safe_step(walk: _Walk, inverse: Array) -> _SafeStep:
        x, weights = walk.position, walk.weights
        sizes, powers = modulus(inverse), linear.symbols.growths(x)
        rates = axis.angles(x)[1]
        own, lagged = _term_images(linear, sizes, powers * linear.orders / top_order * weights, weights)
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
            smooth = _smooth_step(axis, change, x, sizes)
            forecast = updated_forecast(walk.notes, x, *axis._log_slopes(change, x, inverse), smooth)
        return _SafeStep(h, image, lost | _out_of_steps(walk.steps, rates), forecast)

    log_delays = jnp.log(linear.delays)
    origin = leave_origin(linear, log_delays if axis.log_onset is None else jnp.logaddexp(log_delays, axis.log_onset))
    matrix = axis.matrix(origin.log_step)
    phase = origin.phase + _phase_change(origin.inverse, matrix)
    start = _Walk.starting(origin.log_step, matrix, phase, origin.weights, wanted & ~origin.singular & ~jnp.isnan(end))
    if change is not None:
        start = start._replace(notes=forecast_at_origin(trace_of_product(origin.inverse, change.linear.at_zero())))
    walk = _walk_to(end, start, axis.matrix, safe_step)

    roots = _roots_enclosed(linear, origin.phase, walk, end + 0.5j * np.pi)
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


def _smooth_step(axis: AxisMatrix, change: AxisMatrix, x: Array, sizes: Array) -> Array:
    """The `smooth_step` along `change` at x, given the magnitudes of T⁻¹ there."""
    linear, moved = axis.linear, change.linear
    powers = jnp.diagonal(sizes) * linear.symbols.growths(x)
    largest = jnp.maximum(1, jnp.maximum((sizes.T * linear.magnitude()).max(), powers.max()))
    by_orders = powers * jnp.abs(moved.orders) * (jnp.abs(x) + 2)  # |log s| is below |x| + 2
    if linear.direct is not None:
        slopes = jax.jvp(lambda symbols: symbols.at_log(x + 0.5j * np.pi), (linear.symbols,), (moved.symbols,))[1]
        by_orders = jnp.diagonal(sizes) * jnp.abs(slopes)
    fastest = jnp.maximum((sizes.T * moved.magnitude()).max(), by_orders.max())
    turning = jnp.abs(jax.jvp(lambda axis: axis.angles(x)[0], (axis,), (change,))[1])
    if linear.kernels is not None:
        turning += jnp.abs(jax.jvp(lambda axis: axis.dampings(x), (axis,), (change,))[1])
    return smooth_step(fastest / largest, turning, (sizes.T * jnp.abs(linear.delayed)).sum((1, 2)))


def count_right_of(linear: Linearisation, origin: Origin, edge: Array, spare_steps: Array) -> Array:
    """The number of roots with Re s > edge, or NaN. If edge < 0, the path first follows the cut out from 0."""
    left, radius, top_order = edge < 0, _safe_radius(len(linear.now)), linear.orders.max()
    corner = edge * jnp.where(left, 1 + 1j * np.tan(PAST_CUT), 1)
    to_corner = jnp.abs(corner)  # positions are lengths along the path, from 0
    end = to_corner - corner.imag + jnp.exp(log_root_bound(linear, jnp.exp(-edge * linear.delays)))

    def log_s_at(position: Array) -> Array:
        s = jnp.where(position < to_corner, corner * (position / to_corner), corner + 1j * (position - to_corner))
        return jnp.log(-1j * s) + 0.5j * np.pi

    def matrix_at(position: Array) -> Array:
        return linear.at_log(log_s_at(position))

    def safe_step(walk: _Walk, inverse: Array) -> _SafeStep:
        log_s, weights = log_s_at(walk.position), walk.weights
        size = jnp.exp(log_s.real)
        # Bounds on |dT/ds| |s| over the longest step.
        by_orders = _POWER_GROWTH * top_order * jnp.exp(linear.orders * log_s.real) * weights
        by_delays = _SIZE_GROWTH * size * linear.delays * jnp.exp(-linear.delays * jnp.exp(log_s).real)
        image = apply(jnp.abs(inverse), by_orders + apply(weighted_sum(by_delays, jnp.abs(linear.delayed)), weights))
        length = size * jnp.minimum(_LONGEST_STEP, radius / (image / weights).max())
        leftward = jnp.minimum(length, _LONGEST_LEFTWARD / linear.delays.max(initial=0))
        length = jnp.where(walk.position < to_corner, leftward, length)
        lost = ~(length > SHORTEST_STEP * walk.position) | _out_of_steps(walk.steps - spare_steps, size * linear.delays)
        return _SafeStep(length, image, lost)

    sign = invert_balanced(linear.matrix(jnp.abs(edge) ** linear.orders, jnp.exp(-edge * linear.delays)))[1]
    first_phase = jnp.where(left, origin.phase, jnp.where(sign < 0, np.pi, 0.0))
    position = jnp.where(left, jnp.minimum(jnp.exp(origin.log_step) / 2, to_corner), to_corner)
    matrix = matrix_at(position)
    phase = first_phase + jnp.where(left, _phase_change(origin.inverse, matrix), 0)
    walk = _walk_to(end, _Walk.starting(position, matrix, phase, origin.weights, position < end), matrix_at, safe_step)
    return jnp.where(
        (walk.position == end) & ~walk.lost, _roots_enclosed(linear, first_phase, walk, log_s_at(end)), jnp.nan
    )
