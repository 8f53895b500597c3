"""Pseudo-arclength continuation of m equations in m + 1 unknowns, on the host.

The predictor is the tangent, and the corrector is Newton's method on a bordered matrix, as in Allgower and Georg
(1990). Each kind of curve supplies only its `CurveEquations`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

# Lengths are in units of the equations' scales. All are empirical.
_FIRST, _LONGEST, _SHORTEST = 0.004, 0.02, 1e-9
_CONVERGED, _MOST_CORRECTIONS = 1e-7, 10  # the error after such a correction is about its square
_EXACT = 1e-12  # the bound on a first correction, whose square is no guide to the error near a singular point
_LARGEST_TURN = 0.12  # radians between tangents, so that a curve plots smoothly and no step jumps to another
_LARGEST_MISS = 0.3  # the distance from the prediction to the curve, as a share of the step
_TOUCHING = 1e-5  # within this distance of a singular wall, a curve is finished along its tangent
_ON_THE_WALL = 1e-11  # a distance from a singular wall that may be rounding
_WALL_SCALE = 1e3  # beside such a wall, an unknown's scale is at most this many times its distance from it
APART = 1e-7  # two corrected points that are further apart are on two curves
_MOST_POINTS = 5000
_LOCATED, _MOST_REFINEMENTS = 1e-11, 60  # when `locate` stops: a change as a share of the step, and a count

CLOSED = "it closes"
LOST, ENDLESS = "the corrector fails, as at a kink or a singular point", f"it has over {_MOST_POINTS:,} points"


class CurveEquations(Protocol):
    def __call__(self, point: np.ndarray, guess: np.ndarray, /) -> tuple[np.ndarray, np.ndarray]:
        """The residual and its Jacobian. `guess` is where the correction began, for a phase condition."""

    def scales(self, point: np.ndarray, /) -> np.ndarray:
        """A change in each unknown that counts as a length of 1."""


class Wall(NamedTuple):
    """A curve ends where an unknown leaves this range. At a `singular` wall, another curve crosses it."""

    unknown: int
    low: float
    high: float
    reason: str
    singular: bool = False


class Point(NamedTuple):
    at: np.ndarray
    tangent: np.ndarray


class Curve(NamedTuple):
    points: np.ndarray
    tangents: np.ndarray
    endings: tuple[str, str]  # why it goes no further, at its first point and at its last

    def passes(self, point: np.ndarray, scales: np.ndarray) -> bool:
        """Whether the point lies on the curve, to within the error of the curve's chords."""
        return bool(_distances(self.points / scales, point / scales).min() < _LONGEST * _LARGEST_TURN / 3)


def correct(
    equations: CurveEquations, guess: np.ndarray, normal: np.ndarray | None = None, largest_scales: Any = np.inf
) -> Point | None:
    """Where the curve meets the plane through `guess` with that `normal`. The tangent has tangent · normal = 1.

    With as many equations as unknowns there is no plane, and this is Newton's method. Corrections are judged
    against the equations' scales, or against `largest_scales` where those are smaller.
    """
    point, scales, last = guess, np.minimum(equations.scales(guess), largest_scales), np.inf
    for _ in range(_MOST_CORRECTIONS):
        residual, jacobian = equations(point, guess)
        matrix = (jacobian if normal is None else np.vstack([jacobian, normal])) * scales
        sides = np.column_stack([np.append(-residual, 0)[: len(point)], np.arange(len(point)) == len(residual)])
        heights = abs(matrix).max(axis=1, keepdims=True)
        if not (np.isfinite(sides).all() and np.isfinite(heights).all() and heights.all()):
            return None
        try:
            change, tangent = np.linalg.solve(matrix / heights, sides / heights).T
        except np.linalg.LinAlgError:
            return None
        point, size = point + change * scales, abs(change).max()
        if size < (_EXACT if last == np.inf else _CONVERGED):
            return Point(point, tangent * scales)
        if not size < 2 * last:
            return None
        last = size
    return None


