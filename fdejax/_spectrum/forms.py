"""The interface to a factor of det T, and the forms of a small one: polynomials, a short sum, a matrix.

Where delay k is c_k + m_k u τ with whole m_k, and nothing else depends on τ, T is periodic in the angle ωuτ. So
tracking one turn of that angle shows every frequency at which roots cross. P + Q exp(-sτ) needs no tracking.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason, first_fault
from fdejax._spectrum import contour, quasi_polynomial
from fdejax._spectrum.argument_principle import AxisMatrix, leave_origin, log_root_bound
from fdejax._spectrum.crossings import START_ANGLE, TURN, Crossing, Crossings, CrossingSequences
from fdejax._spectrum.expansion import Expansion, FrozenAngle, crossing_sequences
from fdejax._spectrum.family import ABSENT, Family
from fdejax._spectrum.linearisation import LARGEST_LOG, Factor, Linearisation
from fdejax._spectrum.minors import Minors
from fdejax._spectrum.quasi_polynomial import QuasiPolynomial
from fdejax._spectrum.tracking import track_count

_UNFELT = 20  # in log s^α, below the walk's first step: e⁻²⁰ is 2e-9
# Empirical.
_STEPS_IN_A_PERIOD = 12  # at least. A step is then about half a radian
_CROSSINGS_PER_STATE, _SPARE_CROSSINGS = 4, 32  # room in one period. A fixed delay beside the moving ones adds more
_CROSSINGS_PER_DEGREE, _SPARE_IN_EXPANSION = 4, 20  # likewise for the quick method, which may defer rare cases
_SKEW = 0.00731  # radians at the highest frequency. Arbitrary, but less than the start angle
_CROSSING_ERROR = 1e-12  # assumed, of a frequency that Newton's method has settled

Residual = Callable[[Array, Array], Array]  # (ω, value) -> a function of iω that has a simple zero at the crossing


class Span(NamedTuple):
    """A search needs every crossing up to `enough`, and the first one after that if it is not beyond `up_to`."""

    enough: Array
    up_to: Array


@dataclass(frozen=True)
class Form(ABC):
    """How one factor is written out and solved. Each method takes the linearisation, or the delays, of all of T."""

    factor: Factor

    @abstractmethod
    def write(self, linear: Linearisation) -> Any:
        """The factor, written in this form."""

    @abstractmethod
    def with_delays(self, written: Any, delays: Array) -> Any:
        """The written factor with other lengths of the delays, which costs less than writing it again."""

    @abstractmethod
    def crossings(self, linear: Linearisation, multiples: np.ndarray, unit: Array, span: Span) -> Crossings:
        """The crossings in τ, complete over the `span`. `linear` holds the c_k, and `multiples` the factor's m_k."""

    @abstractmethod
    def residual(self, written_at: Callable[[Array], Any], crossing: Crossing) -> Residual:
        """The residual near a crossing, given the written factor at each value of the parameter."""

    def count(self, linear: Linearisation) -> tuple[Array, Array]:
        """The factor's count of unstable roots, and the reason if it is not to be trusted."""
        return self.write(linear).count_unstable()[:2]

    def family(self, locate: Callable[..., tuple[Array, Array]], linear_at: Callable[..., Linearisation]) -> Family:
        """The factor along a path, as a `Family` to track. A polynomial cannot be tracked: it has no forecast."""
        # Under jit, each is traced once however many places call it.
        return Family(jax.jit(locate), jax.jit(lambda value, near: self.write(linear_at(value, near))))


