"""What a step can miss without a second run showing it, judged after the run at the point's own parameters."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fdejax._model.system import System
from fdejax._simulate.forcing import misses_a_forcing
from fdejax._simulate.growth import grows_faster_than, linearise_at_the_end
from fdejax._simulate.jumps import structure_with_history
from fdejax._simulate.recorders.base import Run

# The |s| x step of an unstable root s that a run cannot have followed: if it came to rest there, if it is to be
# accurate, and in any case. An implicit step turns growth beyond the last into decay.
_AT_REST, _ACCURATE, _AT_ALL = 0.03, 0.5, 1.5
_ENDING = 64  # the ending is one part in this many of a run
_STILL, _DYING = 0.03, 1e-3  # the range of a state at rest: of its value, or while it shrinks, of its largest


class Ending(NamedTuple):
    """The last node, and the range of each state shortly before it."""

    last: Array
    low: Array
    high: Array

    def after(self, node: Array, steps: Array, y: Array) -> "Ending":
        has_begun = node > steps - steps // _ENDING
        low, high = (
            jnp.where(has_begun & (self.low < y), self.low, y),
            jnp.where(has_begun & (self.high > y), self.high, y),
        )
        return Ending(y, low, high)

    def is_at_rest(self, size: Array) -> Array:
        moved, largest = self.high - self.low, jnp.maximum(abs(self.low), abs(self.high))
        return ((moved <= _STILL * largest) | ((moved <= _DYING * size) & (abs(self.last) < largest))).all()


def is_unresolved(system: System, run: Run, ending: Ending, size: Array, rtol: Array | None) -> Array:
    """Whether the step damped an instability or, if accuracy is checked to `rtol`, passed over a forcing."""
    limit = _AT_ALL if rtol is None else jnp.where(ending.is_at_rest(size), _AT_REST, _ACCURATE)
    is_damped = grows_faster_than(linearise_at_the_end(system, run, ending.last, size), limit / run.mesh.step)
    if rtol is None or not structure_with_history(system).depends_on_time:
        return is_damped
    return is_damped | misses_a_forcing(system, run, size, rtol)
