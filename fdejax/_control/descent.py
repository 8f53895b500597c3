"""Minimisation over a box of many variables, as one JAX loop.

Variables at an active bound stay there, and the others take a quasi-Newton step, which is projected onto the box: the
two-metric projection of Bertsekas (1982). The step is that of the limited-memory BFGS method of Liu and Nocedal (1989),
with its correction pairs restricted to the free variables.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_PAIRS = 8
_ARMIJO = 1e-4  # the customary share of the predicted fall that a step must achieve
_FIRST_MOVE = 0.2  # of a variable's scale, while no curvature is known
_MOST_MISSES = 30  # shortenings of one step, after which its gain is lost in the cost's rounding


class CostProbe(NamedTuple):
    cost: Array
    gradient: Array
    residual: Array  # of the optimality conditions
    noise: Array  # the cost's rounding error


class ScaledBox(NamedTuple):
    """The bounds and the scaling of the variables. Each field broadcasts to their shape."""

    low: Array
    high: Array
    scale: Array
    metric: Array  # the inverse Hessian's diagonal, up to a factor


class Minimum(NamedTuple):
    point: Array
    probe: CostProbe
    evaluations: Array

    @classmethod
    def unprobed(cls, point: Array) -> "Minimum":
        unknown = jnp.full((), jnp.inf)
        return cls(point, CostProbe(unknown, jnp.zeros_like(point), unknown, jnp.zeros(())), jnp.int32(0))


class _DescentState(NamedTuple):
    found: Minimum
    move: Array  # the move to try next
    moves: Array  # the latest accepted moves, in a ring
    changes: Array  # the gradient's change over each of those moves
    taken: Array
    reach: Array  # the factor on the metric
    misses: Array


def minimize(
    probe: Callable[[Array], CostProbe], start: Array, region: ScaledBox, tolerance: Array, most: Array
) -> Minimum:
    """Descend until the residual meets the `tolerance`, no step helps, or `probe` has been called `most` times."""

    def goes_on(search: _DescentState) -> Array:
        found = search.found
        is_open = (found.probe.residual > tolerance) & (search.misses < _MOST_MISSES) & jnp.isfinite(found.probe.cost)
        return (found.evaluations == 0) | (is_open & (found.evaluations < most))

    def try_move(search: _DescentState) -> _DescentState:
        point, old, count = search.found
        trial = jnp.clip(point + search.move, region.low, region.high)
        new, predicted = probe(trial), jnp.vdot(old.gradient, trial - point)
        is_usable = jnp.isfinite(new.cost) & jnp.isfinite(new.gradient).all()
        has_fallen = new.cost < old.cost + _ARMIJO * jnp.minimum(predicted, 0)
        # Near the optimum the cost's decrease is lost in rounding, so a smaller residual counts as progress.
        is_level = (new.cost <= old.cost + old.noise) & (new.residual < old.residual)
        # The parabola through both costs and the first slope has its minimum at this share of the move.
        share = jnp.clip(jnp.nan_to_num(predicted / (2 * (predicted - (new.cost - old.cost)))), 0.1, 0.5)
        return lax.cond(
            is_usable & (has_fallen | is_level),
            lambda: _moved(search, Minimum(trial, new, count + 1), region),
            lambda: search._replace(
                found=Minimum(point, old, count + 1), move=share * search.move, misses=search.misses + 1
            ),
        )

    none, pairs = jnp.int32(0), jnp.zeros((_PAIRS, *start.shape))
    first = _DescentState(Minimum.unprobed(start), jnp.zeros_like(start), pairs, pairs, none, jnp.zeros(()), none)
    return lax.while_loop(goes_on, try_move, first).found


def _moved(search: _DescentState, found: Minimum, region: ScaledBox) -> _DescentState:
    """The search at a new point, with its next move."""
    point, gradient = found.point, found.probe.gradient
    is_free = ~(((point <= region.low) & (gradient > 0)) | ((point >= region.high) & (gradient < 0)))
    metric = jnp.where(is_free, region.metric, 0)
    move, change = point - search.found.point, gradient - search.found.probe.gradient
    slot = search.taken % _PAIRS
    moves, changes = search.moves.at[slot].set(move), search.changes.at[slot].set(change)

    # Where the cost does not curve upwards, as it may not for a cost that is linear in a control, moves grow.
    curvature = jnp.vdot(jnp.where(is_free, move, 0), change)
    blind = _FIRST_MOVE / jnp.max(abs(metric * gradient) / region.scale)
    reach = jnp.where(
        curvature > 0, curvature / jnp.vdot(metric * change, change), jnp.maximum(4 * search.reach, blind)
    )
    reach = jnp.minimum(reach, 1e12 * blind)
    direction = _inverse_hessian_times(gradient, moves, changes, slot, is_free, reach * metric)
    return _DescentState(found, -direction, moves, changes, search.taken + 1, reach, jnp.int32(0))


def _inverse_hessian_times(
    gradient: Array, moves: Array, changes: Array, newest: Array, is_free: Array, diagonal: Array
) -> Array:
    """The two-loop recursion on the free variables. A pair that shows no curvature among them is left out."""

    def pair(slot: Array) -> tuple[Array, Array]:
        return jnp.where(is_free, moves[slot], 0), jnp.where(is_free, changes[slot], 0)

    def peel(vector: Array, slot: Array) -> tuple[Array, tuple[Array, Array]]:
        move, change = pair(slot)
        curvature = jnp.vdot(move, change)
        inverse = jnp.where(curvature > 1e-8 * jnp.vdot(abs(move), abs(change)), 1 / curvature, 0)
        share = inverse * jnp.vdot(move, vector)
        return vector - share * change, (inverse, share)

    def restore(vector: Array, item: tuple[Array, tuple[Array, Array]]) -> tuple[Array, None]:
        (move, change), (inverse, share) = pair(item[0]), item[1]
        return vector + (share - inverse * jnp.vdot(change, vector)) * move, None

    slots = (newest - jnp.arange(_PAIRS, dtype=newest.dtype)) % _PAIRS
    vector, factors = lax.scan(peel, jnp.where(is_free, gradient, 0), slots)
    return lax.scan(restore, diagonal * vector, (slots, factors), reverse=True)[0]
