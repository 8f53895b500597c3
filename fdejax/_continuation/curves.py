"""`bifurcation_curves`: where equilibria fold, branch and start to oscillate, in a plane of two parameters."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from fdejax._continuation.datasets import CurveData, padded
from fdejax._continuation.equations import FREQUENCY_SCALE, Folding, Oscillating, Resting, place_scales, usual_sizes
from fdejax._continuation.events import MOST_UNSTABLE, Event, distinct, folds_and_branch_points, stretches_along
from fdejax._continuation.region import Region, lyapunov_at
from fdejax._core.errors import FdejaxError, warn
from fdejax._equilibria.choice import At, choose
from fdejax._jax.settings import entry_point
from fdejax._model.model import Model
from fdejax._model.support import obstacle
from fdejax._numerics.corrector import Curve, Point, correct, locate

# Shares of each range at which the equilibrium is sampled. The inner ones are shifted off round numbers.
_LINES = np.concatenate([[0], (np.arange(1, 32) + 0.137) / 32, [1]])
_JUMP = 0.1  # in units of the scales: a larger gap between neighbours may be a jump to another branch
_THROUGH_ZERO = 1e-3  # of the Lyapunov coefficient at both neighbours. A change of sign at a pole stays larger


class Traced(NamedTuple):
    kind: str
    equations: Resting
    curve: Curve

    @property
    def places(self) -> np.ndarray:
        return self.equations.place(self.curve.points)

    @property
    def omegas(self) -> np.ndarray:
        return np.exp(self.curve.points[:, -1]) if self.kind == "hopf" else np.full(len(self.curve.points), np.nan)


@entry_point
def bifurcation_curves(
    model: Model,
    params: Mapping[str, Any] | None = None,
    *,
    within: Mapping[str, Sequence[float]],
    at: At = None,
    time: float | None = None,
) -> xr.Dataset:
    """The Hopf, fold and branch curves in a box of two parameters, as `within={"alpha": (0.8, 1), "tau": (0, 40)}`.

    The equilibrium that `at` names, and for an epidemic model the disease-free one, is sampled on a grid of 33 by 33.
    Where it ends, jumps or changes its count of unstable roots, a curve is picked up, and followed both ways as in
    Allgower and Georg (1990). A curve that crosses no line of that grid is missed. Hopf curves of the disease-free
    state are sought only where there is no endemic one, unless `at` names it. It cannot be traced.

    Returns:
        On (`curve`, `point`), padded with NaN: both parameters, the states, and on Hopf curves `omega` and the
        `lyapunov` coefficient of `hopf`. `curve_kind` is `"hopf"`, `"fold"` or `"branch"`, and `ending` says why each
        curve ends. Along `event`: `event_kind` (`"bautin"` or `"double_hopf"`), `event_<name>` for both parameters
        and each state, `event_omega`, and for a double Hopf point `event_second_omega`. `has_all_hopf_points` is false
        if roots change sides on the grid where no Hopf curve could be picked up.

    >>> import fdejax as fx
    >>> model = fx.Model({"x": "-b*x(t - tau)"}, dict(alpha=1, b=1, tau=1), {"x": 0})
    >>> ds = fx.bifurcation_curves(model, within={"b": (1, 2), "tau": (0, 3)})
    >>> ds["curve_kind"].item(), round(float((ds["b"] * ds["tau"]).max()), 6)  # π/2
    ('hopf', 1.570796)
    """
    if not isinstance(within, Mapping) or len(within) != 2:
        raise FdejaxError(
            f"within must give two parameters their ranges, as in {{'a': (0, 1), 'b': (2, 5)}}, not {within!r:.60}."
        )
    choice = choose(model, at, time)
    region = Region.of(model, params, choice.time, within, "within")
    lines = [np.where(_LINES == 1, high, low + _LINES * (high - low)) for low, high in np.sort(region.ends)]
    nodes = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 2)
    choices = [choice, *[dataclasses.replace(choice, kind="disease_free")] * choice.is_endemic]
    sheets = [region.equilibria(each, nodes) for each in choices]
    if np.isnan(sheets).any(axis=-1).all():
        raise FdejaxError("No equilibrium is found anywhere in the box. Choose one with at=.")
    data, search = CurveData(region), _CurveFinder(region, usual_sizes(region, np.vstack(sheets)))
    for sheet in sheets[1:]:  # beside an endemic state the disease-free one is unstable, and so are its cycles
        search.scan(sheet, matters=np.isnan(sheets[0]).any(axis=-1))
    search.scan(sheets[0], matters=np.ones(len(nodes), bool))
    if search.missed:
        warn(
            f"No Hopf curve is picked up near {data.setting(search.missed[0])}, where several roots change sides: "
            f"over {MOST_UNSTABLE} are unstable there, or the rates have a kink."
        )

    found, dims = search.found, ("curve", "point")
    if (reason := obstacle(region.system, "the Lyapunov coefficient")) and any(each.kind == "hopf" for each in found):
        warn(f"{reason} It is NaN, and Bautin points are not found.")
    coefficients = [_lyapunov(each, each.curve.points) for each in found]
    events = [event for each, own in zip(found, coefficients, strict=True) for event in _bautin_points(each, own)]
    for pair in itertools.combinations_with_replacement([each for each in found if each.kind == "hopf"], 2):
        events += _double_hopf_points(*pair)
    events = distinct(events, region, search.usual)
    places = padded([each.places for each in found], region.state_count + 2)
    data.add_parameters(dims, places)
    data.add_states(dims, places)
    data.add(dims, omega=padded([each.omegas for each in found]), lyapunov=padded(coefficients))
    data.add((), has_all_hopf_points=not search.missed)
    data.add(("curve",), curve_kind=np.array([each.kind for each in found], str))
    data.add_endings("curve", [each.curve.endings for each in found], [each.places for each in found])
    data.add_parameters(("event",), data.add_events(events), "event_{}")
    data.add(("event",), event_second_omega=np.array([event.second_omega for event in events]))
    return data.dataset("bifurcation_curves", {"within": within, "at": at, "time": time})


class _CurveFinder:
    """Starts a curve at each edge of the grid where something changes, unless a known curve explains that."""

    def __init__(self, region: Region, usual: np.ndarray) -> None:
        self.region, self.usual = region, usual
        self.found, self.missed = list[Traced](), list[np.ndarray]()
        self._lines_followed: list[Curve] = []

    def scan(self, places: np.ndarray, matters: np.ndarray) -> None:
        """Find the curves that cross this grid of equilibria. Hopf curves need an edge whose nodes both matter."""
        counts, numbers = self.region.counts(places)[0], np.arange(len(places)).reshape(len(_LINES), -1)
        edges = np.hstack([[grid[:-1].ravel(), grid[1:].ravel()] for grid in (numbers, numbers.T)]).T
        states = places[edges][..., : len(self.usual)]
        exists, change = np.isfinite(states).all(axis=-1), abs(np.diff(counts[edges])[:, 0])
        gaps = abs(np.diff(states, axis=1)[:, 0]) / np.maximum(abs(states).max(axis=1), self.usual)
        has_jumped = (gaps > 4 * _JUMP).any(axis=1)
        for k in np.flatnonzero((exists[:, 0] != exists[:, 1]) | (change % 2 == 1) | has_jumped):
            if not self._crossings(places[edges[k]], ("fold", "branch")):
                self._look_along(places[edges[k]])
        for k in np.flatnonzero((change >= 2) & matters[edges].all(axis=1)):
            ends = places[edges[k]]
            if 2 * self._crossings(ends, ("hopf",)) + self._crossings(ends, ("fold", "branch")) < change[k]:
                equations = Resting.through(self.region, ends[0], self.usual, (ends[0] != ends[1])[-2:])
                first, last = equations.point(ends[0]), equations.point(ends[1])
                normal = (last - first) / equations.scales(first) ** 2
                points = [correct(equations, end, normal) for end in (first, last)]
                stretches = stretches_along(equations, [point for point in points if point])
                is_resolved = bool(stretches) and all(each.is_resolved for each in stretches)
                self.missed += [ends[0]] * (not is_resolved and not has_jumped[k])
                for event in (event for each in stretches for event in each.hopf_points):
                    self._pick_up(event)

    def _look_along(self, ends: np.ndarray) -> None:
        """Follow the equilibria at an edge's ends along its grid line, and start a curve at each singular point."""
        along = (ends[0] != ends[1])[-2:]
        for place in ends[np.isfinite(ends).all(axis=1)]:
            scales = place_scales(self.region, place, self.usual)
            if not any(line.passes(place, scales) for line in self._lines_followed):
                equations = Resting.through(self.region, place, self.usual, along)
                curve = equations.curve_through(equations.point(place))
                self._lines_followed.append(curve._replace(points=equations.place(curve.points)))
                for event in distinct(list(folds_and_branch_points(equations, curve)), self.region, self.usual):
                    self._pick_up(event)

    def _pick_up(self, event: Event) -> None:
        values, (low, high) = event.place[-2:], np.sort(self.region.ends).T
        if (values < low).any() or (values > high).any():
            return
        equations = (Oscillating if event.kind == "hopf" else Folding).through(self.region, event.place, self.usual)
        frequency = [np.log(event.omega)] * (event.kind == "hopf")
        for other in (each for each in self.found if each.kind == event.kind):
            points = np.column_stack([other.places, *[np.log(other.omegas)] * len(frequency)])
            scales = np.append(place_scales(self.region, event.place, self.usual), [FREQUENCY_SCALE] * len(frequency))
            if other.curve._replace(points=points).passes(np.append(event.place, frequency), scales):
                return
        start = np.append(equations.point(event.place), frequency)
        self.found.append(Traced(event.kind, equations, equations.curve_through(start)))

    def _crossings(self, ends: np.ndarray, kinds: tuple[str, ...]) -> int:
        """How many times the known curves of these kinds cross an edge."""
        edge = ends[:, -2:] / self.region.widths
        own = (each.places[:, -2:] / self.region.widths for each in self.found if each.kind in kinds)
        return sum(len(np.unique(_intersections(edge, corners)[:, 0].round(6))) for corners in own)


