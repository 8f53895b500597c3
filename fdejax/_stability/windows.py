"""`stability_windows`: the ranges of a delay over which an equilibrium is stable."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason
from fdejax._core.errors import FdejaxError, positive_number
from fdejax._equilibria.choice import At, Choice, choose
from fdejax._equilibria.steady_state import find_steady_state
from fdejax._jax.compiling import point_program
from fdejax._jax.settings import entry_point
from fdejax._model.model import Model
from fdejax._model.parameters import is_traced, resolve
from fdejax._model.pinning import pinned
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._spectrum.crossings import TURN, Crossings
from fdejax._spectrum.family import ABSENT, UNCLEAR
from fdejax._spectrum.forms import Span
from fdejax._spectrum.tracking import Track
from fdejax._stability.critical_delay import delay_parameter, only_delays_follow
from fdejax._stability.crossing_search import CrossingSearch
from fdejax._stability.routes import Route, call_by_route, route_along

# Limits on the work.
_CHANGES_AT_ONCE = 16
_LEAST_PROGRESS = 0.02  # the share of the range that one track must cover to be given a new budget
_MOST_CROSSINGS = 2_000_000


class Change(NamedTuple):
    value: float  # of the parameter
    unstable_roots: float  # from there on. It is negative where there is no equilibrium
    omega: float = np.nan  # of the pair that crosses, if one does


@entry_point
def stability_windows(
    model: Model,
    params: Mapping[str, Any] | None = None,
    *,
    up_to: float,
    at: At = None,
    delay: str | None = None,
    time: float | None = None,
) -> list[tuple[float, float]]:
    """The intervals (low, high) of the parameter `delay`, within [0, up_to], in which the equilibrium is stable.

    A window ends where roots cross the imaginary axis, where the equilibrium ceases to exist, or at `up_to`. The
    options and methods are those of `critical_delay`. The result is a plain list, so this cannot be traced, and where
    the windows cannot be vouched for it raises `FdejaxError`.

    >>> import fdejax as fx
    >>> model = fx.Model({"x": "v", "v": "0.1*v - 2*x + x(t-tau)"}, dict(alpha=1, tau=1), {"x": 0.1, "v": 0})
    >>> [(round(low, 6), round(high, 6)) for low, high in fx.stability_windows(model, up_to=3)]
    [(0.100168, 1.717858)]
    """
    choice, name = choose(model, at, time), delay_parameter(model, delay)
    limit = positive_number(up_to, "up_to")
    p = resolve(model, params)
    if is_traced(p):
        raise FdejaxError("stability_windows returns a list, so it cannot be traced. Use critical_delay or stability.")
    changes = changes_up_to(pinned(model, params)._system, choice, name, p, limit, every=False)
    windows: list[tuple[float, float]] = []
    for (low, count, _), (high, *_) in itertools.pairwise([*changes, Change(limit, ABSENT)]):
        if count == 0 and low < high:
            windows.append((windows.pop()[0] if windows and windows[-1][1] == low else low, high))
    return windows


def changes_up_to(
    system: System, choice: Choice, name: str, p: Parameters, limit: float, *, every: bool
) -> Iterator[Change]:
    """The count at 0, then its changes. Unless `every` is wanted, they may stop once it cannot return to 0."""
    route = route_along(system, choice, name)

    def run(program: Callable[..., Any], *ends: float) -> Any:
        return jax.device_get(call_by_route(route, program, system, choice, name, p, *ends))

    if only_delays_follow(system, choice, name):
        return _periodic_changes(run(_crossings, limit), name, limit, every)
    return _tracked_changes(lambda start: run(_track, start, limit), name, limit)


def _require_ok(reason: Array, name: str) -> None:
    if cause := Reason(int(reason)):
        raise FdejaxError(f"The windows and crossings in {name} cannot be given ({cause.status.name}). {cause}")


def _periodic_changes(factors: list[Crossings], name: str, limit: float, every: bool) -> Iterator[Change]:
    """Every change up to `limit`, from the sequences of crossings, where only the delays follow the parameter."""
    for factor in factors:
        _require_ok(factor.reason, name)
    sequences = jax.tree.map(lambda *parts: np.concatenate(parts), *(factor.sequences for factor in factors))
    used = sequences.jump != 0
    rate, angle, jump = sequences.rate[used], sequences.angle[used], sequences.jump[used]
    passed = np.floor(np.add(*sequences.turns_at(0.0)))[used]  # a crossing at 0 counts as already passed
    count = sum(float(factor.base) for factor in factors) + jump @ passed
    # The count keeps within Σ |jump| of a line. Once that has risen clear of zero, there is no further window.
    growth = jump @ rate / TURN
    end = min(limit, 2 * np.abs(jump).sum() / growth) if growth > 0 and not every else limit
    last = np.floor((rate * end - angle) / TURN)
    if (last - passed).sum() > _MOST_CROSSINGS:
        _require_ok(jnp.asarray(Reason.LONG_SEARCH), name)
    crossings = sorted(
        (float((angle[j] + TURN * turn) / rate[j]), jump[j], sequences.omega[used][j])
        for j in range(len(jump))
        for turn in range(int(passed[j]) + 1, int(last[j]) + 1)
    )
    yield Change(0.0, count)
    for value, change, omega in crossings:
        count += change
        yield Change(value, count, omega)


def _tracked_changes(track_from: Callable[[float], Track], name: str, limit: float) -> Iterator[Change]:
    """Every change up to `limit`, by tracking the count, a few changes at a time."""
    start = 0.0
    while start < limit:
        track = track_from(start)
        goes_on = track.spent and track.ended_clear and track.reached - start > _LEAST_PROGRESS * limit
        if not goes_on and (start == 0 or track.reason != Reason.NOT_FOUND):
            _require_ok(track.reason, name)
        if track.first != UNCLEAR:
            yield Change(start, float(track.first))
        changes = map(
            Change, *(each.tolist() for each in (track.changes.value, track.changes.after, track.changes.omega))
        )
        yield from (change for change in changes if not np.isnan(change.value))
        start = float(track.reached)


@point_program(static=4)
def _crossings(route: Route, system: System, choice: Choice, name: str, p: Parameters, limit: float) -> list[Crossings]:
    search = CrossingSearch(route, system, choice, name, p, find_steady_state(system, choice, p))
    return search.delay_crossings(Span(*[jnp.asarray(limit)] * 2))


@point_program(static=4)
def _track(route: Route, system: System, choice: Choice, name: str, p: Parameters, start: float, stop: float) -> Track:
    search = CrossingSearch(route, system, choice, name, p, find_steady_state(system, choice, p))
    ends = jnp.asarray(start, float), jnp.asarray(stop, float)
    return search.track(*ends, capacity=_CHANGES_AT_ONCE, only_pairs=False)
