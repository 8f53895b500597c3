"""det T as a short sum, Σ c s^γ exp(-sσ), which costs a few products to evaluate, and spares inverting T.

Two walks follow that sum up the imaginary axis, in x = log ω. Their steps are our own.

One counts the unstable roots by the argument principle. Over each step det T stays so near its tangent that it cannot
reach 0, nor turn by half a turn.

The other finds every crossing where det T = P(s) + Q(s) exp(-sτ), with any orders and any other delays in P and Q. A
root can be at iω only where |P| = |Q|, and crosses to the right if |P| - |Q| rises there, as in Zhou and Wang (2022)
for polynomials. Each step goes to the first zero of a parabola between that gap and 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason, first_fault
from fdejax._jax.control import select
from fdejax._spectrum.argument_principle import SHORTEST_STEP, WORST_CONDITION
from fdejax._spectrum.crossings import TURN, CrossingSequences
from fdejax._spectrum.forecast import Count, forecast_at_origin, smooth_step, updated_forecast
from fdejax._spectrum.linearisation import LARGEST_LOG, modulus

_WORST_ROOT = 1e8  # the largest condition number of a root. Times rounding, it is 1e-8
_FAST = 2  # a row's angle is fast above this many radians for each unit of x. Empirical
_DOMINANT = 0.9  # the most that the other terms may add up to, beside the leading one. Anything below 1 is safe
_CLEAR_CONDITION = WORST_CONDITION / 10  # so that what is borderline is left to the general method
_MOST_STEPS = 2000  # empirical: the general method is then as quick
_FIRST_SPAN = 1.0

# Together these keep a step's turn below 180°: 90° to the nearest approach, 27° past it, and 53° off the tangent.
_OFF_TANGENT, _PAST_NEAREST = 0.8, 0.5
# Fast rows below this share of the rest put no root near enough to the axis to need a forecast. Empirical.
_FAR_FROM_CROSSING = 0.6

_ROUNDING = 1e-15  # of the gap |P| - |Q|, relative to its term sizes, which count each factor of a product
# Empirical margins.
_SIMPLE = 1e4  # how many times rounding the gap must grow to, on each side of a zero
_OFF_THE_ZERO = 0.7  # of the safe step, on leaving a zero, so as not to land on the next
_LARGEST_ERROR = 1e-8  # of a frequency or an angle. The general method may do better


class FrozenAngle(NamedTuple):
    """A delay's angle, held constant in ω. It first grows from 0 as ω exp(log_onset), so that det T(0) stays real."""

    angle: Array
    multiples: Array  # each row of coefficients lags by this multiple of the angle
    log_onset: Array

    @property
    def set_in(self) -> Array:
        """The x beyond which the angle is constant."""
        return jnp.log(jnp.abs(self.angle)) - self.log_onset


class Enclosure(NamedTuple):
    """Bounds on each row's sum at x + h, for h up to some span, times a positive factor that all rows share.

    The sum is within `bends` h²/2 of `values` + h `slopes`. The `own_` fields apply if the row's angle is held still.
    """

    values: Array
    slopes: Array
    bends: Array
    own_slopes: Array
    own_bends: Array
    is_fast: Array  # whether the row's angle turns so fast that following it would keep the steps short
    term_sizes: Array  # of the whole sum, whose rounding error is relative to this
    is_dominated: Array  # whether the leading term dominates from x on, so that no root is further out

    def without_fast_rows(self) -> tuple["Enclosure", Array, Array]:
        """The slow rows, and the value and slope of a line that, with the bends, bounds the fast rows' moduli."""
        values, slopes = (jnp.where(self.is_fast, 0, each) for each in (self.values, self.slopes))
        slow = self._replace(values=values, slopes=slopes, bends=jnp.where(self.is_fast, self.own_bends, self.bends))
        size, growth = (jnp.where(self.is_fast, modulus(each), 0).sum() for each in (self.values, self.own_slopes))
        return slow, size, growth


class AxisPoint(NamedTuple):
    """What the terms of an expansion are multiplied by at s = i exp(x).

    A walk carries this from step to step. Left inside a step, XLA would work out each sine again wherever it is used.
    """

    x: Array
    heights: Array  # each |s^γ|, times a common factor that has no derivative and keeps the largest term near 1
    turned: Array  # exp(-i angle), for the angle by which each row lags


