"""`critical_mode`: the shape of the oscillation that sets in at the critical delay."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason, first_fault
from fdejax._core.results import ByState, Result, field
from fdejax._equilibria.choice import At, Choice, choose
from fdejax._equilibria.conservation import accumulators
from fdejax._equilibria.steady_state import find_steady_state
from fdejax._jax.compiling import point_program
from fdejax._jax.host import on_host
from fdejax._model.plan import Plan, Request
from fdejax._model.point_functions import point_function
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters, with_forward_jacobian, with_slopes_if
from fdejax._spectrum.network.form import at_crossing
from fdejax._spectrum.network.null_space import null_vector
from fdejax._stability.critical_delay import critical_delay_at, delay_parameter, search_limit
from fdejax._stability.crossing_search import CrossingSearch
from fdejax._stability.linearise import independent_states, linearise
from fdejax._stability.routes import Route, RoutedLanes, by_route, plan_by_route, route_along

_OPPOSITE = 1e-10  # a phase this near -π is given as π, so that rounding does not choose between the two
_DIGITS = 6  # amplitudes that agree to this many count as equal, so that rounding does not choose among like states


class CriticalMode(Result):
    """With no crossing, `tau_star` is inf and the other numbers are NaN. Unless `status` is `OK`, all are NaN."""

    tau_star: Array
    omega: Array
    multiplicity: Array = field(role="count")
    amplitude: ByState
    phase: ByState
    status: Array
    reason: Array


@point_function(CriticalMode)
def critical_mode(
    request: Request,
    *,
    at: At = None,
    delay: str | None = None,
    up_to: float | None = None,
    time: float | None = None,
) -> Plan:
    """The mode that crosses at the `critical_delay`: each state oscillates as amplitude cos(ωt + phase).

    It is the vector q = amplitude exp(i phase) with T(iω) q = 0, scaled so that the state that moves most has the
    amplitude 1 and the phase 0. In a network it tells whether the nodes swing together, in turn, or only in one place.
    If the root's `multiplicity` is above 1, as in a symmetric ring, q is one of the modes that cross together.

    A state that only accumulates has NaN. The mode's derivatives are NaN. The options are those of `critical_delay`.

    >>> import fdejax as fx
    >>> rates = {"x[i]": "-x[i] + 2*x[i - 1](t - tau)"}
    >>> ring = fx.Model(rates, dict(alpha=0.9, tau=1), {"x": 0}, dimensions={"cell": 4})
    >>> mode = fx.critical_mode(ring)
    >>> mode.amplitude["x"].round(6).tolist(), round(float(mode.phase["x"][1]), 4)
    ([1.0, 1.0, 1.0, 1.0], -1.5708)
    """
    system, choice = request.analysed(), choose(request.model, at, time)
    static = system, choice, delay_parameter(request.model, delay)
    kernel = RoutedLanes(route_along(*static), _critical_mode, static)
    return plan_by_route(kernel, system, np.float64(search_limit(*static, up_to)), cpu_lanes=32)


@point_program(static=4)
def _critical_mode(
    route: Route, system: System, choice: Choice, name: str, p: Parameters, up_to: Array | float
) -> CriticalMode:
    embedding = independent_states(system)[1]

    def shape(*pencil: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        vector, multiplicity = null_vector(*pencil)
        mode = embedding @ vector
        mode /= mode[np.round(abs(mode) / abs(mode).max(), _DIGITS).argmax()]
        mode[list(accumulators(system))] = np.nan
        phase = np.angle(mode)
        return abs(mode), np.where(phase < _OPPOSITE - np.pi, np.pi, phase), multiplicity

    def compute(p: Parameters, up_to: Array) -> CriticalMode:
        search = CrossingSearch(route, system, choice, name, p, find_steady_state(system, choice, p))
        found = by_route(route, lambda route: critical_delay_at(replace(search, route=route), up_to))
        there = jax.lax.stop_gradient(p | {name: found.tau_star})
        linear = linearise(system, choice.time, there, find_steady_state(system, choice, there).state, leak=0)
        unknown = np.full(len(embedding), np.nan)
        *parts, multiplicity = on_host(
            shape, (unknown, unknown, np.full((), np.nan)), *at_crossing(linear, found.omega)
        )
        is_lost = jnp.isfinite(found.tau_star) & jnp.isnan(multiplicity)
        reason = first_fault((is_lost, Reason.UNCLEAR_CROSSING), (True, found.reason))
        tau_star, omega = (jnp.where(is_lost, jnp.nan, x) for x in (found.tau_star, found.omega))
        # JAX gives a constant the derivative 0. Adding 0 ω makes it ask for the derivative, which is then NaN.
        amplitude, phase = (
            system.variables.by_name(system.variables.split(with_slopes_if(part + 0 * omega, jnp.asarray(False))))
            for part in parts
        )
        return CriticalMode._of(tau_star, omega, jnp.asarray(multiplicity), amplitude, phase, reason=reason)

    return with_forward_jacobian(compute)(p, up_to)
