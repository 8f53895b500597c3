"""The count of unstable roots of any linearisation, by the argument principle in steps that provably miss none.

If |T(ω') - T(ω)| ≤ E entrywise and the spectral radius of |T(ω)⁻¹| E is below 1, then T is regular all the way from
ω to ω', and its determinant's phase is known there to less than half a turn. The walk is in x = log ω, since at a
small order the frequencies that matter span hundreds of decades.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Status, first_fault
from fdejax._numerics.inverse import apply
from fdejax._numerics.perron import bounding_weights
from fdejax._spectrum.crossings import TURN
from fdejax._spectrum.linearisation import Linearisation, weighted_sum
from fdejax._spectrum.matrices import invert_balanced, magnitude, trace_of_product

WORST_CONDITION = 1e13
_LARGEST_LOG = 600.0
_PAIR_SHIFT = 0.01  # in x. A real root of multiplicity m, seen from any node, seems to land 1/m or more below it


class AxisMatrix(NamedTuple):
    """T on the imaginary axis, where delay k lags by the angle ω τ_k, plus a frozen angle if there is one.

    A frozen angle sets in as ω exp(log_onset[k]), so that T(0) stays real.
    """

    linear: Linearisation
    frozen: Array | None = None
    log_onset: Array | None = None

    def angles(self, x: Array) -> tuple[Array, Array]:
        """Each delay's angle, and a rate such that the angle moves by at most rate (e^h - 1) between x and x + h."""
        angles = self.linear.delays * jnp.exp(jnp.minimum(x, _LARGEST_LOG))
        if self.frozen is None or self.log_onset is None:
            return angles, angles
        ramp = jnp.exp(jnp.minimum(x + self.log_onset, _LARGEST_LOG))
        setting_in = ramp < jnp.abs(self.frozen)
        extra = jnp.where(setting_in, jnp.sign(self.frozen) * ramp, self.frozen)
        return angles + extra, angles + jnp.where(setting_in, ramp, 0)

    def matrix(self, x: Array) -> Array:
        orders, angles = self.linear.orders, self.angles(x)[0]
        powers = jnp.exp(orders * x) * jax.lax.complex(jnp.cos(orders * np.pi / 2), jnp.sin(orders * np.pi / 2))
        return self.linear.matrix(powers, jax.lax.complex(jnp.cos(angles), -jnp.sin(angles)))

    def log_slopes(self, change: "AxisMatrix", x: Array, inverse: Array) -> tuple[Array, Array]:
        """The derivatives of log det T in x and along `change`, given T⁻¹."""
        along_axis = jax.jvp(self.matrix, (x,), (jnp.ones(()),))[1]
        along_change = jax.jvp(lambda axis: axis.matrix(x), (self,), (change,))[1]
        return trace_of_product(inverse, along_axis), trace_of_product(inverse, along_change)


class Forecast(NamedTuple):
    """Linear forecasts, in a parameter that moves T, from the roots that the walk passed."""

    ahead: Array  # the distance to the next crossing
    behind: Array  # the distance back to the last one
    behind_at: Array  # its x
    to_zero: Array  # the distance to a root at 0, negative if that is behind
    to_pair: Array  # the distance, either way, to a crossing that is clearly of a complex pair
    stride: Array  # a distance over which T changes little


class Origin(NamedTuple):
    """T at s = 0."""

    inverse: Array
    phase: Array  # of its determinant
    singular: Array
    log_step: Array  # T stays near T(0) within this log |s|
    weights: Array  # that show it


class Count(NamedTuple):
    roots: Array
    status: Array
    steps: Array
    forecast_: Forecast | None


def safe_radius(size: int) -> float:
    """A spectral radius of X below which Im tr X is within 3 of arg det(I + X)."""
    return min(0.6, (np.sqrt(9 + 6 * size) - 3) / size)


def out_of_steps(steps: Array, angles: Array) -> Array:
    """A walk may be long in proportion to the angles that its delays have turned through."""
    return steps >= jnp.minimum(3000 + 100 * angles.max(initial=0), 200_000)


def unwrapped(phase: Array, expected: Array) -> Array:
    """The angle of `phase` that is nearest to `expected`."""
    angle = jnp.angle(phase)
    return angle + TURN * jnp.round((expected - angle) / TURN)


def improved(weights: Array, image: Array) -> Array:
    """One damped step of the power method, given the matrix times `weights`."""
    weights = image / jnp.max(image / weights) + 0.1 * weights
    return weights / weights.max() + 1e-12


def log_radius(linear: Linearisation, lags: Array | None = None) -> Array:
    """The log |s| beyond which diag(s^α) dominates T, wherever |exp(-s τ_k)| ≤ lags[k]."""
    sizes = magnitude(linear, lags)
    weights = bounding_weights(sizes)
    return jnp.max(jnp.log(apply(sizes, weights) / weights / safe_radius(len(sizes))) / linear.orders)