class Expansion(NamedTuple):
    """Σ coefficients[g, e] s^powers[e] exp(-s lags[g]). The same type holds its derivative in a parameter.

    The first row has no delay. The first column has no power of s, and the last has the leading term alone.
    """

    coefficients: Array
    on_axis: Array  # the coefficients times i^powers
    term_sizes: Array  # for each column: its rounding error is relative to this
    log_sizes: Array  # the logarithms of the term sizes
    powers: Array
    lags: Array
    degrees: Array  # how many delays make up each lag, and at least 1
    frozen: FrozenAngle | None = None

    @staticmethod
    def of(coefficients: Array, term_sizes: Array, powers: Array, lags: Array, degrees: Array) -> "Expansion":
        on_axis = coefficients * jnp.exp(0.5j * np.pi * powers)
        return Expansion(coefficients, on_axis, term_sizes, jnp.log(term_sizes), powers, lags, degrees)

    def angles(self, x: Array) -> tuple[Array, Array]:
        """The angle by which each row lags at s = i exp(x), and its derivative in x."""
        angles = self.lags * jnp.exp(jnp.minimum(x, LARGEST_LOG))
        if self.frozen is None:
            return angles, angles
        angle, multiples, log_onset = self.frozen
        is_setting_in = x < self.frozen.set_in
        ramp = jnp.where(is_setting_in, jnp.sign(angle) * jnp.exp(jnp.minimum(x + log_onset, LARGEST_LOG)), 0)
        return angles + multiples * jnp.where(is_setting_in, ramp, angle), angles + multiples * ramp

    def at(self, x: Array) -> AxisPoint:
        logs, angles = self.powers * x, self.angles(x)[0]
        heights = jnp.exp(jnp.minimum(logs - jax.lax.stop_gradient((logs + self.log_sizes).max()), LARGEST_LOG))
        return AxisPoint(x, heights, jax.lax.complex(jnp.cos(angles), -jnp.sin(angles)))

    def rows(self, point: AxisPoint, factors: Array | float = 1.0) -> Array:
        """Each row's sum, with its terms times `factors`."""
        heights = point.heights * factors
        return (
            jax.lax.complex((self.on_axis.real * heights).sum(-1), (self.on_axis.imag * heights).sum(-1)) * point.turned
        )

    def value(self, x: Array) -> Array:
        """det T at s = i exp(x), times the common factor."""
        return self.rows(self.at(x)).sum()

    def turning(self, change: "Expansion", x: Array) -> Array:
        """The derivative of each row's angle along `change`."""
        return jax.jvp(lambda expansion: expansion.angles(x)[0], (self,), (change,))[1]

    def sizes(self) -> Array:
        """The magnitudes of the coefficients. They jump if the equilibrium does."""
        return jnp.abs(self.coefficients)

    def log_slopes(self, change: "Expansion", x: Array) -> tuple[Array, Array]:
        """The derivatives of log det T in x and along `change`."""
        return self._log_slopes(change, self.at(x))

    def _log_slopes(self, change: "Expansion", point: AxisPoint) -> tuple[Array, Array]:
        rows, x = self.rows(point), point.x
        along_axis = self.rows(point, self.powers) - 1j * self.angles(x)[1] * rows
        along_change = change.rows(point) + self.rows(point, change.powers * x) - 1j * self.turning(change, x) * rows
        value = rows.sum()
        reciprocal = value.conj() * (1 / (value.real**2 + value.imag**2))
        return along_axis.sum() * reciprocal, along_change.sum() * reciprocal

    def has_simple_root(self, x: Array) -> Array:
        """Given a root at s = i exp(x), whether rounding leaves its place and its slope with 8 digits or more."""

        def slope_at(x: Array) -> Array:
            return jax.jvp(self.value, (x,), (jnp.ones(()),))[1]

        slope, bend = map(modulus, jax.jvp(slope_at, (x,), (jnp.ones(()),)))
        return (self.term_sizes * self.at(x).heights).sum() * jnp.maximum(bend / slope, 1) < _WORST_ROOT * slope

    def enclose(self, point: AxisPoint, span: Array) -> Enclosure:
        """Bound the rows over `span` by Taylor's theorem. Dividing by the mean power of s first tightens the bounds."""
        sizes, values, (angles, rates) = (
            jnp.abs(self.coefficients) * point.heights,
            self.rows(point),
            self.angles(point.x),
        )
        total = sizes.sum()
        excess = self.powers - (sizes * self.powers).sum() / total
        grown = sizes * jnp.exp(jnp.minimum(jnp.maximum(excess, 0) * span, LARGEST_LOG))
        largest, fastest = grown.sum(-1), jnp.abs(rates) * jnp.exp(jnp.minimum(span, LARGEST_LOG))
        own_slopes, own_bends = self.rows(point, excess), (grown * excess**2).sum(-1)
        return Enclosure(
            values=values,
            slopes=own_slopes - 1j * rates * values,
            bends=own_bends + largest * fastest * (1 + fastest),
            own_slopes=own_slopes,
            own_bends=own_bends,
            is_fast=fastest > _FAST,
            term_sizes=(self.term_sizes * point.heights).sum() + (sizes * jnp.abs(angles)[:, None]).sum(),
            is_dominated=total < (1 + _DOMINANT) * point.heights[-1],
        )

    def log_flat_within(self, room: Array, *, with_onset: bool = False) -> Array:
        """An x below which the rows together stay within `room` of their values at 0.

        A frozen angle is taken as constant, unless it is to set in `with_onset`.
        """
        sizes = jnp.abs(self.coefficients)
        by_powers = jnp.log(room / (2 * len(self.powers)) / sizes[:, 1:].sum(0)) / self.powers[1:]
        log_turning = jnp.log((sizes[:, 0] * self.lags).sum())
        if with_onset and self.frozen is not None:
            log_ramp = jnp.log((sizes[:, 0] * self.frozen.multiples).sum()) + self.frozen.log_onset
            log_turning = jnp.logaddexp(log_turning, log_ramp)
        return jnp.minimum(by_powers.min(), jnp.log(room / 2) - log_turning)

    def count_unstable(self, change: "Expansion | None" = None, wanted: Array | bool = True) -> Count:
        """Count the roots with Re s > 0. The expansion's derivative in a parameter, `change`, adds a forecast."""
        at_zero, frozen = self.coefficients[:, 0].sum(), self.frozen
        fast_share = _OFF_TANGENT if change is None else _FAR_FROM_CROSSING
        if frozen is not None:
            # Once the frozen angle is constant, det T hardly moves until the powers of s become significant.
            set_in = frozen.set_in
            settled = (self.coefficients[:, 0] * jnp.exp(-1j * frozen.multiples * frozen.angle)).sum()
            felt = self.log_flat_within(jnp.abs(settled) / 2)

        def step_from(point: AxisPoint, here: Enclosure, span: Array, notes: Any) -> _Step:
            """The notes are the previous det T, its turns past the negative real axis, and the forecast."""
            x, value, (last, turns, forecast) = point.x, here.values.sum(), notes
            step = jnp.minimum(jnp.fmax(_step_near_tangent(here), _step_over_fast_rows(here, fast_share)), span)
            following, span = x + step, _next_span(step, span)
            if frozen is not None:
                following = jnp.where(x < set_in, jnp.minimum(following, set_in), jnp.maximum(following, felt))
                span = jnp.where(x < set_in, span, jnp.where(x < felt, _FIRST_SPAN, span))
            is_clear = _CLEAR_CONDITION * modulus(value) > here.term_sizes
            lost = ~is_clear | ~(step > SHORTEST_STEP * (1 + jnp.abs(x)))
            if change is not None:
                smooth = _smooth_step(self, change, point, modulus(value))
                forecast = updated_forecast(forecast, x, *self._log_slopes(change, point), smooth)
            return following, span, lost, (value, turns + _passages(last, value), forecast)

        singular = ~(_CLEAR_CONDITION * jnp.abs(at_zero) > self.term_sizes[0])
        start = self.log_flat_within(jnp.abs(at_zero) / 2, with_onset=True)
        forecast = None if change is None else forecast_at_origin(change.coefficients[:, 0].sum() / at_zero)
        walk = _walk_up(self, start, wanted & ~singular, step_from, (jnp.sign(at_zero) + 0j, jnp.zeros(()), forecast))
        last, turns, forecast = walk.notes

        # Where the walk ends, and all round the arc that closes the contour, det T is within 90° of its leading term.
        phase = jnp.where(last.imag >= 0, 1, -1) * jnp.abs(jnp.angle(last)) + TURN * turns
        roots = 2 * jnp.round((self.powers[-1] * np.pi / 2 - phase) / TURN) + (at_zero < 0)
        reason = first_fault((singular, Reason.ZERO_ROOT), (walk.lost | ~jnp.isfinite(roots), Reason.NEAR_AXIS))
        return Count(roots, reason, walk.steps, forecast)


