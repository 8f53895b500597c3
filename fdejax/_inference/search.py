"""The global search: screen the cube, move the best points downhill with Adam, and minimise from them all.

The screening points are those of Sobol' (1967), and Adam is from Kingma and Ba (2014). Starts are preferred that have
no better neighbour, as in the multi-level single linkage of Rinnooy Kan and Timmer (1987), but in one round and so
without its guarantee. The order of the stages, the fits to early rows and the rules for giving up are our own.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy import optimize
from scipy.stats import qmc, rankdata

from fdejax._core.errors import FdejaxError
from fdejax._inference.objective import Objective
from fdejax._inference.quasi_newton import MOST_ITERATIONS, Iterates, minimize
from fdejax._jax.compiling import UNOPTIMISED, run_compiled

Tick = Callable[[], Any]  # called after each round

_TOLERANCE = 1e-8  # of the log-likelihood: a move by 1e-4 of a standard error
_NONE_HELD = np.zeros((), bool)
_SCREENED_PER_START = 32  # points, at one solve each: about what a start's own descent costs
_PROBES, _ROUGH_STEPS = 64, 256  # points that try a longer step for the screening, and its fewest steps
_SAME_RANKING = 0.02  # the mean change of a probe's rank, as a share of all, that the longer step may cause
_NEAR_ZERO = 0.4  # the share of points that try the six decades above a lower bound of 0
_HOPELESS = 5  # a gap to the best log-likelihood: well beyond the 1.92 that could enter an interval
_PATIENCE = 6  # rounds in which a start that far behind must close a twentieth of its gap
_SCANNED = 17  # values of each parameter, with both bounds
_FAR = 15  # a gap to the best log-likelihood, beyond which no interval reaches
_ADAM_STEPS = 5  # enough to leave a cliff, where Gauss-Newton steps are poor
_ADAM = optax.adam(optax.cosine_decay_schedule(0.02, _ADAM_STEPS, alpha=0.25), b1=0.5, b2=0.9)
BETTER = 0.005  # a gain in log-likelihood that counts: a tenth of a standard error
ROUNDS = 2 + _ADAM_STEPS + MOST_ITERATIONS
_MOST_RESTARTS = 10  # each is a simplex search followed by a quasi-Newton descent


class NoOptimumError(FdejaxError):
    """A search did not converge, or the data reject its estimates in favour of values that were found later."""


def search(
    objective: Objective,
    guess: np.ndarray,
    starts: int,
    seed: int,
    held: np.ndarray = _NONE_HELD,
    tick: Tick = lambda: None,
) -> Iterates:
    """The local optimum from each start, the best first. `held` coordinates keep their value in `guess`."""
    candidates = np.where(held, guess, np.vstack([guess, _scatter(objective, starts * _SCREENED_PER_START, seed)[1:]]))
    rough, cuts = _roughened(objective, candidates[:_PROBES]), _early_cuts(objective) if starts > 1 else []
    costs, *early_costs = rough.costs_of_leading(candidates, [None, *cuts[:1]])
    tick()
    if not np.isfinite(costs).any():
        raise FdejaxError(
            f"The solution or an observed expression was not finite at any of {len(costs)} points within the bounds. "
            f"Check the expressions and bounds, or try a step below {objective.step:g} or method='implicit'."
        )
    early = candidates[:0]
    if cuts:
        early = _follow_the_data(rough, cuts, _best_apart(candidates, early_costs[0], starts // 2), held)
    points = np.vstack([_best_apart(candidates, costs, starts - len(early)), early])
    return refine(objective, _descend(rough, points, held, tick), held, tick)


def refine(
    objective: Objective, points: np.ndarray, held: np.ndarray = _NONE_HELD, tick: Tick = lambda: None
) -> Iterates:
    """The local optimum below each point, the best first."""

    history: list[np.ndarray] = []

    def give_up(state: Iterates) -> np.ndarray:
        tick()
        history.append(np.minimum(state.cost, 1e300))
        return _has_joined(state, history[-1]) | _is_hopeless(state, history)

    ends = minimize(objective.evaluate, points, held, tolerance=_TOLERANCE, give_up=give_up)
    if not np.isfinite(ends.cost).any():
        raise FdejaxError("The likelihood has no finite gradient at any start. Look for sqrt, log or a power of zero.")
    return ends.take(np.argsort(ends.cost, kind="stable"))


def converged(objective: Objective, ends: Iterates, held: np.ndarray = _NONE_HELD) -> Iterates:
    """The `ends` of a search, with the first moved on to a local optimum. Raises `NoOptimumError` if that fails."""
    best, held = ends.take(slice(1)), np.broadcast_to(held, ends.points.shape[1])
    for _ in range(_MOST_RESTARTS):
        if best.predicted_fall[0] < BETTER:
            break
        point, is_enclosed = _simplex(objective, best, held)
        before, best = best.cost[0], refine(objective, np.vstack([point, best.points]), held).take(slice(1))
        if before - best.cost[0] < BETTER:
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
    curvatures, axes = np.linalg.eigh(best.information[0][np.ix_(~held, ~held)])
    simplex = np.vstack([start, start + (axes / np.sqrt(np.maximum(curvatures, 100))).T])
    options = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": BETTER / 50, "adaptive": len(start) > 2}
    found = optimize.minimize(cost, start, method="Nelder-Mead", options=options)
    point[~held] = found.x.clip(0, 1)
    return point, found.success and bool(np.isfinite(costs[-4 * len(simplex) :]).all())


def scan(
    objective: Objective, best: np.ndarray, count: int = _SCANNED, iterations: int = 12
) -> tuple[Iterates, np.ndarray]:
    """A rough profile of each of the model's free parameters over its whole range, and the coordinate held at each.

    A search gathers where the likelihood is highest. This also shows the regions that are only nearly as good.
    """
    along = np.repeat(np.arange(len(objective.free)), count)
    held = np.eye(len(best), dtype=bool)[along]
    points = np.where(held, np.resize(np.linspace(0, 1, count), len(along))[:, None], best)
    level = objective.costs(best[None])[0] + _FAR

    def is_far(state: Iterates) -> np.ndarray:
        return state.cost - 3 * state.predicted_fall > level

    found = minimize(objective.evaluate, points, held, tolerance=1e-3, iterations=iterations, give_up=is_far)
    is_finite = np.isfinite(found.cost)
    return found.take(is_finite), along[is_finite]


def are_dips(costs: np.ndarray, along: np.ndarray) -> np.ndarray:
    """Which costs (last axis) are local minima of their profile. `along` is as `scan` returns it."""
    is_dip, is_joined = np.ones(costs.shape, bool), along[1:] == along[:-1]
    is_dip[..., 1:] &= ~is_joined | (costs[..., 1:] < costs[..., :-1])
    is_dip[..., :-1] &= ~is_joined | (costs[..., :-1] <= costs[..., 1:])
    return is_dip


def widened(objective: Objective, ends: Iterates) -> Iterates:
    """The search's `ends`, plus any optima that a scan leads to and that are nearly as good or better."""
    found, along = scan(objective, ends.points[0])
    is_dip = are_dips(found.cost, along) & (found.cost < ends.cost[0] + _HOPELESS)
    if not is_dip.any():
        return ends
    is_near = ends.cost < ends.cost[0] + _HOPELESS
    more = refine(objective, np.vstack([ends.points[is_near], found.points[is_dip]]))
    return more.beside(ends.take(~is_near))


