"""The discrete problem: a value of each control at each node, and the cost of the run that they drive."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from fdejax._control.adjoint import driven_run
from fdejax._control.controlled import Control
from fdejax._control.descent import CostProbe, ScaledBox
from fdejax._model.extend import Outputs
from fdejax._model.language.formula import Formula
from fdejax._numerics.derivatives import Parameters
from fdejax._simulate.jumps import history_of
from fdejax._simulate.simulate import Scheme

_NUDGE = 1e-3  # of each state's size. The cost's change under it gives a scale to a cost that is 0 at its optimum
_LEAST_REACH = 1e-3  # of a control's range, or of 1 if that is less: the size given to a control that is near 0
_ROUNDING = 1e-14  # of the cost's size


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
        assert recording.table is not None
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
