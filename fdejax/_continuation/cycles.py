"""`cycles`: the periodic orbits that are born at a Hopf point."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from fdejax._continuation.datasets import CurveData
from fdejax._continuation.equations import EDGE, usual_sizes
from fdejax._continuation.events import Event
from fdejax._continuation.floquet import is_unstable
from fdejax._continuation.harmonic_balance import HarmonicBalance, sampled
from fdejax._continuation.region import Region
from fdejax._core.codes import Reason
from fdejax._core.errors import FdejaxError, warn
from fdejax._equilibria.choice import At, Choice, choose
from fdejax._equilibria.conservation import active_states
from fdejax._equilibria.integrals import conserved_integrals, stage_accumulators
from fdejax._jax.settings import entry_point
from fdejax._model.model import Model
from fdejax._model.support import require_support
from fdejax._numerics.corrector import Point, Wall, follow, locate
from fdejax._stability.linearise import independent_states

_SAMPLES = 63  # equilibria along the range, for the states' usual sizes. With the Hopf point they make one batch
_FEWEST_HARMONICS = 8
_TAIL = 1e-8  # relative: the highest quarter of the harmonics stays below this
_AT_ZERO = 1e-6  # of a state's usual size: below this, its value at the Hopf point is no scale for the cycle
_RULES_AGREE = 1e-3  # between the orbits by an integral's two rules, as for a run by default
_FINE_PHASES = 4096  # the phases sampled, among which the extremes are interpolated
_UPRIGHT = 1e-7  # the parameter's share of the tangent, below which its sign is rounding
_SHARP, _SHRUNK = "the orbit is too sharp for its Fourier series", "it shrinks onto another Hopf point"


class _Orbit(NamedTuple):
    balance: HarmonicBalance
    point: Point
    is_special: bool = False  # whether a second Floquet exponent is 0, as at the Hopf point or a fold


@entry_point
def cycles(
    model: Model,
    params: Mapping[str, Any] | None = None,
    *,
    parameter: str,
    between: Sequence[float],
    at: At = None,
    time: float | None = None,
) -> xr.Dataset:
    """The periodic orbits born at the first Hopf point from `between[0]` on, stable or not, and round their folds.

    An orbit is a Fourier series, on which D^α is (ikω)^α. Below order 1 it is thus the periodic solution whose memory
    reaches back for ever, which solutions approach. Harmonics are added, up to 128, until the highest are below 1e-8.
    The curve is followed as in Allgower and Georg (1990). `at` and `time` are as in `equilibrium`.

    Returns:
        Along `point`, from the Hopf point on: the parameter under its own name, `period`, `<state>_low`,
        `<state>_high`, the series' `error`, and `stable`, which is false unless `status` is `OK`. That is
        `INACCURATE` where an integral's two rules disagree. `ending` says why the curve ends. Along `event`, each
        `"fold"` with its `event_value`, `event_omega` and each state's highest.

    >>> import fdejax as fx
    >>> model = fx.Model({"y": "r*y*(1 - y(t-1))"}, dict(alpha=1, r=1), {"y": 0.9})
    >>> last = fx.cycles(model, parameter="r", between=(1, 1.7)).isel(point=-1)
    >>> round(float(last["period"]), 3), bool(last["stable"])
    (4.096, True)
    """
    choice = choose(model, at, time)
    require_support(model._system, "cycles")
    region = Region.of(model, params, choice.time, {str(parameter): between}, "between")
    if conserved_integrals(region.system).pivots or stage_accumulators(region.system):
        raise FdejaxError(
            "cycles cannot follow a model with a stage of fixed length in which nobody dies. Use long_run, or leave "
            "the stage out if no rate reads it."
        )
    orbits, ending = _followed(*_birth(region, choice))
    orbits = list(_with_folds(orbits))

    data, dims = CurveData(region), ("point",)
    lows, highs = np.stack([_extremes(orbit) for orbit in orbits], axis=1)
    omegas = np.exp([orbit.point.at[-2] for orbit in orbits])
    unstable, reason = np.array(list(map(_verdict, orbits)), np.int8).T
    data.add_parameters(dims, highs)
    data.add(dims, period=2 * np.pi / omegas, error=np.array([x.balance.tail(x.point.at) for x in orbits]))
    data.add_states(dims, lows, "{}_low")
    data.add_states(dims, highs, "{}_high")
    data.add_stability(dims, unstable, reason)
    data.add((), ending=ending)
    data.add_events([Event("fold", highs[k], omegas[k]) for k in range(1, len(orbits)) if orbits[k].is_special])
    if (unresolved := reason == Reason.SHARP_KERNEL).any():
        warn(
            f"The cycle at {data.setting(highs[unresolved.argmax()])} is INACCURATE, and maybe others: it is too sharp "
            "for the quadrature of an integral. Split the range into a sum of integrals."
        )
    if ending not in (EDGE, _SHRUNK):
        warn(f"The curve of cycles stops at {data.setting(highs[-1])}, because {ending}.")
    return data.dataset("cycles", {"parameter": region.free.names[0], "between": between, "at": at, "time": time})


def _birth(region: Region, choice: Choice) -> tuple[HarmonicBalance, Point]:
    """The first Hopf point as an orbit with no amplitude, and the wave that grows from it."""
    (first, last), name = region.ends[0], region.free.names[0]
    value, omega, reason = region.first_hopf_point(choice)
    if np.isnan(value):
        advice = Reason(reason) or "Change between, or give at=."
        raise FdejaxError(f"No Hopf point is found with {name} from {first:g} to {last:g}. {advice}")
    places = region.equilibria(choice, np.append(value, np.linspace(first, last, _SAMPLES))[:, None])
    usual, hopf = usual_sizes(region, places), places[0]
    own = np.searchsorted(active_states(region.system), independent_states(region.system)[0])
    sizes = abs(hopf[:-1])
    balance = HarmonicBalance(region, _FEWEST_HARMONICS, np.where(sizes > _AT_ZERO * usual, sizes, usual)[own])
    point = np.concatenate([np.tile(hopf[own], len(balance.orders)), [np.log(omega), hopf[-1]]])
    characteristic = balance.hill_matrix(balance.residual(point)[1], balance.multipliers(point))[0, :, 1]
    mode = np.linalg.svd(characteristic * balance.usual / balance.usual[:, None])[2][-1].conj() * balance.usual
    wave = np.outer(np.exp(2j * np.pi * np.arange(len(balance.orders)) / len(balance.orders)), mode).real
    return balance, Point(point, np.append(wave, [0, 0]))


def _followed(balance: HarmonicBalance, start: Point) -> tuple[list[_Orbit], str]:
    """The orbits along the curve, and why it ends. The harmonics grow by half whenever an orbit is too sharp."""
    orbits, ends = [_Orbit(balance, start, is_special=True)], balance.region.ends[0]
    while True:
        wall = Wall(len(start.at) - 1, min(ends), max(ends), EDGE)
        curve = follow(balance, start, [wall], functools.partial(_ending, balance))
        orbits += [_Orbit(balance, point) for point in map(Point, curve.points[1:], curve.tangents[1:])]
        harmonics = min(balance.harmonics * 3 // 2, balance.most_harmonics)
        if curve.endings[1] != _SHARP or harmonics <= balance.harmonics:
            return orbits, curve.endings[1]
        start = Point(*(balance.resampled(rows[-1], harmonics) for rows in curve[:2]))
        balance = dataclasses.replace(balance, harmonics=harmonics)


def _ending(balance: HarmonicBalance, last: np.ndarray, new: np.ndarray) -> str:
    before, after = ((orbit - orbit.mean(axis=0)) / balance.usual for orbit in map(balance.orbit, (last, new)))
    return _SHRUNK if (before * after).sum() < -1e-14 else _SHARP * (balance.tail(new) > _TAIL)


def _with_folds(orbits: list[_Orbit]) -> Iterator[_Orbit]:
    yield orbits[0]
    for last, orbit in itertools.pairwise(orbits):
        balance = orbit.balance

        def lean(point: Point, balance: HarmonicBalance = balance) -> float:
            direction = point.tangent / balance.scales(point.at)
            return float(direction[-1] / np.linalg.norm(direction))

        before = Point(*(last.balance.resampled(each, balance.harmonics) for each in last.point))
        if lean(before) * lean(orbit.point) < 0 and min(abs(lean(before)), abs(lean(orbit.point))) > _UPRIGHT:
            yield _Orbit(balance, locate(balance, before, orbit.point, lean)[0], is_special=True)
        yield orbit


def _verdict(orbit: _Orbit) -> tuple[bool, Reason]:
    """Whether the orbit is unstable, and the reason if it is not to be trusted."""
    if orbit.is_special:
        return False, Reason.AT_BIFURCATION
    if not orbit.balance.quadrature_gap(orbit.point.at) < _RULES_AGREE:
        return False, Reason.SHARP_KERNEL
    return is_unstable(orbit.balance, orbit.point.at)


def _extremes(orbit: _Orbit) -> list[np.ndarray]:
    """The places of each state's lowest and highest values, at the top of a parabola through the nearest samples."""
    balance, point = orbit.balance, orbit.point.at
    states, places = balance.whole_states(point, sampled(balance.orbit(point), _FINE_PHASES)), []
    for best in (states.argmin(axis=0), states.argmax(axis=0)):
        before, middle, after = (states[(best + k) % _FINE_PHASES, range(len(best))] for k in (-1, 0, 1))
        bend = before - 2 * middle + after
        rise = np.divide((after - before) ** 2, -8 * bend, out=np.zeros(len(best)), where=bend != 0)
        places.append(np.append(middle + rise, point[-1]))
    return places
