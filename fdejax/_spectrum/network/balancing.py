"""Scales the states of a large matrix so that it is as near to normal as a diagonal scaling can make it.

Eigenvalues need this. In a chain of 500 cells that feel one neighbour more than the other, rounding alone would move
them far, and the usual balancing by powers of 2 does not see it, since only the two end cells are out of balance.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

_BALANCED = 1e-14  # the relative gap between a row's sum of squares and its column's
_RIDGE = 1e-13  # makes the Laplacian regular, since a common factor changes nothing
_MOST_STEPS, _LENGTHS = 100, 2.0 ** np.arange(5, -12, -1)
_LARGEST_LOG = 300.0


def loops_of(sizes: np.ndarray) -> np.ndarray:
    """A label for each state, which is shared by the states that feed back on one another."""
    return connected_components(csr_array(sizes != 0), connection="strong")[1]


def balancing(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Entrywise weights that minimise the sum of squares within each loop, and which entries are within one.

    The sum is convex in the logs of the scales, and its Hessian is a graph's Laplacian, so Newton's method serves.
    """
    labels, count = loops_of(sizes), len(sizes)
    coupled = labels == labels[:, None]
    rows, columns = np.nonzero(coupled & (sizes != 0) & ~np.eye(count, dtype=bool))
    logs, scales = np.log(sizes[rows, columns]), np.zeros(count)

    def squares(scales: np.ndarray) -> np.ndarray:
        return np.exp(2 * (logs + scales[columns] - scales[rows]))

    for _ in range(_MOST_STEPS):
        links = squares(scales)
        out, into = np.bincount(rows, links, count), np.bincount(columns, links, count)
        if not (abs(out - into) > _BALANCED * (out + into)).any():
            break
        totals, laplacian = np.where(out + into > 0, out + into, 1), np.zeros(sizes.shape)
        laplacian[rows, columns] = -links
        step = np.linalg.solve(
            (laplacian + laplacian.T) / totals[:, None] + (1 + _RIDGE) * np.eye(count), (out - into) / totals / 2
        )
        # Far from the least sum, a step gains only a factor of e in each link. So longer ones are tried too.
        is_far = abs(step[columns] - step[rows]).max() > 0.1
        lengths = _LENGTHS if is_far else np.ones(1)
        scales = scales + step * min(lengths, key=lambda length: squares(scales + length * step).sum())
    return np.exp(np.clip(scales - scales[:, None], -_LARGEST_LOG, _LARGEST_LOG)), coupled
