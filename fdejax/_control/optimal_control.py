"""`optimal_control`: its arguments, checked and turned into a plan.

The search needs the same nodes throughout. So if the user gives no step, trial runs find one that meets the tolerance.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from fdejax._control.controlled import Control, with_controls
from fdejax._control.search import (
    HIGHEST_COST_ORDER,
    ControlKernel,
    OptimalControl,
    Problem,
    Settings,
    refusing_derivatives,
)
from fdejax._core.codes import Status
from fdejax._core.errors import FdejaxError, positive_number, rising_bounds, whole_number
from fdejax._jax.cache import remembered
from fdejax._jax.compiling import SELF_CONTAINED, point_program
from fdejax._jax.settings import outside_any_trace
from fdejax._model.extend import Outputs, compile_outputs, outputs_of
from fdejax._model.language.scope import Reads
from fdejax._model.model import Expressions, Model
from fdejax._model.parameters import parameter_named, resolve, with_overrides
from fdejax._model.plan import Plan, Request
from fdejax._model.point_functions import point_function
from fdejax._model.support import require_support
from fdejax._numerics.derivatives import Parameters
from fdejax._simulate.accuracy import DEFAULT_RTOL, is_sound
from fdejax._simulate.jumps import structure_with_history
from fdejax._simulate.runs import (
    ADAPTIVE,
    Stepping,
    choose_stepping,
    refuse_tracers,
    run_one_point,
    scheme_for,
)
from fdejax._simulate.solve import plan_solve

_MOST_NUMBERS = 10**7  # steps times states. The tape holds about ten times as many
_ROOM_BETWEEN_CORNERS = 0.5  # of rtol. An empirical margin
_USUAL_RUNS = 300  # in a search

MOST_STEPS = 1 << 15  # with more, a search takes minutes. The status says if these were too few
_MOST_CROSSED = 3  # swept parameters. With more, only the lowest and the highest corner are tried
_ORDER = 1.5  # of the error in the step, roughly

_FEWEST_TRIAL_STEPS, _MOST_TRIAL_STEPS = 2**10, 2**20
_PROBES = 61  # a prime, so that the times fall off the grid as a user's may
_MARGIN = 5  # the trial runs' tolerance is this much tighter, since the search will try other values
_SHORTER, _SHORTENINGS = 8, 3


@point_function(OptimalControl, "controls")
def optimal_control(
    request: Request,
    *,
    controls: Mapping[str, tuple[float, float]],
    cost: str,
    until: float,
    final_cost: str | None = None,
    cost_order: float | str = 1,
    totals: Expressions | None = None,
    step: float | None = None,
    starts: int = 3,
    tolerance: float = 1e-5,
    method: str = "explicit",
    rtol: float | None = None,
    backend: str | None = None,
) -> Plan:
    """The functions of time u, within their bounds, that minimise Φ(T) + 1/Γ(ν) ∫₀ᵀ (T - t)^(ν-1) L(t, y, u) dt.

    Each control has a value at each step. The gradient in all of them is the solver's discrete adjoint, which costs a
    few runs, and a projected quasi-Newton method descends along it. No adjoint equation is derived by hand, as it is
    for the forward-backward sweep of Lenhart and Workman (2007).

    Args:
        model: the equations.
        params: values in place of the model's defaults. A control's own value is the first that is tried, is its value
            before time 0, and gives the `baseline`.
        controls: parameter -> (low, high). A bound may be infinite. Each entry of an array is a control of its own.
        cost: L, an expression in `t`, parameters, controls, terms, and states now or a fixed delay ago.
        until: T.
        final_cost: Φ, an expression like `cost` without the controls.
        cost_order: ν, a number or an expression such as `"alpha"`.
        totals: name -> an expression whose ordinary integral is reported, such as each side of a trade-off.
        step: by default, one that trial runs find good enough, which is shortened if the best control needs that.
        starts: how many constant controls the search starts from. None can prove that its optimum is the global one.
        tolerance: the residual of the optimality conditions above which the status is `UNCERTAIN`.
        method, rtol, backend: as for `solve`.

    A textbook's problem, whose least cost is 0.192909:

    >>> import fdejax as fx
    >>> model = fx.Model({"y": "-y + u"}, {"alpha": 1, "u": 0}, {"y": 1})
    >>> best = fx.optimal_control(model, controls={"u": (-5, 5)}, cost="(y^2 + u^2)/2", until=1, step=0.002)
    >>> print(f"{best.cost:.5f} {best.controls['u'][250]:.3f}")
    0.19291 -0.153
    """
    refuse_tracers(controls=controls, cost_order=cost_order, tolerance=tolerance)
    bounds, starts = _bounds(request, controls), whole_number(starts, "starts", 1, 1000)
    require_support(request.model._system, "optimal control")
    model, chosen = with_controls(request.model, tuple(bounds))
    system, sizes = model._system, [np.size(request.model.parameters[name]) for name in bounds]
    running = compile_outputs(model, {"cost": (cost, "cost")})
    final = compile_outputs(model, {} if final_cost is None else {"final": (final_cost, "final_cost")})
    integrals = outputs_of(model, {} if totals is None else totals, "totals")
    if clashes := set(integrals.names) & {f"{name}_baseline" for name in system.variables.names}:
        raise FdejaxError(f"{clashes.pop()!r} names both a total and a state's baseline. Rename the total.")
    order = model._definition.scope().compile(cost_order, "cost_order", Reads.PARAMETERS)
    _check_readers(model, chosen, running, final)
    if order.parameters <= request.fixed.keys() and not 0 < (nu := order.concrete(request.fixed)) <= HIGHEST_COST_ORDER:
        raise FdejaxError(f"cost_order must be in (0, {HIGHEST_COST_ORDER}], but is {nu:g}.")
    for expressions, where in ((running, "cost"), (final, "final_cost"), (integrals, "totals")):
        expressions.check_delays(request.fixed, where)

    stepping = choose_stepping(request.model, until, step, method, backend, "float64", rtol)
    if method == ADAPTIVE:
        raise FdejaxError("A control has a value at each of some equal steps, so its method is explicit or implicit.")
    low, high = np.repeat(np.array(list(bounds.values())), sizes, axis=0).T
    settings = Settings(
        *map(np.float64, (stepping.until, low, high, positive_number(tolerance, "tolerance"), stepping.rtol))
    )

    def plan_with(request: Request, stepping: Stepping) -> Plan:
        steps = stepping.steps
        if steps * len(system.states) > _MOST_NUMBERS:
            raise FdejaxError(f"{steps:,} steps of {len(system.states)} states are too many. Take a longer step.")
        values = {**request.fixed, **request.swept}
        scheme = scheme_for(system, values, stepping, stepping.until / steps / 2, _USUAL_RUNS * request.count)
        problem = Problem(scheme, chosen, running, final, integrals, order)
        kernel = ControlKernel(problem, steps, starts, bool(request.model._system.infected))
        return Plan(
            kernel,
            settings,
            alone=lambda parameters: _at_one_point(kernel, parameters, settings),
            coords={"time": stepping.until * np.arange(steps + 1) / steps},
            incidental=("backend",),
            cpu_lanes=1,
            prefers_cores=True,
            cpu_compiler_options=SELF_CONTAINED,
        )

    return plan_with(request, stepping) if step is not None else _with_own_step(plan_with, request, stepping)


@point_program(static=1, options=SELF_CONTAINED)
def _at_one_point(kernel: Any, parameters: Parameters, settings: Settings) -> OptimalControl:
    return refusing_derivatives(jax.custom_batching.sequential_vmap(kernel.at_point))(parameters, settings)


def _bounds(request: Request, controls: Any) -> dict[str, tuple[float, float]]:
    if not isinstance(controls, Mapping) or not controls:
        raise FdejaxError(f"controls must map parameters to bounds, as in {{'u': (0, 1)}}, not {controls!r:.60}.")
    bounds: dict[str, tuple[float, float]] = {}
    for given, pair in controls.items():
        name = parameter_named(request.model, given, may_be_array=True)
        if name in bounds:
            raise FdejaxError(f"controls names {name} twice.")
        bounds[name] = rising_bounds(pair, name, may_be_infinite=True)
    return bounds


def _check_readers(model: Model, controls: tuple[Control, ...], running: Outputs, final: Outputs) -> None:
    structure = structure_with_history(model._system)
    read = frozenset().union(*structure.now, *(row for rows in structure.delayed for row in rows))
    read |= {step[-1] for step in running.formulas[0].steps if step[0] in ("now", "past")}
    for control in controls:
        if control.variable not in read:
            raise FdejaxError(
                f"Nothing reads the control {control.name}: it is in no equation, nor in the cost. Put it where it "
                f"acts, as in (1 - {control.name})*beta*S*I."
            )
        if any(control.variable in formula.present_variables for formula in final.formulas):
            raise FdejaxError(f"final_cost reads the control {control.name}, whose value at one instant has no effect.")


def _with_own_step(plan_with: Callable[[Request, Stepping], Plan], request: Request, asked: Stepping) -> Plan:
    """The plan if no step is given. A plain call refines its step. A sweep uses the finest that a corner needs."""

    def refined(request: Request, parameters: Parameters, share: float) -> tuple[OptimalControl, Stepping]:
        """The best control, with an error within `share` times rtol if possible, and the stepping that gave it."""
        stepping = _first_stepping(request, asked)
        while True:
            plan: Any = plan_with(request, stepping)
            best, tried = plan.alone(parameters), replace(stepping, step=stepping.until / stepping.steps)
            if not _needs_more_steps(best, share * asked.rtol):
                return best, tried
            most = min(MOST_STEPS, _MOST_NUMBERS // len(plan.kernel.problem.scheme.system.states))
            if (stepping := _finer_stepping(tried, float(best.error) / share, most)) == tried:
                return best, tried

    needs, arrays = [_first_stepping(request, asked)], {name: x for name, x in request.fixed.items() if np.ndim(x)}
    for model in _corners(request) if request.swept else ():
        corner = Request(model, with_overrides(model, arrays), {})
        needs.append(refined(corner, resolve(model, arrays), _ROOM_BETWEEN_CORNERS)[1])
    method = "implicit" if any(need.method == "implicit" for need in needs) else asked.method
    shared = replace(max(needs, key=lambda need: need.steps), method=method)
    return replace(plan_with(request, shared), alone=lambda parameters: refined(request, parameters, 1)[0])


def _needs_more_steps(best: OptimalControl, rtol: float) -> bool:
    """False for a traced result, whose error is unknown and whose shape is already fixed."""
    if isinstance(best.status, jax.core.Tracer):
        return False
    return int(best.status) in (Status.INACCURATE, Status.DIVERGED) or float(best.error) > rtol


def _first_stepping(request: Request, stepping: Stepping) -> Stepping:
    """A stepping that suits the model with its controls at their default values, at each corner of a sweep."""
    rtol = stepping.rtol if stepping.rtol < np.inf else DEFAULT_RTOL
    models = list(_corners(request)) or [request.model]
    step = min(_sufficient_step(model, stepping.until, stepping.method, stepping.backend, rtol) for model in models)
    shortest = stepping.until / MOST_STEPS
    return dataclasses.replace(_stable(stepping) if step < shortest else stepping, step=max(step, shortest))


def _finer_stepping(stepping: Stepping, error: float, most: int) -> Stepping:
    """The stepping to try after the best control had this `error`. At the `most` steps it may be unchanged."""
    steps, excess = stepping.steps, error / stepping.rtol
    if not error < 1 and (stable := _stable(stepping)) != stepping:
        return stable
    halvings = min(math.ceil(math.log2(excess) / _ORDER), 4) if 1 < excess < math.inf else 3
    return dataclasses.replace(stepping, step=stepping.until / min(steps << halvings, max(most, steps)))


def _stable(stepping: Stepping) -> Stepping:
    """Switch to the implicit method, unless a generated kernel is demanded: that method has none."""
    return stepping if stepping.backend == "generated" else dataclasses.replace(stepping, method="implicit")


def _corners(request: Request) -> Iterator[Model]:
    numbers = {name: np.asarray(x).tolist() for name, x in request.fixed.items() if not np.ndim(x)}
    ranges = {
        name: (float(np.fmin.reduce(x, None)), float(np.fmax.reduce(x, None))) for name, x in request.swept.items()
    }
    ends = itertools.product(*ranges.values()) if len(ranges) <= _MOST_CROSSED else zip(*ranges.values(), strict=True)
    for corner in ends:
        with contextlib.suppress(FdejaxError):  # a point with invalid values gets a status, and needs no step
            yield request.model.replace(parameters=numbers | dict(zip(ranges, corner, strict=True)))


@remembered
def _sufficient_step(model: Model, until: float, method: str, backend: str, rtol: float) -> float:
    """A step that agrees with an adaptive run at the model's own parameters, with a margin. It is found by halving."""
    return until / outside_any_trace(lambda: _sufficient_steps(model, until, method, backend, rtol, _SHORTENINGS))