def _scatter(objective: Objective, count: int, seed: int) -> np.ndarray:
    """A Sobol sample. A range that starts at zero hides its scale, so some points go to the decades near zero."""
    box, random = objective.box, np.random.default_rng(seed)
    points = qmc.Sobol(len(box.names), rng=random).random_base2((count - 1).bit_length())[:count]
    scaleless = (box.low == 0) & ~np.isin(box.names, objective.model._system.delay_parameters)
    return np.where(scaleless & (random.random(points.shape) < _NEAR_ZERO), 1e-6**points, points)


def _roughened(objective: Objective, probes: np.ndarray) -> Objective:
    """The objective at a longer step, if that ranks the probes alike. Finding basins needs no more."""
    data = objective.data
    spare = data.duration / objective.step / max(_ROUGH_STEPS, 2 * len(data.times))
    if spare < 2:
        return objective
    costs = objective.costs(probes)
    probes, costs = probes[np.isfinite(costs)], costs[np.isfinite(costs)]
    for halvings in range(int(math.log2(spare)), 0, -1) if len(costs) >= _PROBES // 4 else []:
        rough = dataclasses.replace(objective, stride=2**halvings, smoothed=())
        rough_costs = rough.costs(probes)
        moves = np.abs(rankdata(rough_costs) - rankdata(costs))
        if np.isfinite(rough_costs).all() and moves.mean() < _SAME_RANKING * len(costs):
            return rough
    return objective


