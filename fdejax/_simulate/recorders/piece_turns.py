"""The range, the mean, and the crests and troughs of some quantities, from the polynomials of an adaptive run."""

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
from fdejax._simulate.backends.routine import Machine, write_if
from fdejax._simulate.collocation.state import Piece, State
from fdejax._simulate.collocation.stepper import Stepper
from fdejax._simulate.collocation.tableau import Polynomial, Tableau, instant_at
from fdejax._simulate.recorders.base import Table
from fdejax._simulate.recorders.extrema import Swing

_CELLS = 8  # equal parts of a step, in each of which one turn at most is found
_NEWTON_STEPS = 5


class RunPart(NamedTuple):
    """The part of a run that is looked at, and where it is cut in two."""

    first: Any
    halfway: Any
    end: Any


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
            area = _area(stepper.tableau, curve)

            def visit(progress: tuple[Extent, Any], cell: Any) -> tuple[tuple[Extent, Any], None]:
                old, table = progress
                x = _turn_or_end(machine, curve, cell[0], cell[1], is_seen)
                value, time, total = curve(x), span.time(x), old.total + span.length * area.change(x)
                swing, has_turned = old.swing.after(value, old.has_begun, float, blur)
                is_turn = is_seen & has_turned[None] & (old.swing.is_rising[None] == np.array([[True], [False]]))
                if self.rows:
                    table = self._with_turns(machine, table, old, is_turn)
                trough, is_highest = (
                    jnp.where(is_turn[1], old.farthest[0], old.last_trough),
                    value > old.high.max(axis=0),
                )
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
        back = (extent.counts[:, None] - 1 - jnp.arange(self.rows, dtype=jnp.int32)[None, :, None]) % self.rows
        return jnp.take_along_axis(rows, back[:, :, None], axis=1, mode="promise_in_bounds")

    def _with_turns(self, machine: Machine, table: Array, old: Extent, is_turn: Array) -> Array:
        kind, count = jnp.where(is_turn[0], 0, 1), jnp.where(is_turn[0], old.counts[0], old.counts[1])
        rows = (2 * np.arange(len(count)) + kind) * self.rows + lax.rem(count, jnp.int32(self.rows))
        entries: Any = is_turn.any(axis=0), rows, jnp.vstack([old.swing.farthest, old.farthest]).T

        def written(table: Array) -> Array:
            return lax.scan(lambda table, entry: (write_if(entry[0], table, *entry[1:]), None), table, entries)[0]

        return machine.if_any(is_turn.any(), written, table)


def _area(tableau: Tableau, curve: Polynomial) -> Polynomial:
    """The integral from 0, whose degree is one higher."""
    powers = tableau.stages + 1
    points = (1 - np.cos(np.pi * (np.arange(powers) + 0.5) / powers)) / 2
    # Radau's own quadrature, shrunk onto [0, x], gives the mean up to each of these points.
    within = points[:, None] * tableau.knots[None, 1:]
    means = (tableau.shares * within)[..., None] * np.power.outer(2 * within - 1, np.arange(tableau.stages))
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
