"""A block of steps, in two forms that differ only in what they cost. All that lies before the block comes in as sums.

`Unrolled` keeps each state of each step as an array of its own, which a batch of lanes runs fastest. `Rolled` is a
short loop over stacked states. That is best for a single lane, where each operation costs more to start than to do,
and for a step that is itself a loop.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fdejax._simulate.methods import Vector
from fdejax._simulate.node import Lane, Node

# (lane, known, taps, last y, extrapolated rates, the step's place in the block) -> the node, for all lanes
SolveNode = Callable[[Lane, Vector, Vector, Vector, Vector, Array | int], Node]


class Lags(NamedTuple):
    """The weights of the node j steps back, for each j in a block."""

    memory: Array  # (j, states or 1, lanes), on its rates
    delays: Array  # (j, taps, lanes), on its state, where a delay is that short
    tapped: Sequence[int]  # the state that each tap reads


class _Front(NamedTuple):
    y: list[Array]
    rates: list[Array]
    earlier_rates: list[Array]
    known: list[Array]


class Unrolled:
    def __init__(self, lags: Lags, initial: Array) -> None:
        self._memory = [[row[state % len(row)] for state in range(len(initial))] for row in lags.memory]
        self._delays, self._tapped = [list(row) for row in lags.delays], lags.tapped
        self._lane = Lane(list(initial), self._memory[0], self._delays[0])

    def start(self, rates: Array) -> _Front:
        return _Front(self._lane.initial, list(rates), list(rates), self._lane.initial)

    def advance(self, solve: SolveNode, front: _Front, far: Array, stored: list[Array]) -> tuple[_Front, Node]:
        """The new front, and the block's nodes. Earlier blocks give step i `far[i]`, and `stored[tap][i]`."""
        nodes: list[Node] = []
        for i in range(len(far)):
            known = [
                sum((self._memory[i - j][q] * nodes[j].rates[q] for j in range(i)), far[i, q])
                for q in range(len(front.y))
            ]
            taps = [
                sum((self._delays[i - j][tap] * nodes[j].y[q] for j in range(i)), stored[tap][i])
                for tap, q in enumerate(self._tapped)
            ]
            guess = [2 * last - before for last, before in zip(front.rates, front.earlier_rates, strict=True)]
            nodes.append(solve(self._lane, known, taps, front.y, guess, i))
            front = _Front(nodes[-1].y, nodes[-1].rates, front.rates, known)
        fields = zip(*nodes, strict=True)
        return front, Node(*(jnp.concatenate([x for row in rows for x in row]).reshape(far.shape) for rows in fields))

    def last_step(self, front: _Front, place: Array) -> tuple[Array, Array, Array]:
        """`known`, `y` and the rates at that place in the last block, or a few steps on."""
        return jnp.stack(front.known), jnp.stack(front.y), jnp.stack(front.rates)


class Rolled:
    """Its front is a table with a row for each step: the rates, the tapped states, `known`, `y` and the solution."""

    def __init__(self, lags: Lags, initial: Array) -> None:
        memory = jnp.broadcast_to(lags.memory, (len(lags.memory), *initial.shape))
        weights = jnp.concatenate([memory, lags.delays], axis=1)
        # A window of this lines up with the table, and gives no weight to the rows that are not yet written over.
        self._weights = jnp.concatenate([weights[:0:-1], jnp.zeros_like(weights)])
        self._lane, self._tapped = Lane(initial, memory[0], lags.delays[0]), lags.tapped

    def start(self, rates: Array) -> Array:
        row = self._row(self._lane.initial, Node(self._lane.initial, self._lane.initial, rates))
        return jnp.broadcast_to(row, ((len(self._weights) + 1) // 2, *row.shape))

    def advance(self, solve: SolveNode, table: Array, far: Array, stored: list[Array]) -> tuple[Array, Node]:
        steps, states, _ = far.shape
        outside = jnp.concatenate([far, *(values[:, None] for values in stored)], axis=1)

        def take_step(i: Array, table: Array) -> Array:
            weights = lax.dynamic_slice_in_dim(self._weights, steps - 1 - i, steps, allow_negative_indices=False)
            sums = _row_at(outside, i) + (weights * table[:, : outside.shape[1]]).sum(axis=0)
            last, before = (self._parts(_row_at(table, (i - back) & (steps - 1)))[1] for back in (1, 2))
            node = solve(self._lane, sums[:states], sums[states:], last.y, 2 * last.rates - before.rates, i)
            row = self._row(sums[:states], node)
            return lax.dynamic_update_index_in_dim(table, row, i, 0, allow_negative_indices=False)

        table = lax.fori_loop(jnp.int32(0), jnp.int32(steps), take_step, table)
        return table, self._parts(table)[1]

    def last_step(self, table: Array, place: Array) -> tuple[Array, Array, Array]:
        known, node = self._parts(_row_at(table, place))
        return known, node.y, node.rates

    def _row(self, known: Array, node: Node) -> Array:
        return jnp.concatenate([node.rates, *(node.y[q : q + 1] for q in self._tapped), known, node.y, node.solution])

    def _parts(self, rows: Array) -> tuple[Array, Node]:
        states = len(self._lane.initial)
        known, y, solution = (rows[..., -k * states : (1 - k) * states or None, :] for k in (3, 2, 1))
        return known, Node(solution, y, rows[..., :states, :])


def _row_at(table: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
