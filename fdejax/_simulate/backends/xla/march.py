"""The loop itself, around a step that takes all the lanes at once. Arrays have the lanes on their last axis.

A weighted sum of a bank's modes, with the modes themselves brought up to date only once in a block of steps.

XLA would pass every mode through memory at each step. But the sum is linear in the feeds. With d a mode's decay and
A its weighted amount at the start of a block, the sum after step i of the block is

    Σ_m d_m^(i+1) A_m  +  Σ_{j≤i} (Σ_m w_m d_m^(i-j)) feed_j.

The first part is known for the whole block at its start, and the second has only a few terms.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._simulate.backends.loop import Advance, Batch, Entry, Loop, ring_mask

BLOCK = 4  # steps. A longer block spends more on its own feeds than it saves on the modes


class Settled(NamedTuple):
    """The modes at the start of a block."""

    amounts: Array  # weighted
    ahead: Array  # what they add to the sum after each step of the block


class Recent(NamedTuple):
    """What changes within a block."""

    feeds: Array  # a row for each step. Those not yet written get no weight
    total: Array  # the sum that the next step reads


class ModeSum:
    """`weights` and `amounts` are (modes, lanes), or (states, modes, lanes)."""

    def __init__(self, decay_rates: tuple[float, ...], weights: Array, amounts: Array) -> None:
        exponents = -np.arange(BLOCK + 1)[:, None] * np.array(decay_rates)
        self._weights, self._powers = weights, np.exp(exponents).astype(amounts.dtype)
        self._block_loss = np.expm1(exponents[BLOCK]).astype(amounts.dtype)
        by_lag = _product(self._powers[:BLOCK][::-1], weights)
        self._by_lag = jnp.concatenate([by_lag, jnp.zeros_like(by_lag)], axis=-2)
        self.first_settled = self._settled(weights * amounts)
        self.first_recent = Recent(jnp.zeros_like(self.first_settled.ahead), self.first_settled.amounts.sum(axis=-2))

    def after_step(self, settled: Settled, recent: Recent, place: Array, feed: Array) -> Recent:
        """`place` counts the steps of the block from 0."""
        along: Any = {"axis": feed.ndim - 1, "allow_negative_indices": False}
        feeds = lax.dynamic_update_index_in_dim(recent.feeds, feed, place, **along)
        window = lax.dynamic_slice_in_dim(self._by_lag, BLOCK - 1 - place, BLOCK, **along)
        ahead = lax.dynamic_index_in_dim(settled.ahead, place, keepdims=False, **along)
        terms = map(jnp.multiply, jnp.unstack(window, axis=-2), jnp.unstack(feeds, axis=-2))
        return Recent(feeds, functools.reduce(lax.add, terms, ahead))

    def after_block(self, settled: Settled, recent: Recent) -> Settled:
        amounts, fed = settled.amounts, self._weights * _product(self._powers[:BLOCK][::-1].T, recent.feeds)
        if amounts.dtype == jnp.float64:
            return self._settled(self._powers[BLOCK, :, None] * amounts + fed)
        # In single precision a slow mode's decay rounds to 1, and its loss does not.
        return self._settled(amounts + (fed + self._block_loss[:, None] * amounts))

    def _settled(self, amounts: Array) -> Settled:
        return Settled(amounts, _product(self._powers[1:], amounts))


def _product(matrix: np.ndarray, rows: Array) -> Array:
    """`matrix @ rows`, written out. XLA makes one vectorised loop of that, and would call a library for a product."""
    columns = matrix.T.reshape(-1, *[1] * (rows.ndim - 2), len(matrix), 1)
    return functools.reduce(lax.add, map(lax.mul, columns, jnp.split(rows, len(columns), axis=-2)))


class RingView(NamedTuple):
    """Rows that all lanes share, as one `lane` sees them, or an array of lanes."""

    rows: Array  # node n of lane l is at (n & mask) * lanes + l
    mask: Array
    lanes: Array
    lane: Array

    def read(self, node: Array) -> Array:
        place = (node & self.mask).astype(self.lane.dtype) * self.lanes + self.lane
        return self.rows.at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)


class BatchStep(NamedTuple):
    """A loop's step for a whole batch, and what it starts from."""

    # (state, notes, node, sums, rings) -> what the step returns, but with a feed for each of the sums
    advance: Callable[[Any, Any, Array, tuple[Array, ...], tuple[RingView, ...]], Advance]
    state: Any
    notes: Any
    mode_sums: tuple[ModeSum, ...]
    ring_rows: tuple[Array, ...]
    table_rows: tuple[Array, ...]


