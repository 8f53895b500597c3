"""Detects a delay that has stuck at a multiple of the step, and makes the means smooth in that delay.

The solver reads the past on a line between two nodes. That line's error vanishes when a delay is a whole number of
steps, which puts a kink in the likelihood there, and a search can end in it. A shorter step only makes the kinks
denser. So the model is solved at whole numbers of steps alone, and the means are interpolated between those delays.
"""

import numpy as np

_ON_NODE = 2e-3  # of a step. A search ends within 1e-5 of a kink
_KNOTS = 4


def is_whole(delay: float, low: float, high: float, step: float) -> bool:
    """Whether a delay is a whole number of steps, with room between its bounds to interpolate."""
    is_inside = low + step / 4 < delay < high - step / 4
    return bool(abs(delay / step - round(delay / step)) < _ON_NODE and is_inside and high - low >= _KNOTS * step)


def stencil(delays: np.ndarray, low: float, high: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """For each delay, four delays to solve at, and weights that blend two parabolas with a continuous slope."""
    multiples = step * np.arange(np.ceil(low / step + 0.25), np.floor(high / step - 0.25) + 1)
    knots = np.concatenate([[low], multiples, [high]])
    cell = np.clip(np.searchsorted(knots, delays) - 1, 0, len(knots) - 2)
    first = np.clip(cell - 1, 0, len(knots) - _KNOTS)
    near = knots[first[:, None] + np.arange(_KNOTS)]
    along = (delays - knots[cell]) / (knots[cell + 1] - knots[cell])
    later = np.where(cell == first + 1, along, cell > first)  # an outer cell has one parabola
    weights = np.zeros_like(near)
    for share, three in ((1 - later, (0, 1, 2)), (later, (1, 2, 3))):
        for i in three:
            factors = [(delays - near[:, j]) / (near[:, i] - near[:, j]) for j in three if j != i]
            weights[:, i] += share * factors[0] * factors[1]
    return near, weights