def _intersections(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """A row for each intersection of two paths in the plane, with its fractional index along both."""

    def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]

    first, second, apart = np.diff(one, axis=0)[:, None], np.diff(other, axis=0)[None], other[:-1] - one[:-1, None]
    with np.errstate(all="ignore"):
        shares = np.stack([cross(apart, second), cross(apart, first)], axis=-1) / cross(first, second)[..., None]
    meets = (abs(shares - 0.5) <= 0.5 + 1e-9).all(axis=-1)
    return np.argwhere(meets) + shares[meets]


def _lyapunov(traced: Traced, points: np.ndarray) -> np.ndarray:
    if traced.kind != "hopf":
        return np.full(len(points), np.nan)
    rows = np.column_stack([traced.equations.place(points), np.exp(points[:, -1])])
    return traced.equations.region.each(lyapunov_at, rows)


def _bautin_points(traced: Traced, coefficients: np.ndarray) -> Iterator[Event]:
    points, signed = list(map(Point, *traced.curve[:2])), np.flatnonzero(abs(coefficients) > 0)

    def test(point: Point) -> float:
        return float(_lyapunov(traced, point.at[None])[0])

    for first, second in itertools.pairwise(signed):
        if coefficients[first] * coefficients[second] < 0:
            found, doubt = locate(traced.equations, points[first], points[second], test)
            if abs(test(found)) < _THROUGH_ZERO * abs(coefficients[[first, second]]).max():
                yield Event("bautin", traced.equations.place(found.at), float(np.exp(found.at[-1])), doubt)


