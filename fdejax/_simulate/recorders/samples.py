"""The solution at given times, and at each of some delays before them.

An adaptive run evaluates its polynomials there. A fixed step keeps the two nodes around each time. Its lanes share the
times but not the delays. So each delay is a whole number of steps, by which the shared list of nodes is shifted, and a
remainder, for which that list holds one more node before each time.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._model.extend import Observable
from fdejax._model.language.formula import Formula
from fdejax._numerics.derivatives import Parameters
from fdejax._simulate.backends.loop import Entry
from fdejax._simulate.backends.routine import read, write_if
from fdejax._simulate.collocation.state import Piece, State
from fdejax._simulate.collocation.stepper import Stepper
from fdejax._simulate.recorders.base import Mesh, Recorder, Run, Table

_NEVER = np.iinfo(np.int32).max
_CURVED_CELLS = 8  # the first steps, within which a straight line is a poor likeness of t^α


class OutputTimes(NamedTuple):
    """Where each output time lies on the grid. The shapes depend on len(ts) alone."""

    ts: np.ndarray
    nodes: np.ndarray  # those to keep, rising from 0, and padded
    slot: np.ndarray  # in `nodes`, of the node before each time
    fraction: np.ndarray


class _Cursor(NamedTuple):
    """How far the list of nodes has been followed, for one delay."""

    slot: Any
    next_node: Any
    shift: Array | None  # the delay's whole steps, or None for no delay

    def after(self, node: Array, times: OutputTimes) -> tuple["_Cursor", Array]:
        """The cursor after this `node`, and whether the node is to be kept."""
        is_due = node == self.next_node
        later = lax.dynamic_index_in_dim(times.nodes, self.slot + 1, keepdims=False, allow_negative_indices=False)
        later = later if self.shift is None else later - self.shift
        return _Cursor(self.slot + is_due, jnp.where(is_due, later, self.next_node), self.shift), is_due


def interpolate(run: Run, times: OutputTimes, kept: Array) -> Array:
    """The states (state, time), which are NaN from the first time at which one is not finite."""
    slot, fraction = jnp.asarray(times.slot), jnp.asarray(times.fraction)
    left, right = (kept.at[row].get(mode="promise_in_bounds").T for row in (slot, slot + 1))
    share = fraction.astype(kept.dtype)[None]
    ys = jnp.where(share > 0, (1 - share) * left + share * right, left)
    before = jnp.asarray(times.nodes)[slot]
    is_curved = (before < _CURVED_CELLS) & (fraction > 0) & (fraction < 1)
    ys = lax.cond(is_curved.any(), lambda: ys + jnp.where(is_curved[None], _bend(run, before, fraction), 0), lambda: ys)
    first_lost = jnp.min(jnp.where(jnp.isfinite(ys), jnp.inf, times.ts[None]))
    return jnp.where(times.ts[None] < first_lost, ys, jnp.nan)


def _bend(run: Run, before: Array, fraction: Array) -> Array:
    """What a straight line between two nodes misses of the leading term f₀ t^α / Γ(α + 1)."""

    def power(steps: Array) -> Array:
        return jnp.where(steps > 0, jnp.exp(run.orders[:, None] * jnp.log(jnp.where(steps > 0, steps, 1))), 0)

    before, fraction = before[None].astype(float), fraction[None]
    chord = (1 - fraction) * power(before) + fraction * power(before + 1)
    return (run.first_change[:, None] * (power(before + fraction) - chord)).astype(run.initial.dtype)


@dataclass(frozen=True)
class KeepNodes(Recorder):
    """Records the nodes around the output times. Node 0 is the table's blank row.

    The table has a block of rows for no delay, and one for each delay. A node goes to the first block that wants it.
    """

    delays: tuple[Formula, ...]

    @property
    def in_lockstep(self) -> bool:
        return not self.delays

    def locate(self, ts: np.ndarray, mesh: Mesh) -> OutputTimes:
        position = ts / mesh.step
        before = np.clip(np.ceil(position * (1 - 1e-12)), 1, mesh.steps).astype(np.int32) - 1
        margin = np.maximum(before - 1, 0) if self.delays else before
        kept = np.unique(np.concatenate([[0], margin, before, before + 1]))
        nodes = _padded(kept.astype(np.int32), self._block(ts) + 1, _NEVER)
        return OutputTimes(ts, nodes, np.searchsorted(kept, before).astype(np.int32), np.clip(position - before, 0, 1))

    def start(self, run: Run, times: OutputTimes) -> tuple[list[_Cursor], Table]:
        nodes, block = jnp.asarray(times.nodes), self._block(times.ts)
        cursors = [_Cursor(np.int32(1), times.nodes[1], None)]
        for shift, _ in self._lags(run):
            slot = jnp.sum(nodes[:block] <= shift, dtype=jnp.int32)
            cursors.append(_Cursor(slot, nodes[slot] - shift, shift))
        return cursors, Table(len(cursors) * block, run.initial)

    def record(self, run: Run, times: OutputTimes, notes: list[_Cursor], node: Array, y: Array) -> tuple[Any, Entry]:
        cursors, are_due = zip(*(cursor.after(node, times) for cursor in notes), strict=True)
        row, is_wanted = notes[0].slot, are_due[0]
        for k in range(1, len(notes)):
            row = jnp.where(are_due[k] & ~is_wanted, k * self._block(times.ts) + notes[k].slot, row)
            is_wanted |= are_due[k]
        return list(cursors), Entry(row, is_wanted, y)

    def read(self, run: Run, times: OutputTimes, table: Array, delay: int) -> Array:
        """The states (state, time) at that delay. Before time 0 they are `initial`."""
        lags, nodes = self._lags(run)[: delay + 1], jnp.asarray(times.nodes)[: self._block(times.ts)]
        shifts: list[Array | int] = [0, *(shift for shift, _ in lags)]

        def kept(wanted: Array) -> Array:
            row = jnp.zeros_like(wanted)
            for k, shift in reversed(list(enumerate(shifts))):
                slot = jnp.minimum(jnp.searchsorted(nodes, wanted + shift), len(nodes) - 1)
                row = jnp.where(nodes[slot] == wanted + shift, k * len(nodes) + slot, row)
            return jnp.where(wanted[:, None] > 0, table[row], run.initial[None])

        shift, remainder = lags[-1]
        is_in_cell_before = times.fraction <= remainder
        before = nodes[times.slot] - shift - is_in_cell_before
        fraction = jnp.where(before < 0, 0, times.fraction - remainder + is_in_cell_before)
        before = jnp.maximum(before, 0)
        pairs = jnp.stack([before, before + 1], axis=1).ravel()
        past = OutputTimes(times.ts, pairs, 2 * np.arange(len(before)), fraction)  # type: ignore[arg-type]
        return interpolate(run, past, kept(pairs))

    def _lags(self, run: Run) -> list[tuple[Array, Array]]:
        """The whole steps and the remainder of each delay. An invalid one is read as none."""
        counts = [delay(run.p) / run.mesh.step for delay in self.delays]
        counts = [jnp.where(count >= 0, jnp.minimum(count, run.mesh.steps + 1.0), 0) for count in counts]
        return [(jnp.floor(count).astype(jnp.int32), count - jnp.floor(count)) for count in counts]

    def _block(self, ts: np.ndarray) -> int:
        return (3 if self.delays else 2) * len(ts) + 1


def _padded(values: np.ndarray, least: int, filler: float) -> np.ndarray:
    """The `values`, filled up to one of a few lengths, so that generated kernels can be reused."""
    length = 256
    while length < least:
        length *= 16
    return np.pad(values, (0, length - len(values)), constant_values=filler)


class Times(NamedTuple):
    ts: np.ndarray
    padded: Any  # `ts`, padded with infinity

    @staticmethod
    def of(ts: np.ndarray) -> "Times":
        return Times(ts, _padded(ts, len(ts) + 2, np.inf))


@dataclass(frozen=True)
class SamplePieces:
    """The recorder of samples. Its notes count the times that are done, with no delay and with each delay."""

    delays: tuple[Formula, ...] = ()
    watched: ClassVar[tuple[Observable, ...]] = ()
    disturbances: ClassVar[int] = 0

    def start(self, p: Parameters, initial: Array, times: Times) -> tuple[list[Array], Table]:
        early = [jnp.sum(times.padded < lag, dtype=jnp.int32) for lag in self._lags(p)]
        return early, Table(len(times.ts) * len(early), initial)

    def wishes(self, p: Parameters, times: Times, done: list[Array], t: Array) -> tuple[Array, Array]:
        wanted = jnp.stack([read(times.padded, count) - lag for count, lag in zip(done, self._lags(p), strict=True)])
        # A sample at the very start of the run needs no accuracy of the first step.
        after_start = jnp.stack(
            [read(times.padded, count + 1) - lag for count, lag in zip(done, self._lags(p), strict=True)]
        )
        return jnp.asarray(jnp.inf), jnp.where(wanted > t, wanted, jnp.where(after_start > t, after_start, t)).min()

    def record(
        self, stepper: Stepper, times: Times, piece: Piece, state: State, done: list[Array], table: Array
    ) -> tuple[State, list[Array], Array]:
        span, counts = piece.span, []

        def is_due(lag: Array, progress: Any) -> Array:
            return piece.is_taken & (read(times.padded, progress[0]) - lag <= span.end + 2 * span.instant)

        def sample(k: int, lag: Array, progress: Any) -> Any:
            (count, table), is_wanted = progress, is_due(lag, progress)
            values = piece.states.polynomial((read(times.padded, count) - lag - span.start) / span.length)
            return count + is_wanted, write_if(is_wanted, table, count * len(done) + k, values)

        for k, lag in enumerate(self._lags(stepper.setting.fixed.p)):
            count, table = stepper.machine.repeat(partial(is_due, lag), partial(sample, k, lag), (done[k], table))
            counts.append(count)
        return state, counts, table

    def found(self, done: list[Array], table: Array) -> Array:
        """The samples (no delay or each, state, time): the initial values before time 0, and NaN after the run."""
        rows = table.reshape(-1, len(done), table.shape[1]).transpose(1, 2, 0)
        return jnp.where(np.arange(rows.shape[-1])[None, None] < jnp.stack(done)[:, None, None], rows, jnp.nan)

    def _lags(self, p: Parameters) -> list[Array]:
        return [jnp.zeros(()), *(jnp.where(delay(p) >= 0, delay(p), 0) for delay in self.delays)]
