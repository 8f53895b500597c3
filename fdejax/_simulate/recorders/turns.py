"""Recorders of ranges, crests and troughs.

A turning point is interpolated from the nodes around it at a fixed step, and found on an adaptive step's polynomial.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._jax.control import select
from fdejax._model.extend import Observable
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.magnitudes import only_tangents
from fdejax._simulate.accuracy import DEFAULT_RTOL
from fdejax._simulate.backends.loop import Entry
from fdejax._simulate.backends.routine import Machine, write_if
from fdejax._simulate.collocation.state import Piece, State
from fdejax._simulate.collocation.stepper import Stepper
from fdejax._simulate.collocation.tableau import RADAU, Polynomial, instant_at
from fdejax._simulate.recorders.base import Recorder, Run, RunPart, Table

_ROUNDING = 16  # units in the last place

CRESTS = 17  # enough to see a cycle of eight crests twice
# The next four are empirical.
REPEATS = 2e-3  # how nearly crests must repeat: of the range, and of the period
_FLAT = 1e-7  # of a size: crests within this are rounding
_OF_THE_SCATTER, _OF_THE_RANGE = 0.25, 0.05  # two stretches of one chaotic orbit differ by less than both of these

_CELLS = 8  # equal parts of a step, in each of which one turn at most is found
_NEWTON_STEPS = 5


class Swing(NamedTuple):
    """The rise or the fall that is under way.

    Where a curve is nearly level, rounding makes many small turns. So a swing is over only once the curve has come
    back by more than rounding, and its one true turn is at its `farthest` node.
    """

    origin: Array
    farthest: Array
    is_rising: Array

    @classmethod
    def start(cls, value: Array) -> "Swing":
        return cls(value, value, jnp.zeros(value.shape, bool))

    def after(self, value: Array, is_begun: Array, dtype: Any, blur: Array | None = None) -> tuple["Swing", Array]:
        """The swing after one more node of a run in `dtype`, and whether that node confirms a turn.

        Until `is_begun`, the swing starts anew at each node. A `blur` adds to the rounding.
        """
        is_farther = jnp.where(self.is_rising, value > self.farthest, value < self.farthest)
        noise = _ROUNDING * float(jnp.finfo(dtype).eps) * jnp.maximum(abs(self.origin), abs(self.farthest))
        noise = noise if blur is None else noise + blur
        is_over = is_begun & ~is_farther & (abs(value - self.farthest) > noise)
        swing = Swing(
            origin=jnp.where(is_begun, jnp.where(is_over, self.farthest, self.origin), value),
            farthest=jnp.where(is_farther | is_over | ~is_begun, value, self.farthest),
            is_rising=self.is_rising ^ is_over,
        )
        # The first swing is taken for a fall. If it went nowhere, the curve began by rising, and that is no turn.
        return swing, is_over & (abs(self.farthest - self.origin) > noise)


def parabola(before: Array, middle: Array, after: Array, offset: Array | float) -> Array:
    """The parabola through three nodes in a row, `offset` steps from the middle one."""
    return middle + offset * (after - before) / 2 + offset**2 * (after - 2 * middle + before) / 2


def turning_point(earlier: Array, before: Array, middle: Array, after: Array) -> tuple[Array, Array]:
    """The offset in steps and the value of the crest or trough beside `middle`, which is the node nearest to it.

    The cubic term keeps the derivative of the offset at second order. It is left out where the curve has a corner.
    """
    bend = after - 2 * middle + before
    twist = bend - (middle - 2 * before + earlier)
    twist = jnp.where(abs(twist) < abs(bend) / 2, twist, 0)
    bend = jnp.where(bend == 0, 1, bend)
    offset = (before - after) / (2 * bend)
    offset -= twist * (offset**2 / 2 - 1 / 6) / (bend + twist * offset)
    return offset, parabola(before, middle, after, offset) + twist * offset * (offset**2 - 1) / 6


class Turns(NamedTuple):
    recent: tuple[Array, Array, Array]  # the last values seen, the oldest first
    low: Array
    high: Array
    counts: Array  # of the crests and of the troughs that are confirmed
    swing: Swing


@dataclass(frozen=True)
class KeepTurns(Recorder):
    """Watches the nodes from `first` on. Crest k and trough k go to the two columns of row k mod `rows`.

    One row is taken up by the turn that is not yet confirmed.
    """

    quantity: Observable
    rows: int

    def start(self, run: Run, first: Array) -> tuple[Turns, Table]:
        value = self._value(run, jnp.int32(0), run.initial)
        low, high = (jnp.where(first == 0, value, far) for far in (jnp.inf, -jnp.inf))
        turns = Turns((value, value, value), low, high, jnp.zeros(2, jnp.int32), Swing.start(value))
        return turns, Table(self.rows, jnp.full(2, jnp.nan))

    def record(self, run: Run, first: Array, turns: Turns, node: Array, y: Array) -> tuple[Turns, Entry]:
        is_near = node >= first - len(turns.recent) + 1
        idle = Entry(turns.counts, jnp.zeros(2, bool), jnp.zeros(2))
        return lax.cond(is_near, lambda: self._watch(run, first, turns, node, y), lambda: (turns, idle))

    def _watch(self, run: Run, first: Array, turns: Turns, node: Array, y: Array) -> tuple[Turns, Entry]:
        (earlier, before, middle), after = turns.recent, self._value(run, node, y)  # `middle` is at `node - 1`
        is_inner = (node - 1 > first) & (middle == turns.swing.farthest)
        is_crest = is_inner & turns.swing.is_rising & (middle > before) & (middle >= after)
        is_trough = is_inner & ~turns.swing.is_rising & (middle < before) & (middle <= after)
        # Few nodes are turns. Behind this one condition, a generated kernel skips the arithmetic at all the others.
        is_turn = is_crest | is_trough
        offset, value = turning_point(earlier, before, middle, after)
        # Across a jump of the quantity, a parabola would overshoot.
        bend, earlier_bend = after - 2 * middle + before, middle - 2 * before + earlier
        turn = jnp.where(is_turn, jnp.where((bend * earlier_bend > 0) & (abs(offset) < 1), value, middle), after)
        is_due, is_late = jnp.stack([is_crest, is_trough]), node >= first
        swing, has_turned = turns.swing.after(after, node > first, y.dtype)
        watched = Turns(
            recent=(before, middle, after),
            low=jnp.where(is_late, jnp.minimum(turns.low, jnp.minimum(turn, after)), turns.low),
            high=jnp.where(is_late, jnp.maximum(turns.high, jnp.maximum(turn, after)), turns.high),
            counts=turns.counts + jnp.stack([has_turned & turns.swing.is_rising, has_turned & swing.is_rising]),
            swing=swing,
        )
        return watched, Entry(lax.rem(turns.counts, jnp.int32(self.rows)), is_due, jnp.stack([turn, turn]))

    def _value(self, run: Run, node: Array, y: Array) -> Array:
        return self.quantity.at_states(node * run.mesh.step, y, run.p).astype(float)


class Window(NamedTuple):
    """The notes of `KeepWindow`. The last axis of each array is the states."""

    recent: tuple[Array, Array, Array]  # the last nodes seen, the oldest first
    low: Array  # of each half
    high: Array
    total: Array  # by the trapezoid rule, in steps
    crest_count: Array
    swing: Swing | None  # in single precision, whose rounding can break one crest into many


@dataclass(frozen=True)
class KeepWindow(Recorder):
    """Watches the nodes from `first` on. Its table is a ring of the latest crests: height, time in steps and `total`.

    With a `swing`, the table has a row more, for the crest that is not yet confirmed.
    """

    def start(self, run: Run, first: Array) -> tuple[Window, Table]:
        y = run.initial.astype(float)
        far = jnp.full_like(y, jnp.inf)
        low, high = (jnp.stack([jnp.where(first == 0, y, none), none]) for none in (far, -far))
        swing = None if run.initial.dtype == jnp.float64 else Swing.start(y)
        window = Window((y, y, y), low, high, jnp.zeros_like(y), jnp.zeros(y.shape, jnp.int32), swing)
        return window, Table(CRESTS + (swing is not None), jnp.full((3, len(y)), jnp.nan))

    def record(self, run: Run, first: Array, window: Window, node: Array, y: Array) -> tuple[Window, Entry]:
        is_near = node >= first - len(window.recent) + 1
        idle = Entry(window.crest_count, jnp.zeros(y.shape, bool), jnp.zeros((3, len(y))))
        return lax.cond(is_near, lambda: _watch(window, first, run.mesh.steps, node, y), lambda: (window, idle))


def _watch(window: Window, first: Array, steps: Array, node: Array, y: Array) -> tuple[Window, Entry]:
    (earlier, before, middle), after = window.recent, y.astype(float)  # `middle` is at `node - 1`
    is_inner = node - 1 > first
    is_crest = is_inner & (middle > before) & (middle >= after)
    is_trough = is_inner & (middle < before) & (middle <= after)
    # Few nodes are turns. Behind this one condition, a generated kernel skips the arithmetic at all the others.
    is_turn = is_crest | is_trough
    offset, turn = (jnp.where(is_turn, x, 0) for x in turning_point(earlier, before, middle, after))

    halfway = (first + steps) // 2
    halves = jnp.stack([(node >= first) & (node <= halfway), node >= halfway])[:, None]
    lowest, highest = jnp.where(is_trough, turn, after)[None], jnp.where(is_crest, turn, after)[None]
    swing, is_due, is_counted = window.swing, is_crest, is_crest
    if window.swing is not None:
        swing, has_turned = window.swing.after(after, node > first, y.dtype)
        is_due = is_crest & window.swing.is_rising & (middle == window.swing.farthest)
        is_counted = has_turned & window.swing.is_rising
    watched = Window(
        recent=(before, middle, after),
        low=jnp.where(halves & (lowest < window.low), lowest, window.low),
        high=jnp.where(halves & (highest > window.high), highest, window.high),
        total=jnp.where(node > first, window.total + (middle + after) / 2, window.total),
        crest_count=window.crest_count + is_counted,
        swing=swing,
    )
    crest = jnp.stack([turn, node - 1 + offset, window.total + offset * middle])
    return watched, Entry(lax.rem(window.crest_count, jnp.int32(CRESTS + (swing is not None))), is_due, crest)


def newest_first(ring: Array, counts: Array, wanted: int) -> Array:
    """The last `wanted` turns in a `ring`, or NaN if unseen. `counts` is how many turns each column has had."""
    rows = (counts[None] - 1 - jnp.arange(wanted, dtype=jnp.int32)[:, None]) % len(ring)
    return jnp.take_along_axis(ring, jnp.expand_dims(rows, range(1, ring.ndim - 1)), axis=0, mode="promise_in_bounds")


def sizes_for_ranges(crests: Array, extent: Array, size: Array) -> Array:
    """The sizes against which two runs' ranges are compared. `crests` is (crest, quantity), and NaN where unseen.

    In chaos two runs give two stretches of one orbit, and their ranges differ by chance however short the steps are.
    So where crests rise and fall with no period, the sizes grow until that much counts as agreement.
    """
    tolerance, is_irregular = REPEATS * extent, extent > _FLAT * size
    for lag in range(1, CRESTS // 2 + 1):
        changes = crests[lag:] - crests[:-lag]
        is_irregular &= (changes > tolerance).any(axis=0) & (changes < -tolerance).any(axis=0)
    scatter = (jnp.nanmax(crests, axis=0) - jnp.nanmin(crests, axis=0)) / extent
    share = jnp.where(is_irregular, jnp.minimum(_OF_THE_SCATTER * scatter, _OF_THE_RANGE), 0).max()
    return size + share * extent / DEFAULT_RTOL


class Extent(NamedTuple):
    """The notes of `TurnsOfPieces`. The last axis of each array is the quantities."""

    low: Array  # of each half
    high: Array
    highest_at: Array
    rise: Array  # the time from the preceding trough to the highest point
    last_trough: Array
    total: Array  # the integral over the stretch
    counts: Array  # of the crests and of the troughs that are confirmed
    swing: Swing
    farthest: Array  # the time and the total at the swing's farthest point
    has_begun: Array
    is_defined: Array


@dataclass(frozen=True)
class TurnsOfPieces:
    """Records one `quantity`, or else the states. The table is a ring of their last `rows` crests and troughs."""

    quantity: Observable | None
    rows: int
    disturbances: ClassVar[int] = 0

    @property
    def watched(self) -> tuple[Observable, ...]:
        return () if self.quantity is None else (self.quantity,)

    def start(self, p: Parameters, initial: Array, stretch: RunPart) -> tuple[Extent, Table | None]:
        zeros, no = jnp.zeros(len(self.watched) or len(initial)), jnp.asarray(False)
        far, counts = jnp.full((2, len(zeros)), jnp.inf), jnp.zeros((2, len(zeros)), jnp.int32)
        swing, farthest = Swing.start(zeros), jnp.stack([zeros, zeros])
        extent = Extent(far, -far, zeros, zeros, zeros, zeros, counts, swing, farthest, no, ~no)
        return extent, Table(2 * self.rows * len(zeros), jnp.full(3, jnp.nan)) if self.rows else None

    def wishes(self, p: Parameters, stretch: RunPart, extent: Extent, t: Array) -> tuple[Array, Array]:
        past = t + instant_at(t, stretch.end)
        stop = jnp.where(
            past < stretch.first, stretch.first, jnp.where(past < stretch.halfway, stretch.halfway, jnp.inf)
        )
        return stop, jnp.asarray(jnp.inf)

    def record(
        self, stepper: Stepper, stretch: RunPart, piece: Piece, state: State, extent: Extent, table: Any
    ) -> tuple[State, Extent, Any]:
        machine, span = stepper.machine, piece.span
        curve, blur = piece.watched if self.watched else piece.states
        is_seen = piece.is_taken & (span.start + span.instant >= stretch.first)
        halves = (span.start + span.instant >= stretch.halfway) == np.array([[False], [True]])
        edges = np.concatenate([[0], np.linspace(0, 1, _CELLS + 1), [1]])

        def watch(kept: tuple[Extent, Any]) -> tuple[Extent, Any]:
            area = _area(curve)

            def visit(progress: tuple[Extent, Any], cell: Any) -> tuple[tuple[Extent, Any], None]:
                old, table = progress
                x = _turn_or_end(machine, curve, cell[0], cell[1], is_seen)
                value, time, total = curve(x), span.time(x), old.total + span.length * area.change(x)
                swing, has_turned = old.swing.after(value, old.has_begun, float, blur)
                is_turn = is_seen & has_turned[None] & (old.swing.is_rising[None] == np.array([[True], [False]]))
                if self.rows:
                    table = self._with_turns(machine, table, old, is_turn)
                trough = jnp.where(is_turn[1], old.farthest[0], old.last_trough)
                is_highest = value > old.high.max(axis=0)
                new = old._replace(
                    low=jnp.where(halves & (value[None] < old.low), value[None], old.low),
                    high=jnp.where(halves & (value[None] > old.high), value[None], old.high),
                    highest_at=jnp.where(is_highest, time, old.highest_at),
                    rise=lax.stop_gradient(jnp.where(is_highest, time - trough, old.rise)),
                    last_trough=lax.stop_gradient(trough),
                    counts=old.counts + is_turn,
                    swing=swing,
                    farthest=jnp.where((swing.farthest == value)[None], jnp.stack([time, total]), old.farthest),
                    has_begun=jnp.asarray(True),
                    is_defined=old.is_defined & jnp.isfinite(value).all(),
                )
                return (select(is_seen, new, old), table), None

            seen, table = lax.scan(visit, kept, (edges[:-1], edges[1:]))[0]
            return seen._replace(total=seen.total + jnp.where(is_seen, span.length * area.change(1.0), 0)), table

        return state, *machine.if_any(is_seen, watch, (extent, table))

    def latest(self, extent: Extent, table: Array) -> Array:
        """The turns as (crests or troughs, newest first, height or time or total, quantity). Unseen ones are NaN."""
        rows = table.reshape(-1, 2, self.rows, 3).transpose(1, 2, 3, 0)
        return jax.vmap(lambda ring, counts: newest_first(ring, counts, self.rows))(rows, extent.counts)

    def _with_turns(self, machine: Machine, table: Array, old: Extent, is_turn: Array) -> Array:
        kind, count = jnp.where(is_turn[0], 0, 1), jnp.where(is_turn[0], old.counts[0], old.counts[1])
        rows = (2 * np.arange(len(count)) + kind) * self.rows + lax.rem(count, jnp.int32(self.rows))
        entries: Any = is_turn.any(axis=0), rows, jnp.vstack([old.swing.farthest, old.farthest]).T

        def written(table: Array) -> Array:
            return lax.scan(lambda table, entry: (write_if(entry[0], table, *entry[1:]), None), table, entries)[0]

        return machine.if_any(is_turn.any(), written, table)


def _area(curve: Polynomial) -> Polynomial:
    """The integral from 0, whose degree is one higher."""
    powers = RADAU.stages + 1
    points = (1 - np.cos(np.pi * (np.arange(powers) + 0.5) / powers)) / 2
    # Radau's own quadrature, shrunk onto [0, x], gives the mean up to each of these points.
    within = points[:, None] * RADAU.knots[None, 1:]
    means = (RADAU.shares * within)[..., None] * np.power.outer(2 * within - 1, np.arange(RADAU.stages))
    matrix = np.linalg.solve(np.vander(2 * points - 1, increasing=True), means.sum(axis=1))
    coefficients = (matrix[:, :, None] * curve.coefficients[None]).sum(axis=1)
    return Polynomial(0 * curve.start, jnp.concatenate([coefficients[:1] + curve.start[None], coefficients[1:]]))


def _turn_or_end(machine: Machine, curve: Polynomial, low: Array, high: Array, is_wanted: Array) -> Array:
    """For each quantity, where its slope is 0 between `low` and `high`, or else `high`."""

    def slope(x: Array) -> Array:
        return jax.jvp(curve.change, (x,), (jnp.ones_like(x),))[1]

    ends = jnp.full_like(curve.start, low), jnp.full_like(curve.start, high)
    before, after = lax.stop_gradient(list(map(slope, ends)))
    has_turn = ((before > 0) & (after <= 0)) | ((before < 0) & (after >= 0))

    def improved(_: Array, x: Array) -> Array:
        value, bend = jax.jvp(slope, (x,), (jnp.ones_like(x),))
        x = x - value / jnp.where(has_turn & (bend != 0), bend, jnp.inf)
        return lax.stop_gradient(jnp.clip(x, *ends)) + only_tangents(x)

    def located(_: Array) -> Array:
        guess = low + (high - low) * before / jnp.where(has_turn, before - after, 1)
        return jnp.where(has_turn, lax.fori_loop(0, _NEWTON_STEPS, improved, guess), high)

    return machine.if_any(is_wanted & has_turn.any(), located, ends[1])
