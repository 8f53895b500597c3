"""The solution at given times, from the two nodes around each."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._core.results import ByState, Result
from fdejax._simulate.clock import LONGEST_BLOCK, Clock
from fdejax._simulate.march import March, Run

_NEVER = np.iinfo(np.int32).max
_CURVED_CELLS = 8  # the first steps, within which a straight line is a poor likeness of t^α


class Solution(Result):
    """What `solve` returns: `ys[state]` at the times `ts`, the `error` estimate, and the `status`."""

    _state_field = "ys"

    ts: Array
    ys: ByState
    error: Array
    status: Array


class Table(NamedTuple):
    """Where each output time lies on the grid."""

    ts: np.ndarray
    nodes: np.ndarray  # those to keep, rising from 0 and padded to a length that depends on len(ts) alone
    slot: np.ndarray  # in `nodes`, of the node before each time
    fraction: np.ndarray


def table_for(ts: np.ndarray, clock: Clock) -> Table:
    position = ts / clock.step
    before = np.clip(np.ceil(position * (1 - 1e-12)), 1, clock.steps).astype(np.int32) - 1
    kept = np.unique(np.concatenate([[0], before, before + 1]))
    nodes = np.pad(kept, (0, 2 * len(ts) + 1 + LONGEST_BLOCK - len(kept)), constant_values=_NEVER).astype(np.int32)
    return Table(ts, nodes, np.searchsorted(kept, before).astype(np.int32), np.clip(position - before, 0, 1))


class _KeepNodes:
    """Notes are the kept nodes, and how many there are so far."""

    def __init__(self, run: Run, wanted: Array) -> None:
        self._initial, self._wanted = run.initial, wanted

    def start(self) -> tuple[Array, Array]:
        return jnp.broadcast_to(self._initial, (len(self._wanted), *self._initial.shape)), jnp.int32(1)

    def next_node(self, notes: tuple[Array, Array]) -> Array:
        return self._wanted[notes[1]]

    def record(self, notes: tuple[Array, Array], nodes: Array, ys: Array) -> tuple[Array, Array]:
        kept, count = notes
        # A whole block of rows is written. Those that are not wanted yet are written over later.
        wanted = lax.dynamic_slice_in_dim(self._wanted, count, len(nodes))
        rows = ys.at[wanted - nodes[0]].get(mode="clip")
        new = jnp.sum(wanted <= nodes[-1], dtype=jnp.int32)
        return lax.dynamic_update_slice_in_dim(kept, rows, count, 0), count + new


@dataclass(frozen=True)
class Samples:
    states: tuple[str, ...]

    def __call__(self, march: March, table: Table) -> tuple[Solution, Array, Array]:
        run, nodes = march.run, jnp.asarray(table.nodes)
        (kept, _), summary = march.watch(_KeepNodes(run, nodes))
        before, fraction = nodes[table.slot][:, None, None], table.fraction[:, None, None]
        left, right, share = kept[table.slot], kept[table.slot + 1], fraction.astype(kept.dtype)
        ys = jnp.where(fraction > 0, (1 - share) * left + share * right, left)
        ys += _bend(run, before, jnp.asarray(fraction))
        finite = jnp.isfinite(ys).all(axis=1, keepdims=True)
        first_lost = jnp.min(jnp.where(finite, jnp.inf, table.ts[:, None, None]), axis=0)
        ys = jnp.where(table.ts[:, None, None] < first_lost, ys, jnp.nan)
        lanes = ys.shape[-1]
        result = Solution(
            ts=jnp.broadcast_to(table.ts, (lanes, len(ys))),
            ys=ByState({name: ys[:, index].T for index, name in enumerate(self.states)}),
            error=jnp.full(lanes, jnp.nan),
            status=summary.status,
        )
        size = jnp.maximum(jnp.nanmax(abs(ys), axis=0), 1e-6 * jnp.nan_to_num(summary.size, posinf=0))
        return result, ys, size


def _bend(run: Run, before: Array, fraction: Array) -> Array:
    """What a straight line between two nodes misses of the leading term f₀ t^α / Γ(α + 1)."""

    def power(steps: Array) -> Array:
        return jnp.where(steps > 0, jnp.exp(run.orders * jnp.log(jnp.where(steps > 0, steps, 1))), 0)

    chord = (1 - fraction) * power(before + 0.0) + fraction * power(before + 1.0)
    inside = (before < _CURVED_CELLS) & (fraction > 0)
    return jnp.where(inside, run.first_change * (power(before + fraction) - chord), 0).astype(run.initial.dtype)
