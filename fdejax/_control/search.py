"""From a problem to its best control: several starts, a descent, and a check at half the step."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._control.descent import Minimum, ScaledBox, minimize
from fdejax._control.problem import Evaluated, Problem
from fdejax._core.codes import Reason, Status, first_fault, status_for
from fdejax._core.errors import FdejaxError
from fdejax._core.results import ByState, Result, field
from fdejax._model.support import CONTROL_IS_DIFFERENTIATED
from fdejax._numerics.blocks import join
from fdejax._numerics.derivatives import Parameters

HIGHEST_COST_ORDER = 2
_ROUGH_TOLERANCE, _ROUGH_EVALUATIONS = 1e-2, 40  # for each start: enough to tell which optimum it is heading for
_MOST_EVALUATIONS = 3000
_MARGIN = 0.1  # of the tolerance, which the descent aims for


class OptimalControl(Result):
    """What `optimal_control` returns. Each function of time is given at `ts`, and is linear in between.

    - `cost`, `controls[name]` and `ys[state]` are those of the best control found, and `totals[name]` its integrals.
    - `baseline_cost` and `baseline[state]` are those with each control held at its parameter's value.
      They are NaN if `baseline_error` shows that the step is too long for that run.
    - `optimality` is the relative residual of the first-order conditions, and `error` the step's relative error.
    """

    ts: Array = field(along="time", role="coordinate")
    controls: ByState = field(along="time", keeps_names=True)
    ys: ByState = field(along="time", keeps_names=True)
    cost: Array
    totals: ByState = field(keeps_names=True)
    baseline: ByState = field(along="time")
    baseline_cost: Array
    baseline_error: Array = field(role="diagnostic")
    optimality: Array = field(role="diagnostic")
    error: Array = field(role="diagnostic")
    status: Array
    reason: Array


class Settings(NamedTuple):
    """The numbers of a search that may change without recompiling."""

    until: Any
    low: Any  # (control,)
    high: Any
    tolerance: Any
    rtol: Any


@dataclass(frozen=True)
class ControlKernel:
    problem: Problem
    steps: int
    starts: int
    is_epidemic: bool

    def __call__(self, swept: Parameters, fixed: Parameters, settings: Settings, /) -> OptimalControl:
        """The points run one after another, since each takes its own number of iterations and reads its own tape."""
        return lax.map(lambda own: refusing_derivatives(self.at_point)(fixed | own, settings), swept)

    def at_point(self, parameters: Parameters, settings: Settings) -> OptimalControl:
        problem, until = self.problem, settings.until
        p, given = self.parameters_and_controls(parameters)
        found = self.descend(p, given, settings)
        held = jnp.broadcast_to(given[:, None], found.point.shape)
        both = jnp.stack([found.point, held])
        runs = lax.map(functools.partial(problem.evaluate, p, until), both)
        finer = lax.map(lambda values: problem.evaluate(p, until, _halved(values), lower_rule=1), both)
        error, baseline_error = jax.vmap(self._error)(runs, finer)
        best, baseline = (jax.tree.map(lambda x, k=k: x[k], runs) for k in range(2))
        # A baseline that the step cannot follow, or that blows up, is no fault of the control.
        blank = jnp.where(baseline_error <= settings.rtol, 0, jnp.nan)

        order, states = problem.cost_order(p), self._states(best.nodes)
        lengths = [delay(p) for each in (problem.running, problem.final, problem.totals) for delay in each.delays]
        is_valid = functools.reduce(
            jnp.logical_and, [x >= 0 for x in lengths], (order > 0) & (order <= HIGHEST_COST_ORDER)
        )
        sizes = abs(states).max(axis=1, keepdims=True)
        reason = first_fault(
            (~is_valid, Reason.INVALID_VALUE),
            (best.reason != Reason.NONE, best.reason),
            (~jnp.isfinite(best.cost), Reason.NOT_FINITE),
            (~(error <= settings.rtol), Reason.LONG_STEP),
            (~(found.probe.residual <= settings.tolerance), Reason.NOT_OPTIMAL),
            (self.is_epidemic and (states < -1e-6 * sizes).any(), Reason.BELOW_ZERO),
        )
        result = OptimalControl(
            ts=until * np.arange(self.steps + 1) / self.steps,
            controls=self._by_name(best.nodes, controls=True),
            ys=self._by_name(best.nodes),
            cost=best.cost,
            totals=ByState(zip(problem.totals.names, best.totals, strict=True)),
            baseline=self._by_name(baseline.nodes + blank),
            baseline_cost=baseline.cost + blank,
            baseline_error=baseline_error,
            optimality=found.probe.residual,
            error=error,
            status=status_for(reason),
            reason=reason,
        )
        is_void = (result.status == Status.INVALID_PARAMETER) | (result.status == Status.DIVERGED)
        blanked = jax.tree.map(lambda x: jnp.where(is_void, jnp.nan, x), result)
        return dataclasses.replace(blanked, ts=result.ts, status=result.status, reason=reason)

    def parameters_and_controls(self, parameters: Parameters) -> tuple[Parameters, Array]:
        """The controlled model's parameters, and the values that the controls were given."""
        controls = self.problem.controls
        values = parameters | {new: parameters[each.name] for each in controls for new in (each.first, each.earlier)}
        given = join([jnp.asarray(parameters[each.name]) for each in controls])
        return {name: values[name] for name in self.problem.scheme.system.parameters}, given

    def descend(self, p: Parameters, given: Array, settings: Settings) -> Minimum:
        """A short descent from each of several constant controls, and then a full descent from the best result."""
        problem, shape = self.problem, (len(given), self.steps + 1)
        weights, low, high = problem.weights(p, settings.until, self.steps), settings.low, settings.high
        guess, width = jnp.clip(given, low, high), high - low
        scale = jnp.where(jnp.isfinite(width), width, jnp.maximum(abs(guess), 1))[:, None]
        region = ScaledBox(low[:, None], high[:, None], scale, scale**2 / weights[None])
        probe = functools.partial(problem.probe, p, settings.until, weights, region)
        rough = self.starts if self.starts > 1 else 0

        def stage(number: Array, best: Minimum) -> Minimum:
            # The starts are spread evenly over the range, beginning at the given value and wrapping round.
            shifted = guess + scale[:, 0] * number / self.starts
            constant = jnp.where(shifted > high, shifted - scale[:, 0], shifted)
            is_last = number == rough
            start = jnp.where(is_last, best.point, constant[:, None])
            tolerance = jnp.where(is_last, _MARGIN * settings.tolerance, _ROUGH_TOLERANCE)
            found = minimize(probe, start, region, tolerance, jnp.where(is_last, _MOST_EVALUATIONS, _ROUGH_EVALUATIONS))
            is_better = is_last | (found.probe.cost < best.probe.cost)
            return jax.tree.map(functools.partial(jnp.where, is_better), found, best)

        return lax.fori_loop(0, rough + 1, stage, Minimum.unprobed(jnp.broadcast_to(guess[:, None], shape)))

    def _error(self, best: Evaluated, finer: Evaluated) -> Array:
        """The step's error, from the same control at half the step. Optimising again would change the cost far less."""
        floored = self.problem.scheme.system.variables.floored(abs(finer.nodes).max(axis=1))
        gaps = jnp.append(abs(finer.nodes[:, ::2] - best.nodes).max(axis=1), abs(finer.cost - best.cost))
        sizes = jnp.append(floored, finer.size)
        return 2 * jnp.where(gaps == 0, 0, gaps / sizes).max()

    def _states(self, nodes: Array) -> Array:
        return jnp.concatenate([nodes[: self.problem.driven.start], nodes[self.problem.driven.stop :]])

    def _by_name(self, nodes: Array, controls: bool = False) -> ByState:
        variables, names = self.problem.scheme.system.variables, [each.name for each in self.problem.controls]
        everything = variables.by_name(variables.split(nodes))
        chosen = ByState((name, value) for name, value in everything.items() if (name in names) == controls)
        chosen.dimensions = tuple(entry for entry in everything.dimensions if entry[0] in chosen)
        return chosen


def refusing_derivatives(search: Callable[[Parameters, Settings], OptimalControl]) -> Callable[..., OptimalControl]:
    guarded = jax.custom_jvp(search)

    @guarded.defjvp
    def refuse(*_: Any) -> Any:
        raise FdejaxError(CONTROL_IS_DIFFERENTIATED.message)

    return guarded


def _halved(values: Array) -> Array:
    """The control values on a mesh of half the step, by linear interpolation."""
    pairs = jnp.stack([values[:, :-1], (values[:, :-1] + values[:, 1:]) / 2], axis=-1)
    return jnp.concatenate([pairs.reshape(len(values), -1), values[:, -1:]], axis=1)
