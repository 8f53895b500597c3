"""Where roots pass the imaginary axis along a curve of equilibria. The method is our own.

Each point has a count of unstable roots, and a forecast of the nearest crossing on either side. A stretch is cut until
it is no longer than those forecasts allow, and one crossing accounts for any change in its count. That is the rule of
`_spectrum/tracking.py`, but for all stretches at once, and round folds.
"""

import itertools
from typing import NamedTuple

import numpy as np

from fdejax._continuation.equations import Oscillating, Resting, place_scales
from fdejax._continuation.events import Event, distinct
from fdejax._numerics.corrector import Point, correct, locate
from fdejax._spectrum.forecast import Forecast
from fdejax._spectrum.tracking import HINDSIGHT, OVERSHOOT, is_real_root

MOST_UNSTABLE = 200  # roots. A long delay can bring thousands, whose crossings would take minutes to list
# Empirical. Lengths are in units of the scales.
_SHORTEST = 1e-7  # a stretch this short is taken whatever it shows
_WIDEST_UNCLEAR = 1e-4  # the longest stretch with no count inside it, as around a root on the axis, that is tolerated
_CUTS = (0.487, 0.29, 0.73)  # shares of a stretch, tried in turn. Its very middle may be special, by symmetry
_PAST_THE_FORECAST = 1.2  # a cut this far along leaves the crossing near a stretch's end, where forecasts hold
_MOST_STATIONS = 20_000
_FREQUENCIES_TRIED = 6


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


def lies_on(equations: Resting, stretch: Stretch, place: np.ndarray) -> bool:
    """Whether the stretch's two ends lie in opposite directions from this place, but for rounding."""
    ends = equations.place(np.array([stretch.first.point.at, stretch.last.point.at]))
    to_first, to_last = (ends - place) / place_scales(equations.region, place, equations.usual)
    return bool(to_first @ to_last <= (_SHORTEST / 100) ** 2)


def zero_root_on(equations: Resting, stretch: Stretch) -> Event:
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
    oscillating, starts = (
        Oscillating(region, equations.origin, equations.moving, equations.usual),
        [behind.last_log_omega],
    )
    if at_every_frequency:
        log_omegas, nearness = region.up_the_axis(equations.place(guess))
        dips = 1 + np.flatnonzero((nearness[1:-1] < nearness[:-2]) & (nearness[1:-1] <= nearness[2:]))
        starts += list(log_omegas[dips[np.argsort(nearness[dips])][:_FREQUENCIES_TRIED]])
    found = []
    for start in filter(np.isfinite, starts):
        point = correct(oscillating, np.append(guess, start))
        if point and lies_on(equations, stretch, equations.place(point.at)):
            found.append(Event("hopf", equations.place(point.at), float(np.exp(point.at[-1]))))
    return tuple(distinct(found, region, equations.usual))
