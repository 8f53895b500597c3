"""`branches`: every equilibrium along one parameter."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from fdejax._continuation.datasets import CurveData, padded
from fdejax._continuation.equations import EMPTY, Resting, place_scales, usual_sizes
from fdejax._continuation.events import MOST_UNSTABLE, Event, Stretch, distinct, special_points, stretches_along
from fdejax._continuation.region import Region, r0_at
from fdejax._core.codes import Reason
from fdejax._core.errors import FdejaxError, warn
from fdejax._equilibria.choice import choose
from fdejax._equilibria.conservation import active_states
from fdejax._equilibria.equilibria import Bounds, EndlessList, StateRanges, checked_bounds, isolated_equilibria
from fdejax._jax.settings import entry_point
from fdejax._model.model import Model
from fdejax._numerics.blocks import join
from fdejax._numerics.corrector import Curve, Point, correct

# Shares of the range at which all equilibria are listed. The golden ratio spreads them, off any special point.
_SAMPLES = (*(0.513 + np.arange(21) * (np.sqrt(5) - 1) / 2) % 1, 0.002, 0.998)
_BESIDE = 0.004  # of the range: how far from a branch point the crossing branch is looked for
_SMALL = 0.01  # of a state's usual size: a point with a smaller state is corrected again
_MOST_BRANCHES = 256


class _Branch(NamedTuple):
    equations: Resting
    curve: Curve
    stretches: list[Stretch]


@entry_point
def branches(
    model: Model,
    params: Mapping[str, Any] | None = None,
    *,
    parameter: str,
    between: Sequence[float],
    within: StateRanges = None,
    time: float | None = None,
) -> xr.Dataset:
    """The equilibria that `equilibria` lists, stable or not, as one parameter runs over a range.

    They are listed at 23 values and beside each branch point, and followed by pseudo-arclength continuation, as in
    Allgower and Georg (1990). A closed branch that lies between two of those values is missed. `within` is as in
    `equilibria`, and a branch that is found there is followed beyond. It cannot be traced.

    Returns:
        On (`branch`, `point`), padded with NaN: the parameter under its own name, the states, `stable`,
        `unstable_roots` with their `status` and `reason`, and for an epidemic model `r0`. `ending` says why each branch
        ends, and `has_all_hopf_points` is false if some of it has no count of roots, or over 200, where none is sought.
        Along `event`: `event_kind` (`"fold"`, `"branch"` or `"hopf"`), `event_value`, `event_omega`, `event_<state>`.

    >>> import fdejax as fx
    >>> model = fx.Model({"x": "a - x^2"}, dict(alpha=0.9, a=1), {"x": 1})
    >>> ds = fx.branches(model, parameter="a", between=(-1, 2))
    >>> ds["event_kind"].item(), round(abs(ds["event_value"].item()), 9)
    ('fold', 0.0)
    """
    region = Region.of(model, params, choose(model, None, time).time, {str(parameter): between}, "between")
    found, events = _followed(region, checked_bounds(model, within))
    data, dims = CurveData(region), ("branch", "point")
    rows = [_with_events(branch.equations, branch.curve, events) for branch in found]
    places = padded(rows, region.state_count + 1)
    flat = places.reshape(-1, places.shape[-1])
    counts, reason = (each.reshape(places.shape[:2]) for each in region.outlooks(flat, 0 * flat)[:2])
    for event in events:  # a root is on the axis there, whichever side rounding puts it
        is_event = (places == event.place).all(axis=-1)
        counts[is_event], reason[is_event] = np.nan, Reason.NEAR_AXIS if event.kind == "hopf" else Reason.ZERO_ROOT
    data.add_parameters(dims, places)
    data.add_states(dims, places)
    data.add(dims, unstable_roots=counts)
    data.add_stability(dims, counts, np.where(np.isnan(places[..., -1]), Reason.NOT_FOUND, reason))
    data.add_endings("branch", [branch.curve.endings for branch in found], rows)
    data.add(("branch",), has_all_hopf_points=np.array([_vouch_for(data, branch) for branch in found], bool))
    special = data.add_events(events)
    if region.system.infected:
        data.add(dims, r0=region.each(r0_at, flat).reshape(places.shape[:2]))
        data.add(("event",), event_r0=region.each(r0_at, special))
    options = {"parameter": region.free.names[0], "between": between, "within": within, "time": time}
    return data.dataset("branches", options)


def _followed(region: Region, bounds: Bounds) -> tuple[list[_Branch], list[Event]]:
    """The distinct branches, and the special points of all of them."""
    low, high = np.sort(region.ends[0])
    starts = [place for share in _SAMPLES for place in _listed(region, bounds, low + share * (high - low))]
    usual = usual_sizes(region, np.reshape(starts, (-1, region.state_count + 1)))
    found, events, visited = list[_Branch](), list[Event](), list[float]()
    while starts:
        start = starts.pop(0)
        if any(branch.equations.holds(branch.curve, start) for branch in found):
            continue
        if len(found) == _MOST_BRANCHES:
            raise FdejaxError(
                f"There are over {_MOST_BRANCHES} branches, which is the limit. "
                "Choose among them with within={state: (low, high)}."
            )
        equations = Resting.through(region, start, usual)
        curve = _polished(equations, equations.curve_through(equations.point(start)))
        found.append(_Branch(equations, curve, stretches_along(equations, list(map(Point, *curve[:2])))))
        events += special_points(*found[-1])
        for value in [event.place[-1] for event in events if event.kind == "branch"]:
            if all(abs(value - other) > _BESIDE * (high - low) for other in visited):
                visited.append(value)
                sides = value + np.array([-1, 1]) * _BESIDE * (high - low)
                starts += [place for side in sides if low < side < high for place in _listed(region, bounds, side)]
    return found, distinct(events, region, usual)


def _listed(region: Region, bounds: Bounds, value: float) -> list[np.ndarray]:
    params = region.params_at(np.array([value]))
    try:
        found, has_a_line = isolated_equilibria(region.model, params, region.free.time, bounds)
    except EndlessList as error:
        raise FdejaxError(f"At {region.free.names[0]} = {value:.6g}: {error}") from None
    if has_a_line:
        warn("Some equilibria are not isolated, and their branches are left out.")
    active = list(active_states(region.system))
    return [np.append(join(list(state.values()), np)[active], value) for state in found]


def _polished(equations: Resting, curve: Curve) -> Curve:
    """Correct again each point at which a state is far below its usual size, which sets the corrector's tolerance."""
    points = curve.points.copy()
    is_small = abs(equations.place(points)[:, : len(equations.usual)]) < _SMALL * equations.usual
    for k in 1 + np.flatnonzero((is_small & equations.moving[: len(equations.usual)]).any(axis=1)[1:-1]):
        if better := correct(equations, points[k], curve.tangents[k] / equations.scales(points[k]) ** 2):
            points[k] = better.at
    return curve._replace(points=points)


