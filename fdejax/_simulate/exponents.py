"""Lyapunov exponents: how fast small disturbances of a run grow."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._core.codes import Reason
from fdejax._core.errors import FdejaxError, whole_number
from fdejax._core.results import Result, field
from fdejax._jax.control import select
from fdejax._model.extend import Observable
from fdejax._model.plan import Plan, Request
from fdejax._model.point_functions import point_function
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._simulate.accuracy import DEFAULT_RTOL, Summary, has_ended, unless_faulty
from fdejax._simulate.backends.routine import write_if
from fdejax._simulate.collocation.run import Pieces
from fdejax._simulate.collocation.state import Piece, State
from fdejax._simulate.collocation.stepper import Stepper
from fdejax._simulate.collocation.tableau import RADAU, instant_at
from fdejax._simulate.disturbances import BLOCKS, SHORTEST_INTERVAL, Growth, orthonormalising
from fdejax._simulate.recorders.base import Recorder, RunPart, Table
from fdejax._simulate.runs import choose_stepping, late_part, plan_runs
from fdejax._simulate.simulate import Recording

_LONGEST_INTERVAL = 4  # adaptive steps between rescalings, unless a delay is longer
_STOPS_IN_A_BLOCK = 4

_LARGEST_COUNT = 16  # a limit on the work, which grows like its square
_FEWEST_BLOCKS = 8  # with a rescaling in them, for a standard error that means something
_EARLIEST = 1e-6  # of the run: where a power of t is taken to begin, if all of the run is watched
_FASTEST = 0.5  # |exponent| x step: a faster rate is the scheme's own, and not the equation's
# Two runs agree if they differ by less than so many standard errors of one, plus this share of the exponent.
_STANDARD_ERRORS, _SHARE = 6, 0.01


class LyapunovExponents(Result):
    """`exponents`, the largest first, and the standard `error` of each."""

    exponents: Array = field(along="exponent")
    error: Array = field(along="exponent", role="diagnostic")
    status: Array
    reason: Array


class _Interval(NamedTuple):
    """The recorder's notes on the interval since the last rescaling."""

    start: Array
    steps: Array
    products: Array  # the integral of each pair's inner product
    longest_delay: Array  # so far in the run
    logs: Array
    is_lost: Array


@dataclass(frozen=True)
class _GrowthOfPieces:
    """Keeps an adaptive run's disturbances orthonormal. Its table is a `Growth`, with times in place of nodes."""

    disturbances: int
    watched: ClassVar[tuple[Observable, ...]] = ()

    def start(self, p: Parameters, initial: Array, stretch: RunPart) -> tuple[_Interval, Table]:
        count, zero = self.disturbances, jnp.zeros(())
        interval = _Interval(zero, jnp.int32(0), jnp.zeros((count, count)), zero, jnp.zeros(count), jnp.asarray(False))
        return interval, Table(BLOCKS + 1, jnp.zeros(2 + count))

    def wishes(self, p: Parameters, stretch: RunPart, interval: _Interval, t: Array) -> tuple[Array, Array]:
        return self._stop_after(stretch, t), jnp.asarray(jnp.inf)

    def record(
        self, stepper: Stepper, stretch: RunPart, piece: Piece, state: State, old: _Interval, table: Array
    ) -> tuple[State, _Interval, Array]:
        span, stages, shares = piece.span, piece.knots[1:, 1:], RADAU.shares

        def add(total: Array, stage: Any) -> tuple[Array, None]:
            return total + stage[0] * span.length * (stage[1][:, None] * stage[1][None]).sum(axis=-1), None

        products = lax.scan(add, old.products, (shares, stages))[0]
        longest = jnp.maximum(old.longest_delay, stepper.longest_delay(state.t, state.y))
        now = select(piece.is_taken, old._replace(steps=old.steps + 1, products=products, longest_delay=longest), old)
        is_at_a_stop = span.end + span.instant >= self._stop_after(stretch, span.start)
        # Lengths are measured over all that the delays can still read.
        is_due = piece.is_taken & (span.end - now.start >= longest) & ((now.steps >= _LONGEST_INTERVAL) | is_at_a_stop)

        def rescale(kept: tuple[State, _Interval, Array]) -> tuple[State, _Interval, Array]:
            state, now, table = kept
            mixing, lengths, is_dependent = orthonormalising(now.products / (span.end - now.start))
            logs, is_lost = now.logs + jnp.log(lengths), now.is_lost | (is_dependent & (now.start > stretch.first))
            elapsed = (span.end - span.instant - stretch.first) / (stretch.end - stretch.first)
            block = jnp.clip(jnp.ceil(elapsed * BLOCKS), 0, BLOCKS).astype(jnp.int32)
            table = write_if(
                is_due, table, block, jnp.concatenate([jnp.stack([span.end, is_lost.astype(float)]), logs])
            )
            fresh = _Interval(span.end, jnp.int32(0), 0 * now.products, longest, logs, is_lost)
            mixed = stepper.mixed(state, jnp.where(is_due, mixing, np.eye(len(mixing))), is_due, 2 * longest)
            return mixed, select(is_due, fresh, now), table

        return stepper.machine.if_any(is_due, rescale, (state, now, table))

    def _stop_after(self, stretch: RunPart, t: Array) -> Array:
        """The next forced stop, so that long steps leave a rescaling in each block, and one where the first starts."""
        spacing = (stretch.end - stretch.first) / (BLOCKS * _STOPS_IN_A_BLOCK)
        passed = lax.stop_gradient(jnp.floor((t + 4 * instant_at(t, stretch.end) - stretch.first) / spacing))
        return stretch.first + spacing * jnp.maximum(passed + 1, -1)


