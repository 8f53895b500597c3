"""`critical_delay`: the shortest delay that puts a pair of roots on the imaginary axis."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason
from fdejax._core.errors import FdejaxError, positive_number, warn
from fdejax._core.results import Result
from fdejax._equilibria.choice import At, Choice, choose
from fdejax._equilibria.integrals import integral_parameters
from fdejax._equilibria.steady_state import find_steady_state, resting_parameters
from fdejax._jax.compiling import point_program
from fdejax._model.model import Model
from fdejax._model.parameters import parameter_named, require_model
from fdejax._model.plan import Plan, Request
from fdejax._model.point_functions import point_function
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters, with_forward_jacobian
from fdejax._spectrum.crossings import combined
from fdejax._spectrum.forms import Span
from fdejax._stability.crossing_search import CrossingSearch, HopfPoint
from fdejax._stability.factors import delay_multiples, factors
from fdejax._stability.routes import Route, RoutedLanes, by_route, plan_by_route, route_along
from fdejax._stability.stability import Stability


class CriticalDelay(Result):
    """With no crossing, `tau_star` is inf and the next two are NaN. Unless `status` is `OK`, all three are NaN."""

    tau_star: Array
    omega: Array
    transversality: Array
    stable_at_zero: Array
    status: Array
    reason: Array


@point_function(CriticalDelay)
def critical_delay(
    request: Request,
    *,
    at: At = None,
    delay: str | None = None,
    up_to: float | None = None,
    time: float | None = None,
) -> Plan:
    """The smallest positive value τ* of the parameter `delay` at which a root iω, ω > 0, is on the imaginary axis.

    `transversality` is the total derivative Re ds/dτ there: positive destabilises. `stable_at_zero` is stability with
    the parameter at 0. `tau_star` is inf if there is no such value, or none below `up_to`. The three numbers are
    differentiable in every parameter, by the implicit function theorem.

    `delay` may be left out where the delays depend on one parameter. `up_to` is needed where more than the delays
    follows it, as with a factor `exp(-mu*tau)`. `at` and `time` are as in `equilibrium`.

    Where the characteristic function is P(s) + Q(s) exp(-sτ), ω is a zero of |P| - |Q|, as in Zhou and Wang (2022).
    Otherwise the count of unstable roots is tracked along the delay, by a method of our own.

    >>> import fdejax as fx
    >>> result = fx.critical_delay(fx.load_model("sirs"), {"alpha": 0.9})
    >>> round(float(result.tau_star), 6), round(float(result.omega), 6), bool(result.transversality > 0)
    (17.3232, 0.052299, True)
    """
    system, choice = request.analysed(), choose(request.model, at, time)
    static = system, choice, delay_parameter(request.model, delay)
    limit, route = search_limit(*static, up_to), route_along(*static)
    # A long batch spreads the cost of each small operation. Polynomials take the least memory, and matrices the most.
    sizes = {"cpu_lanes": 256 if route is Route.GENERAL else 1024}
    if only_delays_follow(*static) and all(factor.is_polynomial for factor in factors(system, choice.time)):
        sizes = {"cpu_lanes": 2048, "bytes_per_lane": 1 << 13}
    return plan_by_route(RoutedLanes(route, _critical_delay, static), system, np.float64(limit), **sizes)


def delay_parameter(model: Model, delay: Any) -> str:
    """The parameter that the option `delay` means."""
    system = require_model(model)._system
    names = system.delay_parameters
    if not system.delay_names:
        raise FdejaxError("The model has no delay. To find a Hopf point in another parameter, use fx.hopf.")
    if not names:
        raise FdejaxError(
            "The model's delays are fixed numbers. Write the one to vary as a parameter: X(t - tau)."
            + " An array of them needs a factor: X[i](t - tau*lags[i])." * bool(system.arrays)
        )
    if delay is None:
        if len(names) > 1:
            raise FdejaxError(f"The delays depend on {', '.join(names)}. Say which to vary: delay={names[0]!r}.")
        return names[0]
    name = parameter_named(model, delay)
    if name not in names:
        raise FdejaxError(f"No delay depends on {name}. Give delay= one of {', '.join(names)}, or use fx.hopf.")
    return name


def only_delays_follow(system: System, choice: Choice, name: str) -> bool:
    """Whether the parameter moves only the delays, in whole proportions, and not the equilibrium, A or B_k."""
    return delay_multiples(system, choice, name) is not None


def search_limit(system: System, choice: Choice, name: str, up_to: Any) -> float:
    """The option `up_to` as a number, which is inf only where a search with no limit can end. NaN means no search."""
    if up_to is not None and not (isinstance(up_to, float) and up_to == math.inf):
        return positive_number(up_to, "up_to")
    if name in integral_parameters(system) - resting_parameters(system, choice):
        warn(
            f"Give up_to=, the largest {name} to try: it is the length of a stage, or sets one, so the equilibrium "
            "moves with it. Without that, tau_star is UNCERTAIN."
        )
        return math.nan
    if not only_delays_follow(system, choice, name):
        raise FdejaxError(
            f"Give up_to=, the largest {name} to try. The search needs an end, because {name} also sets a rate, an "
            "order or an initial value, or the delays vary, are distributed, or do not grow in simple proportions."
        )
    return math.inf


def critical_delay_at(search: CrossingSearch, up_to: Array | float) -> CriticalDelay:
    """The critical value of the search's parameter, from 0 up to a `search_limit`."""
    lacks_limit = jnp.isnan(up_to) if integral_parameters(search.system) else False
    stop = jnp.where(lacks_limit, 1, jnp.asarray(up_to, float))
    found = _reported(search.first(jnp.zeros(()), stop))
    nan = jnp.asarray(np.nan, float)
    declined = CriticalDelay._of(nan, nan, nan, jnp.asarray(False), reason=jnp.int8(Reason.NO_LIMIT))
    return jax.tree.map(lambda one, other: jnp.where(lacks_limit, one, other), declined, found)


