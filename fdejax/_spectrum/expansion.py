"""det T as a short sum, Σ c s^γ exp(-sσ), and bounds on it along the imaginary axis in x = log ω.

Its value then costs a few products, where T itself must be inverted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_LARGEST_LOG = 600.0  # exp overflows at 709, and its result is still to be multiplied
_WORST_ROOT = 1e8  # the largest condition number of a root. Times rounding, it is 1e-8
_FAST = 2  # a row's angle is fast above this many radians for each unit of x. Empirical
_DOMINANT = 0.9  # the most that the other terms may add up to, beside the leading one. Anything below 1 is safe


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
        angles = self.lags * jnp.exp(jnp.minimum(x, _LARGEST_LOG))
        if self.frozen is None:
            return angles, angles
        angle, multiples, log_onset = self.frozen
        is_setting_in = x < self.frozen.set_in
        ramp = jnp.where(is_setting_in, jnp.sign(angle) * jnp.exp(jnp.minimum(x + log_onset, _LARGEST_LOG)), 0)
        return angles + multiples * jnp.where(is_setting_in, ramp, angle), angles + multiples * ramp

    def at(self, x: Array) -> AxisPoint:
        logs, angles = self.powers * x, self.angles(x)[0]
        heights = jnp.exp(jnp.minimum(logs - jax.lax.stop_gradient((logs + self.log_sizes).max()), _LARGEST_LOG))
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

    def log_slopes(self, change: "Expansion", point: AxisPoint) -> tuple[Array, Array]:
        """The derivatives of log det T in x and along `change`."""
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
        grown = sizes * jnp.exp(jnp.minimum(jnp.maximum(excess, 0) * span, _LARGEST_LOG))
        largest, fastest = grown.sum(-1), jnp.abs(rates) * jnp.exp(jnp.minimum(span, _LARGEST_LOG))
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


def modulus(value: Array) -> Array:
    """|value|, without the care against overflow that makes `abs` slow. Terms are kept near 1."""
    return jnp.sqrt(value.real**2 + value.imag**2)


def modulus_slope(value: Array, slope: Array) -> Array:
    """The derivative of |value|, given that of the value."""
    return (value.conj() * slope).real / modulus(value)


def first_zero(value: Array, slope: Array, bend: Array) -> Array:
    """The h > 0 at which value + slope h - bend h²/2 reaches 0, or 0 if the value is negative."""
    radical = jnp.sqrt(slope**2 + 2 * bend * jnp.maximum(value, 0))
    zero = jnp.where(slope > 0, slope + radical, 2 * value) / jnp.where(slope > 0, bend, radical - slope)
    return jnp.where(value >= 0, zero, 0)
