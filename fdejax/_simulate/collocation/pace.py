"""How much error a step may make, and how long the next one is.

A disturbance can be too small for the error to show it, as after a slow passage through a Hopf point. A long step damps
it, at every tolerance alike. So a guard freezes the equations in the middle of the step, and the argument principle
looks for a root s with Re s > 0 that the step does not resolve. The contour has a bounded number of samples, so a root
may be missed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._jax.control import select
from fdejax._numerics.complex_pairs import Complex
from fdejax._numerics.magnitudes import larger, largest, magnitude, smaller
from fdejax._simulate.collocation.tableau import RADAU

ROUNDING = 200 * np.finfo(float).eps  # of the numbers in a step, once they have been to the eigenbasis and back
# These are empirical.
_NEGLIGIBLE = 1e-12  # of the largest state: one that started at 0 has an absolute tolerance until it passes this
LEAST_ELASTICITY = 1e-4  # a smaller derivative, relative to state and parameter, gets the tolerance of this one
_SAFETY, _MOST_GROWTH, _AFTER_FAILURE = 0.8, 5.0, 0.4
_FIRST = 30.0  # the first step after a break is tried as if its error could be this many tolerances
_PREDICT = 0.5  # of the trend in the errors

# The guard against instabilities has these constants, which are empirical too.
_RESOLVED = 3.0  # the largest |s| x step at which a step follows exp(st) closely
_MOST_SAMPLES, _LONGEST_STRIDE, _SHORTEST_STRIDE = 400, 0.8, 1e-4
_NEAR_ONE = 0.25
_SHORTEST_DELAY = 1e-6  # of the step
_LONG_STEP, _MOST_UNCHECKED = 1 / 32, 5  # each step over this share of the run is checked, and one in so many others
_EASING = 1.15  # the factor by which the limit on the step grows at each try


class Tolerance(NamedTuple):
    """The error that a step may make. It is relative to a quantity's present size, so that a trough keeps its digits.

    It is also limited by the quantity's change within the step. Otherwise a long step would damp a small
    oscillation, however fast that was growing.
    """

    of_size: Array
    pace: Array  # from `relative_pace`
    floor: Array

    @staticmethod
    def at(of_size: Array, pace: Array, size: Array, started_at_zero: Array) -> "Tolerance":
        least = lax.stop_gradient(_NEGLIGIBLE * size.max())
        return Tolerance(of_size, pace, jnp.where(started_at_zero & (size < least), least, 0))

    def allowed(self, start: Array, changes: Array) -> Array:
        change = largest(magnitude(changes), 0) + self.floor
        size = magnitude(start) + change
        for_slopes = lax.stop_gradient(size) * LEAST_ELASTICITY * (self.pace - 1)
        return smaller(self.of_size * size, jnp.sqrt(self.of_size) * change) + self.of_size * for_slopes

    def after_a_break(self, start: Array, changes: Array, brevity: Array, fading: Array | float) -> Array:
        """The error allowed in the first step after a break, where no polynomial fits the solution's power of t.

        That step is `brevity` times shorter than the time to the next output, by which its error has shrunk by
        `brevity**fading`. A quantity that starts from 0 is judged by the size that it is about to reach.
        """
        change = largest(magnitude(changes), 0)
        size, newborn = magnitude(start) + change, larger(0 * change, change - 100 * magnitude(start))
        share = jnp.minimum(self.of_size * brevity**fading, 0.1 * jnp.cbrt(self.of_size))
        return larger(share, self.of_size) * size + self.of_size * brevity * newborn


class Pace(NamedTuple):
    step: Array  # the length to try next
    last_step: Array  # the last length that was taken, or 0 if a break came after it
    last_excess: Array  # the logarithm of the last step's error, in units of the tolerance
    was_refused: Array
    usual: Array  # the step before the last break
    smoothness: Array  # of that break

    @staticmethod
    def init(until: Array, smoothness: Array, tolerance: Array) -> "Pace":
        none = jnp.zeros(())
        blank = Pace(none, none, none, jnp.asarray(False), until / 100, smoothness)
        return blank.after_break(smoothness, tolerance, True)

    @property
    def is_fresh(self) -> Array:
        return self.last_step == 0

    def after_break(self, smoothness: Array, tolerance: Array, is_singular: Array | bool) -> "Pace":
        usual = jnp.where(self.is_fresh, self.usual, self.step)
        smoothness = jnp.where(self.is_fresh, jnp.minimum(smoothness, self.smoothness), smoothness)
        share = jnp.where(is_singular, jnp.minimum(1, jnp.exp(jnp.log(_FIRST * tolerance) / (smoothness + 1))), 1)
        return self._replace(step=usual * share, last_step=jnp.zeros(()), usual=usual, smoothness=smoothness)

    def after_step(self, h: Array, excess: Array, is_solved: Array) -> "Pace":
        """`excess` is the step's error in units of the tolerance."""
        log_excess = jnp.log(jnp.maximum(excess, 1e-10))
        # Errors that rise or fall from step to step, as they do after a break, are taken to go on doing so.
        trend = jnp.log(h / self.last_step) + (self.last_excess - log_excess) / RADAU.stages
        is_taken = is_solved & (excess <= 1)
        trend = jnp.where(is_taken & ~self.is_fresh & (excess > 1e-5), _PREDICT * jnp.clip(trend, -1, 1), 0)
        power = jnp.where(self.is_fresh & ~is_taken, self.smoothness + 0.5, RADAU.stages)
        factor = _SAFETY * jnp.exp(trend - log_excess / power)
        most = jnp.where(self.was_refused & ~self.is_fresh, 1.2, _MOST_GROWTH)
        # A step that was cut short says little about how long one could be.
        longer = jnp.where(
            factor > 1, jnp.maximum(h * jnp.minimum(factor, most), jnp.minimum(self.step, h * factor**2)), h * factor
        )
        longer = jnp.where(excess < 1e-3, jnp.maximum(longer, self.step), longer)
        taken = self._replace(step=longer, last_step=h, last_excess=log_excess, was_refused=jnp.asarray(False))
        shorter = jnp.where(
            is_solved & (excess < jnp.inf), jnp.maximum(factor, jnp.where(self.is_fresh, 1e-3, 0.1)), _AFTER_FAILURE
        )
        return select(is_taken, taken, self.refused(h * shorter))

    def refused(self, next_step: Array) -> "Pace":
        return self._replace(step=next_step, was_refused=jnp.asarray(True))


