"""Where rounding or underflow loses digits that matter later, every other run makes a different guess at them.

A state may come within rounding of a level, or underflow, and later grow away again. All tolerances then lose the same
digits, and would agree on a wrong answer. With different guesses they differ wherever those digits matter.
"""

import jax.numpy as jnp
from jax import Array, lax

from fdejax._numerics.magnitudes import only_tangents
from fdejax._simulate.collocation.state import State

_STALLED = 1e-12  # of a state: a smaller change in one step has few digits
_UNDERFLOW, _MARGIN = 1e-292, 100


def guessed(state: State, before: Array, initial: Array, nudge: Array, has_stepped: Array, is_ordinary: Array) -> State:
    """The state after a step from `before`, with stalls nudged. Underflow gives 0, or with a `nudge` its threshold."""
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