class _Carry(NamedTuple):
    state: Any
    notes: Any
    recent: tuple[Recent, ...]
    rings: tuple[Array, ...]  # these have the lanes on their first axis
    last_rows: tuple[Array, ...]  # not yet in the rings
    tables: tuple[Array, ...]


_Progress = tuple[tuple[Settled, ...], _Carry]


def march(
    loop: Loop, batch: Batch, step: BatchStep, compile_loop: Callable[[Callable[[], Any]], Any]
) -> tuple[Any, tuple[Array, ...]]:
    """The notes and the tables after the last step. `compile_loop` is given the loop alone, without its setting up."""
    steps, lanes, mask = batch.operands.steps, batch.lanes, ring_mask(loop.ring_capacity, batch.operands.reach)
    lane = jnp.arange(lanes, dtype=jnp.int32 if loop.ring_capacity * lanes < 2**31 else jnp.int64)

    def take_step(settled: tuple[Settled, ...], node: Array, carry: _Carry) -> _Carry:
        # Writing before reading lets XLA update the rings in place.
        corner = ((node - 1) & mask).astype(lane.dtype) * lanes
        rings = tuple(
            lax.dynamic_update_slice_in_dim(ring, rows.T, corner, 0, allow_negative_indices=False)
            for ring, rows in zip(carry.rings, carry.last_rows, strict=True)
        )
        views = tuple(RingView(ring, mask, lane.dtype.type(lanes), lane) for ring in rings)
        sums, place = tuple(recent.total for recent in carry.recent), lax.rem(node - 1, jnp.int32(BLOCK))
        state, notes, feeds, rows, entries = step.advance(carry.state, carry.notes, node, sums, views)
        recent = tuple(map(ModeSum.after_step, step.mode_sums, settled, carry.recent, [place] * len(feeds), feeds))
        return _Carry(state, notes, recent, rings, rows, tuple(map(_written, carry.tables, entries)))

    def take_block(number: Array, progress: _Progress) -> _Progress:
        (settled, carry), done = progress, number * BLOCK
        last = jnp.minimum(done + BLOCK, steps)
        carry = lax.fori_loop(done + 1, last + 1, lambda node, carry: take_step(settled, node, carry), carry)
        return tuple(map(ModeSum.after_block, step.mode_sums, settled, carry.recent)), carry

    first = _Carry(
        state=step.state,
        notes=step.notes,
        recent=tuple(each.first_recent for each in step.mode_sums),
        rings=tuple(jnp.concatenate(jnp.broadcast_to(r.T, (loop.ring_capacity, *r.T.shape))) for r in step.ring_rows),
        last_rows=step.ring_rows,
        # Values that are not due are written to a spare last row, which costs less than a branch.
        tables=tuple(jnp.broadcast_to(row, (loop.table_rows + 1, *row.shape)) for row in step.table_rows),
    )

    def all_blocks() -> tuple[Any, tuple[Array, ...]]:
        start = tuple(each.first_settled for each in step.mode_sums), first
        _, last = lax.fori_loop(jnp.int32(0), (steps + BLOCK - 1) // BLOCK, take_block, start)
        return last.notes, last.tables

    notes, tables = compile_loop(all_blocks)
    return notes, tuple(table[:-1] for table in tables)


def _written(table: Array, entry: Entry) -> Array:
    """An entry's `row` is one number if all the lanes share it, and so may `is_due` be."""
    row, is_due, values = entry
    if not jnp.ndim(row):
        if jnp.ndim(is_due):
            values = jnp.where(is_due, values, lax.dynamic_index_in_dim(table, row, keepdims=False))
        else:
            row = jnp.where(is_due, row, len(table) - 1)
        return lax.dynamic_update_index_in_dim(table, values, row, 0, allow_negative_indices=False)

    def here_and_there(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = lax.broadcasted_iota(row.dtype, table.shape, 0)
        return jnp.asarray(False), jnp.where(is_due & (rows == row), values, carry[1])

    # Unlike a `cond`, a loop of one turn at most does not copy the table when nothing is due.
    return lax.while_loop(lambda carry: carry[0], here_and_there, (jnp.any(is_due), table))[1]