@dataclass(frozen=True)
class PolynomialForm(Form):
    """P(s^α) + Q(s^α) exp(-sτ), which is the quickest form."""

    pattern: np.ndarray  # of the whole linearisation

    def write(self, linear: Linearisation) -> QuasiPolynomial:
        return quasi_polynomial.expand(linear, self.pattern, self.factor)

    def with_delays(self, written: QuasiPolynomial, delays: Array) -> QuasiPolynomial:
        return written._replace(delay=delays[self.factor.delays[0]])

    def count(self, linear: Linearisation) -> tuple[Array, Array]:
        polynomial = self.write(linear)
        count, reason = quasi_polynomial.crossings(polynomial).count_at(polynomial.delay)
        # The crossings are only a means here, and the user has searched no range.
        return count, first_fault((reason == Reason.UNCLEAR_CROSSING, Reason.NEAR_AXIS), (True, reason))

    def crossings(self, linear: Linearisation, multiples: np.ndarray, unit: Array, span: Span) -> Crossings:
        polynomial = self.write(linear)
        found = quasi_polynomial.crossings(polynomial)
        sequences, lag = found.sequences, found.sequences.omega * polynomial.delay
        sequences = sequences._replace(
            rate=sequences.omega * (unit * multiples[0]),
            angle=sequences.angle - lag,
            angle_error=sequences.angle_error + sequences.error * lag,
        )
        return found._replace(sequences=sequences)

    def residual(self, written_at: Callable[[Array], QuasiPolynomial], crossing: Crossing) -> Residual:
        return lambda omega, value: written_at(value).on_axis(omega)


@dataclass(frozen=True)
class ExpandedForm(Form):
    """The quick method, which multiplies the determinant out."""

    minors: Minors

    def write(self, linear: Linearisation) -> Expansion:
        return self.minors.expand(linear.block(self.factor))

    def with_delays(self, written: Expansion, delays: Array) -> Expansion:
        return written._replace(lags=self.minors.lags_of(delays[np.array(self.factor.delays)]))

    def crossings(self, linear: Linearisation, multiples: np.ndarray, unit: Array, span: Span) -> Crossings:
        linear, turns = linear.block(self.factor), self.minors.lags @ multiples
        if is_searched := len(set(turns)) > 2:
            linear, skew = _skewed(linear, multiples, unit * span.up_to)
        expansion = self.minors.expand(linear)
        flat_below = expansion.log_flat_within(jnp.abs(expansion.coefficients[:, 0].sum()) / 2)
        spare = 0 if multiples.all() else _SPARE_IN_EXPANSION

        def frozen_at(angle: Array, multiples: np.ndarray, log_onset: Array) -> Expansion:
            return expansion._replace(frozen=FrozenAngle(angle, jnp.asarray(multiples), log_onset))

        if is_searched:
            log_onset = _log_onset(flat_below, linear, unit * span.up_to)
            capacity = _CROSSINGS_PER_DEGREE * int(turns.max()) + spare
            return _through_one_turn(lambda angle: frozen_at(angle, turns, log_onset), capacity, unit, skew)

        sequences, complete = crossing_sequences(expansion, turns > 0, _CROSSINGS_PER_DEGREE + spare)
        lowest = jnp.log(jnp.where(sequences.jump != 0, sequences.omega, jnp.inf)).min()
        # The angle sets in below every crossing frequency.
        counted = frozen_at(jnp.array(START_ANGLE), np.sign(turns), -jnp.minimum(lowest, flat_below)).count_unstable()
        reason = first_fault((counted.reason != Reason.NONE, counted.reason), (~complete, Reason.UNCLEAR_CROSSING))
        sequences = sequences._replace(rate=sequences.omega * unit * turns.max())
        return Crossings.counted_from(counted.roots, sequences, reason)

    def residual(self, written_at: Callable[[Array], Expansion], crossing: Crossing) -> Residual:
        """The residual is det T itself. It is NaN unless the root is simple."""
        is_simple = jax.lax.stop_gradient(written_at(crossing.value)).has_simple_root(jnp.log(crossing.omega))
        return lambda omega, value: jnp.where(is_simple, 1, np.nan) * written_at(value).value(jnp.log(omega))


