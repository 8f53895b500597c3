"""Profile likelihoods: each parameter is walked down and up from the optimum, all in one batch.

Each step starts from the last, so that the walk follows a curved ridge. It is measured in the height
z = √(2 Δcost), which is nearly linear in the parameter, and whose slope the constrained optimum's gradient gives.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fdejax._inference.objective import Objective
from fdejax._inference.polish import Descent, bounded_step, polish

HEIGHT_95 = 1.959963984540054  # its square is the 95% point of χ² with one degree of freedom
DROP_95 = HEIGHT_95**2 / 2
_TOP = 2.8  # where a walk ends
_RISE = 0.5  # in one step
_LONGEST_STEP = 0.1
_CLOSE = 1e-3
_MOST_ROUNDS = 80


class Profile(NamedTuple):
    """One parameter's constrained optima in ascending order, and its interval, in the cube's coordinates."""

    points: np.ndarray
    costs: np.ndarray
    ends: tuple[float, float]


@dataclass
class _Walk:
    index: int
    sign: int
    lowest: float
    path: list[Descent]
    end: float = np.nan  # of the interval
    limit: float = _LONGEST_STEP
    finished: bool = False
    misses: int = 0
    held: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.held = np.arange(len(self.path[0].points)) == self.index
        self._look_round()

    def height(self, at: Descent) -> float:
        return float(np.sqrt(2 * max(at.score.cost - self.lowest, 0)))

    def guesses(self) -> np.ndarray:
        """Two starts for the next constrained optimum: along the ridge's tangent, and straight on."""
        here = self.path[-1]
        information, slope = here.score.information, self.sign * here.score.gradient[self.index]
        pinned = self.held | (((here.points <= 0) | (here.points >= 1)) & (np.abs(here.score.gradient) > 1e-3))
        pull = self.sign * 1e-9 * information[self.index]
        middle = np.full((1, len(pull)), 0.5)
        tangent = 1e9 * bounded_step(middle, pull[None], information[None], pinned[None], np.array([1e-10]))[0]
        tangent[self.index] = self.sign
        curvature = max(tangent @ information @ tangent, 0)
        rise = (self._target() ** 2 - self.height(here) ** 2) / 2
        length = 2 * rise / max(slope + np.sqrt(slope**2 + 2 * curvature * rise), 1e-300)
        length = min(length, self.limit, self._room())
        along = length * np.where(self.held, tangent, np.clip(tangent, -0.5 / length, 0.5 / length))
        return np.clip(here.points + np.array([along, along * self.held]), 0, 1)

    def advance(self, new: Descent) -> None:
        """Take the step, or else shorten the next try."""
        here = self.path[-1]
        length = abs(new.points[self.index] - here.points[self.index])
        start, height = self.height(here), self.height(new)
        ceiling = min(start + 2 * _RISE, HEIGHT_95 + _CLOSE) if np.isnan(self.end) else start + 3 * _RISE
        if height > ceiling and length > 1e-12 and self.misses < 25:
            self.limit = length * max((self._target() - start) / (height - start), 0.1)
            self.misses += 1
            self.finished = not np.isnan(self.end) and self.misses > 3
        elif not np.isfinite(height):  # the solution fails from here on, so nothing is known beyond
            self.finished = True
        else:
            self.path.append(new)
            self.limit, self.misses = min(_LONGEST_STEP, 4 * length), 0
            self._look_round()

    def _target(self) -> float:
        height = self.height(self.path[-1])
        if not np.isnan(self.end):
            return height + _RISE
        return HEIGHT_95 if height + 1.3 * _RISE > HEIGHT_95 else height + _RISE

    def _room(self) -> float:
        place = self.path[-1].points[self.index]
        return float(1 - place if self.sign > 0 else place)

    def _look_round(self) -> None:
        height, at_bound = self.height(self.path[-1]), self._room() <= 0
        if height < HEIGHT_95 - _CLOSE:
            self.end = np.nan  # a profile may come down again
        if np.isnan(self.end) and (at_bound or height >= HEIGHT_95 - _CLOSE):
            self.end, self.limit = self.path[-1].points[self.index], max(self.limit, self._travelled() / 2)
        self.limit = min(self.limit, _LONGEST_STEP)
        self.finished = at_bound or height >= _TOP

    def _travelled(self) -> float:
        return float(abs(self.path[-1].points[self.index] - self.path[0].points[self.index]))


def profiles(objective: Objective, optima: Descent) -> list[Profile]:
    """Every free parameter's profile. Other optima within the 95% level are walked from too, so intervals span them."""
    lowest = float(optima.score.cost[0])
    rivals = optima.take(
        (optima.score.cost < lowest + DROP_95 - 0.01) & (optima.promise <= max(1e-3, optima.promise[0]))
    )
    walks = []
    for index, places in enumerate(rivals.points.T):
        for sign in (-1, 1):
            walks.append(_Walk(index, sign, lowest, [optima.take(0)]))
            outermost = int(np.argmax(sign * places))
            if sign * (places[outermost] - places[0]) > 0.02:
                walks += [_Walk(index, way, lowest, [rivals.take(outermost)]) for way in (sign, -sign)]
    for _ in range(_MOST_ROUNDS):
        going = [walk for walk in walks if not walk.finished]
        if not going:
            break
        held = np.repeat([walk.held for walk in going], 2, axis=0)
        guesses = np.concatenate([walk.guesses() for walk in going])
        ends = polish(objective.score, guesses, held, tolerance=1e-4, iterations=40, give_up=_twin_is_ahead)
        for walk, pair in zip(going, np.arange(len(guesses)).reshape(-1, 2), strict=True):
            walk.advance(ends.take(pair[np.argmin(ends.score.cost[pair])]))
    return [_joined([walk for walk in walks if walk.index == index]) for index in range(rivals.points.shape[1])]


def _twin_is_ahead(state: Descent) -> np.ndarray:
    twins = np.arange(len(state.points)) ^ 1
    return (state.score.cost[twins] < state.score.cost) & (state.promise[twins] < 1e-2)


def _joined(walks: list[_Walk]) -> Profile:
    index = walks[0].index
    paths = [(np.array([s.points for s in w.path]), np.array([s.score.cost for s in w.path])) for w in walks]
    points, costs = (np.concatenate(parts) for parts in zip(*paths, strict=True))
    # Walks from different optima may pass the same values on different ridges. The profile is the better one.
    beaten = np.zeros(len(costs), bool)
    for walk, (places, heights) in zip(walks, paths, strict=True):
        along = np.interp(walk.sign * points[:, index], walk.sign * places[:, index], heights, np.inf, np.inf)
        beaten |= costs > along + 1e-9
    points, costs = points[~beaten], costs[~beaten]
    order = np.unique(points[:, index], return_index=True)[1]
    low, high = (np.array([walk.end for walk in walks if walk.sign == sign]) for sign in (-1, 1))
    return Profile(points[order], costs[order], (low.min(), high.max()))
