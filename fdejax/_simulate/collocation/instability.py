"""Whether a step is too long for a disturbance that would grow.

A disturbance can be too small for the error to show it, as after a slow passage through a Hopf point. A long step damps
it, at every tolerance alike. So the equations are frozen in the middle of the step, and the argument principle looks
for a root s with Re s > 0 that the step does not resolve. The walk takes a bounded number of samples, and proves
nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._jax.control import select
from fdejax._numerics.complex_pairs import Complex

# These are empirical.
_RESOLVED = 3.0  # the largest |s| x step at which a step follows exp(st) closely
_MOST_SAMPLES, _LONGEST_STRIDE, _SHORTEST_STRIDE = 400, 0.8, 1e-4
_NEAR_ONE = 0.25
_SHORTEST_DELAY = 1e-6  # of the step
_LONG_STEP, _MOST_UNCHECKED = 1 / 32, 5  # each step over this share of the run is checked, and one in so many others
_EASING = 1.15  # the factor by which the limit on the step grows at each try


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
