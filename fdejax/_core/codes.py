"""Result codes. Their integers are stored in users' files, so they never change."""

from enum import IntEnum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike


class Status(IntEnum):
    """Whether a result can be trusted and, if not, why.

    - `OK`: the numbers can be used.
    - `INVALID_PARAMETER`: an order or a shape out of range, a delay that is negative or passes `max_delay`, or a
      value that is not finite.
    - `NO_EQUILIBRIUM`: the equilibrium asked for was not found.
    - `DEGENERATE`: the question has no single answer here, as at a fold or on a line of equilibria.
    - `UNCERTAIN`: the method cannot vouch for its answer, as with a root on the imaginary axis.
    - `INACCURATE`: the result could not be shown to meet `rtol`.
    - `NEGATIVE`: a compartment of an epidemic model went below zero. The values are kept.
    - `DIVERGED`: the model blew up, and is NaN from there on.

    >>> import fdejax as fx
    >>> fx.Status(6).name
    'NEGATIVE'
    """

    OK = 0
    INVALID_PARAMETER = 1
    NO_EQUILIBRIUM = 2
    DEGENERATE = 3
    UNCERTAIN = 4
    INACCURATE = 5
    NEGATIVE = 6
    DIVERGED = 7


class Reason(IntEnum):
    """Why a simulation's status is not `OK`. Its `str` is a sentence with the cause and the remedy.

    >>> import fdejax as fx
    >>> print(fx.Reason.LONG_STEP)
    The step is too long to meet rtol. Shorten it, or leave it out.
    """

    NONE = 0
    INVALID_VALUE = 1
    STRAY_DELAY = 2
    BELOW_ZERO = 3
    NOT_FINITE = 4
    LONG_STEP = 5
    CHAOS = 6
    ROUNDING = 7
    CHATTER = 8
    STEP_LIMIT = 9
    MEMORY_LIMIT = 10
    SHARP_KERNEL = 11
    SHORT_RUN = 12

    def __str__(self) -> str:
        return _SENTENCES[self]


_SENTENCES = {
    Reason.NONE: "Nothing is wrong.",
    Reason.INVALID_VALUE: "An order, a shape or a delay is out of range, or a value is not finite. Correct it.",
    Reason.STRAY_DELAY: "A delay that varies read the future, or passed max_delay. Bound it, or raise max_delay.",
    Reason.BELOW_ZERO: "A compartment went below zero. Look for a delayed outflow in the model.",
    Reason.NOT_FINITE: "The solution blew up, or left a rate's domain. Check the equations, or end the run earlier.",
    Reason.LONG_STEP: "The step is too long to meet rtol. Shorten it, or leave it out.",
    Reason.CHAOS: (
        "Errors grow too fast for any step to meet rtol, as in chaos, or after a trough too deep for a double. "
        "End the run earlier, or use extrema."
    ),
    Reason.ROUNDING: "Rounding keeps the error above rtol. Ask for fewer digits.",
    Reason.CHATTER: "A switch goes back and forth without end. Smooth it with tanh.",
    Reason.STEP_LIMIT: "The run needs more steps than are allowed. End it earlier, or give a step and rtol=inf.",
    Reason.MEMORY_LIMIT: "A delay spans more steps than there is room for. Shorten it, or give a step and rtol=inf.",
    Reason.SHARP_KERNEL: "An integral is too sharp for its quadrature. Split its range where the integrand bends.",
    Reason.SHORT_RUN: "The run is too short to tell the exponents apart. Run for longer, or ask for fewer.",
}
_STATUS_FOR = {
    Reason.NONE: Status.OK,
    Reason.INVALID_VALUE: Status.INVALID_PARAMETER,
    Reason.STRAY_DELAY: Status.INVALID_PARAMETER,
    Reason.BELOW_ZERO: Status.NEGATIVE,
    Reason.NOT_FINITE: Status.DIVERGED,
    Reason.MEMORY_LIMIT: Status.UNCERTAIN,
    Reason.SHORT_RUN: Status.UNCERTAIN,
}


def status_for(reason: Array) -> Array:
    return first_fault(*((reason == each, status) for each, status in _STATUS_FOR.items()), (True, Status.INACCURATE))


class Outcome(IntEnum):
    """What a long run settles on: `UNDECIDED`, `STEADY`, `OSCILLATING` or `UNBOUNDED`.

    >>> import fdejax as fx
    >>> int(fx.Outcome.OSCILLATING)
    2
    """

    UNDECIDED = 0
    STEADY = 1
    OSCILLATING = 2
    UNBOUNDED = 3


class Regime(IntEnum):
    """A region of a bifurcation map.

    - `UNKNOWN`: see the point's status.
    - `DISEASE_FREE`: there is no endemic state, and the disease-free one is stable.
    - `STABLE`, `UNSTABLE`: the equilibrium that the map describes is stable, or unstable.
    - `BISTABLE`: the disease-free state and an endemic one are both stable.

    >>> import fdejax as fx
    >>> int(fx.Regime.BISTABLE)
    4
    """

    UNKNOWN = 0
    DISEASE_FREE = 1
    STABLE = 2
    UNSTABLE = 3
    BISTABLE = 4


# A result field of one of these names holds that enum's integers.
CODED_FIELDS: dict[str, type[IntEnum]] = {"status": Status, "reason": Reason, "outcome": Outcome, "regime": Regime}


def first_fault(*faults: tuple[ArrayLike, ArrayLike], dtype: DTypeLike = jnp.int8) -> Array:
    """The code of the first (condition, code) pair whose condition holds, or else `OK`."""
    status = jnp.asarray(Status.OK, dtype)
    for condition, code in reversed(faults):
        status = jnp.where(condition, jnp.asarray(code, dtype), status)
    return status
