"""Zeros of a vector field, by damped Newton steps or by implicit Euler steps along its flow.

Both are the step (shift - J)⁻¹ f, so they share one loop. No test depends on the units of an unknown.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fdejax._numerics.inverse import apply, invert

Residual = Callable[[Array], Array]

_ROUNDING = 2e-14  # of a residual, relative to the term sizes of its row
_NEWTON_STEPS = 80
_STEPS = 500
_FIRST_TIME_STEP = 0.25  # in units of the fastest decay time


class Equations(Protocol):
    def residual(self, y: Array) -> Array: ...

    def term_sizes(self, y: Array) -> Array:
        """The size of the terms that cancel in each row of `residual`."""

    @property
    def differential(self) -> np.ndarray | Array:
        """Which rows are their unknown's rate of change. The rest are constraints."""


class Root(NamedTuple):
    value: Array
    found: Array


class _Search(NamedTuple):
    y: Array
    largest: Array  # the largest magnitude that each unknown has had
    length: Array  # Newton's damping, or the flow's time step
    steps: Array
    found: Array


def value_and_jacobian(function: Residual, y: Array) -> tuple[Array, Array]:
    directions = jnp.eye(len(y), dtype=y.dtype)
    return jax.vmap(lambda direction: jax.jvp(function, (y,), (direction,)), out_axes=(None, 1))(directions)


def positive_sizes(y: Array) -> Array:
    """The magnitudes of `y`, where a zero counts as far smaller than the rest."""
    largest = jnp.max(abs(y), initial=0)
    return jnp.where(y != 0, abs(y), jnp.where(largest > 0, 1e-30 * largest, 1))


def typical_sizes(state: Array, initial: Array) -> Array:
    """A positive size for each state: its own, else its initial one, else the largest."""
    state, initial = abs(jax.lax.stop_gradient(state)), abs(jax.lax.stop_gradient(initial))
    sizes = jnp.where(state > 1e-14 * initial, state, initial)
    largest = jnp.max(sizes)
    return jnp.where(sizes > 0, sizes, jnp.where(largest > 0, largest, 1))


def find_root(
    equations: Equations,
    start: Array,
    *,
    pseudo_transient: ArrayLike = False,
    non_negative: bool = False,
    per_capita: ArrayLike = False,
    wanted: ArrayLike = True,
) -> Root:
    """Search from `start`. It is not differentiable, and costs nothing where it is not `wanted`.

    Newton's method finds a nearby zero, stable or not. It divides the `per_capita` rows by their own unknown, which
    hides the zeros where that vanishes. The flow of y' = residual finds a zero that attracts, or a focus it circles.
    """

    residual, differential = equations.residual, equations.differential
    pseudo_transient = jnp.asarray(pseudo_transient)

    def step(search: _Search) -> _Search:
        y, largest, length, steps, _ = search
        f, jacobian = value_and_jacobian(residual, y)
        divided = per_capita & ~pseudo_transient & (y > 0)
        sizes = positive_sizes(abs(y) + jnp.where(divided, 0, 1e-8 * largest))
        growth = jnp.where(differential, jnp.diagonal(jacobian), 0)
        # An absent species stays absent, so the rate at which it would invade must not limit the time step.
        absent = jnp.where((y == 0) & (f == 0), 2 * jnp.maximum(growth, 0), 0)
        inertia = jnp.where(differential, fastest_rate(growth) / length + absent, 0)
        shift = jnp.where(pseudo_transient, inertia, jnp.where(divided, f / y, 0))
        inverse, sign = invert(jnp.diag(shift) - jacobian, sizes)
        full = apply(inverse, f)
        damping = jnp.where(pseudo_transient, 1, length)
        trial = y + damping * full
        if non_negative:
            trial = jnp.where((trial < 0) & ((y == 0) | (trial > -1e-9 * y)), 0, trial)
        allowed = jnp.all(jnp.isfinite(trial) & ~(divided & (trial <= 0)) & ~(non_negative & (trial < 0)))

        # A step is good if the correction that would follow it is smaller.
        ahead = residual(trial) * jnp.where(divided, y / trial, 1)
        defect = ahead - jnp.where(pseudo_transient, shift * (trial - y), (1 - damping) * f)
        weights = positive_sizes(jnp.maximum(sizes, abs(trial)))
        moved = jnp.max(abs(full) / weights)
        contracts = jnp.max(abs(apply(inverse, defect)) / weights) <= 0.75 * damping * moved + 1e-12
        good = allowed & contracts & (~pseudo_transient | (sign > 0))

        balanced = jnp.all(abs(f) <= _ROUNDING * _gross_flows(equations, y, jacobian, sizes))
        settled = (~pseudo_transient | (length > 1e18)) & allowed & (moved < 1e-11)
        # Where terms cancel inside a function, as in log(1 + y), rounding stops the progress sooner.
        settled |= ~pseudo_transient & allowed & ~contracts & (moved < 1e-7)
        # At a pole, as of y/x, the term sizes are infinite too.
        found = (balanced & jnp.all(jnp.isfinite(f))) | settled

        y = jnp.where(good | settled, trial, y)
        longer = jnp.where(pseudo_transient, length * jnp.where(moved < 0.3, 16, 2), jnp.minimum(2 * length, 1))
        length = jnp.where(good, jnp.minimum(longer, 1e30), length / 4)
        stuck = ~found & jnp.where(pseudo_transient, length < 1e-20, (length < 1e-9) | (steps >= _NEWTON_STEPS))
        return _Search(y, jnp.maximum(largest, abs(y)), length, jnp.where(stuck, _STEPS, steps + 1), found)

    first = _Search(
        y=start,
        largest=abs(start),
        length=jnp.where(pseudo_transient, _FIRST_TIME_STEP, 1.0),
        steps=jnp.where(wanted & jnp.all(jnp.isfinite(start)), 0, _STEPS),
        found=jnp.asarray(False),
    )
    last = jax.lax.while_loop(lambda search: ~search.found & (search.steps < _STEPS), step, first)
    vanished = (abs(last.y) < 1e-20 * last.largest) & ~(per_capita & ~pseudo_transient)
    return Root(jnp.where(vanished, 0, last.y), last.found)