class Guard(NamedTuple):
    longest: Array  # the step that an instability allows
    unchecked: Array  # tries since the last check for an instability

    def is_due(self, h: Array, until: Array) -> Array:
        return (h > _LONG_STEP * until) | (self.unchecked >= _MOST_UNCHECKED)

    def after(self, h: Array, instant: Array, has_looked: Array, is_unstable: Array) -> "Guard":
        longest = jnp.where(is_unstable, h / 3, self.longest * _EASING)
        unchecked = jnp.where(is_unstable, _MOST_UNCHECKED, jnp.where(has_looked, 0, self.unchecked + 1))
        return Guard(jnp.maximum(longest, 4 * instant), unchecked)


class _ContourWalk(NamedTuple):
    place: Array  # the angle along a quarter circle, and after that the logarithm of the way up the imaginary axis
    stride: Array
    value: Complex
    turns: Array
    samples: Array
    goes_on: Array


def grows_unresolved(
    determinant: Callable[[Array, Array], Complex], h: Array, delay: Array, fastest_turn: Array, is_wanted: Array
) -> Array:
    """`determinant(log |s|, arg s)` tends to 1 as s grows. Away from roots, `fastest_turn` bounds its phase's rate."""
    first, longest = jnp.log(_RESOLVED / h), jnp.minimum(_LONGEST_STRIDE, 4 / fastest_turn)
    # Present and delayed terms may cancel at low frequencies, so the walk goes at least as far as |s| = 1/delay.
    farthest = np.pi / 2 + jnp.where(delay > _SHORTEST_DELAY * h, -jnp.log(delay) - first, 0)

    def is_near_one(value: Complex) -> Array:
        return (value - 1).squared_modulus() < _NEAR_ONE**2

    def advance(old: _ContourWalk) -> _ContourWalk:
        place = old.place + old.stride
        value = determinant(first + jnp.maximum(place - np.pi / 2, 0), jnp.minimum(place, np.pi / 2))
        turn, is_first = value * old.value.conjugate(), old.samples == 0
        is_close = (turn.real > 0) | (old.stride < _SHORTEST_STRIDE)
        is_above, was_above = value.imag >= 0, old.value.imag >= 0
        # Passes across the negative axis count the turns. If the walk starts there, a real root lies beyond.
        passes = jnp.where(is_first, 0.5 * (value.real < 0), (was_above != is_above) & (was_above == (turn.imag > 0)))
        turns = old.turns + jnp.where(was_above, passes, -passes)
        is_over = (is_near_one(value) & is_near_one(old.value) & ~is_first & (place >= farthest)) | (turns == 0.5)
        goes_on = (old.samples < _MOST_SAMPLES) & jnp.isfinite(value.real + value.imag)
        stride = jnp.where(is_first, longest, jnp.minimum(2 * old.stride, longest))
        taken = _ContourWalk(place, stride, value, jnp.where(goes_on, turns, 0), old.samples + 1, goes_on & ~is_over)
        return select(is_close | ~goes_on, taken, old._replace(stride=old.stride / 2, samples=old.samples + 1))

    zero = jnp.zeros(())
    start = _ContourWalk(zero, zero, Complex(zero + 1, zero), zero, jnp.int32(0), is_wanted)
    return lax.while_loop(lambda walk: walk.goes_on, advance, start).turns != 0