def _double_hopf_points(one: Traced, other: Traced) -> Iterator[Event]:
    """The points where two Hopf curves cross at one equilibrium, with two different frequencies."""
    equations = one.equations
    if not np.array_equal(equations.moving, other.equations.moving):
        return
    for indices in _intersections(one.places[:, -2:], other.places[:, -2:]):
        first, second = (
            np.array([np.interp(index, range(len(column)), column) for column in each.curve.points.T])
            for each, index in zip((one, other), indices, strict=True)
        )
        gaps = abs(first - second) / equations.scales(first)
        is_one_place = gaps[:-1].max() < _JUMP / 10 and gaps[-1] > 1e-4
        if is_one_place and (point := correct(_Twice(equations), np.append(first, second[-1]))):
            lower, higher = np.exp(np.sort(point.at[-2:]))
            if higher > lower * (1 + 1e-6):
                yield Event("double_hopf", equations.place(point.at), lower, second_omega=higher)


class _Twice(NamedTuple):
    """The equations of a Hopf point at two frequencies, whose logarithms are the last two unknowns."""

    equations: Resting

    def __call__(self, point: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (first, one), (second, other) = (self.equations(np.delete(point, k), guess) for k in (-1, -2))
        rows = np.insert(one, len(point) - 1, 0, axis=1), np.insert(other[-2:], len(point) - 2, 0, axis=1)
        return np.append(first, second[-2:]), np.vstack(rows)

    def scales(self, point: np.ndarray) -> np.ndarray:
        scales = self.equations.scales(point[:-1])
        return np.append(scales, scales[-1])
