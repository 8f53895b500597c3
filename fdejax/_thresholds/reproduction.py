"""`r0`, and `invasion_number`: the same threshold for an immune response, a predator or a second strain."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason, first_fault
from fdejax._core.errors import FdejaxError, positive_number, warn
from fdejax._equilibria.choice import Choice, choose, require_infections
from fdejax._equilibria.conservation import totals_hold
from fdejax._equilibria.disease_free import find_disease_free, initial_without_infection, without_infection
from fdejax._equilibria.next_generation import is_invaded, reproduction_number
from fdejax._equilibria.problem import SteadyStateProblem
from fdejax._equilibria.steady_state import find_steady_state
from fdejax._jax.compiling import point_program
from fdejax._model.definition import by_variable
from fdejax._model.language.indexing import name_in, names_in
from fdejax._model.model import Expressions, Model
from fdejax._model.plan import EachLane, Plan, Request, analysis_plan
from fdejax._model.point_functions import point_function, with_clock
from fdejax._model.support import require_support
from fdejax._model.system import CLOCK, System
from fdejax._numerics.derivatives import Parameters, with_forward_jacobian
from fdejax._thresholds.residents import residents_rest
from fdejax._thresholds.seasonal import MOST_INFECTED, seasonal_r0


@dataclass(frozen=True)
class Threshold(EachLane):
    """A batch function that gives a threshold and its reason. A plain call returns the number, and warns of NaN."""

    variable: str = "r0"
    title: str = "R0"

    def __call__(self, swept: Parameters, fixed: Parameters, inputs: None, /) -> dict[str, Array]:
        return dict(zip((self.variable, "reason"), super().__call__(swept, fixed, inputs), strict=True))

    def alone(self, parameters: Parameters) -> Array:
        value, reason = self.at_point(parameters)
        if not isinstance(reason, jax.core.Tracer) and (cause := Reason(int(reason))):
            warn(f"{self.title} is NaN. {cause}")
        return value


@point_function(Array)
def r0(request: Request, *, time: float | None = None, period: float | None = None) -> Plan:
    """The spectral radius of F V⁻¹, where x' = (F - V) x are the infected equations at the disease-free state.

    F comes from the model's `infections`, and delayed terms are summed in. A delayed copy of such a flow is the same
    people leaving a stage of fixed length, and counts with F. The result is NaN unless there is a disease-free
    equilibrium at which the hosts stay, F ≥ 0, and V is a non-singular M-matrix; a warning or a sweep's `reason` says
    why. If the equations depend on `t`, `time` is the moment at which they are frozen.

    This is the R0 of Diekmann et al. (1990), by the method of van den Driessche and Watmough (2002).

    For rates that repeat with a `period`, it is the spectral radius of F(t) (D^α + V(t))⁻¹ on periodic functions, as in
    Bacaër and Guernaoui (2006) at order 1. That depends on the orders and delays, and is not the R0 of the mean rates.

    >>> import fdejax as fx
    >>> round(float(fx.r0(fx.load_model("sirs"))), 6)  # beta K / (mu + delta + sigma)
    1.880597
    """
    require_infections(request.model, "r0")
    system = request.model._system
    if period is None:
        if time is None and system.depends_on_time:
            raise FdejaxError(
                "The equations depend on t. Give time=, the moment at which to freeze them, or period=, if they repeat."
            )
        moment = choose(request.model, "disease_free", time).time
        system = system.for_any_coefficients
        kernel = Threshold(_differentiable, (r0_at_rest, system, (moment,)))
        return analysis_plan(kernel, system, alone=kernel.alone)
    if time is not None:
        raise FdejaxError("Give time, which freezes the rates, or period, which follows them, but not both.")
    require_support(system, "a seasonal R0")
    if len(system.infected) > MOST_INFECTED:
        raise FdejaxError(f"A seasonal R0 takes up to {MOST_INFECTED} infected states, not {len(system.infected)}.")
    kernel = Threshold(_differentiable, (seasonal_r0, system, (positive_number(period, "period"),)))
    return Plan(kernel, alone=kernel.alone, cpu_lanes=2, bytes_per_lane=len(system.infected) ** 2 << 22)


@point_program(static=3)
def _differentiable(
    threshold: Callable[..., tuple[Array, Array]], system: System, options: tuple[Hashable, ...], p: Parameters
) -> tuple[Array, Array]:
    return with_forward_jacobian(lambda p, _: threshold(system, *options, p))(p, None)


def r0_at_rest(system: System, time: float, p: Parameters) -> tuple[Array, Array]:
    state, found = find_disease_free(SteadyStateProblem.of(system, time, p))
    is_meant = totals_hold(system, p) | bool(system.disease_free_formulas)
    return _threshold_at(system, time, p, state, found & is_meant)


def _threshold_at(system: System, time: float, p: Parameters, state: Array, is_found: Array) -> tuple[Array, Array]:
    """The threshold at the residents' state, if that was found and they rest there; and the reason if it is NaN."""
    value, reason = reproduction_number(system, time, p, jnp.where(is_found, state, jnp.nan))
    is_at_rest = residents_rest(system, time, p, state)
    reason = first_fault((reason != Reason.NONE, reason), (~is_at_rest, Reason.RESTLESS))
    return jnp.where(is_at_rest, value, jnp.nan), reason