def count_from_phases(linear: Linearisation, first: Array, last: Array, log_s: Array, matrix: Array) -> Array:
    """The roots right of a path from the real axis to s, beyond `log_radius`, and of its mirror image.

    `first` and `last` are the phases of det T at the path's ends, to within half a turn, and `matrix` is T(s).
    """
    expected = linear.orders.sum() * log_s.imag + (jnp.diagonal(matrix) * jnp.exp(-linear.orders * log_s)).imag.sum()
    return 2 * jnp.round((expected - unwrapped(invert_balanced(matrix)[1], last)) / TURN) + jnp.round(first / np.pi)


def leave_origin(linear: Linearisation, log_lengths: Array) -> Origin:
    """The first step of a walk, given the log of each delay's length."""
    inverse, sign = invert_balanced(linear.matrix(jnp.zeros(()), jnp.ones(len(linear.delays))))
    sizes, radius = jnp.abs(inverse), safe_radius(len(inverse))
    weights = bounding_weights(sizes)
    weights = weights / weights.max() + 1e-12
    own, lagged = _gains(linear, sizes, weights, weights)
    by_delays = jnp.log(radius / (4 * max(len(lagged), 1)) / jnp.maximum((lagged / weights).max(-1), 1)) - log_lengths
    by_orders = jnp.log(radius / 2 / (own / weights).max()) / linear.orders
    log_step = jnp.minimum(by_orders.min(), by_delays.min(initial=jnp.inf))
    singular = ~(trace_of_product(sizes, linear.term_sizes) < WORST_CONDITION)
    return Origin(inverse, jnp.where(sign < 0, np.pi, 0.0), singular, log_step, weights)


def _gains(linear: Linearisation, sizes: Array, powers: Array, weights: Array) -> tuple[Array, Array]:
    return apply(sizes, powers), apply(sizes, apply(jnp.abs(linear.delayed), weights)[:, None])


def _longest_step(own: Array, lagged: Array, rates: Array, order: Array, radius: float) -> Array:
    """An h with own (e^(order h) - 1) + Σ lagged min(2, rates (e^h - 1)) ≤ radius, the best of three choices."""
    weak = 4 * lagged * len(lagged) < radius
    turning, weak_part = jnp.where(weak, 0, lagged * rates).sum(), jnp.where(weak, 2 * lagged, 0).sum()
    room = radius - weak_part
    linear = jnp.maximum(radius / (own * order + (lagged * rates).sum()), room / (own * order + turning))
    shared = jnp.minimum(jnp.log1p(0.7 * room / own) / order, jnp.log1p(0.3 * room / turning))
    return jnp.maximum(jnp.log1p(linear), shared)


def _step_along_the_slope(
    axis: AxisMatrix, x: Array, sizes: Array, weights: Array, radius: float
) -> tuple[Array, Array]:
    """Another safe h, and its bound's image, from T's own slope and a bound on its bend.

    In a stage of fixed length, s and a delayed term all but cancel. Bounding each alone would give tiny steps.
    """
    linear = axis.linear
    slope = jax.jvp(axis.matrix, (x,), (jnp.ones(()),))[1]
    bends = jnp.exp(linear.orders * x) * linear.orders * (1 - linear.orders) * weights
    bends += apply(weighted_sum(axis.angles(x)[1] ** 2, jnp.abs(linear.delayed)), weights)
    first, second = apply(sizes, apply(jnp.abs(slope.real) + jnp.abs(slope.imag), weights)), apply(sizes, bends) / 2
    a, b = (first / weights).max(), (second / weights).max()
    growth = 2 * radius / (a + jnp.sqrt(a**2 + 4 * b * radius))  # of ω, such that a growth + b growth² = radius
    return jnp.log1p(growth), growth * (first + growth * second)


class _Walker(NamedTuple):
    x: Array
    matrix: Array
    expected: Array  # the phase of det T here, to less than half a turn
    weights: Array
    steps: Array
    moving: Array
    lost: Array
    forecast_: Forecast | None