@dataclass(frozen=True)
class MatrixForm(Form):
    """The general method, which inverts T at each frequency."""

    widest_gap: float  # the quadrature error, relative to an entry, that a crossing tolerates

    def write(self, linear: Linearisation) -> AxisMatrix:
        return AxisMatrix(linear.block(self.factor))

    def with_delays(self, written: AxisMatrix, delays: Array) -> AxisMatrix:
        return AxisMatrix(written.linear._replace(delays=delays[np.array(self.factor.delays)]))

    def crossings(self, linear: Linearisation, multiples: np.ndarray, unit: Array, span: Span) -> Crossings:
        linear, skew = _skewed(linear.block(self.factor).balanced(), multiples, unit * span.up_to)
        flat_below = leave_origin(linear, jnp.log(linear.delays)).log_step
        log_onset = jnp.log(multiples) + _log_onset(flat_below, linear, unit * span.up_to)
        spare = 0 if multiples.all() else _SPARE_CROSSINGS
        capacity = _CROSSINGS_PER_STATE * len(linear.now) * int(multiples.max()) + spare
        return _through_one_turn(lambda angle: AxisMatrix(linear, multiples * angle, log_onset), capacity, unit, skew)

    def residual(self, written_at: Callable[[Array], AxisMatrix], crossing: Crossing) -> Residual:
        """The residual is log iω less the log of the root near it, which is smooth even if that root is repeated."""
        linear = written_at(crossing.value).linear
        weights = linear.balancing()[0]
        circle = contour.encircle(linear.reweighted(weights), jnp.log(crossing.omega) + 0.5j * np.pi)
        vouched = circle.multiplicity / circle.multiplicity
        if linear.kernels is not None:
            gap = linear.quadrature_gap(linear.transfers(1j * crossing.omega))
            vouched = jnp.where((gap > self.widest_gap * linear.magnitude()).any(), jnp.nan, vouched)

        def residual(omega: Array, value: Array) -> Array:
            log_root = contour.log_root(written_at(value).linear.reweighted(weights), circle)
            return vouched * (jnp.log(omega) + 0.5j * np.pi - log_root)

        return residual


def _skewed(linear: Linearisation, multiples: np.ndarray, longest: Array) -> tuple[Linearisation, Array]:
    """The linearisation with uτ lengthened a little, and the amount added.

    In x' = -A x(t - τ) all frequencies cross at one angle, and would pass for one repeated root. A skew separates them.
    """
    skew = jnp.minimum(_SKEW * jnp.exp(jnp.minimum(-log_root_bound(linear), LARGEST_LOG)), longest / 2)
    return linear._replace(delays=linear.delays + multiples * skew), skew


def _log_onset(flat_below: Array, linear: Linearisation, longest: Array) -> Array:
    """The log onset of the frozen angle, such that it is constant at every ω that can cross by the `longest` uτ.

    With no such limit, the angle sets in where s^α is negligible beside the terms that first change T.
    """
    return jnp.minimum(jnp.log(math.e * longest), _UNFELT / linear.orders.min() - flat_below)


def _through_one_turn(frozen_at: Callable[[Array], Any], capacity: int, unit: Array, skew: Array) -> Crossings:
    """Freeze the angle, take it through one turn, and note the frequencies at which roots cross."""
    family = Family(lambda _: (None, jnp.int8(Reason.NONE)), lambda angle, _: frozen_at(angle))
    start = jnp.array(START_ANGLE)
    track = track_count(
        family, start, start + TURN, fewest_steps=_STEPS_IN_A_PERIOD, capacity=capacity, only_pairs=True
    )
    changes, used = track.changes, jnp.isfinite(track.changes.value)
    omega, angle, jump = (jnp.where(used, x, 0) for x in (changes.omega, changes.value, changes.after - changes.before))
    doubt = used.all() | (track.first <= ABSENT) | ~track.ended_clear
    reason = first_fault((track.reason != Reason.NONE, track.reason), (doubt, Reason.UNCLEAR_CROSSING))
    error = jnp.full(capacity, _CROSSING_ERROR)
    sequences = CrossingSequences(omega, omega * unit, angle, jump, error, 4 * error)
    found = Crossings.counted_from(track.first, sequences, reason)
    return found._replace(sequences=sequences._replace(angle=angle + omega * skew))