@point_function(Array)
def invasion_number(request: Request, *, births: Expressions, time: float | None = None) -> Plan:
    """R0 for any rare states: how many offspring one of them leaves, at the equilibrium that attracts without them.

    `births` names those states, each with its rate of new members, or 0. They are to F V⁻¹ what `infections` are in
    `r0`, as in van den Driessche and Watmough (2002). Above 1 the states grow when rare. The result is NaN where it
    is not defined, as where the others cycle round their equilibrium, and a warning or a sweep's `reason` says why.

    >>> import fdejax as fx
    >>> model = fx.Model({"x": "x*(1 - x/K) - x*y", "y": "x*y - d*y"}, dict(alpha=0.9, K=3, d=2), {"x": 1, "y": 1})
    >>> round(float(fx.invasion_number(model, births={"y": "x*y"})), 6)  # K/d
    1.5
    """
    invading, resident = _with_and_without_invaders(request.model, births)
    static = _invasion_number, invading._system, (resident, choose(invading, "disease_free", time).time)
    kernel = Threshold(_differentiable, static, "invasion_number", "The invasion number")
    return analysis_plan(kernel, request.model._system, alone=kernel.alone)


def _with_and_without_invaders(model: Model, births: Any) -> tuple[Model, System | None]:
    """The model with the invaders as its infected; and the epidemic without them, if there is one."""
    given = replace(model._definition, parameters={name: x for name, x in model.parameters.items() if name != CLOCK})

    def built(**changes: Any) -> Model:
        variant = Model._of(replace(given, **changes))
        return with_clock(variant) if CLOCK in model.parameters else variant

    births = by_variable(births, "births", model.states, given.indexing())
    if not births:
        raise FdejaxError('births must name a state with its rate of new members, as in {"z": "c*y*z"}.')
    invading, absent = built(infections=births, disease_free=None), names_in(births)

    def without(table: Any) -> Any:
        return {key: x for key, x in table.items() if name_in(key) not in absent} if isinstance(table, dict) else table

    resident = None
    if given.rhs is None and without(given.infections):
        keys = ("equations", "initial", "order", "history", "infections", "disease_free", "initial_slope")
        terms = given.terms | {key: 0.0 for key in given.equations if name_in(key) in absent}
        tables = {key: without(getattr(given, key)) for key in keys}
        resident = built(terms=terms, **tables)._system
    return invading, resident


def _invasion_number(system: System, resident: System | None, time: float, p: Parameters) -> tuple[Array, Array]:
    problem = SteadyStateProblem.of(system, time, p)
    start = initial_without_infection(problem)
    if resident is not None:  # the endemic search succeeds even where the flow is too slow
        endemic = find_steady_state(resident, Choice("uninvadable", time), jax.lax.stop_gradient(p)).state
        places = np.array([system.states.index(name) for name in resident.states])
        start = start.at[places].set(jnp.where(jnp.isfinite(endemic), endemic, start[places]))
    (state, found), others = find_disease_free(problem, start), without_infection(problem).without_derivatives()
    if others.unknown:
        found &= ~is_invaded(others, others.pick(jax.lax.stop_gradient(state)))
    return _threshold_at(system, time, p, state, found & totals_hold(system, p))