def fastest_rate(rates: Array) -> Array:
    """The largest magnitude among `rates`, or 1 if they are all zero."""
    fastest = jnp.max(abs(rates), initial=0)
    return jnp.where(fastest > 0, fastest, 1)


def is_simple(equations: Equations, root: Array, typical: Array) -> Array:
    """Whether the Jacobian is regular over all that rounding leaves open: false at a fold or on a line of zeros.

    An unknown that is far smaller than `typical` may be zero, and need not be known to any of its digits.
    """
    f, jacobian = value_and_jacobian(equations.residual, root)
    sizes = positive_sizes(root)
    inverse = invert(jacobian, sizes)[0]
    noise = abs(f) + _ROUNDING * _gross_flows(equations, root, jacobian, abs(root))
    sizes = jnp.maximum(sizes, 1e-8 * jnp.maximum(jnp.max(abs(root)), jnp.max(abs(typical))))
    bounds = apply(abs(inverse), noise) / sizes
    error = apply(inverse, noise * jnp.sign(inverse[jnp.argmax(bounds)]))
    # Kantorovich's condition, along the direction in which the root is least certain.
    bend = apply(inverse, jax.jvp(equations.residual, (root + error,), (error,))[1] - apply(jacobian, error))
    return jnp.all((bounds < 0.02) & (abs(bend) <= 0.25 * jnp.max(bounds) * sizes))


def vanishes(equations: Equations, y: Array, typical: Array) -> Array:
    """Which rows are zero beside their term sizes, to the digits that a user would type."""
    blurred = abs(y) + 1e-8 * abs(typical)
    return abs(equations.residual(y)) <= 1e-8 * jnp.fmax(equations.term_sizes(y), equations.term_sizes(blurred))


def cancels(equations: Equations, y: Array) -> Array:
    """Which rows are zero because their terms cancel, and not merely because all of them are small."""
    f, jacobian = value_and_jacobian(equations.residual, y)
    return abs(f) <= 1e-6 * _gross_flows(equations, y, jacobian, abs(y))


def _gross_flows(equations: Equations, y: Array, jacobian: Array, sizes: Array) -> Array:
    return equations.term_sizes(y) + apply(jnp.where(jnp.isfinite(jacobian), abs(jacobian), 0), sizes)
