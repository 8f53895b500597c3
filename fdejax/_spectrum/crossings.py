"""All the delays at which roots cross the imaginary axis, where nothing else moves with the delay.

Each crossing frequency ω gives a sequence of delays, 2π/ω apart, as in Zhou and Wang (2022).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason, first_fault

TURN = 2 * np.pi

# Counts start from T with exp(-iωτ) frozen at this angle, not at 0: models are often built with roots on the axis
# at τ = 0, and never with roots on the axis here.
START_ANGLE = -0.0123456789

_ROUNDING = 1e-14  # of an angle, relative to its terms: about 50 units in the last place
_LEAST_OMEGA, _LARGEST_OMEGA = 1e-300, 1e300  # near the ends of floating point
_MOST_UNROLLED = 32  # sequences. Each is compiled apart, which is quickest to run
# Empirical margins.
_LARGEST_ERROR = 1e-4  # allowed in the error estimate, which is about a hundred times the true error
_AT_THE_START = 1e-8  # in turns: a crossing known to be this near the start counts as being at the start


class Crossing(NamedTuple):
    """The first value of a parameter at which a root iω is on the axis; both are NaN if there is none."""

    value: Array
    omega: Array
    factor: Array  # the index of the factor whose root it is
    stable_at_start: Array
    reason: Array


class CrossingSequences(NamedTuple):
    """Entry j is on the axis, at i omega[j], whenever rate[j] τ = angle[j] + 2πk. An unused entry has no jump."""

    omega: Array
    rate: Array
    angle: Array
    jump: Array  # the change in the count of unstable roots as τ rises through it
    error: Array  # relative, of the rate
    angle_error: Array

    def turns_at(self, value: Array | float) -> tuple[Array, Array]:
        """How often each entry has crossed, as a real number, and the error of that."""
        turned = self.rate * value
        error = self.angle_error + self.error * abs(turned) + _ROUNDING * (1 + abs(turned) + abs(self.angle))
        return (turned - self.angle) / TURN, error


class Crossings(NamedTuple):
    """One factor's count of unstable roots as a function of τ: base + Σ jump floor((rate τ - angle)/2π)."""

    base: Array
    sequences: CrossingSequences
    reason: Array

    @staticmethod
    def counted_from(count: Array, sequences: CrossingSequences, reason: Array) -> "Crossings":
        """Fix the base from the `count` that holds with every angle rate τ frozen at `START_ANGLE`."""
        return Crossings(
            count - (sequences.jump * jnp.floor((START_ANGLE - sequences.angle) / TURN)).sum(), sequences, reason
        )

    @staticmethod
    def constant(count: Array, reason: Array) -> "Crossings":
        """A count with no crossings, for a factor that does not depend on the delay."""
        return Crossings(count, CrossingSequences(*[jnp.zeros(0)] * len(CrossingSequences._fields)), reason)

    def count_at(self, value: Array | float) -> tuple[Array, Array]:
        """The count at that τ, and its reason, which is NEAR_AXIS within the error of a crossing."""
        turns, margin = self.sequences.turns_at(value)
        on_axis = ((self.sequences.jump != 0) & ~(jnp.abs(turns - jnp.round(turns)) > margin)).any()
        count = self.base + (self.sequences.jump * jnp.floor(turns)).sum()
        return count, first_fault(
            (self.reason != Reason.NONE, self.reason), (on_axis | ~(count >= 0), Reason.NEAR_AXIS)
        )


def combined(counts: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The count and the reason of a product, from those of its factors."""
    total = sum((count for count, _ in counts), jnp.zeros(()))
    return total, first_fault(*((reason != Reason.NONE, reason) for _, reason in counts))


def first_of(factors: Sequence[Crossings], start: Array, stop: Array) -> Crossing:
    """The first crossing after `start` on the way to `stop`, which may lie on either side."""
    way = jnp.where(stop >= start, 1.0, -1.0)
    value, omega, factor, doubt = way * jnp.inf, jnp.array(jnp.nan), jnp.array(0), jnp.array(False)
    for index, crossings in enumerate(factors):
        sequences = crossings.sequences
        turns, margin = sequences.turns_at(start)
        values = (TURN * way * (jnp.floor(way * turns + margin) + 1) + sequences.angle) / sequences.rate
        # The first crossing is in doubt if a frequency underflows, or one may be at the start or just after it.
        blurred = (jnp.abs(turns - jnp.round(turns)) <= margin) & (margin > _AT_THE_START)
        unsure = blurred | ~((sequences.omega > _LEAST_OMEGA) & (sequences.omega < _LARGEST_OMEGA))
        entries: Sequence[Any] = range(len(values))
        if len(values) > _MOST_UNROLLED:
            doubt |= ((sequences.jump != 0) & unsure).any()
            entries = [jnp.where(sequences.jump != 0, way * values, jnp.inf).argmin()]
        for j in entries:
            used = sequences.jump[j] != 0
            earlier = used & (way * values[j] < way * value) & (way * values[j] <= way * stop)
            doubt |= (used & unsure[j]) | (earlier & (sequences.error[j] + sequences.angle_error[j] > _LARGEST_ERROR))
            value, omega = jnp.where(earlier, values[j], value), jnp.where(earlier, sequences.omega[j], omega)
            factor = jnp.where(earlier, index, factor)
    count, reason_at_start = combined([crossings.count_at(start) for crossings in factors])
    reason = first_fault(*((c.reason != Reason.NONE, c.reason) for c in factors), (doubt, Reason.UNCLEAR_CROSSING))
    stable = (count == 0) & (reason_at_start == Reason.NONE)
    return Crossing(jnp.where(jnp.isfinite(value), value, jnp.nan), omega, factor, stable, reason)
