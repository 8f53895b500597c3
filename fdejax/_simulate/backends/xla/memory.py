"""A weighted sum of a bank's modes, with the modes themselves brought up to date only once in a block of steps.

XLA would pass every mode through memory at each step. But the sum is linear in the feeds. With d a mode's decay and
A its weighted amount at the start of a block, the sum after step i of the block is

    Σ_m d_m^(i+1) A_m  +  Σ_{j≤i} (Σ_m w_m d_m^(i-j)) feed_j.

The first part is known for the whole block at its start, and the second has only a few terms.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
