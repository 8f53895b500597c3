"""The special points on a curve of equilibria: folds, branch points, and where roots pass the imaginary axis.

Our own method finds those crossings. Each point has a count of unstable roots, and a forecast of the nearest crossing
on either side. A stretch is cut until it is no longer than those forecasts allow, and one crossing accounts for any
change in its count. That is the rule of `_spectrum/tracking.py`, but for all stretches at once, and round folds.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdejax._continuation.equations import EMPTY, Oscillating, Resting, place_scales, steady_at
from fdejax._continuation.region import Region
from fdejax._numerics.corrector import CLOSED, Curve, Point, correct, locate
from fdejax._spectrum.forecast import Forecast
from fdejax._spectrum.tracking import HINDSIGHT, OVERSHOOT, is_real_root

MOST_UNSTABLE = 200  # roots. A long delay can bring thousands, whose crossings would take minutes to list
# Empirical. Lengths are in units of the scales.
_SHORTEST = 1e-7  # a stretch this short is taken whatever it shows
_WIDEST_UNCLEAR = 1e-4  # the longest stretch with no count inside it, as around a root on the axis, that is tolerated
_CUTS = (0.487, 0.29, 0.73)  # shares of a stretch, tried in turn. Its very middle may be special, by symmetry
_PAST_THE_FORECAST = 1.2  # a cut this far along leaves the crossing near a stretch's end, where forecasts hold
_MOST_STATIONS = 20_000
_SAME, _ROUGHLY = 1e-5, 3e-3  # the distances within which two events are one: if both are exact, and if not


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
        jacobian = (region.evaluate(steady_at, equations.place(point.at))[1] * scales)[:, columns]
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


class Station(NamedTuple):
    """A point of the curve with its count. The tangent has length 1, and forecasts are distances along it."""

    point: Point
    unstable: float
    forecast: Forecast


class Stretch(NamedTuple):
    """The curve between two neighbouring stations."""

    first: Station
    last: Station
    hopf_points: tuple[Event, ...] = ()
    is_resolved: bool | None = None  # whether `hopf_points` is complete. None while that is not yet known
    failures: int = 0  # cuts that gave no station

    @property
    def jump(self) -> int:
        return int(abs(self.last.unstable - self.first.unstable))

    @property
    def is_crowded(self) -> bool:
        return min(self.first.unstable, self.last.unstable) > MOST_UNSTABLE

    @property
    def has_real_crossing(self) -> bool:
        behind = self.last.forecast
        return self.jump % 2 == 1 or bool(self.jump and is_real_root(-behind.zero_root, behind.last_crossing))


def stretches_along(equations: Resting, points: list[Point]) -> list[Stretch]:
    """The stretches, in order, from the first of these points that has a count of unstable roots to the last."""
    stations = [station for station in _stations(equations, points) if station]
    stretches = [_judged(equations, Stretch(*pair)) for pair in itertools.pairwise(stations)]
    while open_ := [k for k, stretch in enumerate(stretches) if stretch.is_resolved is None]:
        if len(stretches) > _MOST_STATIONS:
            return [each._replace(is_resolved=bool(each.is_resolved)) for each in stretches]
        cuts = _stations(equations, [_cut(equations, stretches[k]) for k in open_])
        for k, cut in zip(open_[::-1], cuts[::-1], strict=True):
            old = stretches[k]
            parts = (
                [Stretch(old.first, cut), Stretch(cut, old.last)] if cut else [old._replace(failures=old.failures + 1)]
            )
            stretches[k : k + 1] = [_judged(equations, part) for part in parts]
    return stretches


def special_points(equations: Resting, curve: Curve, stretches: list[Stretch]) -> list[Event]:
    """A branch's Hopf, fold and branch points. The stations join its points, to separate those close together."""
    events = [event for stretch in stretches for event in stretch.hopf_points]
    if stretches:
        stations = [stretches[0].first.point, *(stretch.last.point for stretch in stretches)]
        first, last = (abs(curve.points - stations[end].at).max(axis=1).argmin() for end in (0, -1))
        own = list(map(Point, *curve[:2]))
        last = len(own) - 1 if curve.endings[1] == CLOSED and last <= first else last
        points, tangents = map(np.array, zip(*own[:first], *stations, *own[last + 1 :], strict=True))
        curve = Curve(points, tangents, curve.endings)
    singular = list(folds_and_branch_points(equations, curve))
    for stretch in (each for each in stretches if each.has_real_crossing and each.is_resolved):
        if not any(_lies_on(equations, stretch, event.place) for event in singular):
            events.append(_zero_root_on(equations, stretch))
    return events + singular


