"""Continues a search whose best point is not yet a local optimum."""

import numpy as np
from scipy import optimize

from fdejax._core.errors import FdejaxError
from fdejax._inference.objective import Objective
from fdejax._inference.quasi_newton import Iterates
from fdejax._inference.search import BETTER, NONE_HELD, refine

_MOST_ROUNDS = 10  # each is a simplex search followed by a quasi-Newton descent


class NoOptimumError(FdejaxError):
    """A search did not converge, or the data reject its estimates in favour of values that were found later."""


def converged(objective: Objective, ends: Iterates, held: np.ndarray = NONE_HELD) -> Iterates:
    """The `ends` of a search, with the first moved on to a local optimum. Raises `NoOptimumError` if that fails."""
    best, held = ends.take(slice(1)), np.broadcast_to(held, ends.points.shape[1])
    for _ in range(_MOST_ROUNDS):
        if best.predicted_fall[0] < BETTER:
            break
        point, is_enclosed = _simplex(objective, best, held)
        before, best = best.evaluation.cost[0], refine(objective, np.vstack([point, best.points]), held).take(slice(1))
        if before - best.evaluation.cost[0] < BETTER:
            # At a kink the gradient still predicts a fall, though the cost rises in every direction.
            best = best._replace(predicted_fall=np.zeros(1)) if is_enclosed else best
            break
    if not best.predicted_fall[0] < BETTER:
        raise NoOptimumError(
            f"The search did not converge, so it gives no result. It ended at {objective.describe(best.points[0])}. "
            "If the solution fails near those values, leave out the step or narrow the bounds. Otherwise free fewer "
            "parameters."
        )
    return best.beside(ends.take(slice(1, None)))


def _simplex(objective: Objective, best: Iterates, held: np.ndarray) -> tuple[np.ndarray, bool]:
    """The end of a Nelder-Mead search from `best`, and whether it converged with no failed solution nearby."""
    point, costs = best.points[0].copy(), []
    start = point[~held]

    def cost(free: np.ndarray) -> float:
        point[~held] = free
        # Beyond a bound the cost rises, since a simplex that is clipped to one never leaves it.
        costs.append(objective.costs(point.clip(0, 1)[None])[0] + 1e3 * np.abs(point - point.clip(0, 1)).sum())
        return min(costs[-1], 1e300)

    # Each edge lies along an eigenvector of the information, and is one standard error long, or 0.1 at most.
    curvatures, axes = np.linalg.eigh(best.evaluation.information[0][np.ix_(~held, ~held)])
    simplex = np.vstack([start, start + (axes / np.sqrt(np.maximum(curvatures, 100))).T])
    options = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": BETTER / 50, "adaptive": len(start) > 2}
    found = optimize.minimize(cost, start, method="Nelder-Mead", options=options)
    point[~held] = found.x.clip(0, 1)
    return point, found.success and bool(np.isfinite(costs[-4 * len(simplex) :]).all())
