"""The stages of a step, by Newton's method with one Jacobian. Each pair of eigenvalues has one complex system."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._numerics.complex_pairs import Complex
from fdejax._numerics.magnitudes import excess, largest, magnitude
from fdejax._simulate.backends.routine import Machine, read
from fdejax._simulate.collocation.memory import Response
from fdejax._simulate.collocation.tableau import Tableau, combined, real_combination

_MOST_WRITTEN_OUT = 4  # channels. A larger matrix is worked on by loops
_LOG_LARGE = 100.0


class StageSolution(NamedTuple):
    changes: Array  # since the start of the step: (stage, copies, channels)
    pairs: Complex  # the changes in the eigenbasis
    first_rates: Array  # at knot 0
    rates: Complex  # in the eigenbasis, as they were before the last correction
    is_solved: Array
    turns: Array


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

    def chosen(condition: Array, yes: Complex, no: Complex) -> Complex:
        return Complex(jnp.where(condition, yes.real, no.real), jnp.where(condition, yes.imag, no.imag))

    def eliminate(k: Any, so_far: tuple[Complex, Complex]) -> tuple[Complex, Complex]:
        matrix, product = so_far
        row = matrix.each(lambda part: read(part, k))
        pivot = row.each(lambda part: read(part, k))
        reciprocal, product = pivot.reciprocal(), product * pivot
        product *= jnp.where(product.squared_modulus() > np.exp(2 * _LOG_LARGE), np.exp(-_LOG_LARGE / 2), 1)
        pivot_row = chosen(numbers == k, reciprocal, row * reciprocal)

        def reduced(number: Array, own: Complex) -> Complex:
            kept = own.each(lambda part: jnp.where(numbers == k, 0, part))
            return chosen(number == k, pivot_row, kept - pivot_row * own.each(lambda part: read(part, k)))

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


def solve_stages(
    machine: Machine,
    tableau: Tableau,
    rates_at_knots: Callable[[Array], Array],
    response: Response,
    correct: Callable[[Complex, Complex], Complex],
    matrices: Complex,
    guess: Array,
    allowed: Callable[[Array], Array],
    most_turns: Array,
) -> StageSolution:
    """Solve changes = known + gain x rates. `allowed(changes)` is the error that may be left in each channel.

    `correct(one of the matrices, residual)` gives the correction for one pair.
    """

    def turn(search: tuple[StageSolution, Array, Array]) -> tuple[StageSolution, Array, Array]:
        old, _, last_size = search
        rates = rates_at_knots(old.changes)

        def for_pair(
            weights: Complex, known: Complex, gain: Complex, pair: Complex, matrix: Complex
        ) -> tuple[Complex, Complex]:
            transformed = weights.each(lambda part: combined(part, rates[1:]))
            return pair + correct(matrix, known + gain * transformed - pair), transformed

        pairs, transformed = machine.map(for_pair, tableau.from_stages, *response, old.pairs, matrices)
        changes = machine.map(lambda weights: real_combination(weights, pairs), tableau.to_stages)
        size = excess(largest(magnitude(changes - old.changes), 0), allowed(changes)).max()
        # If each correction is a fixed share of the last, those still to come add up to size²/(last - size).
        is_solved = (size <= 1) | ((old.turns > 0) & (size * size < last_size - size) & jnp.isfinite(last_size))
        is_failing = ~(size < jnp.inf) & (old.turns > 1) | jnp.isnan(size) | ((old.turns > 1) & (size > last_size))
        goes_on = ~is_solved & ~is_failing & (old.turns + 1 < most_turns)
        return StageSolution(changes, pairs, rates[0], transformed, is_solved, old.turns + 1), goes_on, size

    pairs = machine.map(lambda weights: weights.each(lambda part: combined(part, guess)), tableau.from_stages)
    start = StageSolution(guess, pairs, jnp.zeros_like(guess[0]), pairs, jnp.asarray(False), jnp.int32(0))
    return lax.while_loop(lambda search: search[1], turn, (start, most_turns > 0, jnp.zeros(())))[0]
