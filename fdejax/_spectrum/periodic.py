"""Every crossing at any τ, where delay k is c_k + m_k u τ with whole m_k, and nothing else depends on τ.

T is then periodic in the angle ωuτ, so tracking one turn of that angle shows every frequency at which roots cross.

No tracking is needed where det T = P(s) + Q(s) exp(-sτ), with any orders and any other delays in P and Q. A root can
be at iω only where |P| = |Q|, and crosses to the right if |P| - |Q| rises there, as in Zhou and Wang (2022) for
polynomials. Each step in ω goes to the first zero of a parabola between that gap and 0. The steps are our own.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason, first_fault
from fdejax._jax.control import select
from fdejax._spectrum import expansion_walk
from fdejax._spectrum.argument_principle import leave_origin, log_root_bound
from fdejax._spectrum.axis_matrix import AxisMatrix
from fdejax._spectrum.crossings import START_ANGLE, TURN, Crossings, CrossingSequences
from fdejax._spectrum.expansion import AxisPoint, Enclosure, Expansion, FrozenAngle, first_zero, modulus, modulus_slope
from fdejax._spectrum.expansion_walk import CLEAR_CONDITION, FIRST_SPAN, MOST_STEPS, next_span
from fdejax._spectrum.family import ABSENT, ExpansionFamily, Family, MatrixFamily
from fdejax._spectrum.linearisation import Linearisation
from fdejax._spectrum.minors import Minors
from fdejax._spectrum.tracking import track_count

_LARGEST_LOG = 600.0  # exp overflows at 709
_UNFELT = 20  # in log s^α, below the walk's first step: e⁻²⁰ is 2e-9
# Empirical.
_STEPS_IN_A_PERIOD = 12  # at least. A step is then about half a radian
_CROSSINGS_PER_STATE, _SPARE_CROSSINGS = 4, 32  # room in one period. A fixed delay beside the moving ones adds more
_CROSSINGS_PER_DEGREE, _SPARE_IN_EXPANSION = 4, 20  # likewise for the quick method, which may defer rare cases
_SKEW = 0.00731  # radians at the highest frequency. Arbitrary, but less than the start angle
_CROSSING_ERROR = 1e-12  # assumed, of a frequency that Newton's method has settled

_ROUNDING = 1e-15  # of the gap |P| - |Q|, relative to its term sizes, which count each factor of a product
# Empirical margins.
_SIMPLE = 1e4  # how many times rounding the gap must grow to, on each side of a zero
_OFF_THE_ZERO = 0.7  # of the safe step, on leaving a zero, so as not to land on the next
_LARGEST_ERROR = 1e-8  # of a frequency or an angle. The general method may do better


def crossings_of_matrix(linear: Linearisation, multiples: np.ndarray, unit: Array, up_to: Array) -> Crossings:
    """The crossings by the general method, complete up to `up_to`. The delays of `linear` are the c_k."""
    linear, skew = _skewed(linear, multiples, unit * up_to)
    flat_below = leave_origin(linear, jnp.log(linear.delays)).log_step
    log_onset = jnp.log(multiples) + _log_onset(flat_below, linear, unit * up_to)
    family = MatrixFamily(_fixed_equilibrium, lambda angle, _: AxisMatrix(linear, multiples * angle, log_onset))
    spare = 0 if multiples.all() else _SPARE_CROSSINGS
    return _through_one_turn(family, _CROSSINGS_PER_STATE * len(linear.now) * int(multiples.max()) + spare, unit, skew)


def crossings_of_expansion(
    minors: Minors, linear: Linearisation, multiples: np.ndarray, unit: Array, up_to: Array
) -> Crossings:
    """Like `crossings_of_matrix`, from det T multiplied out. If that is P + Q exp(-sτ), no tracking is needed."""
    turns = minors.lags @ multiples
    if is_searched := len(set(turns)) > 2:
        linear, skew = _skewed(linear, multiples, unit * up_to)
    expansion = minors.expand(linear)
    flat_below = expansion.log_flat_within(jnp.abs(expansion.coefficients[:, 0].sum()) / 2)
    spare = 0 if multiples.all() else _SPARE_IN_EXPANSION

    def frozen_at(angle: Array, multiples: np.ndarray, log_onset: Array) -> Expansion:
        return expansion._replace(frozen=FrozenAngle(angle, jnp.asarray(multiples), log_onset))

    if is_searched:
        log_onset = _log_onset(flat_below, linear, unit * up_to)
        family = ExpansionFamily(_fixed_equilibrium, lambda angle, _: frozen_at(angle, turns, log_onset))
        return _through_one_turn(family, _CROSSINGS_PER_DEGREE * int(turns.max()) + spare, unit, skew)

    sequences, complete = crossing_sequences(expansion, turns > 0, _CROSSINGS_PER_DEGREE + spare)
    lowest = jnp.log(jnp.where(sequences.jump != 0, sequences.omega, jnp.inf)).min()
    # The angle sets in below every crossing frequency.
    counted = expansion_walk.count_unstable(
        frozen_at(jnp.array(START_ANGLE), np.sign(turns), -jnp.minimum(lowest, flat_below))
    )
    reason = first_fault((counted.reason != Reason.NONE, counted.reason), (~complete, Reason.UNCLEAR_CROSSING))
    return Crossings.counted_from(counted.roots, sequences._replace(rate=sequences.omega * unit * turns.max()), reason)


def _skewed(linear: Linearisation, multiples: np.ndarray, longest: Array) -> tuple[Linearisation, Array]:
    """The linearisation with uτ lengthened a little, and the amount added.

    In x' = -A x(t - τ) all frequencies cross at one angle, and would pass for one repeated root. A skew separates them.
    """
    skew = jnp.minimum(_SKEW * jnp.exp(jnp.minimum(-log_root_bound(linear), _LARGEST_LOG)), longest / 2)
    return linear._replace(delays=linear.delays + multiples * skew), skew


def _fixed_equilibrium(_: Array) -> tuple[None, Array]:
    return None, jnp.int8(Reason.NONE)


def _log_onset(flat_below: Array, linear: Linearisation, longest: Array) -> Array:
    """The log onset of the frozen angle, such that it is constant at every ω that can cross by the `longest` uτ.

    With no such limit, the angle sets in where s^α is negligible beside the terms that first change T.
    """
    return jnp.minimum(jnp.log(math.e * longest), _UNFELT / linear.orders.min() - flat_below)


def _through_one_turn(family: Family, capacity: int, unit: Array, skew: Array) -> Crossings:
    """Freeze the angle, take it through one turn, and note the frequencies at which roots cross."""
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


class _GapWalk(NamedTuple):
    point: AxisPoint
    span: Array
    side: Array  # the sign of |P| - |Q|
    zeros: Array  # the x of each zero of |P| - |Q| found, and then NaN
    found: Array
    steps: Array
    moving: Array
    lost: Array


def crossing_sequences(expansion: Expansion, in_q: np.ndarray, capacity: int) -> tuple[CrossingSequences, Array]:
    """A sequence for each ω at which |P| = |Q|, and whether those are surely all. `in_q` marks the rows of Q."""

    def advance(walk: _GapWalk) -> _GapWalk:
        x, here = walk.point.x, expansion.enclose(walk.point, walk.span)
        p, q = _parts(here.values, in_q)
        noise = _ROUNDING * (here.term_sizes + jnp.abs(x) * modulus(here.slopes).sum())  # x is rounded too
        arrived = walk.side * (modulus(p) - modulus(q)) <= noise
        side = jnp.where(arrived, -walk.side, walk.side)
        gap, slopes, bends = _gap_parabolas(here, in_q, side)
        step = jnp.nanmax(first_zero(jnp.where(arrived, 0, gap), slopes, bends))
        if len(in_q) > 2:  # P or Q holds another delay
            slow, fast, growth = here.without_fast_rows()
            slow_gap, slow_slopes, slow_bends = _gap_parabolas(slow, in_q, side)
            step = jnp.fmax(step, jnp.nanmax(first_zero(slow_gap - fast - noise, slow_slopes - growth, slow_bends)))
        step = jnp.minimum(jnp.where(arrived, _OFF_THE_ZERO * step, step), walk.span)
        is_simple = (slopes[0] ** 2 > _SIMPLE * bends[0] * noise) & (slopes[0] * step > _SIMPLE * noise)
        found = walk.found + arrived
        lost = (arrived & ~is_simple) | ~(step > 0) | (walk.steps > MOST_STEPS) | (found > capacity)
        zeros = jnp.where(arrived & (np.arange(capacity) == walk.found), x, walk.zeros)
        # Steps shrink towards a zero, and the first one beyond it can be long again.
        span = jnp.maximum(next_span(step, walk.span), jnp.minimum(walk.span, FIRST_SPAN / 4))
        return _GapWalk(
            expansion.at(x + step), span, side, zeros, found, walk.steps + 1, ~lost & ~here.is_dominated, lost
        )

    gap = jnp.subtract(*map(jnp.abs, _parts(expansion.coefficients[:, 0], in_q)))
    is_apart = CLEAR_CONDITION * jnp.abs(gap) > expansion.term_sizes[0]
    point, none = expansion.at(expansion.log_flat_within(jnp.abs(gap) / 2)), jnp.array(0)
    start = _GapWalk(
        point, jnp.array(FIRST_SPAN), jnp.sign(gap), jnp.full(capacity, np.nan), none, none, is_apart, ~is_apart
    )
    walk = jax.lax.while_loop(lambda walk: walk.moving, advance, start)

    def sequence_at(x: Array) -> CrossingSequences:
        here = expansion.enclose(expansion.at(x), jnp.zeros(()))
        (p, q), (dp, dq) = _parts(here.values, in_q), _parts(here.slopes, in_q)
        slope, noise = modulus_slope(p, dp) - modulus_slope(q, dq), _ROUNDING * here.term_sizes
        shift, error = (modulus(q) - modulus(p)) / slope, 2 * noise / jnp.abs(slope)
        omega, angle = jnp.exp(x + shift), jnp.angle(-(q + shift * dq) * (p + shift * dp).conj())
        angle_error = (error * (modulus(dp) + modulus(dq)) + noise) / modulus(p)
        return CrossingSequences(omega, omega, angle, 2 * jnp.sign(slope), error, angle_error)

    sequences = jax.tree.map(lambda leaf: jnp.where(jnp.isnan(walk.zeros), 0, leaf), jax.vmap(sequence_at)(walk.zeros))
    return sequences, ~walk.lost & (sequences.error + sequences.angle_error < _LARGEST_ERROR).all()


def _parts(rows: Array, in_q: np.ndarray) -> tuple[Array, Array]:
    """The sums of P's rows and of Q's."""
    return jnp.where(in_q, 0, rows).sum(), jnp.where(in_q, rows, 0).sum()


def _gap_parabolas(here: Enclosure, in_q: np.ndarray, side: Array) -> tuple[Array, Array, Array]:
    """The gap on that `side`; and the slopes and bends of two parabolas below it, of which the first is its tangent.

    A modulus is convex along a line, so its tangent bounds it below. There are two ways to bound it above.
    """
    (p, q), (dp, dq), bend = _parts(here.values, in_q), _parts(here.slopes, in_q), here.bends.sum()
    (large, rise), (small, fall) = select(side > 0, ((p, dp), (q, dq)), ((q, dq), (p, dp)))
    slopes = modulus_slope(large, rise) - jnp.stack([modulus_slope(small, fall), modulus(fall)])
    return modulus(large) - modulus(small), slopes, jnp.stack([bend + modulus(fall) ** 2 / modulus(small), bend])
