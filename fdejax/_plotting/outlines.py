"""Smooth outlines of regions that are known only at the nodes of a grid.

An outline crosses each grid edge that joins a node inside to a node outside. A crossing may slide along its own edge,
so smoothing never puts a computed point on the wrong side. Where a continuous quantity marks the border, such as
τ - τ* or R0 - 1, its zero fixes the crossing.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import contourpy
import numpy as np
from scipy.optimize import isotonic_regression
from scipy.signal import savgol_filter

Nodes = tuple[np.ndarray, ...]  # indices into the grid
Locator = Callable[[Nodes, Nodes], np.ndarray]  # how far along each edge its crossing is, in [0, 1]; NaN if unknown

_WINDOWS = (129, 65, 33, 17, 9)  # long windows straighten shallow staircases; short ones then restore the bends
_ROUNDS = 6
_MARGIN = 0.01  # the least distance between an outline and a node, as a share of a cell


@dataclass(frozen=True)
class Outline:
    """A closed outline, in fractional indices. Vertex k lies on the edge from node `start[k]` to node `end[k]`."""

    vertices: np.ndarray
    start: Nodes
    end: Nodes
    is_located: np.ndarray  # whether a continuous quantity fixed the vertex


def outlines(regions: np.ndarray, region: int, locate: Locator) -> list[Outline]:
    """The closed outlines of the nodes where `regions == region`. A hole's outline runs in the opposite direction."""
    generator = contourpy.contour_generator(z=(regions == region).T.astype(float), fill_type="OuterOffset")
    points, offsets = cast(tuple[list[np.ndarray], list[np.ndarray]], generator.filled(0.5, 1.5))
    return [
        _refine(vertices[first : last - 1], regions, locate)
        for vertices, starts in zip(points, offsets, strict=True)
        for first, last in itertools.pairwise(starts)
    ]


def zero_of(field: np.ndarray, start: Nodes, end: Nodes) -> np.ndarray:
    """How far along each edge a field changes sign, or NaN if it does not."""
    with np.errstate(all="ignore"):
        share = field[start] / (field[start] - field[end])
    return np.where((share >= 0) & (share <= 1) & np.isfinite(field[end]), share, np.nan)


def _refine(midpoints: np.ndarray, regions: np.ndarray, locate: Locator) -> Outline:
    low, high = np.floor(midpoints + 0.25).astype(int), np.ceil(midpoints - 0.25).astype(int)
    start, end = (low[:, 0], low[:, 1]), (high[:, 0], high[:, 1])
    along = (high - low).astype(float)  # zero for a node on the rim of the grid
    share = locate(start, end)
    is_located = np.isfinite(share) & along.any(axis=1)
    share = np.where(is_located, share, 0.5)

    # Each stretch between the same two regions is smoothed alone, so both regions get the same line and corners stay.
    neighbour = np.where(along.any(axis=1), regions[start].astype(int) + regions[end], -1)
    neighbour = np.where(is_located, -1, neighbour)
    cuts = np.flatnonzero(neighbour != np.roll(neighbour, 1))
    order = np.roll(np.arange(len(share)), -cuts[0] if len(cuts) else 0)
    for stretch in np.split(order, cuts[1:] - cuts[0]) if len(cuts) else [order]:
        if neighbour[stretch[0]] >= 0:
            share[stretch] = _smooth(low[stretch], along[stretch], is_closed=not len(cuts))
    return Outline(low + share[:, None] * along, start, end, is_located)


def _smooth(origins: np.ndarray, along: np.ndarray, *, is_closed: bool) -> np.ndarray:
    """Alternate between fitting local parabolas and sliding each vertex to where they cut its edge."""
    share = np.full(len(origins), 0.5)
    longest = len(origins) // 3 if is_closed else len(origins)
    windows = sorted({min(window, longest - 1 + longest % 2) for window in _WINDOWS}, reverse=True)
    mode = "wrap" if is_closed else "interp"
    steps = np.diff(origins + along / 2, axis=0).T
    trends = {side: step.sum() for side, step in enumerate(steps) if (step >= 0).all() or (step <= 0).all()}
    for window in (window for window in windows if window >= 5):
        for _ in range(_ROUNDS):
            vertices = origins + share[:, None] * along
            fitted = savgol_filter(vertices, window, 2, axis=0, mode=mode)
            for side, trend in trends.items():  # a monotonic staircase must give a monotonic curve
                fitted[:, side] = isotonic_regression(fitted[:, side], increasing=trend > 0).x
            normal = np.gradient(fitted, axis=0)[:, ::-1] * (1, -1)
            normal /= np.maximum(np.hypot(*normal.T), 1e-12)[:, None]
            offset, slope = np.sum(normal * (fitted - vertices), axis=1), np.sum(normal * along, axis=1)
            share = np.clip(share + offset * slope / (slope**2 + 1e-3), _MARGIN, 1 - _MARGIN)
    return share