def _vouch_for(data: CurveData, branch: _Branch) -> bool:
    """Whether every stretch of the branch has all its Hopf points listed. If not, a warning says where and why."""
    gaps = [stretch for stretch in branch.stretches if not stretch.is_resolved]
    if gaps:
        first, last = (data.setting(branch.equations.place(x.point.at)) for x in (gaps[0].first, gaps[-1].last))
        cause = f"over {MOST_UNSTABLE} roots are unstable" if gaps[0].is_crowded else "its roots cannot be followed"
        warn(f"The Hopf points of one branch are not listed between {first} and {last}, where {cause}.")
    if not branch.stretches:
        return False
    # The status of each point says why any end of the branch has no counts.
    counted = np.array([branch.stretches[0].first.point.at, branch.stretches[-1].last.point.at])
    uncounted = abs(counted - branch.curve.points[[0, -1]]) / branch.equations.scales(counted[0])
    return not gaps and bool(uncounted.max() < _BESIDE)


def _with_events(equations: Resting, curve: Curve, events: Sequence[Event]) -> np.ndarray:
    """The branch's places with its special points inserted, so that its stable part is drawn right up to them."""
    places = equations.place(curve.points)
    for event in events:
        scales = place_scales(equations.region, event.place, equations.usual)
        is_rough = event.kind == "branch" or event.doubt > 0  # the corrector cannot tell which curve it is on
        is_near = curve._replace(points=places).passes(event.place, scales)
        if is_near and (is_rough or equations.holds(curve, event.place)):
            gaps = np.linalg.norm((places - event.place) / scales, axis=1)
            detours = gaps[:-1] + gaps[1:] - np.linalg.norm(np.diff(places, axis=0) / scales, axis=1)
            # An end at which a state reaches 0 was only extrapolated to its branch point.
            ends = [end for end, reason in zip((0, len(places) - 1), curve.endings, strict=True) if reason == EMPTY]
            if gaps.min() < (1e-4 if event.kind == "branch" and gaps.argmin() in ends else 1e-6) or len(places) == 1:
                places[gaps.argmin()] = event.place
            else:
                places = np.insert(places, detours.argmin() + 1, event.place, axis=0)
    return places