def count_unstable(axis: AxisMatrix, change: AxisMatrix | None = None, wanted: Array | bool = True) -> Count:
    """The roots with Re s > 0 of a balanced linearisation and, given its derivative in a parameter, an forecast_.

    Under `jax.vmap` a loop's body also runs for lanes that have finished. Those say that no count is `wanted`.
    """
    linear = axis.linear
    radius, top_order, end = safe_radius(len(linear.now)), linear.orders.max(), log_radius(linear)

    def step(walker: _Walker) -> _Walker:
        x, weights = walker.x, walker.weights
        inverse, phase = invert_balanced(walker.matrix)
        sizes, powers = jnp.sqrt(inverse.real**2 + inverse.imag**2), jnp.exp(linear.orders * x)
        rates = axis.angles(x)[1]
        own, lagged = _gains(linear, sizes, powers * linear.orders / top_order * weights, weights)
        h = _longest_step((own / weights).max(), (lagged / weights).max(-1), rates, top_order, radius)
        image = own * jnp.expm1(top_order * h) + weighted_sum(
            jnp.minimum(2, rates * jnp.expm1(jnp.minimum(h, 99))), lagged
        )
        if axis.frozen is None:
            further, its_image = _step_along_the_slope(axis, x, sizes, weights, radius)
            h, image = jnp.fmax(h, further), jnp.where(further > h, its_image, image)
        condition = trace_of_product(sizes, linear.term_sizes) + apply(jnp.diagonal(sizes), powers)
        lost = ~(condition < WORST_CONDITION) | ~(h > 1e-13 * (1 + jnp.abs(x))) | out_of_steps(walker.steps, rates)
        forecast_ = walker.forecast_
        if change is not None and forecast_ is not None:
            forecast_ = _look_out(forecast_, axis, change, x, inverse, sizes)
        following = jnp.minimum(x + h, end)
        matrix = axis.matrix(following)
        expected = unwrapped(phase, walker.expected) + trace_of_product(inverse, matrix).imag
        moving = (following < end) & ~lost
        return _Walker(following, matrix, expected, improved(weights, image), walker.steps + 1, moving, lost, forecast_)

    log_lengths = jnp.log(linear.delays)
    origin = leave_origin(linear, log_lengths if axis.log_onset is None else jnp.logaddexp(log_lengths, axis.log_onset))
    forecast_ = None
    if change is not None:
        to_zero = -1 / trace_of_product(origin.inverse, change.linear.matrix(jnp.zeros(()), jnp.ones(len(log_lengths))))
        ahead, behind = (jnp.where(way * to_zero > 0, way * to_zero, jnp.inf) for way in (1, -1))
        forecast_ = Forecast(ahead, behind, jnp.array(-jnp.inf), to_zero, jnp.array(jnp.inf), jnp.array(jnp.inf))
    matrix = axis.matrix(origin.log_step)
    expected = origin.phase + trace_of_product(origin.inverse, matrix).imag
    start = _Walker(
        origin.log_step,
        matrix,
        expected,
        origin.weights,
        jnp.array(0),
        wanted & ~origin.singular,
        jnp.array(False),
        forecast_,
    )
    walker = jax.lax.while_loop(lambda walker: walker.moving, step, start)

    roots = count_from_phases(linear, origin.phase, walker.expected, end + 0.5j * np.pi, walker.matrix)
    status = first_fault((origin.singular, Status.DEGENERATE), (walker.lost | ~jnp.isfinite(roots), Status.UNCERTAIN))
    return Count(roots, status, walker.steps, walker.forecast_)


def _look_out(
    forecast_: Forecast, axis: AxisMatrix, change: AxisMatrix, x: Array, inverse: Array, sizes: Array
) -> Forecast:
    """Add what one node shows."""
    a, b = axis.log_slopes(change, x, inverse)
    # det T is zero where 1 + a δx + b δp is. That means a root only if the root is abeam of this node.
    skew, abeam = (a.conj() * b).imag, jnp.abs(a.imag) > 0.5 * jnp.abs(a.real)
    distance, shift = a.imag / skew, -b.imag / skew
    place = x + jnp.clip(shift, -0.3, 0.3)
    sooner, later = (
        abeam & (distance > 0) & (distance < forecast_.ahead),
        abeam & (distance < 0) & (-distance < forecast_.behind),
    )

    # No term that matters here should change by more than 30%, and no delay that matters turn by over half a radian.
    linear, moved = axis.linear, change.linear
    powers = jnp.diagonal(sizes) * jnp.exp(linear.orders * x)
    largest = jnp.maximum(1, jnp.maximum((sizes.T * magnitude(linear)).max(), powers.max()))
    fastest = jnp.maximum((sizes.T * magnitude(moved)).max(), (powers * jnp.abs(moved.orders) * (jnp.abs(x) + 2)).max())
    turning = jnp.abs(jax.jvp(lambda axis: axis.angles(x)[0], (axis,), (change,))[1])
    matters = (sizes.T * jnp.abs(linear.delayed)).sum((1, 2)) > 0.5
    stride = jnp.minimum(0.3 * largest / fastest, 0.5 / jnp.where(matters, turning, 0).max(initial=0))
    return Forecast(
        jnp.where(sooner, distance, forecast_.ahead),
        jnp.where(later, -distance, forecast_.behind),
        jnp.where(later, place, forecast_.behind_at),
        forecast_.to_zero,
        jnp.fmin(forecast_.to_pair, jnp.where(abeam & (jnp.abs(shift) < _PAIR_SHIFT), jnp.abs(distance), jnp.inf)),
        jnp.minimum(forecast_.stride, stride),
    )
