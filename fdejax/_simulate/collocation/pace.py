"""How much error a step may make, and how long the next one is."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._jax.control import select
from fdejax._numerics.magnitudes import larger, largest, magnitude, smaller

ROUNDING = 200 * np.finfo(float).eps  # of the numbers in a step, once they have been to the eigenbasis and back
# These are empirical.
_NEGLIGIBLE = 1e-12  # of the largest state: one that started at 0 has an absolute tolerance until it passes this
LEAST_ELASTICITY = 1e-4  # a smaller derivative, relative to state and parameter, gets the tolerance of this one
_SAFETY, _MOST_GROWTH, _AFTER_FAILURE = 0.8, 5.0, 0.4
_FIRST = 30.0  # the first step after a break is tried as if its error could be this many tolerances
_PREDICT = 0.5  # of the trend in the errors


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
    last_error: Array
    was_refused: Array
    usual: Array  # the step before the last break
    smoothness: Array  # of that break

    @staticmethod
    def init(until: Array, smoothness: Array, tolerance: Array) -> "Pace":
        none = jnp.zeros(())
        return Pace(none, none, none, jnp.asarray(False), until / 100, smoothness).after_break(
            smoothness, tolerance, True
        )

    @property
    def is_fresh(self) -> Array:
        return self.last_step == 0

    def after_break(self, smoothness: Array, tolerance: Array, is_singular: Array | bool) -> "Pace":
        usual = jnp.where(self.is_fresh, self.usual, self.step)
        smoothness = jnp.where(self.is_fresh, jnp.minimum(smoothness, self.smoothness), smoothness)
        share = jnp.where(is_singular, jnp.minimum(1, jnp.exp(jnp.log(_FIRST * tolerance) / (smoothness + 1))), 1)
        return self._replace(step=usual * share, last_step=jnp.zeros(()), usual=usual, smoothness=smoothness)

    def after_step(self, h: Array, error: Array, is_solved: Array, order: int) -> "Pace":
        """`error` is in units of the tolerance."""
        log_error = jnp.log(jnp.maximum(error, 1e-10))
        # Errors that rise or fall from step to step, as they do after a break, are taken to go on doing so.
        trend = jnp.log(h / self.last_step) + (self.last_error - log_error) / order
        is_taken = is_solved & (error <= 1)
        trend = jnp.where(is_taken & ~self.is_fresh & (error > 1e-5), _PREDICT * jnp.clip(trend, -1, 1), 0)
        power = jnp.where(self.is_fresh & ~is_taken, self.smoothness + 0.5, order)
        factor = _SAFETY * jnp.exp(trend - log_error / power)
        most = jnp.where(self.was_refused & ~self.is_fresh, 1.2, _MOST_GROWTH)
        # A step that was cut short says little about how long one could be.
        longer = jnp.where(
            factor > 1, jnp.maximum(h * jnp.minimum(factor, most), jnp.minimum(self.step, h * factor**2)), h * factor
        )
        longer = jnp.where(error < 1e-3, jnp.maximum(longer, self.step), longer)
        taken = self._replace(step=longer, last_step=h, last_error=log_error, was_refused=jnp.asarray(False))
        shorter = jnp.where(
            is_solved & (error < jnp.inf), jnp.maximum(factor, jnp.where(self.is_fresh, 1e-3, 0.1)), _AFTER_FAILURE
        )
        return select(is_taken, taken, self.refused(h * shorter))

    def refused(self, next_step: Array) -> "Pace":
        return self._replace(step=next_step, was_refused=jnp.asarray(True))
