"""Splits T into small diagonal blocks, by a change of basis that suits A and every B_k at once.

On a ring, a lattice or any graph of like nodes, each block is one mode of the graph, and is as small as one node. No
structure is assumed: the eigenvectors of a random combination of the matrices are tried, and what is left off the
diagonal shows how far they served. What is dropped there is kept as each block's `noise`.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from fdejax._spectrum.network.balancing import balancing

ROUNDING = 1e-15  # of a matrix's norm: a few units in the last place
# Empirical margins, relative to a matrix's norm.
_NEGLIGIBLE = 1e-11  # an entry that may be dropped
_REPEATED = 1e-11  # a gap between two copies of an eigenvalue
_LINKED = 1e-5  # the least coupling by which two sets of copies are aligned
_WORST_BASIS = 1e5  # the largest condition number of an eigenvalue
_SMALL = 4  # a block of this size is not worth splitting


class Blocks(NamedTuple):
    """Blocks of one size, along the first axis. They are complex, and their conjugates are among the blocks too."""

    now: np.ndarray  # (block, m, m)
    delayed: np.ndarray  # (block, K, m, m)
    orders: np.ndarray  # (block, m)
    noise: np.ndarray  # (block,): a bound on the error of the matrices

    def some(self, index: np.ndarray) -> "Blocks":
        return Blocks(*(field[index] for field in self))

    def powers(self, x: np.ndarray) -> np.ndarray:
        """s^α at s = i exp(x), with an x for each block."""
        return np.exp(self.orders * (x[:, None] + 0.5j * np.pi))

    def lagged(self, lags: np.ndarray) -> np.ndarray:
        """Σ lags[k] B_k, with a row of `lags` for each block."""
        return (lags[:, :, None, None] * self.delayed).sum(axis=1)

    def matrix(self, powers: np.ndarray, lags: np.ndarray) -> np.ndarray:
        return powers[:, None] * np.eye(powers.shape[1]) - self.now - self.lagged(lags)

    def at_zero(self) -> np.ndarray:
        return -self.now - self.delayed.sum(axis=1)

    def log_root_bound(self) -> np.ndarray:
        """The log |s| beyond which diag(s^α) outweighs the rest of T in the right half plane."""
        bound = np.linalg.norm(np.concatenate([self.now[:, None], self.delayed], axis=1), 2, axis=(2, 3)).sum(axis=1)
        return (np.log(1.01 * bound)[:, None] / self.orders).max(axis=1)


class Basis(NamedTuple):
    """A change of basis that splits T. It never mixes states of different orders, so diag(s^α) stays as it is."""

    weights: np.ndarray  # entrywise, to balance the states and drop one-way couplings
    left: np.ndarray
    right: np.ndarray
    groups: list[np.ndarray]  # for each size of block, from the smallest, each block's rows
    noise: np.ndarray  # of each row

    def transformed(self, matrices: np.ndarray) -> np.ndarray:
        return self.left @ (matrices * self.weights) @ self.right

    def blocks(self, transformed: np.ndarray, orders: np.ndarray) -> list[Blocks]:
        """The diagonal blocks of the `transformed` A and B_k."""
        parts = (np.moveaxis(transformed[:, rows[:, :, None], rows[:, None]], 0, 1) for rows in self.groups)
        return [
            Blocks(part[:, 0], part[:, 1:], orders[rows], self.noise[rows].max(axis=1))
            for part, rows in zip(parts, self.groups, strict=True)
        ]


class _Same(NamedTuple):
    """Arrays that are compared by value, so that the points of a sweep in α or τ share one basis."""

    arrays: tuple[np.ndarray, ...]

    def __hash__(self) -> int:
        return hash(self.arrays[0].shape)

    def __eq__(self, other: Any) -> bool:
        return all(map(np.array_equal, self.arrays, other.arrays))


def split(matrices: np.ndarray, term_sizes: np.ndarray, kinds: np.ndarray) -> tuple[Basis, np.ndarray]:
    """A basis, and the stack of A and the B_k in it. States are mixed only if their rows of `kinds` are equal."""
    if not np.isfinite(matrices).all():
        raise np.linalg.LinAlgError
    kinds = np.unique(kinds.reshape(len(kinds), -1), axis=0, return_inverse=True)[1].ravel()
    return _split(_Same((matrices.copy(), term_sizes.copy(), kinds)))


@functools.lru_cache(maxsize=2)
def _split(given: _Same) -> tuple[Basis, np.ndarray]:
    matrices, term_sizes, kinds = given.arrays
    weights, coupled = balancing(np.sqrt((matrices**2).sum(axis=0)))
    weights = weights * coupled
    matrices, terms = (matrices * weights).astype(complex), term_sizes * weights
    noise = ROUNDING * (terms.sum(axis=0) + terms.sum(axis=1))
    left, right, random = np.eye(len(kinds), dtype=complex), np.eye(len(kinds), dtype=complex), np.random.default_rng(0)
    waiting, finished = _members(coupled.argmax(axis=1)), dict[int, list[np.ndarray]]()
    while waiting:
        rows = waiting.pop()
        place = np.ix_(np.arange(len(matrices)), rows, rows)
        tried = _splittings(matrices[place], kinds[rows], noise[rows].max(), random)
        may_split = len(rows) > _SMALL and len(set(kinds[rows])) < len(rows)
        if not may_split or (found := next(tried, None)) is None:
            finished.setdefault(len(rows), []).append(rows)
            continue
        matrices[place], noise[rows] = found.matrices, found.noise
        is_whole = len(rows) == len(kinds)
        left[rows] = found.left if is_whole else found.left @ left[rows]
        right[:, rows] = found.right if is_whole else right[:, rows] @ found.right
        waiting += [rows[some] for some in _members(found.labels)]
    return Basis(weights, left, right, [np.array(finished[size]) for size in sorted(finished)], noise), matrices


class _Splitting(NamedTuple):
    left: np.ndarray
    right: np.ndarray
    matrices: np.ndarray
    noise: np.ndarray
    labels: np.ndarray  # of each row's block


def _splittings(matrices: np.ndarray, kinds: np.ndarray, noise: float, random: Any) -> Iterator[_Splitting]:
    """Bases that split one block: a unitary one, which undirected graphs and rings have, and then any other."""
    norms = np.sqrt(abs(matrices).sum(axis=1).max(axis=1) * abs(matrices).sum(axis=2).max(axis=1))
    norms = np.where(norms > 0, norms, 1)

    def combination() -> np.ndarray:
        return np.tensordot(random.normal(size=(len(norms), 2)) @ [1, 1j] / norms, matrices, 1)

    # The product brings in what passes from a state of one order to another and back.
    mixture, links = combination() + combination() @ combination(), combination()
    for eigenvectors, hermitian in ((np.linalg.eigh, True), (np.linalg.eig, False)):
        first, second = (x + x.conj().T if hermitian else x for x in (mixture, links))
        try:
            left, right = _eigenbasis(eigenvectors, first, second, kinds)
        except np.linalg.LinAlgError:
            continue
        changed, conditions = left @ matrices @ right, np.linalg.norm(left, axis=1)
        labels = _components((abs(changed) > _NEGLIGIBLE * norms[:, None, None]).any(axis=0))
        if labels.any() and conditions.max() < _WORST_BASIS:
            dropped = abs(changed).sum(axis=0) * (labels != labels[:, None])
            errors = conditions * (noise + ROUNDING * norms[matrices.any(axis=(1, 2))].sum())
            yield _Splitting(left, right, changed, errors + np.linalg.norm(dropped + dropped.T, axis=1), labels)


def _eigenbasis(
    eigenvectors: Callable[[np.ndarray], Any], mixture: np.ndarray, links: np.ndarray, kinds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors of the `mixture` among the states of each order, and the inverse of their matrix.

    A block may occur many times, as when all nodes are linked. Its eigenvalues are then repeated, and LAPACK's vectors
    for each mix the copies in another way. So the vectors for one eigenvalue are kept, and `links`, a second
    combination of the matrices, carries them over to the block's other eigenvalues.
    """
    right, copies = np.zeros_like(mixture), []
    for rows in _members(kinds):
        values, right[np.ix_(rows, rows)] = eigenvectors(mixture[np.ix_(rows, rows)])
        repeats = _components(abs(values - values[:, None]) <= _REPEATED * abs(values).max())
        copies += [rows[some] for some in _members(repeats) if len(some) > 1]
    for some in copies:
        rows = kinds == kinds[some[0]]
        right[np.ix_(rows, some)] = np.linalg.qr(right[np.ix_(rows, some)])[0]
    left = np.linalg.inv(right)
    links = left @ links @ right if copies else links
    while copies:
        first = copies.pop()
        is_linked = np.linalg.norm(links[:, first], axis=1) > _LINKED
        for k in [k for k, some in enumerate(copies) if is_linked[some[0]] and len(some) == len(first)][::-1]:
            some = copies[k]
            image = links[np.ix_(some, first)]
            if np.linalg.cond(image) < np.sqrt(_WORST_BASIS):
                image = image / np.linalg.norm(right[:, some] @ image, axis=0)
                left[some], right[:, some] = np.linalg.solve(image, left[some]), right[:, some] @ image
                del copies[k]
    return left, right


def _components(is_linked: np.ndarray) -> np.ndarray:
    return connected_components(csr_array(is_linked), directed=False)[1]


def _members(labels: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def frobenius(matrices: np.ndarray) -> np.ndarray:
    return np.sqrt((matrices.real**2 + matrices.imag**2).sum(axis=(-2, -1)))


def traces(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """tr(left right) of each block."""
    return np.einsum("bij,bji->b", left, right)
