"""`stability`: whether an equilibrium attracts, from a count of the characteristic roots."""

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._core.codes import Reason
from fdejax._core.results import Result, field
from fdejax._equilibria.choice import At, Choice, choose
from fdejax._equilibria.steady_state import SteadyState, find_steady_state
from fdejax._jax.compiling import point_program
from fdejax._jax.control import decided_once
from fdejax._model.plan import Plan, Request
from fdejax._model.point_functions import point_function
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters, with_forward_jacobian
from fdejax._spectrum.crossings import combined
from fdejax._stability.linearise import linearise
from fdejax._stability.routes import Route, RoutedLanes, by_route, plan_by_route, route_at_point


class Stability(Result):
    """Unless `status` is `OK`, `unstable_roots` is NaN and `stable` is false."""

    stable: Array
    unstable_roots: Array = field(role="count")
    status: Array
    reason: Array

    @staticmethod
    def _from_count(count: Array, reason: Array) -> "Stability":
        reason = decided_once(reason)
        count = jnp.where(reason == Reason.NONE, jnp.abs(count), jnp.nan)
        return Stability._of(count == 0, count, reason=reason)


@point_function(Stability, "regimes")
def stability(request: Request, *, at: At = None, time: float | None = None) -> Plan:
    """Count the roots with Re s > 0 of det(diag(s^α) - A - Σ B_k exp(-s τ_k)), the linearisation at an equilibrium.

    Roots are counted on the principal sheet, with multiplicity and conjugates, and without the zero root of a
    conserved total. The equilibrium is `stable` if there is none, by Deng et al. (2007). The status is `UNCERTAIN` with
    a root on the imaginary axis, and `DEGENERATE` with one at 0. `at` and `time` are as in `equilibrium`.

    >>> import fdejax as fx
    >>> model = fx.load_model("sirs")
    >>> fx.stability(model, {"tau": 12})
    Stability
      stable          False
      unstable_roots  2
      status          OK
      reason          NONE
    >>> bool(fx.stability(model, {"tau": 12, "alpha": 0.9}).stable)
    True
    """
    system, choice = request.analysed(), choose(request.model, at, time)
    return plan_by_route(RoutedLanes(route_at_point(system, choice.time), _stability, (system, choice)), system)


def stability_at(route: Route, system: System, choice: Choice, p: Parameters, steady: SteadyState) -> Stability:
    """The stability of an equilibrium that has been found."""
    p, steady = jax.lax.stop_gradient((p, steady))
    linear = linearise(system, choice.time, p, steady.state, is_on_a_line=steady.is_on_a_line)
    count, reason = combined([form.count(linear) for form in route.forms(system, choice.time)])
    return Stability._from_count(count, jnp.where(steady.reason != Reason.NONE, steady.reason, route.deferring(reason)))


@point_program(static=3)
def _stability(route: Route, system: System, choice: Choice, p: Parameters) -> Stability:
    def compute(p: Parameters, _: None) -> Stability:
        steady = find_steady_state(system, choice, jax.lax.stop_gradient(p))
        return by_route(route, lambda route: stability_at(route, system, choice, p, steady))

    return with_forward_jacobian(compute)(p, None)
