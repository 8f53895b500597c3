"""Result codes. Their integers are stored in users' files, so they never change."""

from enum import IntEnum

import jax.numpy as jnp
import numpy as np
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
    """Why a result's status is not `OK`, or a threshold is NaN. Its `str` is a sentence with the cause and the remedy.

    Each reason belongs to one `status`.

    >>> import fdejax as fx
    >>> print(fx.Reason.LONG_STEP.status.name, fx.Reason.LONG_STEP)
    INACCURATE The step is too long to meet rtol. Shorten it, or leave it out.
    """

    status: Status
    _sentence: str

    def __new__(cls, code: int, status: Status = Status.OK, sentence: str = "") -> "Reason":
        reason = int.__new__(cls, code)
        reason._value_, reason.status, reason._sentence = code, status, sentence
        return reason

    def __str__(self) -> str:
        return self._sentence

    # fmt: off
    NONE = 0, Status.OK, "Nothing is wrong."
    INVALID_VALUE = 1, Status.INVALID_PARAMETER, (
        "An order, a shape or a delay is out of range, or a value is not finite. Correct it.")
    STRAY_DELAY = 2, Status.INVALID_PARAMETER, (
        "A delay that varies read the future, or passed max_delay. Bound it, or raise max_delay.")

    # These arise in simulations.
    BELOW_ZERO = 3, Status.NEGATIVE, "A compartment went below zero. Look for a delayed outflow in the model."
    NOT_FINITE = 4, Status.DIVERGED, (
        "The solution blew up, or left a rate's domain. Check the equations, or end the run earlier.")
    LONG_STEP = 5, Status.INACCURATE, "The step is too long to meet rtol. Shorten it, or leave it out."
    CHAOS = 6, Status.INACCURATE, (
        "Errors grow too fast for any step to meet rtol, as in chaos, or after a trough too deep for a double. "
        "End the run earlier, or use extrema.")
    ROUNDING = 7, Status.INACCURATE, "Rounding keeps the error above rtol. Ask for fewer digits."
    CHATTER = 8, Status.INACCURATE, "A switch goes back and forth without end. Smooth it with tanh."
    STEP_LIMIT = 9, Status.INACCURATE, (
        "The run needs more steps than are allowed. End it earlier, or give a step and rtol=inf.")
    MEMORY_LIMIT = 10, Status.UNCERTAIN, (
        "A delay spans more steps than there is room for. Shorten it, or give a step and rtol=inf.")
    SHARP_KERNEL = 11, Status.INACCURATE, (
        "An integral is too sharp for its quadrature. Split its range where the integrand bends.")
    SHORT_RUN = 12, Status.UNCERTAIN, (
        "The run is too short to tell the exponents apart. Run for longer, or ask for fewer.")
    NOT_OPTIMAL = 13, Status.UNCERTAIN, (
        "The search for the best control stopped short of its tolerance. Smooth the cost, or allow a larger tolerance.")

    # These arise in the search for an equilibrium.
    NOT_FOUND = 14, Status.NO_EQUILIBRIUM, (
        "The equilibrium was not found. For example, there is no endemic one where the infection dies out. "
        "Choose another with at=.")
    DRIFTING_TOTAL = 15, Status.DEGENERATE, (
        "States that share a conserved total have unequal orders, or initial slopes that do not cancel, so the total "
        "drifts and fixes no equilibrium. Give them one order, or simulate with long_run.")
    NOT_ISOLATED = 16, Status.DEGENERATE, (
        "The equilibrium is not isolated, as at a fold or on a line of equilibria. Move a parameter a little. If a "
        "rate of 0 closes the population, do not sweep or trace that rate: leave it out of `over` and `wrt`.")
    DOUBTFUL_SEARCH = 17, Status.UNCERTAIN, (
        "The search may have missed the equilibrium that was asked for. List them with equilibria, and give at=.")
    ROUGH_INTEGRAL = 18, Status.UNCERTAIN, (
        "The kernel of an integral, or the history inside a stage, is too sharp for its quadrature. "
        "Split the range where it bends or peaks, or smooth the history.")
    BROKEN_TOTAL = 19, Status.UNCERTAIN, (
        "A total that is conserved at other states is not conserved at this one. Simulate with long_run.")

    # These arise in counting roots and finding crossings.
    ZERO_ROOT = 20, Status.DEGENERATE, (
        "A characteristic root is at 0, as where two equilibria meet, or a rate has no slope at the equilibrium. "
        "Move a parameter a little.")
    NEAR_AXIS = 21, Status.UNCERTAIN, (
        "The roots could not be counted: one is too near the imaginary axis, a rate has no slope at the equilibrium, "
        "or a delay or an integral is too long to follow. Move a parameter a little, or split the integral's range.")
    UNCLEAR_CROSSING = 22, Status.UNCERTAIN, (
        "The crossings of the imaginary axis could not all be found and told apart, or an integral is too long to "
        "place one. Search a shorter range, sweep stability along the parameter, or split the integral's range.")
    LONG_SEARCH = 23, Status.UNCERTAIN, "The search met too many crossings. Search a shorter range, or lower up_to."
    NO_LIMIT = 24, Status.UNCERTAIN, "The equilibrium moves with this delay, so the search needs an end. Give up_to=."
    MISSING_ROOTS = 25, Status.UNCERTAIN, "The list of roots could not be shown to be complete. Ask for fewer."
    NO_COEFFICIENT = 26, Status.DEGENERATE, (
        "The crossing has no Lyapunov coefficient: a rate is not smooth enough there, another root is in resonance, or "
        "the delay is of a kind that has none. Simulate on both sides with long_run.")
    AT_BIFURCATION = 27, Status.DEGENERATE, (
        "This cycle is at a bifurcation, where its stability changes. Look at its neighbours.")

    # These arise in R0 and invasion numbers.
    NO_RESIDENTS = 28, Status.NO_EQUILIBRIUM, (
        "There is no disease-free equilibrium, or none that attracts without the invaders. Look for imported cases, a "
        "population that grows for ever, a total that is lost to unequal orders, or a slip in `disease_free`.")
    NO_SLOPE = 29, Status.DEGENERATE, (
        "The equations of the infected or invading states have no finite slope where those are absent. "
        "Look for a root of such a state, or a kink.")
    NEGATIVE_FLOW = 30, Status.DEGENERATE, (
        "Some new infections or births are negative, or one infected or invading state lowers another in some other "
        "way. Check `infections` or `births`. With a period, an order above 1 or a delayed loss does the same.")
    ENDLESS_INFECTION = 31, Status.DEGENERATE, (
        "Some infections never end, or invaders never die, or they multiply through a term that `infections` or "
        "`births` leaves out. Add that term.")
    RESTLESS = 32, Status.UNCERTAIN, (
        "The residents do not stay at their equilibrium or with the seasons, but cycle or leave. "
        "Simulate them with long_run.")
    SEASONAL_HOSTS = 33, Status.UNCERTAIN, (
        "The seasons act on the uninfected too, and those have over 8 states, or have a conserved integral. "
        "If they stay constant all the same, give `disease_free`.")
    NOT_PERIODIC = 34, Status.UNCERTAIN, (
        "The rates do not repeat with that period, or have no finite slope at the disease-free state. Check period=.")
    SHARP_SEASONS = 35, Status.UNCERTAIN, (
        "The Fourier series has not converged, because the period is very long beside an infection or the rates are "
        "very sharp. Smooth the rates.")
    # fmt: on


DEFERRED = -1  # stands in for a reason and its status until a second method has tried the point. No user sees it
_STATUSES = np.array([*(reason.status for reason in Reason), DEFERRED], np.int8)


def status_for(reason: ArrayLike) -> Array:
    return jnp.take(_STATUSES, reason, mode="wrap")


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
    """The code of the first (condition, code) pair whose condition holds, or else 0."""
    first = jnp.zeros((), dtype)
    for condition, code in reversed(faults):
        first = jnp.where(condition, jnp.asarray(code, dtype), first)
    return first
