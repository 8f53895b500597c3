"""Linear algebra on one small matrix, written to be quick under `jax.vmap`."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._numerics import inverse
from fdejax._numerics.perron import bounding_weights
from fdejax._spectrum.linearisation import Linearisation, weighted_sum

Pattern = TypeVar("Pattern", np.ndarray, Array)


def trace_of_product(left: Array, right: Array) -> Array:
    """tr(left right), without forming the product."""
    return (left * right.T).sum()


def invert_balanced(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a balanced matrix, real or complex, and its determinant's phase."""
    if len(matrix) != 3:
        return inverse.invert(matrix, jnp.ones(len(matrix)))
    # Cofactors would lose half the digits near a double root, so eliminate one column first, with a pivot.
    sizes = jnp.abs(matrix[:, 0].real) + jnp.abs(matrix[:, 0].imag)
    second, third = (sizes[1] > sizes[0]) & (sizes[1] >= sizes[2]), (sizes[2] > sizes[0]) & (sizes[2] > sizes[1])

    def rotated(rows: Array, one: Array, two: Array) -> Array:
        return jnp.where(one, rows[np.array([1, 2, 0])], jnp.where(two, rows[np.array([2, 0, 1])], rows))

    rows = rotated(matrix, second, third)
    reciprocal = 1 / rows[0, 0]
    column, row = rows[1:, 0] * reciprocal, rows[0, 1:] * reciprocal
    corner, phase = inverse.invert(rows[1:, 1:] - column[:, None] * rows[0, 1:], jnp.ones(2))
    left, top = -inverse.apply(corner, column), -inverse.apply(corner.T, row)
    columns = jnp.block([[reciprocal - inverse.apply(row, left), left], [top[:, None], corner.T]])
    return rotated(columns, third, second).T, phase * rows[0, 0]


def feedback_pairs(reads: Pattern) -> Pattern:
    """Which pairs of states each depend on the other, however indirectly. Only their entries affect det T."""
    reach = reads | np.eye(len(reads), dtype=bool)
    for _ in range((len(reads) - 1).bit_length()):
        reach = (reach[:, :, None] & reach[None]).any(axis=1)
    return reach & reach.T


def magnitude(linear: Linearisation, lags: Array | None = None) -> Array:
    """|A| + Σ |B_k| lags[k]: a bound on T - diag(s^α) wherever |exp(-s τ_k)| ≤ lags[k], which is 1 by default."""
    lags = jnp.ones(len(linear.delays)) if lags is None else lags
    return jnp.abs(linear.now) + weighted_sum(lags, jnp.abs(linear.delayed))


def balancing(linear: Linearisation) -> tuple[Array, Array]:
    """Entrywise weights that undo the states' units, and which entries affect det T."""
    sizes = magnitude(jax.lax.stop_gradient(linear))
    coupled = feedback_pairs(sizes != 0)
    scale = bounding_weights(jnp.where(coupled, sizes, 0))
    return scale / scale[:, None], coupled


def reweighted(linear: Linearisation, weights: Array) -> Linearisation:
    """Each matrix times `weights`, entry by entry."""
    return linear.mapped(lambda matrix: matrix * weights)


def balanced(linear: Linearisation) -> Linearisation:
    """A copy with the same det T, but with entries of like size and without one-way couplings."""
    return reweighted(linear, jnp.multiply(*balancing(linear)))


def rescaled(linear: Linearisation) -> Linearisation:
    """Like `balanced`, but every coupling is kept, as one that is zero may still have a derivative."""
    return reweighted(linear, balancing(linear)[0])