_Step = tuple[Array, Array, Array, Any]  # the next x and span, whether the walk is lost, and its new notes


class _Walk(NamedTuple):
    point: AxisPoint
    span: Array  # the longest that the next step may be
    steps: Array
    moving: Array
    lost: Array
    notes: Any  # what the caller accumulates on the way


def _walk_up(expansion: Expansion, x: Array, wanted: Array, step_from: Callable[..., _Step], notes: Any) -> _Walk:
    """Go from x to where the leading term dominates, by `step_from(point, its enclosure, span, notes)`."""

    def advance(walk: _Walk) -> _Walk:
        here = expansion.enclose(walk.point, walk.span)
        x, span, lost, notes = step_from(walk.point, here, walk.span, walk.notes)
        lost |= walk.steps > _MOST_STEPS
        return _Walk(expansion.at(x), span, walk.steps + 1, ~lost & ~here.is_dominated, lost, notes)

    start = _Walk(expansion.at(x), jnp.array(_FIRST_SPAN), jnp.array(0), wanted, jnp.array(False), notes)
    return jax.lax.while_loop(lambda walk: walk.moving, advance, start)


def _modulus_slope(value: Array, slope: Array) -> Array:
    """The derivative of |value|, given that of the value."""
    return (value.conj() * slope).real / modulus(value)