def along_delay(search: CrossingSearch, up_to: Array | float, values: Array) -> tuple[CriticalDelay, Stability]:
    """The critical delay, and the stability at each of the parameter's `values`, if `only_delays_follow`."""
    up_to, longest = jnp.asarray(up_to, float), jnp.nanmax(values)
    crossings = search.delay_crossings(Span(jnp.fmax(0, longest), jnp.fmax(up_to, longest)))

    def stability_with(value: Array) -> Stability:
        count, reason = combined([each.count_at(value) for each in crossings])
        reason = search.route.deferring(reason, search.steady.reason)
        valid = search.system.is_valid(search.p | {search.name: value})
        return Stability._from_count(count, jnp.where(valid, reason, jnp.int8(Reason.INVALID_VALUE)))

    point = search.first_among(crossings, jnp.zeros(()), up_to)
    return _reported(point), jax.vmap(stability_with)(jax.lax.stop_gradient(values))


def _reported(point: HopfPoint) -> CriticalDelay:
    """The crossing as the public result, in which τ* is inf where there is none."""
    tau_star = jnp.where((point.reason == Reason.NONE) & jnp.isnan(point.value), jnp.inf, point.value)
    return CriticalDelay._of(tau_star, point.omega, point.transversality, point.stable_at_start, reason=point.reason)


@point_program(static=4)
def _critical_delay(
    route: Route, system: System, choice: Choice, name: str, p: Parameters, up_to: Array | float
) -> CriticalDelay:
    def compute(p: Parameters, up_to: Array) -> CriticalDelay:
        search = CrossingSearch(route, system, choice, name, p, find_steady_state(system, choice, p))
        return by_route(route, lambda route: critical_delay_at(replace(search, route=route), up_to))

    return with_forward_jacobian(compute)(p, up_to)
