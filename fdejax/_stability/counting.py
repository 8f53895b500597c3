"""Counts of unstable roots, at one point or at every value of a delay, each factor by the quickest method for it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason, first_fault
from fdejax._equilibria.choice import Choice
from fdejax._equilibria.steady_state import SteadyState
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._spectrum import axis_walk, expansion_walk, periodic, quasi_polynomial
from fdejax._spectrum.axis_matrix import AxisMatrix
from fdejax._spectrum.crossings import Crossings, combined
from fdejax._spectrum.linearisation import Factor, Linearisation
from fdejax._spectrum.matrices import balanced
from fdejax._spectrum.minors import Minors
from fdejax._stability.commensurate import delay_multiples, offsets_and_slopes
from fdejax._stability.factors import block_of, factors
from fdejax._stability.linearise import linearise, pattern
from fdejax._stability.routes import Route

_TIED = 1e-14  # relative: delays that keep their proportions to within rounding


def point_faults(system: System, p: Parameters, steady: SteadyState) -> list[tuple[Array, Array | Reason]]:
    """The faults that prevent any analysis at this point, for `first_fault`."""
    return [(~system.is_valid(p), Reason.INVALID_VALUE), (steady.reason != Reason.NONE, steady.reason)]


def count_at_point(
    route: Route, system: System, choice: Choice, p: Parameters, steady: SteadyState
) -> tuple[Array, Array]:
    """The number of roots with Re s > 0, and the reason if it is not to be trusted."""
    p, steady = jax.lax.stop_gradient((p, steady))
    linear = linearise(system, choice.time, p, steady.state, is_on_a_line=steady.is_on_a_line)
    counts = [
        _count(system, linear, each, route.minors(system, choice.time, each)) for each in factors(system, choice.time)
    ]
    count, reason = combined(counts)
    return count, first_fault(*point_faults(system, p, steady), (reason != Reason.NONE, route.deferring(reason)))


def _count(system: System, linear: Linearisation, factor: Factor, minors: Minors | None) -> tuple[Array, Array]:
    """One factor's count of unstable roots, and the reason if it is not to be trusted."""
    if minors is not None:
        return expansion_walk.count_unstable(minors.expand(block_of(linear, factor)))[:2]
    if not factor.is_polynomial:
        return axis_walk.count_unstable(AxisMatrix(balanced(block_of(linear, factor))))[:2]
    polynomial = quasi_polynomial.expand(linear, pattern(system), factor)
    return quasi_polynomial.crossings(polynomial).count_at(polynomial.delay)


def delay_crossings(
    route: Route, system: System, choice: Choice, name: str, p: Parameters, steady: SteadyState, up_to: Array
) -> list[Crossings]:
    """Each factor's crossings in a parameter that has `delay_multiples`, complete up to `up_to`, which may be inf."""
    p, steady, up_to = jax.lax.stop_gradient((p, steady, up_to))
    multiples = np.array(delay_multiples(system, choice, name), float)
    offsets, slopes = offsets_and_slopes(system, name, p)
    unit = slopes[multiples.argmax()] / multiples.max()
    tied = (unit >= 0) & (offsets >= 0).all() & (jnp.abs(slopes - unit * multiples) <= _TIED * slopes).all()
    reason = first_fault(*point_faults(system, p, steady), (~tied, Reason.UNCLEAR_CROSSING))
    linear = linearise(system, choice.time, p, steady.state, is_on_a_line=steady.is_on_a_line)._replace(delays=offsets)

    found = [Crossings.constant(jnp.zeros(()), reason)]
    for factor in factors(system, choice.time):
        own, minors = multiples[list(factor.delays)], route.minors(system, choice.time, factor)
        if not own.any():
            crossings = Crossings.constant(*_count(system, linear, factor, minors))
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
        elif minors is None:
            crossings = periodic.crossings_of_matrix(balanced(block_of(linear, factor)), own, unit, up_to)
        else:
            crossings = periodic.crossings_of_expansion(minors, block_of(linear, factor), own, unit, up_to)
        own_reason = route.deferring(crossings.reason)
        found.append(crossings._replace(reason=jnp.where(reason != Reason.NONE, reason, own_reason)))
    return found[1:] or found
