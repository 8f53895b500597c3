"""The matrix of Newton's method for the stages of a step. Each pair of eigenvalues has one complex matrix."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._jax.control import select
from fdejax._numerics.complex_pairs import Complex
from fdejax._simulate.backends.routine import Machine, read

_MOST_WRITTEN_OUT = 4  # channels. A larger matrix is worked on by loops
_LOG_LARGE = 100.0


def inverse(machine: Machine, gain: Complex, columns: Complex) -> Complex:
    """The columns of the inverse of 1 - gain J, given those of J."""
    matrix = _transposed_matrix(machine, gain, columns)
    if len(matrix.real) > _MOST_WRITTEN_OUT and not machine.is_generated:
        return Complex.of(jnp.linalg.inv(lax.complex(matrix.real, matrix.imag)))
    return _by_elimination(machine, matrix)[0]


def determinant(machine: Machine, gain: Complex, columns: Complex) -> Complex:
    """The determinant of 1 - gain J, given the columns of J. If it is very large, only its phase is right."""
    matrix = _transposed_matrix(machine, gain, columns)
    if len(matrix.real) > _MOST_WRITTEN_OUT and not machine.is_generated:
        phase, log_size = jnp.linalg.slogdet(lax.complex(matrix.real, matrix.imag))
        return Complex.of(phase) * jnp.exp(jnp.clip(log_size, -_LOG_LARGE, _LOG_LARGE))
    return _by_elimination(machine, matrix)[1]


def _transposed_matrix(machine: Machine, gain: Complex, columns: Complex) -> Complex:
    count = len(columns.real)
    return _by_row(machine, count).map(lambda column, unit: gain * column * -1.0 + unit, columns, np.eye(count))


def _by_elimination(machine: Machine, matrix: Complex) -> tuple[Complex, Complex]:
    """The inverse and the determinant, by Gauss-Jordan elimination in place.

    Lanes cannot swap rows cheaply, and need not: with a complex gain a pivot is seldom small.
    """
    count = len(matrix.real)
    numbers = np.arange(count, dtype=np.int32)

    def eliminate(k: Any, so_far: tuple[Complex, Complex]) -> tuple[Complex, Complex]:
        matrix, product = so_far
        row = matrix.each(lambda part: read(part, k))
        pivot = row.each(lambda part: read(part, k))
        reciprocal, product = pivot.reciprocal(), product * pivot
        product *= jnp.where(product.squared_modulus() > np.exp(2 * _LOG_LARGE), np.exp(-_LOG_LARGE / 2), 1)
        pivot_row = select(numbers == k, reciprocal, row * reciprocal)

        def reduced(number: Array, own: Complex) -> Complex:
            kept = own.each(lambda part: jnp.where(numbers == k, 0, part))
            return select(number == k, pivot_row, kept - pivot_row * own.each(lambda part: read(part, k)))

        return _by_row(machine, count).map(reduced, jnp.asarray(numbers), matrix), product

    so_far = matrix, Complex(jnp.ones(()), jnp.zeros(()))
    if count > _MOST_WRITTEN_OUT:
        return lax.fori_loop(np.int32(0), np.int32(count), eliminate, so_far)
    for k in numbers:
        so_far = eliminate(k, so_far)
    return so_far


def _by_row(machine: Machine, count: int) -> Machine:
    return machine._replace(is_generated=machine.is_generated and count > _MOST_WRITTEN_OUT)


def applied(machine: Machine, columns: Complex, vectors: Complex) -> Complex:
    """The matrix with these `columns` times each of the `vectors`, (copies, channels)."""
    entries = vectors.each(jnp.transpose)
    return _by_row(machine, len(columns.real)).sum(lambda column, x: x[:, None] * column[None], columns, entries)