def follow(
    equations: CurveEquations, start: Point, walls: Sequence[Wall], stop: Callable[[np.ndarray, np.ndarray], str]
) -> Curve:
    """Follow the curve one way from `start`. `stop(last, new)` may give a reason to end before the new point."""
    points, length, ending = [start], _FIRST, ""
    while not ending:
        last = points[-1]
        scales = equations.scales(last.at)
        direction = _unit(last.tangent / scales) * scales
        wall, bound, room = _next_wall(walls, last.at, direction)
        is_lost = length < _SHORTEST  # next to a wall, this means that the wall has a singular point
        if room < (_TOUCHING if is_lost or (wall and wall.singular) else _SHORTEST):
            assert wall is not None
            points += [last._replace(at=_placed(last.at + room * direction, wall, bound))] * bool(room > _SHORTEST)
            ending = wall.reason
            break
        if is_lost:
            ending = LOST
            break
        lands = wall is not None and not wall.singular and room <= length
        step = room if lands else min(length, 0.9 * room if wall and wall.singular else np.inf)
        guess, normal = last.at + step * direction, direction / scales**2
        if wall is not None and lands:
            guess, normal = _placed(guess, wall, bound), np.sign(normal) * (np.arange(len(guess)) == wall.unknown)
        # A curve may run close beside the one that crosses it at a singular wall. Only their distance tells them apart.
        clearance = _clearances(walls, guess) + _ON_THE_WALL * scales
        found = correct(equations, guess, normal, _WALL_SCALE * clearance)
        turn = np.inf if found is None else np.linalg.norm(_unit(found.tangent / scales) - direction / scales)
        reach = np.minimum(step * scales, clearance)
        if found is None or turn > _LARGEST_TURN or not _is_plausible(found.at, guess, reach, walls):
            length = step / 2
            continue
        if wall is not None and lands:
            found = found._replace(at=_placed(found.at, wall, bound))
        ending = stop(last.at, found.at)
        if len(points) > 3 and _distances(np.array([last.at, found.at]) / scales, start.at / scales)[0] < step / 20:
            found, ending = start, CLOSED
        points += [found] * (ending in ("", CLOSED))
        ending = ending or ENDLESS * (len(points) >= _MOST_POINTS)
        length = min(_LONGEST, length * (1.6 if turn < _LARGEST_TURN / 2 else 1))
    return Curve(np.array([each.at for each in points]), np.array([each.tangent for each in points]), ("", ending))


def follow_both_ways(
    equations: CurveEquations, start: np.ndarray, walls: Sequence[Wall], stop: Callable[[np.ndarray, np.ndarray], str]
) -> Curve:
    """The whole curve through `start`, oriented so that the first wall's unknown rises there."""
    scales, jacobian = equations.scales(start), equations(start, start)[1]
    rows = np.nan_to_num(np.vstack([jacobian * scales, np.zeros(len(start))]))
    tangent = np.linalg.svd(rows / np.maximum(abs(rows).max(axis=1, keepdims=True), 1e-300))[2][-1] * scales
    tangent *= -1 if tangent[walls[0].unknown] < 0 else 1
    ahead = follow(equations, Point(start, tangent), walls, stop)
    if ahead.endings[1] == CLOSED:
        return ahead._replace(endings=(CLOSED, CLOSED))
    behind = follow(equations, Point(start, -tangent), walls, stop)
    return Curve(
        np.vstack([behind.points[:0:-1], ahead.points]),
        np.vstack([-behind.tangents[:0:-1], ahead.tangents]),
        (behind.endings[1], ahead.endings[1]),
    )