def _sufficient_steps(model: Model, until: float, method: str, backend: str, rtol: float, shortenings: int) -> int:
    ts = until * np.arange(1, _PROBES + 1) / _PROBES
    parameters: Any = {name: np.float64(value) for name, value in model.parameters.items()}
    plan = functools.partial(plan_solve, Request(model, model.parameters, {}), ts=ts, method=method)

    def states(solution: Any) -> np.ndarray:
        return np.vstack([np.reshape(np.asarray(ys), (len(ts), -1)).T for ys in solution.ys.values()])

    adaptive: Any = plan(rtol=rtol / _MARGIN, backend=backend if backend == "xla" else "auto")
    reference = adaptive.alone(parameters)
    if not is_sound(reference.reason):
        # In chaos or a blow-up no step is enough. One that serves for the early part is the best that can be had.
        if not shortenings:
            return _FEWEST_TRIAL_STEPS
        return min(
            _SHORTER * _sufficient_steps(model, until / _SHORTER, method, backend, rtol, shortenings - 1),
            _MOST_TRIAL_STEPS,
        )
    truth, steps = states(reference), _FEWEST_TRIAL_STEPS
    allowed = rtol / _MARGIN * model._system.variables.floored(abs(truth).max(axis=1), np)[:, None]
    # The program for the most steps serves for all the trials.
    trial = functools.partial(plan, rtol=math.inf, backend=backend)
    kernel: Any = trial(step=until / _MOST_TRIAL_STEPS).kernel
    while steps < _MOST_TRIAL_STEPS:
        if (abs(states(run_one_point(kernel, parameters, trial(step=until / steps).inputs)) - truth) <= allowed).all():
            break
        steps *= 2
    return steps
