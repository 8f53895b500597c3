"""The parametric bootstrap of a likelihood ratio: many simulated data sets, all fitted in one batch.

A global search for each data set would be slow, and a local one would miss the far optima that make χ² fail. So the
model is linearised once, at points strung along each parameter's whole range. For any data set, linear algebra then
tells near which of them its optima lie, and local searches start there. That shortcut is our own.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fdejax._inference.forecast import simulated_counts
from fdejax._inference.objective import Objective
from fdejax._inference.quasi_newton import Iterates, bounded_step, minimize
from fdejax._inference.regularity import Tangent
from fdejax._inference.search import are_dips, scan

_POINTS, _FEWEST = 256, 16  # ridge points for all parameters together, and the fewest for each
_REACH = 5  # standard deviations from the true means, beyond which noise next to never puts an optimum
_STARTS = 3  # local searches for each data set, besides the one from the true point
_PROMISING = 2.5  # a predicted cost this far above the best may still turn out best
_TOLERANCE = 2e-3  # of a simulated log-likelihood


class Ridges(NamedTuple):
    """Points along each of the model's free parameters, with the others fitted. The first axis is the point."""

    points: np.ndarray
    along: np.ndarray  # the coordinate that is held at each point
    means: np.ndarray  # (point, column, time)
    jacobians: np.ndarray  # (point, parameter, column, time)

    @classmethod
    def of(cls, objective: Objective, best: np.ndarray) -> "Ridges":
        free = len(objective.free)
        found, along = scan(objective, best, max(_POINTS // free, _FEWEST), iterations=4)
        means, jacobians = objective.linearised(found.points)
        return cls(found.points, along, means, jacobians[:, :free])

    def nearest(self, tangent: Tangent, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The linearised fit at each ridge point, for whitened noise (data set, value) about the tangent's means.

        Returns the costs (data set, point) and the fitted parameters (data set, point, parameter).
        """
        slopes, apart = tangent.flat(self.jacobians), tangent.flat(self.means - tangent.means)
        free, shape = slopes.shape[1], (len(noise), len(self.points))
        gradients = np.einsum("mpn,mn->mp", slopes, apart) - np.tensordot(noise, slopes, (1, 2))
        # The penalty keeps a parameter that hardly acts from going further than a linear model can be trusted.
        information = slopes @ slopes.swapaxes(1, 2) + 12 * np.eye(free)
        places, held = self.points[:, :free], np.eye(free, dtype=bool)[self.along]
        damping = np.full(shape[1], 1e-9)
        steps = np.array([bounded_step(places, gradient, information, held, damping) for gradient in gradients])
        falls = -((gradients + np.einsum("mpq,bmq->bmp", information, steps) / 2) * steps).sum(axis=2)
        return (apart**2).sum(axis=1) / 2 - noise @ apart.T - falls, np.clip(places + steps, 0, 1)

    def wind_near(self, tangent: Tangent) -> bool:
        """Whether the means turn out of the tangent's plane anywhere within the reach of the noise."""
        costs = self.nearest(tangent, np.zeros((1, tangent.objective.lags.is_present.sum())))[0][0]
        return bool(tangent.has_turned(self.jacobians[costs < _REACH**2 / 2]).any())


def simulated_ratios(
    truth: Tangent, index: int, ridges: Ridges, batches: Sequence[int], seed: int
) -> Iterator[np.ndarray]:
    """Yield batches of likelihood ratios for the true value of coordinate `index`, in data drawn from `truth`."""
    objective, point = truth.objective, truth.at.points
    held = np.arange(len(point)) == index
    for tables in np.split(simulated_counts(objective, truth.at, sum(batches), seed), np.cumsum(batches)[:-1]):
        each = np.arange(len(tables))
        null = _best(objective, tables, np.tile(point, (len(tables), 1)), each, held)
        starts, owners = _starts(truth, ridges, tables)
        free = _best(objective, tables, np.vstack([null.points, starts]), np.append(each, owners), np.zeros_like(held))
        # The free fit may have found a better basin for the other parameters, so the null is fitted from there too.
        again = _best(objective, tables, np.where(held, point, free.points), each, held, null.cost)
        with np.errstate(invalid="ignore"):
            ratios = 2 * (np.minimum(null.cost, again.cost) - free.cost)
        yield np.where(np.isnan(ratios), np.inf, np.maximum(ratios, 0))  # a failed fit must not help to reject


def _starts(truth: Tangent, ridges: Ridges, tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Starts at the lowest local minima of each data set's predicted cost on the ridges, and each start's data set."""
    costs, places = ridges.nearest(truth, truth.flat(tables - truth.means))
    is_dip = are_dips(costs, ridges.along) & (costs < costs.min(axis=1, keepdims=True) + _PROMISING)
    lowest = np.argsort(np.where(is_dip, costs, np.inf), axis=1)[:, :_STARTS]
    owners, ranks = np.nonzero(np.take_along_axis(is_dip, lowest, axis=1))
    starts = np.tile(truth.at.points, (len(owners), 1))
    starts[:, : places.shape[2]] = places[owners, lowest[owners, ranks]]
    return starts, owners


def _best(
    objective: Objective,
    tables: np.ndarray,
    starts: np.ndarray,
    owners: np.ndarray,
    held: np.ndarray,
    known: np.ndarray | float = np.inf,
) -> Iterates:
    """Each data set's best optimum. A start stops once it cannot hope to beat the best so far, or a `known` cost."""

    def is_beaten(state: Iterates) -> np.ndarray:
        lowest = np.full(len(tables), known)
        np.minimum.at(lowest, owners, state.cost)
        return state.cost - 3 * state.predicted_fall > lowest[owners]

    options = {"iterations": 30, "give_up": is_beaten, "counts": tables[owners]}
    ends = minimize(objective.evaluate, starts, held, tolerance=_TOLERANCE, **options)
    order = np.lexsort((ends.cost, owners))
    return ends.take(order[np.unique(owners[order], return_index=True)[1]])
