"""What `long_run` keeps of the last part of a run: the range of each half of it, its mean, and its last crests."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fdejax._simulate.march import Run
from fdejax._simulate.recorders.extrema import turning_point

CRESTS = 17  # enough to see a cycle of eight crests twice


class Window(NamedTuple):
    """The last axes of each array are (states, lanes)."""

    recent: Array  # the last three nodes seen
    low: Array  # of each half
    high: Array
    total: Array  # by the trapezoid rule, in steps
    crest_count: Array
    # The last crests, newest first: their height, their time in steps, and `total` up to that time.
    crests: Array


class KeepWindow:
    """Watches the nodes from `first` on."""

    def __init__(self, run: Run, first: Array) -> None:
        self._run, self._first = run, first

    def start(self) -> Window:
        initial = self._run.initial.astype(float)
        far = jnp.full((2, *initial.shape), jnp.inf)
        # Node 0 is in no block, so it is counted here.
        at_zero = (self._first == 0) & (jnp.arange(2) == 0)[:, None, None]
        crests = jnp.full((CRESTS, 3, *initial.shape), jnp.nan)
        count = jnp.zeros(initial.shape, jnp.int32)
        low, high = jnp.where(at_zero, initial, far), jnp.where(at_zero, initial, -far)
        return Window(jnp.stack([initial] * 3), low, high, jnp.zeros(initial.shape), count, crests)

    def next_node(self, notes: Window) -> Array:
        return self._first - 2

    def record(self, notes: Window, nodes: Array, ys: Array) -> Window:
        first, steps, node = self._first, self._run.clock.steps, nodes[:, None, None]
        row = jnp.concatenate([notes.recent, ys.astype(float)])
        earlier, before, middle, after = row[:-3], row[1:-2], row[2:-1], row[3:]  # `middle` is at `node - 1`
        is_inner = (node - 1 > first) & (node <= steps)
        is_crest = is_inner & (middle > before) & (middle >= after)
        is_trough = is_inner & (middle < before) & (middle <= after)
        offset, turn = turning_point(earlier, before, middle, after)

        halfway = (first + steps) // 2
        halves = jnp.stack([(node >= first) & (node <= halfway), (node >= halfway) & (node <= steps)])
        low = jnp.where(halves, jnp.where(is_trough, turn, after), jnp.inf).min(axis=1)
        high = jnp.where(halves, jnp.where(is_crest, turn, after), -jnp.inf).max(axis=1)

        areas = jnp.where((node > first) & (node <= steps), (middle + after) / 2, 0)
        totals = notes.total + jnp.cumsum(areas, axis=0)
        found = jnp.stack([turn, node - 1 + offset, totals - areas + offset * middle], axis=1)
        return Window(
            recent=row[-3:],
            low=jnp.minimum(notes.low, low),
            high=jnp.maximum(notes.high, high),
            total=totals[-1],
            crest_count=notes.crest_count + is_crest.sum(axis=0, dtype=jnp.int32),
            crests=_with_new_crests(notes.crests, found, is_crest),
        )


def _with_new_crests(crests: Array, found: Array, is_crest: Array) -> Array:
    """Push each lane's crests of a block, oldest first. Most blocks hold none or one."""
    rank = jnp.where(is_crest, jnp.cumsum(is_crest, axis=0, dtype=jnp.int32), 0)

    def push(turn: Array, crests: Array) -> Array:
        chosen = (rank == turn + 1)[:, None]
        newest = jnp.where(chosen, found, 0).sum(axis=0)
        return jnp.where(chosen.any(axis=0), jnp.concatenate([newest[None], crests[:-1]]), crests)

    return lax.fori_loop(jnp.int32(0), rank.max(), push, crests)
