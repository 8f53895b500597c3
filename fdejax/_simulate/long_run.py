"""`long_run`: what a run settles on.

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
from fdejax._simulate.accuracy import Delicate, Summary, is_sound
from fdejax._simulate.collocation.run import Pieces
from fdejax._simulate.options import choose_stepping, late_part, sizes_for_ranges
from fdejax._simulate.recorders.piece_turns import RunPart, TurnsOfPieces
from fdejax._simulate.recorders.window import CRESTS, KeepWindow, Window, judge, last_crests
from fdejax._simulate.runs import plan_runs
from fdejax._simulate.simulate import Recording
from fdejax._spectrum.linearisation import Kernels, Symbols, transfers

_FEWEST_STEPS = 8  # in the window, whose two halves are compared
_VANISHED = 1e-3  # of a state's largest value
_FEWEST_FOLDS = 2  # growth by fewer factors of e in the length of the run may be the approach to a neutral state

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
    size: Array


@dataclass(frozen=True)
class _LongRunSummariser:
    system: System
    node_recorder: ClassVar[KeepWindow] = KeepWindow()
    piece_recorder: ClassVar[TurnsOfPieces] = TurnsOfPieces(None, CRESTS + 1)

    def of_nodes(self, recording: Recording, first: Array) -> Summary:
        run, window, table, size, reason = recording
        assert table is not None
        stretch = RunPart(first, (first + run.mesh.steps) // 2, run.mesh.steps)
        ending = _FinalState(run.p, run.mesh.end(float), run.initial, window.recent[-1], size)
        return self._summary(window, last_crests(window, table), stretch, run.mesh.step, ending, reason)

    def of_pieces(self, pieces: Pieces, stretch: RunPart) -> Summary:
        extent, course = pieces.notes, pieces.course
        assert pieces.table is not None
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
        verdict = judge(window, crests, floored, ending.initial, self._counted(), stretch)
        has_ended = is_sound(reason) | (reason == Reason.LONG_STEP)
        summaries = jnp.where(has_ended, jnp.stack([window.low.min(0), window.high.max(0), verdict.mean]), jnp.nan)
        low, high, mean = (variables.by_name(variables.split(rows)) for rows in summaries)
        is_trough = (verdict.outcome == Outcome.STEADY) & self._will_return(ending)
        outcome = jnp.where(is_trough | ~has_ended, jnp.int8(Outcome.UNDECIDED), verdict.outcome)
        outcome = jnp.where(reason == Reason.NOT_FINITE, jnp.int8(Outcome.UNBOUNDED), outcome)
        period = jnp.where(has_ended, verdict.period * unit, jnp.nan)
        sizes = sizes_for_ranges(crests[:, 0], summaries[1] - summaries[0], floored)
        delicate = {"mean": Delicate(summaries[2:].T, sizes[:, None]), "period": Delicate(*[period[None, None]] * 2)}
        result = LongRun(low, high, mean, period, outcome, reason, reason)
        return Summary(result, summaries[:2].T, sizes[:, None], delicate)

    def _will_return(self, ending: _FinalState) -> Array:
        """Whether a state has nearly vanished, at a point from which a disturbance would grow."""
        has_vanished = (abs(ending.last) < _VANISHED * ending.size).any()
        return has_vanished & grows_steadily(linearise_at_the_end(self.system, *ending), _FEWEST_FOLDS / ending.time)

    def _counted(self) -> Array:
        """The states that decide the outcome. One that no rate reads, such as a count of deaths, may grow for ever."""
        states = np.arange(len(self.system.states))
        is_read = ~np.isin(states, self.system.variables.states_of(self.system.unread_variables))
        return jnp.asarray(is_read | ~is_read.any())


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


class FinalJacobians(NamedTuple):
    """The linearisation where a run ends: D^α x = Σ_k jacobians[k] x(t - lags[k]), where the first lag is 0."""

    jacobians: Array
    lags: Array
    symbols: Symbols
    sizes: Array
    kernels: Kernels | None

    def phase(self, log_s: Array) -> Array:
        """The sign of det(1 - s^-α Σ jacobians exp(-s lags)), which is 0 at a root."""
        feedback = jnp.sum(self.jacobians * transfers(jnp.exp(log_s), self.lags, self.kernels)[:, None, None], axis=0)
        return invert(jnp.eye(len(self.sizes)) - self.symbols.reciprocals(log_s)[:, None] * feedback, self.sizes)[1]

    def log_bound(self) -> Array:
        """The logarithm of the |s| beyond which s^α outweighs the Jacobians."""
        magnitudes, weights = abs(self.jacobians).sum(axis=0), self.sizes
        for _ in range(_POWER_STEPS):
            # Any positive weights give a bound. These approach the Perron vector, which gives the least.
            raised = apply(magnitudes, weights)
            weights = weights / weights.max() + raised / jnp.maximum(raised.max(), 1e-300)
        return self.symbols.log_exceeding(apply(magnitudes, weights) / weights)


def linearise_at_the_end(
    system: System, p: Parameters, end: Array, initial: Array, y: Array, size: Array
) -> FinalJacobians:
    """Linearise by difference quotients, which serve a rate with no derivative too. `size` is each state's largest."""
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
    return FinalJacobians(jnp.where(counts, jacobians, 0), lags, symbols, sizes, kernels)


def grows_steadily(linear: FinalJacobians, slowest: Array) -> Array:
    """Whether a change of sign shows a real root above `slowest`. It takes a few samples, and proves nothing."""
    first = jnp.log(slowest)
    places = first + jnp.maximum(linear.log_bound() - first, 0) * np.arange(_REAL_SAMPLES) / _REAL_SAMPLES
    return (jax.vmap(linear.phase)(places) < 0).any()