def _lies_on(equations: Resting, stretch: Stretch, place: np.ndarray) -> bool:
    """Whether the stretch's two ends lie in opposite directions from this place, but for rounding."""
    ends = equations.place(np.array([stretch.first.point.at, stretch.last.point.at]))
    to_first, to_last = (ends - place) / place_scales(equations.region, place, equations.usual)
    return bool(to_first @ to_last <= (_SHORTEST / 100) ** 2)


def _zero_root_on(equations: Resting, stretch: Stretch) -> Event:
    """The branch point where a real root passes 0 though the curve stays regular, or where two pass it together."""

    def distance(point: Point) -> float:
        (station,) = _stations(equations, [point])
        return float(station.forecast.zero_root) if station else np.nan

    found, doubt = locate(equations, stretch.first.point, stretch.last.point, distance)
    return Event("branch", equations.place(found.at), doubt=doubt)


def _stations(equations: Resting, points: list[Point] | list[Point | None]) -> list[Station | None]:
    """A station for each point, or None where there is no point or no count."""
    units = [x and Point(x.at, x.tangent / np.linalg.norm(x.tangent / equations.scales(x.at))) for x in points]
    places, directions = np.full((2, len(points), len(equations.origin)), np.nan)
    for k, unit in enumerate(units):
        if unit:
            places[k], directions[k] = equations.place(unit.at), 0
            directions[k, equations.moving] = unit.tangent
    counts, _, forecasts = equations.region.outlooks(places, directions)
    return [
        Station(unit, count, Forecast(*forecast)) if unit and np.isfinite(count) else None
        for unit, count, *forecast in zip(units, counts, *forecasts, strict=True)
    ]


def _length(equations: Resting, stretch: Stretch) -> float:
    first, last = stretch.first.point.at, stretch.last.point.at
    return float(np.linalg.norm((last - first) / equations.scales(first)))


def _cut(equations: Resting, stretch: Stretch) -> Point | None:
    first, last = stretch.first.point.at, stretch.last.point.at
    share = _PAST_THE_FORECAST * float(stretch.first.forecast.next_crossing) / _length(equations, stretch)
    if stretch.failures or not (0 < stretch.jump <= 2 and 0.01 < share < 0.9):
        share = _CUTS[stretch.failures]
    return correct(equations, first + share * (last - first), (last - first) / equations.scales(first) ** 2)


def _judged(equations: Resting, stretch: Stretch) -> Stretch:
    """The stretch with its Hopf points and `is_resolved` set, which stays None if the stretch must be cut."""
    length, ahead, behind = _length(equations, stretch), stretch.first.forecast, stretch.last.forecast
    is_last_try = length < _SHORTEST or stretch.failures == len(_CUTS)
    is_smooth = not (length > OVERSHOOT * ahead.next_crossing or length > ahead.smooth_step)
    if stretch.is_crowded:
        return stretch._replace(is_resolved=False)
    if not (is_smooth or is_last_try):
        return stretch
    is_short = length < _WIDEST_UNCLEAR
    if not stretch.jump:
        is_quiet = behind.last_crossing > HINDSIGHT * length
        return stretch._replace(is_resolved=is_short if is_last_try else bool(is_quiet) or None)
    if stretch.has_real_crossing and stretch.jump == 1 and not is_last_try:
        return stretch._replace(is_resolved=bool(behind.complex_pair > length) or None)
    if stretch.jump == 2 and not stretch.has_real_crossing and (found := _hopf_points(equations, stretch)):
        return stretch._replace(hopf_points=found, is_resolved=is_smooth or is_short)
    if not is_last_try:
        return stretch
    # Several roots cross at one place, as symmetry makes them.
    found = _hopf_points(equations, stretch, at_every_frequency=True) if stretch.jump > 1 else ()
    return stretch._replace(hopf_points=found, is_resolved=is_short and (bool(found) or stretch.has_real_crossing))


def _hopf_points(equations: Resting, stretch: Stretch, at_every_frequency: bool = False) -> tuple[Event, ...]:
    """The Hopf points on a stretch, by Newton's method from the forecast's ω and, if asked, T's most singular ones."""
    region, (first, last) = equations.region, (stretch.first.point.at, stretch.last.point.at)
    behind, length = stretch.last.forecast, _length(equations, stretch)
    guess = last + min(float(behind.last_crossing) / length, 1) * (first - last)
    oscillating = Oscillating(region, equations.origin, equations.moving, equations.usual)
    starts = [behind.last_log_omega]
    if at_every_frequency:
        starts += list(oscillating.likeliest_log_omegas(equations.place(guess)))
    found = []
    for start in filter(np.isfinite, starts):
        point = correct(oscillating, np.append(guess, start))
        if point and _lies_on(equations, stretch, equations.place(point.at)):
            found.append(Event("hopf", equations.place(point.at), float(np.exp(point.at[-1]))))
    return tuple(distinct(found, region, equations.usual))
