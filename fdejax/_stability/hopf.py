"""`hopf`: the first Hopf point in any parameter, and whether the cycle born there is stable."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason, first_fault
from fdejax._core.errors import FdejaxError, real_number, warn
from fdejax._core.results import Result
from fdejax._equilibria.choice import At, Choice, choose
from fdejax._equilibria.steady_state import find_steady_state, refine_steady_state, steady_state_parameters
from fdejax._jax.compiling import point_program
from fdejax._model.parameters import parameter_named
from fdejax._model.plan import Plan, Request
from fdejax._model.point_functions import point_function
from fdejax._model.support import obstacle
from fdejax._model.system import System
from fdejax._model.validity import check_values
from fdejax._numerics.derivatives import Parameters, with_forward_jacobian
from fdejax._stability.crossing_search import CrossingSearch
from fdejax._stability.normal_form import first_lyapunov
from fdejax._stability.routes import Route, RoutedLanes, by_route, plan_by_route, route_along


class Hopf(Result):
    """Every number is NaN if there is no crossing. A `DEGENERATE` crossing keeps all but `lyapunov`."""

    value: Array
    omega: Array
    transversality: Array
    lyapunov: Array
    status: Array
    reason: Array


@point_function(Hopf)
def hopf(
    request: Request, *, parameter: str, between: Sequence[float], at: At = None, time: float | None = None
) -> Plan:
    """The first `value` of `parameter`, going from `between[0]` to `between[1]`, with a root iω on the imaginary axis.

    Any parameter will do, an order included. `transversality` is the total derivative Re ds/d(parameter).
    `lyapunov` is Re c₁/ω, with |q| = 1 and p T'(iω) q = 1. Negative is supercritical: a stable cycle grows on the
    unstable side, of amplitude 2|q| √(-transversality (parameter - value)/(ω lyapunov)). At order 1 this is the
    normal form of Janssens (2010). Below order 1 the formula is a harmonic balance. `at` and `time` are as in
    `equilibrium`.

    >>> import fdejax as fx
    >>> point = fx.hopf(fx.load_model("sirs"), {"tau": 12}, parameter="alpha", between=(0.8, 1))
    >>> round(float(point.value), 6), bool(point.lyapunov < 0)
    (0.93938, True)
    """
    choice, name = choose(request.model, at, time), parameter_named(request.model, parameter)
    system = request.analysed(name)
    ends = range_ends(request.model._system, request.fixed, name, between)
    if cause := obstacle(system, "the Lyapunov coefficient"):
        warn(f"{cause} It is NaN, and a crossing has the status DEGENERATE.")
    kernel = RoutedLanes(route_along(system, choice, name), _hopf, (system, choice, name))
    return plan_by_route(kernel, system, ends, cpu_lanes=32)


def range_ends(
    system: System, known: Mapping[str, Any], name: str, between: Any, option: str = "between"
) -> np.ndarray:
    """The two valid values of a parameter that an option gives."""
    if isinstance(between, str | Mapping | set) or not np.iterable(between) or len(pair := list(between)) != 2:
        raise FdejaxError(f"{option} must be two values of {name}, such as (0.5, 1), not {between!r:.60}.")
    ends = [real_number(end, f"Each end of {option}") for end in pair]
    if ends[0] == ends[1]:
        raise FdejaxError(f"The two ends of {option} must differ, but both are {ends[0]:g}.")
    for end in ends:
        check_values(system, {**known, name: end})
    return np.array(ends)


@point_program(static=4)
def _hopf(route: Route, system: System, choice: Choice, name: str, p: Parameters, ends: Array | np.ndarray) -> Hopf:
    def compute(p: Parameters, ends: Array) -> Hopf:
        steady = find_steady_state(system, choice, p)
        point = by_route(route, lambda route: CrossingSearch(route, system, choice, name, p, steady).first(*ends))
        there = p | {name: point.value}
        if name in steady_state_parameters(system, choice):
            steady = refine_steady_state(system, choice, there, point.near)
        lyapunov = first_lyapunov(system, choice.time, there, steady.state, steady.scale, point.omega)
        reason = first_fault(
            (point.reason != Reason.NONE, point.reason),
            (jnp.isfinite(point.value) & ~jnp.isfinite(lyapunov), Reason.NO_COEFFICIENT),
        )
        return Hopf._of(point.value, point.omega, point.transversality, lyapunov, reason=reason)

    return with_forward_jacobian(compute)(p, ends)
