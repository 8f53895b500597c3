"""What the adaptive stepper is given, what it carries from step to step, and what it shows to a recorder."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._numerics.magnitudes import only_tangents
from fdejax._simulate.collocation import breaks, memory
from fdejax._simulate.collocation.averages import AverageLevels
from fdejax._simulate.collocation.breaks import Breaks
from fdejax._simulate.collocation.delays import Cursors, Trail
from fdejax._simulate.collocation.equations import Fixed, StepEquations
from fdejax._simulate.collocation.events import Switching
from fdejax._simulate.collocation.instability import Guard
from fdejax._simulate.collocation.memory import Amounts
from fdejax._simulate.collocation.pace import Pace
from fdejax._simulate.collocation.tableau import Polynomial, Span


class Setting(NamedTuple):
    """What stays fixed in one run."""

    fixed: Fixed
    until: Array
    tolerance: Array  # of each step
    is_guarded: Array  # against instabilities that the error does not show
    nudge: Array  # the relative push on states that are unstable or have stalled, so that rounding does not decide


class Jump(NamedTuple):
    """The jump that the states make at each break, in a step of one instant, if they follow their rates at once."""

    is_due: Array
    guess: Array  # where the last try at it got to
    was_slight: Array  # whether the last jump was far below the tolerance


class State(NamedTuple):
    """All that one step hands to the next. The first fields are the solution, and the rest control the steps."""

    t: Array
    y: Array  # (copies, channels)
    amounts: Amounts  # the memory
    levels: list[AverageLevels]  # of each gamma delay
    trail: Trail
    switching: Switching

    size: Array  # the largest magnitude that each channel of the run has had
    guide: Array  # the coefficients of the last step's polynomial, from which the next is guessed
    jump: Jump | None
    pace: Pace
    cursors: Cursors
    breaks: Breaks
    guard: Guard
    crawled: Array  # tries that lasted only an instant, since the last longer step was taken
    failures: Array  # of the iteration for the stages
    reason: Array  # why the run cannot go on, if it cannot

    def with_states(self, is_set: Array, values: Array) -> "State":
        """Set the states where `is_set`. Each must have an ordinary derivative: any other is the sum of its memory."""
        count, is_set = len(values), self._in_the_run(is_set)
        y = jnp.hstack([jnp.where(is_set, values[None], self.y[:, :count]), self.y[:, count:]])
        # The modes hold nothing at order 1, but they do hold a part of the derivative in the order.
        in_modes = only_tangents(self.y[:, :count] - self.amounts.level)
        level = jnp.where(is_set, values[None] - in_modes, self.amounts.level)
        return self._replace(y=y, amounts=self.amounts._replace(level=level))

    def nudged(self, is_nudged: Array, nudges: Array) -> "State":
        """Add the `nudges` to the memory's level. The states follow in the next step."""
        level = self.amounts.level + jnp.where(self._in_the_run(is_nudged), nudges[None], 0)
        return self._replace(amounts=self.amounts._replace(level=level))

    def _in_the_run(self, by_state: Array) -> Array:
        """A mask of the states, spread over the copies: it is false for the disturbances."""
        return (np.arange(len(self.y)) == 0)[:, None] & by_state[None]


class StepCurve(NamedTuple):
    polynomial: Polynomial
    blur: Array  # an estimate of its error


class Piece(NamedTuple):
    """One try at a step, as a recorder sees it."""

    is_taken: Array
    span: Span
    states: StepCurve
    watched: StepCurve
    knots: Array  # (knots, copies, states)


def storage_for(equations: StepEquations, stages: int, copies: int) -> tuple[tuple[int | None, ...], tuple[Array, ...]]:
    """The number of rows in each storage that a state holds, and what a row of it is like."""
    system, pieces = equations.system, None if equations.read_delays else 1
    rows = (*memory.storage_rows(system, copies), *Trail.storage_rows(system, stages, copies), jnp.zeros(2))
    return (memory.MOST_MODES, memory.MOST_MODES, pieces, pieces, breaks.ROWS if equations.read_delays else 1), rows
