"""`long_run`: what a run settles on.

The outcome comes from the last crests and from the ranges in both halves of the run's last part, or is `UNDECIDED`.
A run may seem steady in the trough between two waves, so a linearisation at its end checks for growing disturbances.
"""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._core.codes import Outcome, Reason
from fdejax._core.results import ByState, Result
from fdejax._model.plan import Plan, Request, with_room_for_matrices
from fdejax._model.point_functions import point_function
from fdejax._model.stacked import at_rest, stacked_rates
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.inverse import apply, invert
from fdejax._numerics.newton import positive_sizes
from fdejax._simulate.accuracy import Delicate, Summary, has_ended
from fdejax._simulate.collocation.run import Pieces
from fdejax._simulate.recorders.base import RunPart
from fdejax._simulate.recorders.turns import (
    CRESTS,
    REPEATS,
    KeepWindow,
    TurnsOfPieces,
    Window,
    newest_first,
    sizes_for_ranges,
)
from fdejax._simulate.runs import choose_stepping, late_part, plan_runs
from fdejax._simulate.simulate import Recording
from fdejax._spectrum.linearisation import Kernels, Symbols, transfers

_FEWEST_STEPS = 8  # in the window, whose two halves are compared
_VANISHED = 1e-3  # of a state's largest value
_FEWEST_FOLDS = 2  # growth by fewer factors of e in the length of the run may be the approach to a neutral state

# A range that goes like t^x is a cycle's if x lies between these. An oscillation that dies at a Hopf point has
# x = -1/2, and one that dies like exp(-εt) has x = -εt.
_SUSTAINED = (-0.005, 0.02)
_DRIFT, _RIPPLE = 2e-2, 1e-3  # of a state's size: the most that a steady state may still move, one way or to and fro
_RUNAWAY = 1e12  # growth past any population, well short of overflow

_NUDGE = 1e-7  # of a state, for a difference quotient: near the square root of rounding
# The next three are empirical.
_LEAST_SIZE = 1e-2  # of a state's largest value, for one that has nearly vanished
_POWER_STEPS = 6
_REAL_SAMPLES = 8


class LongRun(Result):
    """Each state's range and mean late in a run, with the period and the outcome that `long_run` describes."""

    low: ByState
    high: ByState
    mean: ByState
    period: Array
    outcome: Array
    status: Array
    reason: Array


class _FinalState(NamedTuple):
    p: Parameters
    time: Array
    initial: Array
    last: Array
    size: Array  # each state's largest magnitude


