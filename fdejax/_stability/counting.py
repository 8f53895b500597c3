"""Counts of unstable roots, at one point or at every value of a delay, each factor by the quickest method for it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Status, first_fault
from fdejax._equilibria.choice import Choice
from fdejax._equilibria.steady_state import SteadyState
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._spectrum import quasi_polynomial
from fdejax._spectrum.argument_principle import leave_origin
from fdejax._spectrum.axis_matrix import AxisMatrix
from fdejax._spectrum.axis_walk import count_unstable
from fdejax._spectrum.crossings import START_ANGLE, TURN, Crossings, CrossingSequences, combined
from fdejax._spectrum.family import ABSENT, Family
from fdejax._spectrum.linearisation import Factor, Linearisation
from fdejax._spectrum.matrices import balanced
from fdejax._spectrum.tracking import track_count
from fdejax._stability.commensurate import delay_multiples, offsets_and_slopes
from fdejax._stability.factors import block_of, factors
from fdejax._stability.linearise import linearise, pattern

_TIED = 1e-14  # relative: delays that keep their proportions to within rounding
_UNFELT = 20  # in log s^α, below the walk's first step: e⁻²⁰ is 2e-9
# Empirical.
_STEPS_IN_A_PERIOD = 12  # at least. A step is then about half a radian
_CROSSINGS_PER_STATE, _SPARE_CROSSINGS = 4, 32  # room in one period. A fixed delay beside the moving ones adds more
_CROSSING_ERROR = 1e-12  # assumed, of a frequency that Newton's method has settled


def point_faults(system: System, p: Parameters, steady: SteadyState) -> list[tuple[Array, Array | Status]]:
    """What stands in the way of any analysis, for `first_fault`."""
    return [(~system.is_valid(p), Status.INVALID_PARAMETER), (steady.status != Status.OK, steady.status)]


def count_at_point(system: System, choice: Choice, p: Parameters, steady: SteadyState) -> tuple[Array, Array]:
    """The number of roots with Re s > 0, and its status."""
    p, steady = jax.lax.stop_gradient((p, steady))
    linear = linearise(system, choice.time, p, steady.state)
    count, status = combined([_count(system, linear, factor) for factor in factors(system, choice.time)])
    return count, first_fault(*point_faults(system, p, steady), (status != Status.OK, status))


def _count(system: System, linear: Linearisation, factor: Factor) -> tuple[Array, Array]:
    """One factor's count of unstable roots, and its status."""
    if not factor.is_polynomial:
        return count_unstable(AxisMatrix(balanced(block_of(linear, factor))))[:2]
    polynomial = quasi_polynomial.expand(linear, pattern(system), factor)
    return quasi_polynomial.crossings(polynomial).count_at(polynomial.delay)


def delay_crossings(
    system: System, choice: Choice, name: str, p: Parameters, steady: SteadyState, up_to: Array
) -> list[Crossings]:
    """Each factor's crossings in a parameter that has `delay_multiples`, complete up to `up_to`, which may be inf."""
    p, steady, up_to = jax.lax.stop_gradient((p, steady, up_to))
    multiples = np.array(delay_multiples(system, choice, name), float)
    offsets, slopes = offsets_and_slopes(system, name, p)
    unit = slopes[multiples.argmax()] / multiples.max()
    tied = (unit >= 0) & (offsets >= 0).all() & (jnp.abs(slopes - unit * multiples) <= _TIED * slopes).all()
    status = first_fault(*point_faults(system, p, steady), (~tied, Status.UNCERTAIN))
    linear = linearise(system, choice.time, p, steady.state)._replace(delays=offsets)

    found = [Crossings.constant(jnp.zeros(()), status)]
    for factor in factors(system, choice.time):
        if not multiples[list(factor.delays)].any():
            crossings = Crossings.constant(*_count(system, linear, factor))
        elif factor.is_polynomial:
            crossings = quasi_polynomial.crossings(quasi_polynomial.expand(linear, pattern(system), factor))
            sequences, (k,) = crossings.sequences, factor.delays
            lag = sequences.omega * offsets[k]
            sequences = sequences._replace(
                rate=sequences.omega * slopes[k],
                angle=sequences.angle - lag,
                angle_error=sequences.angle_error + sequences.error * lag,
            )
            crossings = crossings._replace(sequences=sequences)
        else:
            crossings = _crossings_in_one_period(
                balanced(block_of(linear, factor)), multiples[list(factor.delays)], unit, up_to
            )
        found.append(crossings._replace(status=jnp.where(status != Status.OK, status, crossings.status)))
    return found[1:] or found


def _crossings_in_one_period(linear: Linearisation, multiples: np.ndarray, unit: Array, up_to: Array) -> Crossings:
    """Freeze the angle ω unit τ, take it through one turn, and note the frequencies at which roots cross."""
    # The frozen angle must have set in at every frequency that can cross by `up_to`. Without one, it sets in where
    # s^α is negligible beside what first moves T.
    negligible = leave_origin(linear, jnp.log(linear.delays)).log_step - _UNFELT / linear.orders.min()
    log_onset = jnp.log(multiples) + jnp.minimum(jnp.log(math.e * unit * up_to), -negligible)

    family = Family(
        lambda _: (None, jnp.int8(Status.OK)), lambda angle, _: AxisMatrix(linear, multiples * angle, log_onset)
    )
    capacity = _CROSSINGS_PER_STATE * len(linear.now) * int(multiples.max()) + (
        0 if multiples.all() else _SPARE_CROSSINGS
    )
    start = jnp.array(START_ANGLE)
    track = track_count(
        family, start, start + TURN, fewest_steps=_STEPS_IN_A_PERIOD, capacity=capacity, only_pairs=True
    )
    changes, used = track.changes, jnp.isfinite(track.changes.value)
    omega, angle, jump = (jnp.where(used, x, 0) for x in (changes.omega, changes.value, changes.after - changes.before))
    doubt = used.all() | (track.first <= ABSENT) | ~track.ended_clear
    status = first_fault((track.status != Status.OK, track.status), (doubt, Status.UNCERTAIN))
    error = jnp.full(capacity, _CROSSING_ERROR)
    return Crossings.counted_from(
        track.first, CrossingSequences(omega, omega * unit, angle, jump, error, 4 * error), status
    )
