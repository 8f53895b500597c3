"""The null space of a large T at a root, which may be repeated and have close neighbours."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from fdejax._spectrum.network.balancing import balancing, loops_of
from fdejax._spectrum.network.blocks import frobenius

# Empirical. An offset, in log s, must be far above the root's error, and is best far below the gap to the next root.
_OFFSETS = 1e-9, 1e-7, 1e-5
_MOST_PURIFICATIONS, _PURE = 12, 1e-7
_NEAREST = 1e-6  # in log s. A neighbour at the distance d leaves an error of 1e-16/d² in second derivatives
_LARGEST_NORM = 1e6  # of a projector that keeps enough digits


def projector(matrix: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The projector on the null space of T, given T and its derivative at a root. Raises `LinAlgError` if it has none.

    At an offset η from the root, η T⁻¹ T' has the eigenvalue 1 for each copy of it, and about η/d for a root at the
    distance d. The map P → 3P² - 2P³ takes the first to 1 and the others to 0.
    """
    for offset in _OFFSETS:
        estimate = offset * np.linalg.solve(matrix + offset * slope, slope)
        for _ in range(_MOST_PURIFICATIONS):
            if not 0.1 < (size := frobenius(estimate)) < _LARGEST_NORM:
                break
            square = estimate @ estimate
            is_pure = frobenius(square - estimate) < _PURE * size
            estimate = square @ (3 * np.eye(len(matrix)) - 2 * estimate)
            if is_pure:
                return estimate
    raise np.linalg.LinAlgError


def laurent_terms(matrix: np.ndarray, slope: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Entrywise weights for T, and the first two terms of the weighted T⁻¹ at a root: R/(log s - log root) + G.

    One-way couplings are kept, for the derivatives in the links that would close a loop. They get a weight of 0 if they
    make the root defective, as in a chain of like cells. G is NaN if another root is so near that G has no digits.
    """
    weights, coupled = balancing(sizes)
    try:
        found = projector(matrix * weights, slope * weights)
    except np.linalg.LinAlgError:
        weights = weights * coupled
        found = projector(matrix * weights, slope * weights)
    matrix, slope = matrix * weights, slope * weights
    deflated = np.linalg.inv(matrix + slope @ found)
    rest = deflated - found @ deflated
    is_apart = abs(rest).max() * abs(slope).max() * _NEAREST < 1
    return weights, np.linalg.solve(slope.T, found.T).T, rest if is_apart else rest * np.nan


def null_vector(matrix: np.ndarray, slope: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A vector q with T q = 0, and the root's multiplicity.

    It starts in a loop of states that has the root and drives no other such loop, and spreads to all that this drives.
    """
    (weights, coupled), labels, drives = balancing(sizes), loops_of(sizes), csr_array(sizes.T != 0)
    found = projector(matrix * weights * coupled, slope * weights * coupled)
    has_root = (np.bincount(labels, found.diagonal().real) > 0.5)[labels]
    shares = np.round(abs(found.diagonal()), 6)  # so that rounding does not choose among like states
    start, driven = -1, np.arange(len(matrix))
    while len(further := driven[has_root[driven] & ((labels[driven] != labels[start]) | (start < 0))]):
        start = further[shares[further].argmax()]
        driven = np.sort(breadth_first_order(drives, start, return_predecessors=False))
    vector = np.where(coupled[start], found[:, start], 0)
    rest, balanced = driven[~coupled[start, driven]], matrix * weights
    vector[rest] = np.linalg.solve(balanced[np.ix_(rest, rest)], -balanced[rest] @ vector)
    return vector * weights[start], np.round(found.trace().real)