@dataclass(frozen=True)
class _LongRunSummariser:
    system: System
    node_recorder: ClassVar[KeepWindow] = KeepWindow()
    piece_recorder: ClassVar[TurnsOfPieces] = TurnsOfPieces(None, CRESTS + 1)

    def of_nodes(self, recording: Recording, first: Array) -> Summary:
        run, window, table, size, reason = recording
        stretch = RunPart(first, (first + run.mesh.steps) // 2, run.mesh.steps)
        ending = _FinalState(run.p, run.mesh.end(float), run.initial, window.recent[-1], size)
        crests = newest_first(table, window.crest_count, CRESTS)
        return self._summary(window, crests, stretch, run.mesh.step, ending, reason)

    def of_pieces(self, pieces: Pieces, stretch: RunPart) -> Summary:
        extent, course = pieces.notes, pieces.course
        window = Window((course.last,) * 3, extent.low, extent.high, extent.total, extent.counts[0], None)
        ending = _FinalState(pieces.p, pieces.until, pieces.initial, course.last, course.size)
        crests = _timed_by_their_rise(*self.piece_recorder.latest(extent, pieces.table))
        return self._summary(window, crests, stretch, 1.0, ending, course.reason)

    def _summary(
        self, window: Window, crests: Array, stretch: RunPart, unit: Array | float, ending: _FinalState, reason: Array
    ) -> Summary:
        """The window and the crests measure time in that `unit`."""
        variables = self.system.variables
        floored = variables.floored(ending.size)
        verdict = _judge(window, crests, floored, ending.initial, self._counted(), stretch)
        is_whole = has_ended(reason)
        summaries = jnp.where(is_whole, jnp.stack([window.low.min(0), window.high.max(0), verdict.mean]), jnp.nan)
        low, high, mean = (variables.by_name(variables.split(rows)) for rows in summaries)
        is_trough = (verdict.outcome == Outcome.STEADY) & self._will_return(ending)
        outcome = jnp.where(is_trough | ~is_whole, jnp.int8(Outcome.UNDECIDED), verdict.outcome)
        outcome = jnp.where(reason == Reason.NOT_FINITE, jnp.int8(Outcome.UNBOUNDED), outcome)
        period = jnp.where(is_whole, verdict.period * unit, jnp.nan)
        sizes = sizes_for_ranges(crests[:, 0], summaries[1] - summaries[0], floored)
        delicate = {"mean": Delicate(summaries[2:].T, sizes[:, None]), "period": Delicate(*[period[None, None]] * 2)}
        result = LongRun._of(low, high, mean, period, outcome, reason=reason)
        return Summary(result, summaries[:2].T, sizes[:, None], delicate)

    def _will_return(self, ending: _FinalState) -> Array:
        """Whether a state has nearly vanished, at a point from which a disturbance would grow."""
        has_vanished = (abs(ending.last) < _VANISHED * ending.size).any()
        return has_vanished & _grows_steadily(self.system, ending)

    def _counted(self) -> Array:
        """The states that decide the outcome. One that no rate reads, such as a count of deaths, may grow for ever."""
        states = np.arange(len(self.system.states))
        is_read = ~np.isin(states, self.system.variables.states_of(self.system.unread_variables))
        return jnp.asarray(is_read | ~is_read.any())


class _LateOutcome(NamedTuple):
    outcome: Array
    period: Array  # in the time unit of `stretch`
    mean: Array  # of each state


def _judge(
    window: Window, crests: Array, size: Array, initial: Array, counted: Array, stretch: RunPart
) -> _LateOutcome:
    """Classify the run from the `counted` states alone. `size` is each state's largest magnitude in the run."""
    first, halfway, end = stretch
    early, late = window.high - window.low
    whole = window.high.max(axis=0) - window.low.min(axis=0)
    ageing = jnp.log((halfway + end) / (first + halfway))
    growth = jnp.log(late / early) / ageing
    # An odd number of steps makes the halves unequal, which matters to a drift.
    drift_growth = growth - jnp.log((end - halfway) / (halfway - first)) / ageing

    rounding, noise = (1e-13, 1e-7) if initial.dtype == jnp.float64 else (1e-6, 1e-5)
    is_flat = (whole <= noise * size) & ~((late > 2 * early) & (late > rounding * size))
    # A fractional solution nears its equilibrium like t^-α, so its range falls faster than 1/t.
    is_settling = (drift_growth < -1) & (whole <= jnp.where(window.crest_count == 0, _DRIFT, _RIPPLE) * size)
    # However far a state lies below its largest value, it is not still while it keeps climbing on its own scale.
    magnitude = jnp.maximum(abs(window.high), abs(window.low))
    is_climbing = (magnitude[1] > 2 * magnitude[0]) & (magnitude[0] > 0) & (window.crest_count == 0) & (late > early)
    is_steady = ((is_flat | is_settling) & ~is_climbing) | ~counted
    is_sustained = (window.crest_count >= 2) & (growth > _SUSTAINED[0]) & (growth < _SUSTAINED[1]) & ~is_steady

    period, cycle_mean = _cycle(crests, whole)
    # Ranges that are alike prove nothing unless each half holds a whole cycle.
    is_sustained &= jnp.where(jnp.isnan(period), window.crest_count >= CRESTS, period <= (end - first) / 2)
    runs_away = (growth > 0) & (magnitude[1] > _RUNAWAY * jnp.maximum(1, abs(initial).max())) & counted

    outcome = jnp.select(
        [runs_away.any(), is_steady.all(), (is_steady | is_sustained).all()],
        [Outcome.UNBOUNDED, Outcome.STEADY, Outcome.OSCILLATING],
        Outcome.UNDECIDED,
    )
    oscillates = outcome == Outcome.OSCILLATING
    periods = jnp.where(is_sustained, period, -jnp.inf)
    longest = periods[jnp.argmax(periods)]
    turns = longest / period
    is_common = (~is_sustained | (abs(turns - jnp.round(turns)) < 5 * REPEATS * turns)).all()
    mean = jnp.where(oscillates & is_sustained & ~jnp.isnan(period), cycle_mean, window.total / (end - first))
    return _LateOutcome(outcome.astype(jnp.int8), jnp.where(oscillates & is_common, longest, jnp.nan), mean)


def _cycle(crests: Array, extent: Array) -> tuple[Array, Array]:
    """The period and the mean over it, from the fewest crests after which heights and spacings repeat; else NaN."""
    height, time, total = crests[:, 0], crests[:, 1], crests[:, 2]
    shortest = jnp.zeros(extent.shape, int)
    for count in range(CRESTS // 2, 0, -1):
        spans = time[: count + 1] - time[count : 2 * count + 1]
        # A crest that was never seen is NaN, so it never counts as differing.
        differs = abs(height[: count + 1] - height[count : 2 * count + 1]) > REPEATS * extent
        differs |= abs(spans - spans[0]) > REPEATS * spans[0]
        shortest = jnp.where(~differs.any(axis=0) & ~jnp.isnan(spans[0]), count, shortest)

    def since(values: Array, back: Array) -> Array:
        return values[0] - jnp.take_along_axis(values, back[None], axis=0)[0]

    # Measure over as many whole cycles as agree: the phase's derivative grows with time, and so does its error.
    back, once = jnp.arange(CRESTS)[:, None], since(time, shortest)
    agrees = (back % shortest == 0) & (abs((time[0] - time) * shortest - once * back) <= REPEATS * once * back)
    longest = jnp.where(agrees, back, 0).max(axis=0)
    span = jnp.where(shortest > 0, since(time, longest), jnp.nan)
    return span * shortest / longest, since(total, longest) / span


def _timed_by_their_rise(crests: Array, troughs: Array) -> Array:
    """The crests, timed by the mean time of the rise to each, ∫t dy / ∫dy, since a flat crest has no sharp time.

    Each total is moved back to that time as if the crest were level, which cancels between two crests that are alike.
    """
    earlier = jnp.where((troughs[0, 1] > crests[0, 1])[None, None], jnp.roll(troughs, -1, axis=0), troughs)
    (height, time, total), (depth, start, before) = (jnp.unstack(x[:CRESTS], axis=1) for x in (crests, earlier))
    lead = (total - before - depth * (time - start)) / (height - depth)
    # The first crest may have no trough before it. If that leaves only one, both keep their own times.
    lead = jnp.where(jnp.isnan(lead[1:2]), 0, lead)
    return jnp.stack([height, time - lead, total - height * lead], axis=1)


@point_function(LongRun, "ranges")
def long_run(
    request: Request,
    *,
    until: float,
    step: float | None = None,
    last: float = 0.25,
    method: str = "explicit",
    rtol: float | None = None,
    dtype: Any = "float64",
    backend: str | None = None,
) -> Plan:
    """Simulate to `until`, and describe the `last` share of the run. No trajectory is kept.

    The result has each state's `low`, `high` and `mean` there, the `period`, the `status`, and an `outcome`:

    - `STEADY`: every state is still, or moves little and ever less, as in the approach like t^-α to an equilibrium.
    - `OSCILLATING`: the range is the same in both halves of that share: it shrinks no faster than t^-0.005.
      `period` is NaN unless the crests repeat; if they do, `mean` is taken over one period.
    - `UNBOUNDED`: the run overflowed, or has grown by 1e12 and is growing.
    - `UNDECIDED`: anything else, such as an oscillation that is still dying or growing. Run for longer.

    The other options are those of `solve`. `low` and `high` are checked to `rtol` of each state's size or, where the
    crests rise and fall with no period, as in chaos, to at most 5% of its range.

    >>> import fdejax as fx
    >>> model = fx.Model({"y": "r*y*(1 - y(t-1))"}, {"alpha": 0.9, "r": 2}, {"y": 0.5})
    >>> fx.Outcome(int(fx.long_run(model, until=400).outcome)).name
    'OSCILLATING'
    """
    stepping = choose_stepping(request.model, until, step, method, backend, dtype, rtol)
    system, late = request.model._system, late_part(stepping, last, _FEWEST_STEPS)
    return with_room_for_matrices(plan_runs(request, stepping, _LongRunSummariser(system), *late), system)


def _grows_steadily(system: System, ending: _FinalState) -> Array:
    """Whether a change of sign shows a real root that grows within the run. With so few samples, one may be missed.

    Difference quotients, which also serve a rate with no derivative, linearise the equations at the run's end:
    D^α x = Σ_k jacobians[k] x(t - lags[k]), where the first lag is 0.
    """
    p, end, initial, y, size = ending
    p, y, size, initial = lax.stop_gradient((p, y.astype(float), size.astype(float), initial))
    orders = jnp.array(system.orders(p), float)
    symbols = Symbols(*(system.operator.integral_form(orders, p) or [orders]))
    count = len(y)
    lags = jnp.stack([jnp.asarray(lag, float) for lag in (0.0, *system.delays(p, end, y))])
    kernels = Kernels.of([None, *(delay.spread(p) for delay in system.delay_kinds)])
    rates = functools.partial(stacked_rates, system, end, p)
    sizes = positive_sizes(jnp.maximum(abs(y), _LEAST_SIZE * size))
    at, nudges = at_rest(system, y), _NUDGE * sizes
    moves = np.eye(at.size).reshape(-1, *at.shape) * nudges
    jacobians = (jax.vmap(rates)(at + moves) - rates(at)).reshape(len(lags), count, count).swapaxes(1, 2) / nudges
    # Nothing disturbs a state that never moved, such as an absent strain, and the history is not disturbed either.
    shortest = lags if kernels is None else lags - kernels.means
    has_moved = (y != initial) | (size != abs(initial))
    counts = has_moved[:, None] & has_moved & (shortest < end)[:, None, None] & jnp.isfinite(jacobians)
    jacobians = jnp.where(counts, jacobians, 0)

    def phase(log_s: Array) -> Array:
        """The sign of det(1 - s^-α Σ jacobians exp(-s lags)), which is 0 at a root."""
        feedback = jnp.sum(jacobians * transfers(jnp.exp(log_s), lags, kernels)[:, None, None], axis=0)
        return invert(jnp.eye(count) - symbols.reciprocals(log_s)[:, None] * feedback, sizes)[1]

    # Beyond some |s|, s^α outweighs the Jacobians. Any positive weights give such a bound. These approach the Perron
    # vector, which gives the least.
    magnitudes, weights = abs(jacobians).sum(axis=0), sizes
    for _ in range(_POWER_STEPS):
        raised = apply(magnitudes, weights)
        weights = weights / weights.max() + raised / jnp.maximum(raised.max(), 1e-300)
    first, last = jnp.log(_FEWEST_FOLDS / end), symbols.log_exceeding(apply(magnitudes, weights) / weights)
    places = first + jnp.maximum(last - first, 0) * np.arange(_REAL_SAMPLES) / _REAL_SAMPLES
    return (jax.vmap(phase)(places) < 0).any()
