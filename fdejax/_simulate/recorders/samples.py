"""The solution at given times, and at each of some delays before them, from the two nodes around each.

The lanes share the times but not the delays. So each delay is a whole number of steps, by which the shared list of
nodes is shifted, and a remainder, for which that list holds one more node before each time.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._model.language.formula import Formula
from fdejax._simulate.backends.loop import Entry
from fdejax._simulate.recorders.base import Mesh, Run, Table

_NEVER = np.iinfo(np.int32).max
_CURVED_CELLS = 8  # the first steps, within which a straight line is a poor likeness of t^α


class OutputTimes(NamedTuple):
    """Where each output time lies on the grid. The shapes depend on len(ts) alone."""

    ts: np.ndarray
    nodes: np.ndarray  # those to keep, rising from 0, padded to one of a few lengths to reuse generated kernels
    slot: np.ndarray  # in `nodes`, of the node before each time
    fraction: np.ndarray


def locate(ts: np.ndarray, mesh: Mesh) -> OutputTimes:
    position = ts / mesh.step
    before = np.clip(np.ceil(position * (1 - 1e-12)), 1, mesh.steps).astype(np.int32) - 1
    kept = np.unique(np.concatenate([[0], before, before + 1]))
    length = 256
    while length < 2 * len(ts) + 2:
        length *= 16
    nodes = np.full(length, _NEVER, np.int32)
    nodes[: len(kept)] = kept
    return OutputTimes(ts, nodes, np.searchsorted(kept, before).astype(np.int32), np.clip(position - before, 0, 1))


class _Progress(NamedTuple):
    count: Any  # of the nodes kept so far
    next_node: Any


@dataclass(frozen=True)
class KeepNodes:
    """Records the nodes around the output times. Node 0 is the table's blank row."""

    in_lockstep: ClassVar[bool] = True

    def start(self, run: Run, times: OutputTimes) -> tuple[_Progress, Table]:
        return _Progress(np.int32(1), times.nodes[1]), Table(2 * len(times.ts) + 1, run.initial)

    def record(self, run: Run, times: OutputTimes, notes: _Progress, node: Array, y: Array) -> tuple[_Progress, Entry]:
        is_due = node == notes.next_node
        later = lax.dynamic_index_in_dim(times.nodes, notes.count + 1, keepdims=False, allow_negative_indices=False)
        return _Progress(notes.count + is_due, jnp.where(is_due, later, notes.next_node)), Entry(notes.count, is_due, y)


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


def locate_with_margin(ts: np.ndarray, mesh: Mesh) -> OutputTimes:
    """As `locate`, with three nodes kept for each time."""
    times = locate(ts, mesh)
    cell_before = np.maximum(times.nodes[times.slot] - 0.5, 0) * mesh.step
    both = locate(np.append(ts, cell_before), mesh)
    return OutputTimes(ts, both.nodes, both.slot[: len(ts)], times.fraction)


class _Cursor(NamedTuple):
    """How far the list of nodes has been followed, for one delay."""

    shift: Array
    slot: Array
    next_node: Array


@dataclass(frozen=True)
class KeepDelayedNodes:
    """Records a block of rows for no delay, and one for each delay. A node goes to the first block that wants it."""

    delays: tuple[Formula, ...]
    in_lockstep: ClassVar[bool] = False

    def start(self, run: Run, times: OutputTimes) -> tuple[tuple[_Cursor, ...], Table]:
        nodes, cursors = jnp.asarray(times.nodes), []
        for shift, _ in self._lags(run):
            slot = jnp.sum(nodes[: _block(times)] <= shift, dtype=jnp.int32)
            cursors.append(_Cursor(shift, slot, nodes[slot] - shift))
        return tuple(cursors), Table(len(cursors) * _block(times), run.initial)

    def record(
        self, run: Run, times: OutputTimes, notes: tuple[_Cursor, ...], node: Array, y: Array
    ) -> tuple[tuple[_Cursor, ...], Entry]:
        cursors, row, is_wanted = [], notes[0].slot, jnp.asarray(False)
        for k, (shift, slot, next_node) in enumerate(notes):
            is_due = node == next_node
            later = lax.dynamic_index_in_dim(times.nodes, slot + 1, keepdims=False, allow_negative_indices=False)
            cursors.append(_Cursor(shift, slot + is_due, jnp.where(is_due, later - shift, next_node)))
            row, is_wanted = jnp.where(is_due & ~is_wanted, k * _block(times) + slot, row), is_wanted | is_due
        return tuple(cursors), Entry(row, is_wanted, y)

    def read(self, run: Run, times: OutputTimes, table: Array, delay: int) -> Array:
        """The states (state, time) at that delay. Before time 0 they are `initial`."""
        lags, nodes = self._lags(run)[: delay + 2], jnp.asarray(times.nodes)[: _block(times)]

        def kept(wanted: Array) -> Array:
            row = jnp.zeros_like(wanted)
            for k, (shift, _) in reversed(list(enumerate(lags))):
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
        """The whole steps and the remainder of no delay, and of each delay. An invalid one is read as none."""
        counts = [jnp.zeros(()), *(delay(run.p) / run.mesh.step for delay in self.delays)]
        counts = [jnp.where(count >= 0, jnp.minimum(count, run.mesh.steps + 1.0), 0) for count in counts]
        return [(jnp.floor(count).astype(jnp.int32), count - jnp.floor(count)) for count in counts]


def _block(times: OutputTimes) -> int:
    return 3 * len(times.ts) + 1
