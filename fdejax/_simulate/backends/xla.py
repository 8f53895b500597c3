"""The time loop in JAX's own operations. It runs any step on any device, at the cost of a call for each operation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._simulate.backends.loop import Bank, Batch, Entry, Loop, Operands, Outputs, ring_mask

_CPU_LANES = 128  # enough to pay for the calls, and few enough to stay in one core's cache


class _Ring(NamedTuple):
    """One lane's view of rows that all lanes share."""

    rows: Array  # (capacity * lanes, columns): node n of lane l is at (n & mask) * lanes + l
    mask: Array
    lanes: Array
    lane: Array

    def read(self, node: Array) -> Array:
        place = (node & self.mask).astype(self.lane.dtype) * self.lanes + self.lane
        return self.rows.at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)


class _Carry(NamedTuple):
    """The lanes are on the last axis, but for the rings."""

    state: Any
    notes: Any
    amounts: tuple[Array, ...]
    rings: tuple[Array, ...]
    last_rows: tuple[Array, ...]  # not yet in the rings
    tables: tuple[Array, ...]


def run_on_cpu(loop: Loop, batch: Batch) -> Outputs:
    """A large batch runs as equal parts, one after another."""
    operands, has_lanes, lanes = batch
    if lanes <= _CPU_LANES:
        return run(loop, batch)
    count = -(-lanes // _CPU_LANES)
    size = -(-lanes // count)

    def part(first: Array) -> Outputs:
        chosen = jnp.minimum(first + jnp.arange(size), lanes - 1)
        some = jax.tree.map(lambda leaf, is_swept: leaf[chosen] if is_swept else leaf, operands, has_lanes)
        return run(loop, Batch(some, has_lanes, size))

    parts = lax.map(part, size * jnp.arange(count))
    return jax.tree.map(lambda leaf: leaf.reshape(count * size, *leaf.shape[2:])[:lanes], parts)


def run(loop: Loop, batch: Batch) -> Outputs:
    given, has_lanes, lanes = batch

    def lanes_last(leaf: Array, is_swept: bool) -> Array:
        return jnp.moveaxis(leaf, 0, -1) if is_swept else jnp.broadcast_to(leaf[..., None], (*leaf.shape, lanes))

    operands: Operands = jax.tree.map(lanes_last, given, has_lanes)
    mask = ring_mask(loop, given.reach)
    lane = jnp.arange(lanes, dtype=jnp.int32 if loop.ring_capacity * lanes < 2**31 else jnp.int64)
    constant_axes = jax.tree.map(lambda is_swept: 0 if is_swept else None, has_lanes.constants)
    ring_axes = tuple(_Ring(None, None, None, 0) for _ in operands.ring_rows)  # type: ignore[arg-type]
    step = jax.vmap(loop.advance, (constant_axes, -1, -1, None, -1, ring_axes), -1, axis_size=lanes)
    weights = [operands.weights[k][:, np.array(loop.banks[bank].weight_columns)] for bank, k in loop.readouts]

    def take_step(node: Array, carry: _Carry) -> _Carry:
        # Writing before reading lets XLA update the rings in place.
        corner = ((node - 1) & mask).astype(lane.dtype) * lanes
        rings = tuple(
            lax.dynamic_update_slice_in_dim(ring, rows.T, corner, 0, allow_negative_indices=False)
            for ring, rows in zip(carry.rings, carry.last_rows, strict=True)
        )
        sums = tuple((w * carry.amounts[bank]).sum(axis=0) for w, (bank, _) in zip(weights, loop.readouts, strict=True))
        views = tuple(_Ring(ring, mask, lane.dtype.type(lanes), lane) for ring in rings)
        state, notes, feeds, rows, entries = step(given.constants, carry.state, carry.notes, node, sums, views)
        write = _write_row if loop.in_lockstep else _write_here_and_there
        amounts = tuple(map(_decayed, loop.banks, carry.amounts, feeds))
        return _Carry(state, notes, amounts, rings, rows, tuple(map(write, carry.tables, entries)))

    first = _Carry(
        state=operands.state,
        notes=operands.notes,
        amounts=operands.amounts,
        rings=tuple(jnp.tile(rows.T, (loop.ring_capacity, 1)) for rows in operands.ring_rows),
        last_rows=operands.ring_rows,
        tables=tuple(jnp.broadcast_to(row, (loop.table_rows, *row.shape)) for row in operands.table_rows),
    )
    last = lax.fori_loop(jnp.int32(1), given.steps + 1, take_step, first)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), Outputs(last.notes, last.tables))


def _decayed(bank: Bank, amounts: Array, feed: Array) -> Array:
    rates = np.reshape(bank.decay_rates, (-1, 1, 1))
    if amounts.dtype == jnp.float64:
        return np.exp(-rates) * amounts + feed[None]
    # In single precision a slow mode's decay rounds to 1, and its loss does not.
    return amounts + (feed[None] + np.expm1(-rates).astype(amounts.dtype) * amounts)


def _write_row(table: Array, entry: Entry) -> Array:
    row = entry.row.ravel()[0]
    values = jnp.where(entry.is_due, entry.values, lax.dynamic_index_in_dim(table, row, keepdims=False))
    return lax.dynamic_update_index_in_dim(table, values, row, 0)


def _write_here_and_there(table: Array, entry: Entry) -> Array:
    def written(table: Array) -> Array:
        rows = lax.broadcasted_iota(entry.row.dtype, table.shape, 0)
        return jnp.where(entry.is_due[None] & (rows == entry.row[None]), entry.values[None], table)

    return lax.cond(entry.is_due.any(), written, lambda table: table, table)
