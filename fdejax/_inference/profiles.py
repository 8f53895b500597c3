"""Profile likelihoods: each parameter is walked down and up from the optimum, all in one batch.

An interval holds the values whose profile is within a given drop of the maximum, as in Raue et al. (2009). Each step
starts from the last, so that the walk follows a curved ridge. Steps are measured in the root of the deviance,
z = √(2 Δcost), as Bates and Watts (1988) do for least squares. That is nearly linear in the parameter, and the
constrained optimum's gradient gives its slope. The two starts of a step and the walks from other optima are our own.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fdejax._inference.objective import Objective
from fdejax._inference.quasi_newton import Iterates, bounded_step, minimize

Z_95 = 1.959963984540054  # its square is the 95% point of χ² with one degree of freedom
DROP_95 = Z_95**2 / 2
_TOP = 2.8  # the z at which a walk ends: the 99.5% level, a little beyond what the picture marks
_RISE = 0.5  # the rise of z in one step, so that four steps reach the interval's end
_LONGEST_STEP = 0.1  # in the unit cube, so that a flat profile still has ten points
_CLOSE = 1e-3  # in z: an interval's end is right to a thousandth of a standard error
_MOST_ROUNDS = 80  # a safeguard: eight times the steps that cross the cube


class Profile(NamedTuple):
    """One parameter's constrained optima in ascending order, and its interval, in the cube's coordinates."""

    points: np.ndarray
    costs: np.ndarray
    ends: tuple[float, float]
    drop: float  # how far the log-likelihood has fallen at those ends


@dataclass
class _ProfileWalk:
    """One parameter's constrained optima, from an optimum in the direction `sign`. `lowest` is the best cost."""

    index: int
    sign: int
    lowest: float
    factor: float  # the interval's drop, over that of χ²
    path: list[Iterates]
    is_outward: bool = True  # or else it goes from another optimum back towards the best
    end: float = np.nan  # the interval's end on this side, once it is reached
    limit: float = _LONGEST_STEP
    finished: bool = False
    misses: int = 0
    held: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.held = np.arange(len(self.path[0].points)) == self.index
        self._check_for_end()

    def root_deviance(self, at: Iterates) -> float:
        return float(np.sqrt(2 * max(at.cost - self.lowest, 0) / self.factor))

    def guesses(self) -> np.ndarray:
        """Two starts for the next constrained optimum: along the ridge's tangent, and straight on."""
        here = self.path[-1]
        information, slope = here.information, self.sign * here.gradient[self.index]
        pinned = self.held | (((here.points <= 0) | (here.points >= 1)) & (np.abs(here.gradient) > 1e-3))
        pull = self.sign * 1e-9 * information[self.index]
        middle = np.full((1, len(pull)), 0.5)
        tangent = 1e9 * bounded_step(middle, pull[None], information[None], pinned[None], np.array([1e-10]))[0]
        tangent[self.index] = self.sign
        curvature = max(tangent @ information @ tangent, 0)
        rise = self.factor * (self._target() ** 2 - self.root_deviance(here) ** 2) / 2
        length = 2 * rise / max(slope + np.sqrt(slope**2 + 2 * curvature * rise), 1e-300)
        length = min(length, self.limit, self._room())
        along = length * np.where(self.held, tangent, np.clip(tangent, -0.5 / length, 0.5 / length))
        return np.clip(here.points + np.array([along, along * self.held]), 0, 1)

    def advance(self, new: Iterates) -> None:
        """Take the step, or else shorten the next try."""
        here = self.path[-1]
        length = abs(new.points[self.index] - here.points[self.index])
        start, z = self.root_deviance(here), self.root_deviance(new)
        ceiling = min(start + 2 * _RISE, Z_95 + _CLOSE) if np.isnan(self.end) else start + 3 * _RISE
        if z > ceiling and length > 1e-12 and self.misses < 25:
            self.limit = length * max((self._target() - start) / (z - start), 0.1)
            self.misses += 1
            self.finished = not np.isnan(self.end) and self.misses > 3
        elif not np.isfinite(z):  # the solution fails from here on, so nothing is known beyond
            self.finished = True
        else:
            self.path.append(new)
            self.limit, self.misses = min(_LONGEST_STEP, 4 * length), 0
            self._check_for_end()

    def _target(self) -> float:
        z = self.root_deviance(self.path[-1])
        if not np.isnan(self.end):
            return z + _RISE
        return Z_95 if z + 1.3 * _RISE > Z_95 else z + _RISE

    def _room(self) -> float:
        place = self.path[-1].points[self.index]
        return float(1 - place if self.sign > 0 else place)

    def _check_for_end(self) -> None:
        z, at_bound = self.root_deviance(self.path[-1]), self._room() <= 0
        if z < Z_95 - _CLOSE:
            self.end = np.nan  # a profile may come down again
        if np.isnan(self.end) and (at_bound or z >= Z_95 - _CLOSE):
            self.end = self.path[-1].points[self.index]
            self.limit = max(self.limit, abs(self.end - self.path[0].points[self.index]) / 2)
        self.limit = min(self.limit, _LONGEST_STEP)
        self.finished = at_bound or z >= _TOP


