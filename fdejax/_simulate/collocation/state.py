"""What the adaptive stepper is given, what it carries from step to step, and what it shows to a recorder."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._numerics.magnitudes import only_tangents
from fdejax._simulate.collocation.averages import AverageLevels
from fdejax._simulate.collocation.delays import Trail
from fdejax._simulate.collocation.equations import Fixed, StepEquations
from fdejax._simulate.collocation.events import MOST_BREAKS, Breaks, Switching
from fdejax._simulate.collocation.memory import MOST_MODES, Amounts
from fdejax._simulate.collocation.pace import Guard, Pace
from fdejax._simulate.collocation.tableau import RADAU, Polynomial, Span
from fdejax._simulate.past import ring_states

_STALLED = 1e-12  # of a state: a smaller change in one step has few digits
_UNDERFLOW, _MARGIN = 1e-292, 100


class Setting(NamedTuple):
    """What stays fixed in one run."""

    fixed: Fixed
    until: Array
    tolerance: Array  # of each step
    is_guarded: Array  # against instabilities that the error does not show
    nudge: Array  # the relative push on states that are unstable or have stalled, so that rounding does not decide
    is_wanted: Array  # a lane in which the run is not wanted takes no step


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


def storage_for(equations: StepEquations, copies: int) -> tuple[tuple[int | None, ...], tuple[Array, ...]]:
    """The number of rows in each storage that a state holds, and what a row of it is like."""
    system, pieces = equations.system, None if equations.read_delays else 1
    modes, spectrum = jnp.zeros((copies, len(system.states))), jnp.zeros(2 + len(system.distinct_orders))
    polynomials, pairs = jnp.zeros((RADAU.stages + 1, copies, len(ring_states(system)))), jnp.zeros(2)
    counts = MOST_MODES, MOST_MODES, pieces, pieces, MOST_BREAKS if equations.read_delays else 1
    return counts, (modes, spectrum, pairs, polynomials, pairs)


def with_lost_digits_guessed(
    state: State, before: Array, initial: Array, nudge: Array, has_stepped: Array, is_ordinary: Array
) -> State:
    """The state after a step from `before`, with stalls nudged. Underflow gives 0, or with a `nudge` its threshold.

    A state may come within rounding of a level, or underflow, and later grow away again. All tolerances then lose the
    same digits, and would agree on a wrong answer. So every other run makes a different guess at those digits, and
    the runs differ wherever they matter.
    """
    old, new, initial = lax.stop_gradient((before[0, : len(initial)], state.y[0, : len(initial)], initial))
    has_stalled = (new != old) & (abs(new - old) < _STALLED * abs(new))
    state = state.nudged(has_stepped & (has_stalled | state.pace.is_fresh), held_back(new, initial, nudge))
    is_rising = jnp.sign(old) * new > abs(old)
    is_lost = (old != 0) & (abs(new) < _MARGIN * underflow(nudge)) & ~is_rising
    trace = jnp.where(nudge > 0, jnp.sign(old) * _MARGIN * _UNDERFLOW, 0)
    # A derivative need not underflow with its state, so it is kept.
    return state.with_states(has_stepped & is_lost & is_ordinary, trace + only_tangents(state.y[0, : len(initial)]))


def held_back(y: Array, initial: Array, nudge: Array) -> Array:
    """A nudge towards `initial`. A state at 0 stays there, equal states stay equal, and none passes its limit."""
    return jnp.sign(initial - y) * nudge * abs(y)


def underflow(nudge: Array) -> Array:
    """The size below which a state's error is not controlled."""
    return _UNDERFLOW * jnp.where(nudge > 0, _MARGIN**2, 1)


def is_a_trace(y: Array, nudge: Array) -> Array:
    return (y != 0) & (abs(y) < _MARGIN * underflow(nudge))