@dataclass(frozen=True)
class _GrowthSummariser:
    count: int
    system: System
    node_recorder: ClassVar[Recorder] = Recorder()  # it keeps nothing, since the disturbances write the table

    @property
    def piece_recorder(self) -> _GrowthOfPieces:
        return _GrowthOfPieces(self.count)

    def of_nodes(self, recording: Recording, first: Array) -> Summary:
        run, _, table, _, reason = recording
        return self._summary(table, run.mesh.step, run.mesh.step, run.p, reason)

    def of_pieces(self, pieces: Pieces, stretch: RunPart) -> Summary:
        return self._summary(pieces.table, 1.0, 0.0, pieces.p, pieces.course.reason)

    def _summary(self, table: Array, unit: Array | float, step: Array | float, p: Parameters, reason: Array) -> Summary:
        """The table measures time in that `unit`. `step` is 0 unless it is fixed."""
        # A block with no rescaling in it repeats the row before, and so counts for nothing.
        growth = Growth.of(table[lax.cummax(jnp.where(Growth.of(table).node > 0, jnp.arange(len(table)), 0))])
        times = lax.stop_gradient(growth.node) * unit
        spans, gains, whole = jnp.diff(times)[:, None], jnp.diff(growth.logs, axis=0), times[-1] - times[0]
        exponents, blocks = gains.sum(axis=0) / whole, (spans > 0).sum()
        scatter = lax.stop_gradient(gains - exponents * spans)
        spread = jnp.sqrt((scatter**2).sum(axis=0) * blocks / (blocks - 1)) / whole  # the standard error
        is_too_fast = (abs(exponents) * step > _FASTEST).any()

        # With a memory nothing decays faster than a power of t, which can look like an exponent as large as `power`.
        orders = jnp.array(self.system.orders(p), float)
        orders = (self.system.operator.integral_form(orders, p) or [orders])[0]
        has_memory = (orders != jnp.round(orders)).any()
        power = jnp.log(times[-1] / jnp.maximum(times[0], jnp.maximum(step, _EARLIEST * whole))) / whole
        spread = jnp.where(has_memory, jnp.maximum(jnp.hypot(spread, power), lax.stop_gradient(-exponents)), spread)
        exponents = jnp.where(has_memory & (exponents < 0), 0, exponents)

        is_unclear = growth.is_lost[-1] | (blocks < _FEWEST_BLOCKS) | ~jnp.isfinite(exponents).all()
        reason = unless_faulty(reason, (is_unclear, Reason.SHORT_RUN), (is_too_fast, Reason.LONG_STEP))
        order = jnp.argsort(-exponents)
        exponents, spread = (jnp.where(has_ended(reason), x[order], jnp.nan) for x in (exponents, spread))
        allowed = _STANDARD_ERRORS * spread + _SHARE * (abs(exponents) + 1 / whole)
        result = LyapunovExponents._of(exponents, spread, reason=reason)
        return Summary(result, exponents[:, None], allowed[:, None] / DEFAULT_RTOL)


@point_function(LyapunovExponents)
def lyapunov_exponents(
    request: Request,
    *,
    until: float,
    step: float | None = None,
    count: int = 1,
    last: float = 0.75,
    method: str = "explicit",
    rtol: float | None = None,
    backend: str | None = None,
) -> Plan:
    """The `count` largest rates λ at which disturbances of a run grow, like exp(λt), over its `last` share.

    A positive exponent, well above its standard `error`, means chaos if the run is bounded. The disturbances obey the
    linearised equation, and are made orthonormal from time to time, as in Benettin et al. (1980). Each keeps its whole
    memory and history through that. `error` comes from the scatter of 16 parts of the run.

    At a fractional order disturbances die like a power of t, so "not chaotic" is 0, and never a negative number. At
    any order a cycle, a conserved total and a state that only accumulates each have an exponent of 0. A run that
    stays on an unstable state, as with an absent strain that could invade, has a positive one without chaos.

    The status is `UNCERTAIN` if the share holds under 8 delays, or if the disturbances cannot be told apart. The other
    options are those of `solve`. A second run must agree within what `error` allows.

    >>> import fdejax as fx
    >>> model = fx.Model({"y": "2*y(t-2)/(1 + y(t-2)^9.65) - y"}, {"alpha": 0.95}, {"y": 0.5})
    >>> found = fx.lyapunov_exponents(model, until=20000)
    >>> print(f"{found.exponents[0]:.2f}", bool(found.error[0] < 0.005))
    0.06 True
    """
    system, count = request.model._system, whole_number(count, "count", 1, _LARGEST_COUNT)
    if count > len(system.states) and not system.delay_names:
        raise FdejaxError(
            f"With no delay there is an exponent for each state, so count is at most {len(system.states)}."
        )
    if system.structure.compares_states:
        raise FdejaxError(
            "lyapunov_exponents cannot take a condition that depends on a state: if a rate jumps there, a disturbance "
            "would miss the jump. Smooth it with tanh, or use min and max where it is continuous."
        )
    stepping = choose_stepping(request.model, until, step, method, backend, "float64", rtol)
    return plan_runs(
        request, stepping, _GrowthSummariser(count, system), *late_part(stepping, last, BLOCKS * SHORTEST_INTERVAL)
    )