def _first_zero(value: Array, slope: Array, bend: Array) -> Array:
    """The h > 0 at which value + slope h - bend h²/2 reaches 0, or 0 if the value is negative."""
    radical = jnp.sqrt(slope**2 + 2 * bend * jnp.maximum(value, 0))
    zero = jnp.where(slope > 0, slope + radical, 2 * value) / jnp.where(slope > 0, bend, radical - slope)
    return jnp.where(value >= 0, zero, 0)


def _next_span(step: Array, span: Array) -> Array:
    """The next span to enclose. Bounds loosen as it grows, so it stays near the steps they allow. Empirical."""
    return jnp.maximum(1.5 * step, jnp.sqrt(step * span))


def _step_near_tangent(here: Enclosure) -> Array:
    """A step over which det T keeps near its tangent, and that ends soon after the tangent is nearest to 0."""
    value, slope, bend = here.values.sum(), here.slopes.sum(), here.bends.sum()
    size, speed, product = modulus(value), modulus(slope), value.conj() * slope
    nearest = jnp.abs(product.imag) / speed
    # The tangent is no nearer to 0 than `nearest`, nor than its component along the present value.
    along = _first_zero(_OFF_TANGENT * size, _OFF_TANGENT * product.real / size, bend)
    step = jnp.fmax(along, jnp.sqrt(2 * _OFF_TANGENT * nearest / bend))
    just_past = (_PAST_NEAREST * jnp.abs(product.imag) - product.real) / speed**2
    return jnp.where(product.real < 0, jnp.minimum(step, just_past), step)


def _step_over_fast_rows(here: Enclosure, share: float) -> Array:
    """A step over which the fast rows stay below that `share` of the rest, so that det T keeps to one half plane."""
    slow, fast, growth = here.without_fast_rows()
    value = slow.values.sum()
    rise = _modulus_slope(value, slow.slopes.sum())
    return _first_zero(share * modulus(value) - fast, share * rise - growth, slow.bends.sum())


def _passages(before: Array, after: Array) -> Array:
    """1 if a turn of under 180° passes the negative real axis anticlockwise, -1 if clockwise, and otherwise 0."""
    turning = (before.conj() * after).imag
    falls, rises = (before.imag >= 0) & (after.imag < 0), (before.imag < 0) & (after.imag >= 0)
    return jnp.where(falls & (turning > 0), 1.0, jnp.where(rises & (turning < 0), -1.0, 0.0))


def _smooth_step(expansion: Expansion, change: Expansion, point: AxisPoint, size: Array) -> Array:
    """The `smooth_step` along `change` at a point, given the modulus `size` of det T there."""
    terms = jnp.abs(expansion.coefficients) * point.heights
    growth = jnp.abs(change.coefficients) * point.heights + terms * jnp.abs(change.powers) * (jnp.abs(point.x) + 2)
    turning = jnp.abs(expansion.turning(change, point.x)) / expansion.degrees
    return smooth_step(growth.sum() / terms.sum(), turning, terms.sum(-1) / size)


