"""`invasion_number`: the threshold for an immune response, a predator or a second strain."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.errors import FdejaxError
from fdejax._equilibria.choice import Choice, choose
from fdejax._equilibria.conservation import totals_hold
from fdejax._equilibria.disease_free import find_disease_free, initial_without_infection, without_infection
from fdejax._equilibria.invasion import is_invaded
from fdejax._equilibria.problem import SteadyStateProblem
from fdejax._equilibria.steady_state import find_steady_state
from fdejax._jax.compiling import point_program
from fdejax._model.definition import by_variable
from fdejax._model.language.indexing import name_in, names_in
from fdejax._model.model import Expressions, Model
from fdejax._model.plan import Plan, Request, analysis_plan
from fdejax._model.point_functions import point_function
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters, with_forward_jacobian
from fdejax._thresholds.reproduction import Threshold, threshold_at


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
    static = _static(request.model, births, time)
    kernel = Threshold(_invasion_number, static, "invasion_number", "The invasion number")
    return analysis_plan(kernel, request.model._system, alone=kernel.alone)


def _static(model: Model, births: Any, time: float | None) -> tuple[System, System | None, float]:
    """The system with the invaders as its infected; the epidemic without them, if there is one; and the time."""
    given = model._definition
    births = by_variable(births, "births", model.states, given.indexing())
    if not births:
        raise FdejaxError('births must name a state with its rate of new members, as in {"z": "c*y*z"}.')
    invading, absent = Model._of(dataclasses.replace(given, infections=births, disease_free=None)), names_in(births)

    def without(table: Any) -> Any:
        return {key: x for key, x in table.items() if name_in(key) not in absent} if isinstance(table, dict) else table

    resident = None
    if given.rhs is None and without(given.infections):
        keys = ("equations", "initial", "order", "history", "infections", "disease_free", "initial_slope")
        terms = given.terms | {key: 0.0 for key in given.equations if name_in(key) in absent}
        tables = {key: without(getattr(given, key)) for key in keys}
        resident = Model._of(dataclasses.replace(given, terms=terms, **tables))._system
    return invading._system, resident, choose(invading, "disease_free", time).time


@point_program(static=3)
def _invasion_number(system: System, resident: System | None, time: float, p: Parameters) -> tuple[Array, Array]:
    def compute(p: Parameters, _: None) -> tuple[Array, Array]:
        problem = SteadyStateProblem.of(system, time, p)
        start = initial_without_infection(problem)
        if resident is not None:  # the endemic search succeeds even where the flow is too slow
            endemic = find_steady_state(resident, Choice("uninvadable", time), jax.lax.stop_gradient(p)).state
            places = np.array([system.states.index(name) for name in resident.states])
            start = start.at[places].set(jnp.where(jnp.isfinite(endemic), endemic, start[places]))
        (state, found), others = find_disease_free(problem, start), without_infection(problem).without_derivatives()
        if others.unknown:
            found &= ~is_invaded(others, others.pick(jax.lax.stop_gradient(state)))
        return threshold_at(system, time, p, state, found & totals_hold(system, p))

    return with_forward_jacobian(compute)(p, None)
