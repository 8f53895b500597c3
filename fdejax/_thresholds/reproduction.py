"""`r0`: the basic reproduction number."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._core.codes import Reason, first_fault
from fdejax._core.errors import FdejaxError, positive_number, warn
from fdejax._equilibria.choice import choose, require_infections
from fdejax._equilibria.conservation import totals_hold
from fdejax._equilibria.disease_free import find_disease_free
from fdejax._equilibria.next_generation import reproduction_number
from fdejax._equilibria.problem import SteadyStateProblem
from fdejax._jax.compiling import point_program
from fdejax._model.plan import EachLane, Plan, Request, analysis_plan
from fdejax._model.point_functions import point_function
from fdejax._model.support import require_support
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters, with_forward_jacobian
from fdejax._thresholds.residents import residents_rest
from fdejax._thresholds.seasonal import MOST_INFECTED, seasonal_r0


@dataclass(frozen=True)
class Threshold(EachLane):
    """The batch function of a threshold and its reason. A plain call returns the number alone, and warns of a NaN."""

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
        kernel = Threshold(r0_at_rest, (system, choose(request.model, "disease_free", time).time))
        return analysis_plan(kernel, system, alone=kernel.alone)
    if time is not None:
        raise FdejaxError("Give time, which freezes the rates, or period, which follows them, but not both.")
    require_support(system, "a seasonal R0")
    if len(system.infected) > MOST_INFECTED:
        raise FdejaxError(f"A seasonal R0 takes up to {MOST_INFECTED} infected states, not {len(system.infected)}.")
    kernel = Threshold(_seasonal_r0, (system, positive_number(period, "period")))
    return Plan(kernel, alone=kernel.alone, cpu_lanes=2, bytes_per_lane=len(system.infected) ** 2 << 22)


@point_program(static=2)
def _seasonal_r0(system: System, period: float, p: Parameters) -> tuple[Array, Array]:
    return with_forward_jacobian(lambda p, _: seasonal_r0(system, period, p))(p, None)


@point_program(static=2)
def r0_at_rest(system: System, time: float, p: Parameters) -> tuple[Array, Array]:
    def compute(p: Parameters, _: None) -> tuple[Array, Array]:
        state, found = find_disease_free(SteadyStateProblem.of(system, time, p))
        is_meant = totals_hold(system, p) | bool(system.disease_free_formulas)
        return threshold_at(system, time, p, state, found & is_meant)

    return with_forward_jacobian(compute)(p, None)


def threshold_at(system: System, time: float, p: Parameters, state: Array, is_found: Array) -> tuple[Array, Array]:
    """The threshold at the residents' state, if that was found and they rest there; and the reason if it is NaN."""
    value, reason = reproduction_number(system, time, p, jnp.where(is_found, state, jnp.nan))
    is_at_rest = residents_rest(system, time, p, state)
    reason = first_fault((reason != Reason.NONE, reason), (~is_at_rest, Reason.RESTLESS))
    return jnp.where(is_at_rest, value, jnp.nan), reason