def _early_cuts(objective: Objective) -> list[int]:
    """The numbers of rows in the first quarter and the first half of the data, where those hold enough values."""
    data = objective.data
    present, enough = ~np.isnan(data.values), 2 * len(objective.box.names) + 4
    cuts = len(data.times) // 4, len(data.times) // 2
    return [rows for rows in cuts if present[:, :rows].sum(axis=1).min() >= enough]


def _follow_the_data(objective: Objective, cuts: list[int], points: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The points, fitted to more and more of the data.

    Over many cycles, a slightly wrong period fits no better than a flat line, so the optimum's basin is narrow.
    Over the first few it is wide.
    """
    for rows in cuts if len(points) else []:
        stage = dataclasses.replace(objective, rows=rows)
        points = minimize(stage.evaluate, points, held, tolerance=0.1, iterations=4).points
    return points


def _best_apart(candidates: np.ndarray, costs: np.ndarray, count: int) -> np.ndarray:
    """The best points, taking first those with no better neighbour, which are likely to lie in different basins."""
    order = np.argsort(costs, kind="stable")[: min(np.isfinite(costs).sum(), 8 * count)]
    ranked = candidates[order]
    reach = 0.8 * len(candidates) ** (-1 / candidates.shape[1])
    crowded = [(np.abs(ranked[:i] - point).max(axis=1) < reach).any() for i, point in enumerate(ranked)]
    return ranked[np.argsort(crowded, kind="stable")[:count]]


def _adam_start(_version: str, points: Array) -> optax.OptState:
    return _ADAM.init(points)


def _adam_step(_version: str, points: Array, gradient: Array, state: optax.OptState) -> tuple[Array, optax.OptState]:
    updates, state = _ADAM.update(gradient, state)
    return jnp.clip(points + updates, 0, 1), state


def _run(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a function as a cached program. optax's version is an argument, so that it enters the cache's key."""
    return run_compiled(function, (optax.__version__,), arguments, UNOPTIMISED)


def _descend(objective: Objective, points: np.ndarray, held: np.ndarray, tick: Tick) -> np.ndarray:
    """The best point on each start's path. Adam acts on each coordinate alone, so the starts never interact."""
    best, lowest = points, np.full(len(points), np.inf)
    state = _run(_adam_start, jax.device_put(points, objective.device))  # Adam runs on its state's device
    for _ in range(_ADAM_STEPS):
        now = objective.evaluate(points)
        best, lowest = np.where((now.cost < lowest)[:, None], points, best), np.minimum(now.cost, lowest)
        usable = np.where(np.isfinite(now.cost)[:, None], points, best)
        moved, state = _run(_adam_step, usable, now.gradient * ~held, state)
        points = np.asarray(moved)
        tick()
    return best


def _has_joined(state: Iterates, cost: np.ndarray) -> np.ndarray:
    """Which starts are within a standard error of a better one, and so on their way to the same optimum."""
    order = np.argsort(cost, kind="stable")
    leaders = order[:64]
    apart = state.points[:, None] - state.points[leaders]
    near = np.einsum("lmp,mpq,lmq->lm", apart, state.information[leaders], apart) < 1
    near &= np.abs(apart).max(axis=2) < 0.01
    return (near & (np.argsort(order)[:, None] > np.arange(len(leaders)))).any(axis=1)


def _is_hopeless(state: Iterates, history: list[np.ndarray]) -> np.ndarray:
    """Which starts have a cost far above the best, and have all but stopped or close the gap too slowly."""
    gap = history[-1] - history[-1].min()
    crawls = len(history) > _PATIENCE and history[-1 - _PATIENCE] - history[-1] < 0.05 * gap
    return (gap > _HOPELESS) & ((state.predicted_fall < 1e-3 * gap) | crawls)
