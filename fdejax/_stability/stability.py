"""`stability`: whether an equilibrium attracts, from a count of the characteristic roots."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._core.codes import Status
from fdejax._core.results import Result
from fdejax._equilibria.choice import At, Choice, choose
from fdejax._equilibria.steady_state import SteadyState, find_steady_state
from fdejax._jax.compiling import point_program
from fdejax._jax.control import decided_once
from fdejax._model.model import Model
from fdejax._model.parameters import resolve
from fdejax._model.pinning import pinned
from fdejax._model.plan import EachLane, Plan, Request, planned_by
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters, with_forward_jacobian
from fdejax._stability.counting import count_at_point
from fdejax._stability.routes import Route, by_route, call_by_route, plan_by_route, route_at_point


class Stability(Result):
    """Unless `status` is `OK`, `unstable_roots` is NaN and `stable` is false."""

    stable: Array
    unstable_roots: Array
    status: Array

    @staticmethod
    def _from_count(count: Array, status: Array) -> "Stability":
        status = decided_once(status)
        count = jnp.where(status == Status.OK, jnp.abs(count), jnp.nan)
        return Stability(count == 0, count, status)


def _plan(request: Request, *, at: At = None, time: float | None = None) -> Plan:
    system, choice = request.pinned()._system, choose(request.model, at, time)
    return plan_by_route(
        route_at_point(system, choice.time), system, lambda route: EachLane(_stability, (route, system, choice))
    )


@planned_by(_plan)
def stability(
    model: Model, params: Mapping[str, Any] | None = None, *, at: At = None, time: float | None = None
) -> Stability:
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
    >>> bool(fx.stability(model, {"tau": 12, "alpha": 0.9}).stable)
    True
    """
    choice, system = choose(model, at, time), pinned(model, params)._system
    return call_by_route(route_at_point(system, choice.time), _stability, system, choice, resolve(model, params))


def stability_at(route: Route, system: System, choice: Choice, p: Parameters, steady: SteadyState) -> Stability:
    """The stability of an equilibrium that has been found."""
    return Stability._from_count(*count_at_point(route, system, choice, p, steady))


@point_program(static=3)
def _stability(route: Route, system: System, choice: Choice, p: Parameters) -> Stability:
    def compute(p: Parameters, _: None) -> Stability:
        steady = find_steady_state(system, choice, jax.lax.stop_gradient(p))
        return by_route(route, lambda route: stability_at(route, system, choice, p, steady))

    return with_forward_jacobian(compute)(p, None)
