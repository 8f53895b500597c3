"""`equilibrium`: one resting state of a model."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.results import ByState, Result, field
from fdejax._equilibria.choice import At, Choice, choose
from fdejax._equilibria.conservation import accumulating_variables, accumulators
from fdejax._equilibria.integrals import gained_by_stages, stage_accumulators
from fdejax._equilibria.problem import rates_at_rest
from fdejax._equilibria.steady_state import find_steady_state
from fdejax._jax.compiling import point_program
from fdejax._jax.vectorize import take
from fdejax._model.plan import EachLane, Plan, Request, analysis_plan
from fdejax._model.point_functions import point_function
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters, with_forward_jacobian


class Equilibrium(Result):
    """`state[name]` is each state's value, NaN unless `status` is `OK`."""

    state: ByState = field(keeps_names=True)
    status: Array
    reason: Array


@point_function(Equilibrium)
def equilibrium(request: Request, *, at: At = None, time: float | None = None) -> Plan:
    """A state y with f(y, y, ...) = 0, differentiable in every parameter by the implicit function theorem.

    `at` picks it: `"endemic"` (the one with the most infected, whatever R0 is), `"uninvadable"` (the default for an
    epidemic model: the same among those that no absent strain, predator or immune response can invade),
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
      reason    NONE
    >>> fx.Status(int(fx.equilibrium(model, {"beta": 0.05}).status)).name
    'NO_EQUILIBRIUM'
    """
    system = request.analysed()
    return analysis_plan(EachLane(_equilibrium, (system, choose(request.model, at, time))), system)


def name_states(system: System, time: float, p: Parameters, state: Array) -> ByState:
    """A steady state as users see it: an accumulator is infinite if it grows, and known only without infection."""
    variables = system.variables
    values, is_stage = variables.split(state), variables.split(np.isin(range(len(state)), stage_accumulators(system)))
    if accumulators(system):
        rates, uninfected = rates_at_rest(system, time, values, p), jnp.all(take(state, system.infected) == 0)
        gained = gained_by_stages(system, p, values, uninfected) if stage_accumulators(system) else []
        for v in accumulating_variables(system):
            resting = jnp.where(uninfected & (rates[v] == 0), values[v], jax.lax.stop_gradient(rates[v]) * jnp.inf)
            if is_stage[v].any():
                inside = jnp.where(jnp.isnan(values[v]), jnp.nan, system.initial_blocks(p)[v] + gained[v])
                resting = jnp.where(is_stage[v], inside, resting)
            values[v] = resting
    return variables.by_name(values)


@point_program(static=2)
def _equilibrium(system: System, choice: Choice, p: Parameters) -> Equilibrium:
    def compute(p: Parameters, _: None) -> Equilibrium:
        steady = find_steady_state(system, choice, p)
        return Equilibrium._of(name_states(system, choice.time, p, steady.state), reason=steady.reason)

    return with_forward_jacobian(compute)(p, None)
