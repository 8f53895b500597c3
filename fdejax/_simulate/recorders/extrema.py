"""Recorders of a quantity's extrema at a fixed step: its highest value, or its range and latest crests and troughs.

Each turning point is interpolated from the nodes around it.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fdejax._model.extend import Observable
from fdejax._simulate.backends.loop import Entry
from fdejax._simulate.recorders.base import Run, Table

_ROUNDING = 16  # units in the last place

BEHIND = 3  # nodes kept before the highest; one is kept after it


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


class Highest(NamedTuple):
    """The notes of `KeepHighest`. Each node has a row: the quantity, and after it the states if they are kept."""

    recent: Array  # the last nodes seen
    around: Array  # the nodes around the highest so far
    node: Array
    is_defined: Array


@dataclass(frozen=True)
class KeepHighest:
    quantity: Observable
    keeps_states: bool
    in_lockstep: ClassVar[bool] = True

    def start(self, run: Run, inputs: None) -> tuple[Highest, None]:
        row = self._row(run, jnp.int32(0), run.initial)
        around = jnp.tile(row, (BEHIND + 2, 1))
        return Highest(around[:BEHIND], around, jnp.int32(0), jnp.isfinite(row[0])), None

    def record(self, run: Run, inputs: None, notes: Highest, node: Array, y: Array) -> tuple[Highest, None]:
        row = self._row(run, node, y)
        is_higher = row[0] > notes.around[BEHIND, 0]
        latest = jnp.concatenate([notes.recent, row[None]])
        after = jnp.where(is_higher | (notes.node == node - 1), row, notes.around[-1])
        around = jnp.concatenate([jnp.where(is_higher, latest, notes.around[:-1]), after[None]])
        is_defined = notes.is_defined & jnp.isfinite(row[0])
        return Highest(latest[1:], around, jnp.where(is_higher, node, notes.node), is_defined), None

    def _row(self, run: Run, node: Array, y: Array) -> Array:
        value = self.quantity.at_states(node * run.mesh.step, y, run.p)[None]
        return (jnp.concatenate([value, y]) if self.keeps_states else value).astype(float)


class Turns(NamedTuple):
    recent: tuple[Array, Array, Array]  # the last values seen, the oldest first
    low: Array
    high: Array
    counts: Array  # of the crests and of the troughs that are confirmed
    swing: Swing


@dataclass(frozen=True)
class KeepTurns:
    """Watches the nodes from `first` on. Crest k and trough k go to the two columns of row k mod `rows`.

    One row is taken up by the turn that is not yet confirmed.
    """

    quantity: Observable
    rows: int
    in_lockstep: ClassVar[bool] = False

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


def latest_turns(turns: Turns, table: Array, count: int) -> Array:
    """The last `count` crests and troughs, as two columns in the order of time, with NaN after them."""
    kept, place = jnp.minimum(turns.counts, count), jnp.arange(count, dtype=jnp.int32)[:, None]
    rows = (turns.counts - kept + place) % len(table)
    return jnp.where(place < kept, jnp.take_along_axis(table, rows, axis=0, mode="promise_in_bounds"), jnp.nan)