def locate(
    equations: CurveEquations, first: Point, second: Point, test: Callable[[Point], float]
) -> tuple[Point, float]:
    """The zero of a test that changes sign between two neighbours, and its uncertainty as a share of their distance.

    The search is false position, halving the value at an end kept twice. If the corrector fails, the estimate stands.
    """
    normal = (second.at - first.at) / equations.scales(first.at) ** 2
    ends, shares, values, stale = [first, second], [0.0, 1.0], [test(first), test(second)], None
    best, doubt = first, 1.0
    for _ in range(_MOST_REFINEMENTS):
        weight, last = values[0] / (values[0] - values[1]), best
        best = Point(ends[0].at + weight * (ends[1].at - ends[0].at), ends[0].tangent)
        found = correct(equations, best.at, normal)
        if found is None or not np.isfinite(value := test(found)):
            return best, shares[1] - shares[0]
        best, side = found, int((value > 0) != (values[0] > 0))
        doubt = abs(normal @ (best.at - last.at) / (normal @ (second.at - first.at)))
        if value == 0 or doubt < _LOCATED:
            return best, 0.0
        values[1 - side] /= 2 if stale == 1 - side else 1
        ends[side], shares[side], values[side] = found, shares[0] + weight * (shares[1] - shares[0]), value
        stale = 1 - side
    return best, float(doubt)


def is_on_another(equations: CurveEquations, curve: Curve, point: np.ndarray) -> bool:
    """Whether a solution that the curve `passes` is on another curve, since this curve's point beside it differs."""
    scales = equations.scales(point)
    if len(curve.points) == 1:
        return False
    nearest = _distances(curve.points / scales, point / scales).argmin()
    first, second = curve.points[nearest : nearest + 2]
    normal = (second - first) / scales**2
    own = correct(
        equations, first + (second - first) * (normal @ (point - first)) / (normal @ (second - first)), normal
    )
    return own is not None and bool(abs((own.at - point) / scales).max() > APART)


def _next_wall(walls: Sequence[Wall], point: np.ndarray, direction: np.ndarray) -> tuple[Wall | None, float, float]:
    """The first wall that the tangent meets, the bound that it meets there, and the distance to that bound."""
    ahead = [(wall, wall.high if direction[wall.unknown] > 0 else wall.low) for wall in walls]
    rooms = [
        (wall, bound, (bound - point[wall.unknown]) / direction[wall.unknown])
        for wall, bound in ahead
        if abs(direction[wall.unknown]) > 1e-13 * abs(point[wall.unknown])  # skips a wall parallel to the tangent
    ]
    return min(rooms, key=lambda each: each[2], default=(None, 0.0, np.inf))


def _clearances(walls: Sequence[Wall], point: np.ndarray) -> np.ndarray:
    """Each unknown's distance from its singular wall, which is inf if it has none."""
    distances = np.full(len(point), np.inf)
    for wall in (wall for wall in walls if wall.singular):
        distances[wall.unknown] = min(abs(point[wall.unknown] - wall.low), abs(point[wall.unknown] - wall.high))
    return distances


def _is_plausible(point: np.ndarray, guess: np.ndarray, reach: np.ndarray, walls: Sequence[Wall]) -> bool:
    slack = _SHORTEST * abs(point)
    is_inside = all(
        wall.low - slack[wall.unknown] <= point[wall.unknown] <= wall.high + slack[wall.unknown] for wall in walls
    )
    return is_inside and bool(np.linalg.norm((point - guess) / reach) < _LARGEST_MISS)


def _placed(point: np.ndarray, wall: Wall, bound: float) -> np.ndarray:
    return np.where(np.arange(len(point)) == wall.unknown, bound, point)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)


def _distances(corners: np.ndarray, point: np.ndarray) -> np.ndarray:
    """The distance from the point to each chord between consecutive corners."""
    starts, chords = (corners[:-1], np.diff(corners, axis=0)) if len(corners) > 1 else (corners, 0 * corners)
    shares = np.clip(((point - starts) * chords).sum(axis=1) / np.maximum((chords**2).sum(axis=1), 1e-300), 0, 1)
    return np.linalg.norm(starts + shares[:, None] * chords - point, axis=1)
