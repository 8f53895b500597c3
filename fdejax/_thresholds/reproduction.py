"""`r0`: the basic reproduction number."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.errors import FdejaxError, positive_number, warn
from fdejax._equilibria.choice import choose, require_infections
from fdejax._equilibria.conservation import totals_hold
from fdejax._equilibria.disease_free import find_disease_free
from fdejax._equilibria.next_generation import r0_with_conditions
from fdejax._equilibria.problem import SteadyStateProblem
from fdejax._jax.compiling import point_program
from fdejax._model.delay_checks import UNRESOLVED
from fdejax._model.model import Model
from fdejax._model.parameters import resolve
from fdejax._model.plan import EachLane, Plan, Request, analysis_plan, planned_by
from fdejax._model.support import require_support
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters, with_forward_jacobian
from fdejax._thresholds.residents import RESTLESS, residents_rest
from fdejax._thresholds.seasonal import MOST_INFECTED, OBSTACLES, seasonal_r0

_OBSTACLES: tuple[str, ...] = (  # why each condition of `_r0` may fail, in their order
    "there is no disease-free equilibrium. Imported cases, a population that grows for ever, a total that is lost to "
    "unequal orders, or a slip in `disease_free` would each leave none",
    "the infected equations have no finite slope at the disease-free state, as with a root of I or a kink",
    "some new infections are negative, or one infected state lowers another other than through `infections`",
    "some infections never end, or multiply through a term that `infections` leaves out",
    UNRESOLVED,
    RESTLESS,
)


def _plan(request: Request, *, time: float | None = None, period: float | None = None) -> Plan:
    if period is not None:
        static = _seasonal(request.model, time, period)
        return Plan(EachLane(_seasonal_value, static), cpu_lanes=2, bytes_per_lane=len(static[0].infected) ** 2 << 22)
    return analysis_plan(EachLane(r0_value, _static(request.model, time)), request.model._system)


@planned_by(_plan)
def r0(
    model: Model, params: Mapping[str, Any] | None = None, *, time: float | None = None, period: float | None = None
) -> Array:
    """The spectral radius of F V⁻¹, where x' = (F - V) x are the infected equations at the disease-free state.

    F comes from the model's `infections`, and delayed terms are summed in. A delayed copy of such a flow is the same
    people leaving a stage of fixed length, and counts with F. The result is NaN unless there is a disease-free
    equilibrium at which the hosts stay, F ≥ 0, and V is a non-singular M-matrix; a warning then says why. If the
    equations depend on `t`, `time` is the moment at which they are frozen.

    This is the R0 of Diekmann et al. (1990), by the method of van den Driessche and Watmough (2002).

    For rates that repeat with a `period`, it is the spectral radius of F(t) (D^α + V(t))⁻¹ on periodic functions, as in
    Bacaër and Guernaoui (2006) at order 1. That depends on the orders and delays, and is not the R0 of the mean rates.

    >>> import fdejax as fx
    >>> round(float(fx.r0(fx.load_model("sirs"))), 6)  # beta K / (mu + delta + sigma)
    1.880597
    """
    if period is None:
        (value, holds), obstacles = _r0(*_static(model, time), resolve(model, params)), _OBSTACLES
    else:
        (value, holds), obstacles = _seasonal_r0(*_seasonal(model, time, period), resolve(model, params)), OBSTACLES
    if not isinstance(holds, jax.core.Tracer) and not np.asarray(holds).all():
        warn(f"R0 is NaN, because {obstacles[np.asarray(holds).argmin()]}.")
    return value


def _static(model: Model, time: float | None) -> tuple[System, float]:
    require_infections(model, "r0")
    if time is None and model._system.depends_on_time:
        raise FdejaxError(
            "The equations depend on t. Give time=, the moment at which to freeze them, or period=, if they repeat."
        )
    return model._system, choose(model, "disease_free", time).time


def _seasonal(model: Model, time: float | None, period: float) -> tuple[System, float]:
    if time is not None:
        raise FdejaxError("Give time, which freezes the rates, or period, which follows them, but not both.")
    system = _static(model, 0.0)[0]
    require_support(system, "a seasonal R0")
    if len(system.infected) > MOST_INFECTED:
        raise FdejaxError(f"A seasonal R0 takes up to {MOST_INFECTED} infected states, not {len(system.infected)}.")
    return system, positive_number(period, "period")


def _seasonal_value(system: System, period: float, p: Parameters) -> Array:
    return _seasonal_r0(system, period, p)[0]


@point_program(static=2)
def _seasonal_r0(system: System, period: float, p: Parameters) -> tuple[Array, Array]:
    return with_forward_jacobian(lambda p, _: seasonal_r0(system, period, p))(p, None)


def r0_value(system: System, time: float, p: Parameters) -> Array:
    return _r0(system, time, p)[0]


@point_program(static=2)
def _r0(system: System, time: float, p: Parameters) -> tuple[Array, Array]:
    def compute(p: Parameters, _: None) -> tuple[Array, Array]:
        problem = SteadyStateProblem.of(system, time, p)
        state, found = find_disease_free(problem)
        meant = totals_hold(system, p) | bool(system.disease_free_formulas)
        value, holds = r0_with_conditions(system, time, p, jnp.where(found & meant, state, jnp.nan))
        is_at_rest = residents_rest(system, time, p, state)
        return jnp.where(is_at_rest, value, jnp.nan), jnp.array([*holds, is_at_rest])

    return with_forward_jacobian(compute)(p, None)
