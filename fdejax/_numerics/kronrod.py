"""Quadrature on [0, 1]: a Kronrod rule of degree 31 with its 10-point Gauss rule, and a far finer tanh-sinh rule."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

_GAUSS_NODES = 10
NODE_COUNT = 2 * _GAUSS_NODES + 1
_SPACING, _REACH = 1 / 8, 3  # of the tanh-sinh rule, in u. Its last node is 2e-14 from the end


class RulePair(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray
    gauss_weights: np.ndarray  # 0 at the nodes that the Kronrod rule adds


@functools.cache
def kronrod() -> RulePair:
    """Both rules. Kronrod's added nodes are the zeros of a polynomial of degree n + 1 orthogonal to P_n P_k, k ≤ n."""
    n = _GAUSS_NODES
    points, widths = legendre.leggauss(2 * n)
    values = legendre.legvander(points, n + 1)
    products = (values[:, : n + 1].T * widths * values[:, n]) @ values
    added = legendre.legroots(np.append(np.linalg.solve(products[:, :-1], -products[:, -1]), 1)).real
    gauss, gauss_weights = legendre.leggauss(n)
    nodes = np.sort(np.concatenate([gauss, added]))  # the two sets interlace
    weights = np.linalg.solve(legendre.legvander(nodes, 2 * n).T, np.eye(NODE_COUNT)[0])
    return RulePair((nodes + 1) / 2, weights, np.insert(gauss_weights / 2, range(n + 1), 0))


@functools.cache
def tanh_sinh() -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of the trapezoid rule in u, where x = tanh(π/2 sinh u).

    The nodes crowd towards each end at every scale, so they resolve a boundary layer there, however thin.
    """
    u = np.arange(-_REACH, _REACH + _SPACING / 2, _SPACING)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(u)))
    weights = _SPACING * np.pi * np.cosh(u) * nodes * nodes[::-1]
    return nodes, weights
