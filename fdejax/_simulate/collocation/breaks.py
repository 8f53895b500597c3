"""The times at which the solution is not smooth, and their echoes through the delays.

After a jump in the rates the solution starts like (t - break)^α. That power is the break's smoothness. One delay later
the rates have that shape, so the solution has an echo that is smoother by α. Steps end on each echo, until they are so
smooth that a step can pass over them.
"""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fdejax._simulate.backends.routine import Machine, read, write

ROWS = 1024  # for breaks whose echoes are still to come. With more, some echoes are left to the error control
_MOST_ECHOES = 100  # of one break. With several delays, each echo has several of its own
_SMOOTH = 0.25  # an echo is passed over once its smoothness is 1 plus this times the logarithm of 1/tolerance


class Echoes(NamedTuple):
    """The next echo of each delay, the constant delays first. A time is infinite if there is none."""

    times: Array  # of the constant delays' echoes
    varying_sources: Array  # the time of the break that each varying delay has yet to reach
    smoothness: Array  # of the breaks


class Breaks(NamedTuple):
    rows: Array  # storage: each break's time and smoothness
    recorded: Array
    cursors: Array  # for each delay, the break whose echo is the next
    latest: Array  # the last row

    @staticmethod
    def init(rows: Array, delays: int, smoothness: Array) -> "Breaks":
        first = jnp.stack([jnp.zeros(()), smoothness])
        return Breaks(write(rows, jnp.int32(0), first), jnp.int32(1), jnp.zeros(delays, jnp.int32), first)

    def echoes(self, machine: Machine, constant_lengths: Array, instant: Array) -> Echoes:
        if not len(self.cursors):
            return Echoes(*[jnp.zeros(0)] * 3)
        rows, count = (
            machine.map(lambda cursor: read(self.rows, cursor & (ROWS - 1)), self.cursors),
            len(constant_lengths),
        )
        sources = jnp.where(self.cursors < self.recorded, rows[:, 0], jnp.inf)
        times = jnp.where(constant_lengths > instant, sources[:count] + constant_lengths, jnp.inf)
        return Echoes(times, sources[count:], lax.stop_gradient(rows[:, 1]))

    def after(self, has_passed: Array, t: Array, smoothness: Array, is_new: Array, instant: Array) -> "Breaks":
        """Move on each delay whose echo `has_passed`. A new break within an `instant` of a rougher one is left out."""
        is_new &= (t > self.latest[0] + instant) | (smoothness < self.latest[1])
        row, count = jnp.stack([t, smoothness]), self.recorded + is_new.astype(jnp.int32)
        cursors = jnp.maximum(self.cursors + has_passed.astype(jnp.int32), count - (ROWS - 1))
        return Breaks(
            write(self.rows, self.recorded & (ROWS - 1), row), count, cursors, jnp.where(is_new, row, self.latest)
        )


def smoothest_followed(tolerance: Array, stages: int) -> Array:
    return jnp.clip(1 - _SMOOTH * jnp.log(tolerance), 2.5, stages)


def smoothing(gained: Array, delays: int, smoothest: Array) -> Array:
    """The smoothness that an echo is credited with over its break. With several delays it may exceed `gained`.

    Otherwise the number of echoes would grow like a power of the number of generations.
    """
    if delays < 2:
        return gained
    generations = next(depth for depth in itertools.count(1) if math.comb(delays + depth + 1, delays) > _MOST_ECHOES)
    return jnp.maximum(gained, smoothest / (generations + 0.5))
