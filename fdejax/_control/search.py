"""The discrete problem, and the search for its best control.

The problem is a value of each control at each node, and the cost of the run that they drive. The search makes several
starts, a descent, and a check at half the step.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from fdejax._control.adjoint import driven_run
from fdejax._control.controlled import Control
from fdejax._control.descent import CostProbe, Minimum, ScaledBox, minimize
from fdejax._core.codes import Reason, Status, first_fault, status_for
from fdejax._core.errors import FdejaxError
from fdejax._core.results import ByState, Result, field
from fdejax._jax.control import select
from fdejax._model.extend import Outputs
from fdejax._model.language.formula import Formula
from fdejax._model.support import CONTROL_IS_DIFFERENTIATED
from fdejax._numerics.blocks import join
from fdejax._numerics.derivatives import Parameters
from fdejax._simulate.jumps import history_of
from fdejax._simulate.simulate import Scheme

_NUDGE = 1e-3  # of each state's size. The cost's change under it gives a scale to a cost that is 0 at its optimum
_LEAST_REACH = 1e-3  # of a control's range, or of 1 if that is less: the size given to a control that is near 0
_ROUNDING = 1e-14  # of the cost's size

HIGHEST_COST_ORDER = 2
_ROUGH_TOLERANCE, _ROUGH_EVALUATIONS = 1e-2, 40  # for each start: enough to tell which optimum it is heading for
_MOST_EVALUATIONS = 3000
_MARGIN = 0.1  # of the tolerance, which the descent aims for


class Evaluated(NamedTuple):
    cost: Array
    nodes: Array  # (state, node), with the controls
    totals: Array
    size: Array  # of the cost: the sum of its parts' magnitudes, and what a nudge changes them by
    reason: Array


@dataclass(frozen=True)
class Problem:
    """The static data of a problem. Control values are (control, node), with a row for each entry of an array."""

    scheme: Scheme
    controls: tuple[Control, ...]
    running: Outputs  # the cost's integrand
    final: Outputs
    totals: Outputs
    cost_order: Formula

    @property
    def driven(self) -> range:
        spans = self.scheme.system.variables.spans
        return range(spans[self.controls[0].variable].start, spans[self.controls[-1].variable].stop)

    def evaluate(self, p: Parameters, until: Array, values: Array, lower_rule: int = 0) -> Evaluated:
        nodes, reason = self._run(p, until, values, lower_rule)
        nodes, steps = self._with_exact(nodes, values), values.shape[1] - 1
        parts = self._parts(p, until, weights := self.weights(p, until, steps), nodes)
        size = abs(parts).sum() + self._change_when_nudged(p, until, weights, nodes, parts)
        totals = _along(self.totals, p, until, nodes) @ trapezoid_weights(jnp.ones(()), until, steps)
        return Evaluated(parts.sum(), nodes, totals, size, reason)

    def probe(self, p: Parameters, until: Array, weights: Array, region: ScaledBox, values: Array) -> CostProbe:
        """The cost, its gradient, and how far the values are from Pontryagin's condition.

        A gradient has two parts, the cost's own slope in a control and what the control costs through the states.
        They must cancel, unless a bound is in the way. The residual is what a move within the bounds would gain to
        first order, relative to what those parts would each give.
        """

        def cost(nodes: Array, values: Array) -> tuple[Array, Array]:
            parts = self._parts(p, until, weights, self._with_exact(nodes, values))
            return parts.sum(), parts

        nodes, backwards, _ = jax.vjp(lambda values: self._run(p, until, values, 0), values, has_aux=True)
        (total, parts), (seeds, direct) = jax.value_and_grad(cost, (0, 1), has_aux=True)(nodes, values)
        (indirect,) = backwards(seeds)
        gradient = direct + indirect

        reach = jnp.maximum(abs(values).max(axis=1, keepdims=True), _LEAST_REACH * jnp.minimum(region.scale, 1))
        room = jnp.minimum(jnp.where(gradient > 0, values - region.low, region.high - values), reach)
        measure = jnp.sum((abs(direct) + abs(indirect)) * reach)
        measure += self._change_when_nudged(p, until, weights, nodes, parts)
        gain = jnp.sum(abs(gradient) * room)
        return CostProbe(total, gradient, jnp.where(gain == 0, 0, gain / measure), _ROUNDING * abs(parts).sum())

    def weights(self, p: Parameters, until: Array, steps: int) -> Array:
        return trapezoid_weights(jnp.asarray(self.cost_order(p), float), until, steps)

    def _run(self, p: Parameters, until: Array, values: Array, lower_rule: int) -> tuple[Array, Array]:
        firsts = self.scheme.system.variables.split(values[:, 0], [each.variable for each in self.controls])
        p = p | {each.first: first for each, first in zip(self.controls, firsts, strict=True)}
        recording = driven_run(self.scheme, p, until / (values.shape[1] - 1), self.driven, values.T, lower_rule)
        return recording.table.T, recording.reason

    def _with_exact(self, nodes: Array, values: Array) -> Array:
        return jnp.concatenate([nodes[: self.driven.start], values, nodes[self.driven.stop :]])

    def _parts(self, p: Parameters, until: Array, weights: Array, nodes: Array) -> Array:
        """What each node adds to the cost, and then the final cost."""
        last = _along(self.final, p, until, nodes, first=nodes.shape[1] - 1)
        return jnp.concatenate([weights * _along(self.running, p, until, nodes)[0], last.ravel()])

    def _change_when_nudged(self, p: Parameters, until: Array, weights: Array, nodes: Array, parts: Array) -> Array:
        nudges = abs(nodes).max(axis=1) * _NUDGE * np.random.default_rng(0).uniform(0.5, 1.5, len(nodes))
        return jnp.nansum(abs(self._parts(p, until, weights, nodes + nudges[:, None]) - parts))


def trapezoid_weights(order: Array, until: Array, steps: int) -> Array:
    """The weights of the nodes in 1/Γ(ν) ∫ (T - t)^(ν - 1) g(t) dt, for a g that is linear between them."""

    def excess(lags: Any, sign: int) -> Array:  # (k ± 1)^(ν + 1) - k^(ν + 1), without its cancellation
        with np.errstate(divide="ignore"):
            return lags ** (order + 1) * jnp.expm1((order + 1) * np.log1p(sign / lags))

    lags, count = np.arange(steps - 1, 0, -1.0), np.array([float(steps)])
    first = excess(count, -1) + (order + 1) * count**order
    weights = jnp.concatenate([first, excess(lags, 1) + excess(lags, -1), jnp.ones(1)])
    return weights * jnp.exp(order * jnp.log(until / steps) - gammaln(order + 2))


def _along(expressions: Outputs, p: Parameters, until: Array, nodes: Array, first: int = 0) -> Array:
    """The expressions (expression, node), from the node `first` on."""
    steps, system = nodes.shape[1] - 1, expressions.system
    ts = until * np.arange(first, steps + 1) / steps
    if not expressions.formulas:
        return jnp.zeros((0, len(ts)))
    rows, histories = [nodes[:, first:]], [history_of(system, v) for v in range(len(system.initial_formulas))]
    before = jax.vmap(lambda t: jnp.concatenate([jnp.ravel(f(p, t)) * 1.0 for f in histories]), out_axes=1)
    for delay in expressions.delays:
        earlier = ts - delay(p)
        place = jnp.clip(earlier * steps / until, 0, steps)
        left = jnp.minimum(lax.stop_gradient(place).astype(jnp.int32), steps - 1)
        stored = nodes[:, left] + (place - left)[None] * (nodes[:, left + 1] - nodes[:, left])
        rows.append(jnp.where(earlier[None] < 0, before(jnp.minimum(earlier, 0)), stored))
    return expressions(ts, jnp.stack(rows), p)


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

        order, states = problem.cost_order(p), jnp.delete(best.nodes, np.array(problem.driven), axis=0)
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
            return select(is_better, found, best)

        return lax.fori_loop(0, rough + 1, stage, Minimum.unprobed(jnp.broadcast_to(guess[:, None], shape)))

    def _error(self, best: Evaluated, finer: Evaluated) -> Array:
        """The step's error, from the same control at half the step. Optimising again would change the cost far less."""
        floored = self.problem.scheme.system.variables.floored(abs(finer.nodes).max(axis=1))
        gaps = jnp.append(abs(finer.nodes[:, ::2] - best.nodes).max(axis=1), abs(finer.cost - best.cost))
        sizes = jnp.append(floored, finer.size)
        return 2 * jnp.where(gaps == 0, 0, gaps / sizes).max()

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
