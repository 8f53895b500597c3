"""The special points on a curve of equilibria."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdejax._continuation.equations import EMPTY, Resting, place_scales
from fdejax._continuation.region import Region
from fdejax._numerics.corrector import Curve, Point, locate

# Empirical.
_SAME, _ROUGHLY = 1e-5, 3e-3  # in units of the scales


class Event(NamedTuple):
    kind: str
    place: np.ndarray
    omega: float = np.nan
    doubt: float = 0.0  # of two events at one place, the less doubtful is kept
    second_omega: float = np.nan


def distinct(events: list[Event], region: Region, usual: np.ndarray) -> list[Event]:
    """The events without repeats, sorted by their parameters."""
    kept: list[Event] = []
    for event in sorted(events, key=lambda event: event.doubt):
        scales, tolerance = place_scales(region, event.place, usual), _ROUGHLY if event.doubt else _SAME
        if not any(
            other.kind == event.kind
            and abs((other.place - event.place) / scales).max() < tolerance
            and not abs(np.log(other.omega / event.omega)) > _ROUGHLY
            for other in kept
        ):
            kept.append(event)
    return sorted(kept, key=lambda event: tuple(event.place[region.state_count :]))


def folds_and_branch_points(equations: Resting, curve: Curve) -> Iterator[Event]:
    """The folds, where the parameter turns back, and the branch points, where the bordered Jacobian is singular."""
    region = equations.region
    columns = np.append(np.ones(region.state_count, bool), equations.moving[region.state_count :])
    scales = place_scales(region, equations.origin, equations.usual)

    def direction(point: Point) -> np.ndarray:
        whole = np.zeros(len(scales))
        whole[equations.moving] = point.tangent
        return (whole / scales)[columns] / np.linalg.norm(whole / scales)

    def bordered(point: Point) -> tuple[float, float]:
        jacobian = (region.steady(equations.place(point.at))[1] * scales)[:, columns]
        return np.linalg.slogdet(np.nan_to_num(np.vstack([jacobian, direction(point)])))

    points = list(map(Point, curve.points, curve.tangents))
    for end, reason in zip((0, -1), curve.endings, strict=True):
        if reason == EMPTY and len(points) > 1:
            place = equations.place(points.pop(end).at)
            # It is a branch point only if the state then stays at 0. With a constant harvest, it merely passes 0.
            if (~Resting.through(region, place, equations.usual).moving & equations.moving).any():
                yield Event("branch", place, doubt=1.0)
    turns, (signs, sizes) = np.sign([direction(point)[-1] for point in points]), np.array(list(map(bordered, points))).T
    for first, second in itertools.pairwise(np.flatnonzero(signs * turns if signs.any() else turns).tolist()):

        def located(kind: str, first: int = first, second: int = second) -> Event:
            def test(point: Point) -> float:
                if kind == "fold":
                    return float(direction(point)[-1])
                sign, size = bordered(point)
                return float(sign * np.exp(size - sizes[first]))

            found, doubt = locate(equations, points[first], points[second], test)
            return Event(kind, equations.place(found.at), doubt=doubt)

        events = [
            located(kind) for kind, values in (("branch", signs), ("fold", turns)) if values[first] != values[second]
        ]
        # The arm of a pitchfork turns at its branch point, which is no fold.
        is_one_place = len(events) == 2 and abs((events[0].place - events[1].place) / scales).max() < _ROUGHLY
        yield from events[: 1 if is_one_place else 2]