def crossing_sequences(expansion: Expansion, in_q: np.ndarray, capacity: int) -> tuple[CrossingSequences, Array]:
    """A sequence for each ω at which |P| = |Q|, and whether those are surely all. `in_q` marks the rows of Q."""

    def step_from(point: AxisPoint, here: Enclosure, span: Array, notes: Any) -> _Step:
        """The notes are the sign of |P| - |Q|, the x of each of its zeros and then NaN, and how many are found."""
        x, (side, zeros, found) = point.x, notes
        p, q = _parts(here.values, in_q)
        noise = _ROUNDING * (here.term_sizes + jnp.abs(x) * modulus(here.slopes).sum())  # x is rounded too
        arrived = side * (modulus(p) - modulus(q)) <= noise
        side = jnp.where(arrived, -side, side)
        gap, slopes, bends = _gap_parabolas(here, in_q, side)
        step = jnp.nanmax(_first_zero(jnp.where(arrived, 0, gap), slopes, bends))
        if len(in_q) > 2:  # P or Q holds another delay
            slow, fast, growth = here.without_fast_rows()
            slow_gap, slow_slopes, slow_bends = _gap_parabolas(slow, in_q, side)
            step = jnp.fmax(step, jnp.nanmax(_first_zero(slow_gap - fast - noise, slow_slopes - growth, slow_bends)))
        step = jnp.minimum(jnp.where(arrived, _OFF_THE_ZERO * step, step), span)
        is_simple = (slopes[0] ** 2 > _SIMPLE * bends[0] * noise) & (slopes[0] * step > _SIMPLE * noise)
        zeros, found = jnp.where(arrived & (np.arange(capacity) == found), x, zeros), found + arrived
        lost = (arrived & ~is_simple) | ~(step > 0) | (found > capacity)
        # Steps shrink towards a zero, and the first one beyond it can be long again.
        span = jnp.maximum(_next_span(step, span), jnp.minimum(span, _FIRST_SPAN / 4))
        return x + step, span, lost, (side, zeros, found)

    gap = jnp.subtract(*map(jnp.abs, _parts(expansion.coefficients[:, 0], in_q)))
    is_apart = _CLEAR_CONDITION * jnp.abs(gap) > expansion.term_sizes[0]
    notes = jnp.sign(gap), jnp.full(capacity, np.nan), jnp.array(0)
    walk = _walk_up(expansion, expansion.log_flat_within(jnp.abs(gap) / 2), is_apart, step_from, notes)
    _, zeros, _ = walk.notes

    def sequence_at(x: Array) -> CrossingSequences:
        here = expansion.enclose(expansion.at(x), jnp.zeros(()))
        (p, q), (dp, dq) = _parts(here.values, in_q), _parts(here.slopes, in_q)
        slope, noise = _modulus_slope(p, dp) - _modulus_slope(q, dq), _ROUNDING * here.term_sizes
        shift, error = (modulus(q) - modulus(p)) / slope, 2 * noise / jnp.abs(slope)
        omega, angle = jnp.exp(x + shift), jnp.angle(-(q + shift * dq) * (p + shift * dp).conj())
        angle_error = (error * (modulus(dp) + modulus(dq)) + noise) / modulus(p)
        return CrossingSequences(omega, omega, angle, 2 * jnp.sign(slope), error, angle_error)

    sequences = jax.tree.map(lambda leaf: jnp.where(jnp.isnan(zeros), 0, leaf), jax.vmap(sequence_at)(zeros))
    return sequences, is_apart & ~walk.lost & (sequences.error + sequences.angle_error < _LARGEST_ERROR).all()


def _parts(rows: Array, in_q: np.ndarray) -> tuple[Array, Array]:
    """The sums of P's rows and of Q's."""
    return jnp.where(in_q, 0, rows).sum(), jnp.where(in_q, rows, 0).sum()


def _gap_parabolas(here: Enclosure, in_q: np.ndarray, side: Array) -> tuple[Array, Array, Array]:
    """The gap on that `side`; and the slopes and bends of two parabolas below it, of which the first is its tangent.

    A modulus is convex along a line, so its tangent bounds it below. There are two ways to bound it above.
    """
    (p, q), (dp, dq), bend = _parts(here.values, in_q), _parts(here.slopes, in_q), here.bends.sum()
    (large, rise), (small, fall) = select(side > 0, ((p, dp), (q, dq)), ((q, dq), (p, dp)))
    slopes = _modulus_slope(large, rise) - jnp.stack([_modulus_slope(small, fall), modulus(fall)])
    return modulus(large) - modulus(small), slopes, jnp.stack([bend + modulus(fall) ** 2 / modulus(small), bend])