def profiles(
    objective: Objective, optima: Iterates, drops: np.ndarray, scanned: Iterates, along: np.ndarray
) -> list[Profile]:
    """Every free parameter's profile, with an interval that spans all values within its drop of the maximum.

    If another optimum or a `scanned` point is within the drop but beyond an end, further walks start from it.
    `along` gives the coordinate that is held at each scanned point.
    """
    lowest, factors = float(optima.cost[0]), drops / DROP_95
    is_settled = optima.predicted_fall <= max(1e-3, optima.predicted_fall[0])
    walks = [_ProfileWalk(i, sign, lowest, factors[i], [optima.take(0)]) for i in range(len(drops)) for sign in (-1, 1)]
    _complete(objective, walks)
    for walk in walks.copy():
        index, sign = walk.index, walk.sign
        others = optima.take(is_settled).beside(scanned.take(along == index))
        others = others.take(others.cost < lowest + drops[index] - 0.01)
        outermost = others.take(int(np.argmax(sign * others.points[:, index])))
        reached = walk.path[-1].points[index] if np.isnan(walk.end) else walk.end
        if sign * (outermost.points[index] - reached) > 0:
            walks += [_ProfileWalk(index, way, lowest, walk.factor, [outermost], way == sign) for way in (sign, -sign)]
    _complete(objective, walks)
    return [_joined([walk for walk in walks if walk.index == index]) for index in range(len(drops))]


def _complete(objective: Objective, walks: list[_ProfileWalk]) -> None:
    """Take all the walks to their ends, in one batch."""
    for _ in range(_MOST_ROUNDS):
        going = [walk for walk in walks if not walk.finished]
        if not going:
            break
        held = np.repeat([walk.held for walk in going], 2, axis=0)
        guesses = np.concatenate([walk.guesses() for walk in going])
        ends = minimize(objective.evaluate, guesses, held, tolerance=1e-4, iterations=40, give_up=_twin_is_ahead)
        for walk, pair in zip(going, np.arange(len(guesses)).reshape(-1, 2), strict=True):
            walk.advance(ends.take(pair[np.argmin(ends.cost[pair])]))


def filled_in(objective: Objective, found: list[Profile], count: int) -> list[Profile]:
    """The profiles, filled in to at least `count` points each. New points start on the lines between the old."""
    guesses = []
    for points, *_ in found:
        pieces = -(-(count - 1) // max(len(points) - 1, 1))
        shares = (np.arange(1, pieces) / pieces)[:, None, None]
        guesses.append((points[:-1] + shares * np.diff(points, axis=0)).reshape(-1, len(found)))
    owners = np.repeat(np.arange(len(found)), list(map(len, guesses)))
    if not owners.size:
        return found
    held = np.eye(len(found), dtype=bool)[owners]
    ends = minimize(objective.evaluate, np.vstack(guesses), held, tolerance=1e-4, iterations=40)
    filled = []
    for index, old in enumerate(found):
        new = ends.take((owners == index) & np.isfinite(ends.cost))
        points, costs = np.vstack([old.points, new.points]), np.append(old.costs, new.cost)
        order = np.unique(points[:, index], return_index=True)[1]
        filled.append(old._replace(points=points[order], costs=costs[order]))
    return filled


def _twin_is_ahead(state: Iterates) -> np.ndarray:
    """Of a walk's two starts, the worse may stop once the better has nearly converged."""
    twins = np.arange(len(state.points)) ^ 1
    return (state.cost[twins] < state.cost) & (state.predicted_fall[twins] < 1e-2)


def _joined(walks: list[_ProfileWalk]) -> Profile:
    """One parameter's profile, from all its walks."""
    index = walks[0].index
    paths = [(np.array([s.points for s in w.path]), np.array([s.cost for s in w.path])) for w in walks]
    points, costs = (np.concatenate(parts) for parts in zip(*paths, strict=True))
    # Walks from different optima may pass the same values on different ridges. The profile is the better one.
    beaten = np.zeros(len(costs), bool)
    for walk, (places, own_costs) in zip(walks, paths, strict=True):
        along = np.interp(walk.sign * points[:, index], walk.sign * places[:, index], own_costs, np.inf, np.inf)
        beaten |= costs > along + 1e-9
    points, costs = points[~beaten], costs[~beaten]
    order = np.unique(points[:, index], return_index=True)[1]
    # Each side's last outward walk started furthest out.
    low, high = ([walk.end for walk in walks if walk.sign == sign and walk.is_outward][-1] for sign in (-1, 1))
    return Profile(points[order], costs[order], (low, high), walks[0].factor * DROP_95)
