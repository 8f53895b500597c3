"""det T multiplied out by minors, a row at a time. T's pattern settles which products are needed, once for a model.

No division is made, so a coefficient's error is a small share of its own terms, however widely the rates are spread.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._spectrum.expansion import Expansion
from fdejax._spectrum.linearisation import Linearisation

# Limits on the work. Beyond them, inverting T at each frequency is as quick.
_MOST_PRODUCTS, _MOST_TERMS = 60_000, 600
_LEAST_PRODUCT = 1e-280  # the least product of one entry from each row that is safe from underflow
_RANK_MARGIN = 1e-12  # relative to its terms, what elimination may leave of an entry that is zero. Empirical

Monomial = tuple[int, ...]  # the powers of each distinct s^α, and then of each exp(-s τ_k)
_Term = tuple[int, Monomial]  # a minor's columns, as the bits of a number, and one of its monomials
_Factor = tuple[int, int, Monomial]  # a term in a row of T: its column, place in `_flat_entries`, and monomial


class Recurrence(NamedTuple):
    """Row by row, each term of each minor is Σ sign · entry · (a term of a smaller minor). The sum is the last axis."""

    signs: np.ndarray  # 0 for padding
    entries: np.ndarray
    earlier: np.ndarray
    places: np.ndarray  # of the determinant's terms after the last row. One that is absent points at padding

    def run(self, entries: Array, *, signed: bool = True) -> Array:
        """The determinant's coefficients or, unless `signed`, the permanent's."""

        def add_row(terms: Array, row: tuple[np.ndarray, ...]) -> tuple[Array, None]:
            signs, factors, earlier = row
            return (signs * _take(entries, factors) * _take(terms, earlier)).sum(-1), None

        rows = self.signs if signed else abs(self.signs), self.entries, self.earlier
        return _take(jax.lax.scan(add_row, jnp.ones(self.signs.shape[1]), rows)[0], self.places)


class Minors(NamedTuple):
    """How to multiply out the determinant of any linearisation with one pattern."""

    signed: Recurrence  # its places are (product of delays, product of powers of s)
    unsigned: Recurrence  # for the permanent, with the delays left out
    powers: np.ndarray  # (product of powers of s, state): how often that state's order stands for one of its kind
    lags: np.ndarray  # (product of delays, delay): the power of each exp(-s τ_k)
    ranks: tuple[tuple[int, int, np.ndarray, np.ndarray], ...]  # delay, the rank taken for it, its rows and columns

    def expand(self, linear: Linearisation) -> Expansion:
        """det T as a sum of terms. They are NaN if a rank is higher than planned, or a product could underflow."""
        fixed = jax.lax.stop_gradient(linear)
        sizes = fixed.magnitude()
        is_sound = jnp.prod(jnp.where(sizes > 0, sizes, 1).min(axis=1, initial=1)) > _LEAST_PRODUCT
        for delay, rank, rows, columns in self.ranks:
            is_sound &= _has_rank(fixed.delayed[delay][rows][:, columns], rank)
        # To first order, the error of a product is the sum of those that its factors cause.
        errors = jax.jvp(
            lambda entries: self.unsigned.run(entries, signed=False),
            (_flat_entries(sizes),),
            (_flat_entries(fixed.term_sizes),),
        )[1]
        return Expansion.of(
            coefficients=self.signed.run(_flat_entries(-linear.now, -linear.delayed)) * jnp.where(is_sound, 1, np.nan),
            term_sizes=errors[0],
            powers=(self.powers * linear.orders).sum(-1),
            lags=self.lags_of(linear.delays),
            degrees=jnp.maximum(self.lags.sum(-1), 1.0),
        )

    def lags_of(self, delays: Array) -> Array:
        """The whole delay of each row of the expansion."""
        return (self.lags * delays).sum(-1)


def plan_minors(pattern: np.ndarray, kinds: Sequence[int], ranks: Sequence[int]) -> Minors | None:
    """Plan the expansion for the `pattern` of A and each B_k. Returns None if it would be too much work.

    `kinds[i]` is the first state that has the order of state i. No power of exp(-s τ_k) is above `ranks[k]`.
    """
    size = len(kinds)
    signed = _recurrence(pattern, kinds, ranks)
    unsigned = signed and _recurrence(np.logical_or.reduce(pattern, keepdims=True), kinds, ())
    if signed is None or unsigned is None:
        return None
    powers = sorted({(0,) * size, *unsigned[1]}, key=lambda monomial: (sum(monomial), monomial))
    lags = sorted({monomial[size:] for monomial in signed[1]})
    if len(powers) * len(lags) > _MOST_TERMS:
        return None

    def placed(tables: list[np.ndarray], found: dict[Monomial, int], lags: Sequence[Monomial]) -> Recurrence:
        places = [[found.get(power + lag, len(found)) for power in powers] for lag in lags]
        return Recurrence(*tables, np.array(places, np.int32))  # type: ignore[call-arg]

    assumed = [
        (k, rank, np.flatnonzero(pattern[1 + k].any(1)), np.flatnonzero(pattern[1 + k].any(0)))
        for k, rank in enumerate(ranks)
    ]
    return Minors(
        placed(*signed, lags),
        placed(*unsigned, [()]),
        np.array(powers, float),
        np.array(lags, float).reshape(len(lags), len(ranks)),
        tuple((k, rank, rows, columns) for k, rank, rows, columns in assumed if rank < min(len(rows), len(columns))),
    )


def _flat_entries(*matrices: Array) -> Array:
    """A 1, which multiplies the powers of s, and then every entry."""
    return jnp.concatenate([jnp.ones(1), *(matrix.ravel() for matrix in matrices)])


def _take(values: Array, places: Array | np.ndarray) -> Array:
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _recurrence(
    pattern: np.ndarray, kinds: Sequence[int], ranks: Sequence[int]
) -> tuple[list[np.ndarray], dict[Monomial, int]] | None:
    """The tables of a `Recurrence`, and the place of each of the determinant's terms."""
    size, unit = len(kinds), np.eye(len(kinds) + len(ranks), dtype=int)
    order = _row_order(pattern.any(axis=0) | np.eye(size, dtype=bool))
    rows: list[list[_Factor]] = []
    for i in order:
        rows.append([(order.index(i), 0, tuple(unit[kinds[i]].tolist()))])
        for k, j in np.argwhere(pattern[:, i]).tolist():
            monomial = unit[size + k - 1] if k else 0 * unit[0]
            rows[-1].append((order.index(j), 1 + (k * size + i) * size + j, tuple(monomial.tolist())))

    level: dict[_Term, list[tuple[int, int, int]]] = {(0, (0,) * len(unit)): []}
    levels, products = [], 0
    for done, row in enumerate(rows, 1):
        # A column that no later row reads must be used by now.
        due = (1 << size) - 1 - sum({1 << column for later in rows[done:] for column, _, _ in later})
        smaller, level = level, {}
        for place, (used, monomial) in enumerate(smaller):
            for column, entry, factor in row:
                product = tuple(map(int.__add__, monomial, factor))
                if used >> column & 1 or due & ~(used | 1 << column) or any(map(int.__gt__, product[size:], ranks)):
                    continue
                sign = (-1) ** (used >> column).bit_count()
                level.setdefault((used | 1 << column, product), []).append((sign, entry, place))
                products += 1
        if products > _MOST_PRODUCTS:
            return None
        levels.append(list(level.values()))

    shape = size, 1 + max(map(len, levels)), max(len(sums) for terms in levels for sums in terms)
    tables = np.zeros((*shape, 3), np.int32)
    for table, terms in zip(tables, levels, strict=True):
        for line, sums in zip(table, terms, strict=False):
            line[: len(sums)] = sums
    signs, entries, earlier = np.moveaxis(tables, -1, 0)
    return [signs.astype(float), entries, earlier], {monomial: place for place, (_, monomial) in enumerate(level)}


def _row_order(reads: np.ndarray) -> list[int]:
    """An order of the rows in which each opens the fewest new columns, which keeps the number of minors small."""
    order: list[int] = []
    while left := [i for i in range(len(reads)) if i not in order]:
        opened = reads[order].any(axis=0)
        order.append(min(left, key=lambda i: ((reads[i] & ~opened).sum(), reads[i].sum())))
    return order


def _has_rank(matrix: Array, rank: int) -> Array:
    """Whether `rank` steps of Gaussian elimination, with complete pivoting, leave only rounding."""
    terms = abs(matrix)
    for _ in range(rank):
        is_pivot = np.arange(matrix.size).reshape(matrix.shape) == jnp.argmax(abs(matrix))
        pivot = jnp.where(is_pivot, matrix, 0).sum()
        column, row = (jnp.where(is_pivot.any(axis, keepdims=True), matrix, 0).sum(1 - axis) for axis in (0, 1))
        removed = column[:, None] * (row / jnp.where(pivot == 0, 1, pivot))
        matrix, terms = matrix - removed, terms + abs(removed)
        matrix = jnp.where(abs(matrix) <= _RANK_MARGIN * terms, 0, matrix)
    return (matrix == 0).all()
