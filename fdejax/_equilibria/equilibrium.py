"""`equilibrium`: one resting state of a model."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._core.results import ByState, Result
from fdejax._equilibria.choice import At, Choice
from fdejax._equilibria.conservation import accumulators
from fdejax._equilibria.default_choice import choose_at_point, choose_for_sweep
from fdejax._equilibria.integrals import gained_by_stages, stage_accumulators
from fdejax._equilibria.problem import rates_at_rest
from fdejax._equilibria.steady_state import find_steady_state
from fdejax._jax.compiling import point_program
from fdejax._model.lanes import EachLane, analysis_plan
from fdejax._model.model import Model
from fdejax._model.parameters import resolve
from fdejax._model.plan import Plan, Request, planned_by
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters, with_forward_jacobian


class Equilibrium(Result):
    """`state[name]` is each state's value, NaN unless `status` is `OK`."""

    _state_field = "state"

    state: ByState
    status: Array


def _plan(request: Request, *, at: At = None, time: float | None = None) -> Plan:
    return analysis_plan(EachLane(_equilibrium, (request.model._system, choose_for_sweep(request, at, time))))


@planned_by(_plan)
def equilibrium(
    model: Model, params: Mapping[str, Any] | None = None, *, at: At = None, time: float | None = None
) -> Equilibrium:
    """A state y with f(y, y, ...) = 0, differentiable in every parameter by the implicit function theorem.

    `at` picks it: `"endemic"` (the default for an epidemic model: the one with the most infected, whatever R0 is),
    `"uninvadable"` (the same among those that no absent strain, predator or immune response can invade),
    `"disease_free"`, or a dict of values or expressions to search from (for other models the default is `initial`).
    Conserved totals and integrals keep the value that `initial` and `history` give them. A state that only
    accumulates, such as deaths, is `inf` while it grows. If the equations depend on `t`, `time` is the moment at which
    they are frozen.

    Where elimination cannot solve for it, the search is by continuation, as in Allgower and Georg (1990), by the damped
    Newton method of Deuflhard (2011), or by the pseudo-transient continuation of Kelley and Keyes (1998).

    >>> import fdejax as fx
    >>> model = fx.load_model("si")
    >>> fx.equilibrium(model)
    Equilibrium
      state[S]  9.4
      state[I]  12
      status    OK
    >>> fx.Status(int(fx.equilibrium(model, {"beta": 0.05}).status)).name
    'NO_EQUILIBRIUM'
    """
    choice = choose_at_point(model, params, at, time)
    return _equilibrium(model._system, choice, resolve(model, params))


def name_states(system: System, time: float, p: Parameters, state: Array) -> ByState:
    """A steady state as users see it: an accumulator is infinite if it grows, and known only without infection."""
    values = list(state)
    if accumulators(system):
        rates = rates_at_rest(system, time, state, p)
        uninfected = jnp.all(jnp.array([state[i] == 0 for i in system.infected]))
        for i in accumulators(system):
            unbounded = jax.lax.stop_gradient(rates[i]) * jnp.inf
            values[i] = jnp.where(uninfected & (rates[i] == 0), state[i], unbounded)
        for i in stage_accumulators(system):
            inside = system.initial(p)[i] + gained_by_stages(system, p, state, uninfected)[i]
            values[i] = jnp.where(jnp.isnan(state[i]), jnp.nan, inside)
    return ByState(zip(system.states, values, strict=True))


@point_program(static=2)
def _equilibrium(system: System, choice: Choice, p: Parameters) -> Equilibrium:
    def compute(p: Parameters, _: None) -> Equilibrium:
        steady = find_steady_state(system, choice, p)
        return Equilibrium(name_states(system, choice.time, p, steady.state), steady.status)

    return with_forward_jacobian(compute)(p, None)
