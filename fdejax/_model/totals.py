"""Weighted totals of the states whose rates cancel: the vectors c with cᵀf = 0 everywhere."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from fdejax._jax.programs import inlined, numbers_in

_TOLERANCE = 1e-10


def find_cancelling_totals(
    rates: Callable[..., list[Array]], states: int, delays: int, parameters: Sequence[str]
) -> np.ndarray:
    """A basis of them in reduced row echelon form, as the null space of the rates at many random points."""
    random, count = np.random.default_rng(0), 1024 + 8 * states
    # A term may act only past a threshold or a switch time, or between two. So sizes range widely, and half of them
    # lie just beside the numbers that are written in the rates.
    written = numbers_in(inlined(rates, 0, [0] * states, [[0] * states] * delays, dict.fromkeys(parameters, 0)))
    marks = np.concatenate([[1], written * (1 - 1e-6), written * (1 + 1e-6), (written[1:] + written[:-1]) / 2])
    modest = random.random(count) < 0.5  # at these, few rates overflow
    size = 10 ** np.where(modest, random.uniform(-2, 3, count), random.uniform(-9, 12, count))

    def draw(*shape: int) -> np.ndarray:
        spread = size * random.uniform(0.2, 2, (*shape, count))
        return np.where(~modest & (random.random(spread.shape) < 0.5), random.choice(marks, spread.shape), spread)

    t = np.where(modest, 10 ** random.uniform(-2, 5, count), draw())
    y, past = draw(states), draw(delays, states)
    p = {name: random.uniform(0.2, 1, count) * np.where(random.random(count) < 0.1, 10, 1) for name in parameters}
    with jax.ensure_compile_time_eval():
        sample = jax.jit(jax.vmap(rates, in_axes=-1))(t, y, past, p)
    rows = np.array(sample, float).T
    rows = rows[np.isfinite(rows).all(axis=1)]
    if len(rows) < 2 * states + 8:
        return np.zeros((0, states))
    typical = np.median(abs(rows), axis=0)
    typical = np.where(typical > 0, typical, 1)
    rows = rows / typical
    rows = rows / np.maximum(abs(rows).max(axis=1, keepdims=True), 1e-300)
    _, singular, directions = np.linalg.svd(rows, full_matrices=False)
    null = directions[singular <= _TOLERANCE * singular[0]]
    return _echelon(np.where(abs(null) < _TOLERANCE, 0, null) / typical)


def _echelon(rows: np.ndarray) -> np.ndarray:
    rows, done = rows / abs(rows).max(axis=1, keepdims=True), 0
    for column in range(rows.shape[1]):
        if done == len(rows):
            break
        pivot = done + int(np.argmax(abs(rows[done:, column])))
        if abs(rows[pivot, column]) > 1e-8:
            rows[[done, pivot]] = rows[[pivot, done]]
            lead = rows[done] / rows[done, column]
            rows = rows - np.outer(rows[:, column], lead)
            rows[done], done = lead, done + 1
    whole = np.round(rows)
    return np.where(abs(rows - whole) < 1e-9, whole, rows) + 0.0
