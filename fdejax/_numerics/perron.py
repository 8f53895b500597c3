"""The Perron root and vector of a non-negative matrix, without an eigensolver.

Repeated squaring gives both accurately, zeros included. A bound on the root needs only rough weights, but positive
ones, which a few steps of the power method give at a fraction of the cost.
"""

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._numerics.inverse import apply, product

_ROOT_SQUARINGS = 58  # the error of Gelfand's formula halves with each, and 2⁻⁵⁸ is below rounding
_VECTOR_SQUARINGS = 30  # a power of 1e9, which separates eigenvalues that differ by 1e-8
# Empirical. Any positive weights give a true bound, so these affect only how tight it is.
_POWER_STEPS = 10
_DAMPING = 0.1
_LEAST_WEIGHT = 1e-12


def perron_root(matrix: Array) -> Array:
    """The spectral radius, as lim ‖Mᵏ‖^(1/k) (Gelfand's formula): right for cyclic and reducible matrices too."""
    if len(matrix) == 1:
        return matrix[0, 0]
    power, logarithm = _squared(abs(matrix), _ROOT_SQUARINGS)
    return jnp.where(jnp.sum(power) == 0, jnp.trace(matrix), jnp.exp(logarithm))


def perron_vector(matrix: Array) -> Array:
    """The direction that the matrix amplifies most, with sum 1. Where the matrix is reducible, it may hold zeros."""
    if len(matrix) == 1:
        return jnp.ones(1)
    # The shift stops a cyclic matrix, as of hosts and vectors, from alternating.
    shifted = matrix + perron_root(matrix) * jnp.eye(len(matrix))
    vector = apply(matrix, jnp.sum(_squared(shifted, _VECTOR_SQUARINGS)[0], axis=1))
    return vector / jnp.sum(vector)


def _squared(matrix: Array, times: int) -> tuple[Array, Array]:
    """A multiple of Mᵏ for k = 2^`times`, and the log of the k-th root of the factor that was divided out."""

    def square(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, logarithm, weight = carry
        norm = jnp.sum(power)
        power = power / jnp.where(norm > 0, norm, 1)
        return product(power, power), logarithm + weight * jnp.log(jnp.where(norm > 0, norm, 1)), weight / 2

    return jax.lax.fori_loop(0, times, square, (matrix, jnp.zeros(()), jnp.ones(())))[:2]


def bounding_weights(matrix: Array) -> Array:
    """Positive v for which max (M v)/v, the Collatz-Wielandt bound on the spectral radius, is nearly tight."""

    def improve(_: Array, vector: Array) -> Array:
        image = apply(matrix, vector)
        return jnp.where(image > 0, jnp.sqrt(vector * image), vector)

    return jax.lax.fori_loop(0, _POWER_STEPS, improve, jnp.ones(len(matrix)))


def updated_weights(weights: Array, image: Array) -> Array:
    """The weights after one damped power step, to track a matrix M that changes. `image` is M `weights`."""
    return normalised_weights(image / jnp.max(image / weights) + _DAMPING * weights)


def normalised_weights(weights: Array) -> Array:
    """The weights scaled so that the largest is 1, and raised slightly so that none is 0."""
    return weights / weights.max() + _LEAST_WEIGHT
