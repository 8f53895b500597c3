"""Finds a zero of a vector field f, and tests whether a point is a zero and whether that zero is simple.

Every variant of the search takes the step (shift - J)⁻¹ f, so one loop serves them all, and a batch may mix them:

- Damped Newton has no shift. It accepts a step by the natural monotonicity test of Deuflhard (2011).
- Newton per capita solves f_i/y_i = 0 in chosen rows, which deflates the zeros at y_i = 0. Its shift is f_i/y_i.
- Pseudo-transient continuation, as in Kelley and Keyes (1998), takes implicit Euler steps along y' = f, and lengthens
  them until they are Newton's. Its shift is 1/(time step).

The control of the step's length is our own. No test depends on the units of an unknown.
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

ROUNDING = 2e-14  # of a residual, relative to its term sizes: about 100 units in the last place

# The rest are empirical margins, not derived. First, the sizes that steps are measured against.
_SIZE_OF_ZERO = 1e-30  # relative to the largest unknown
_AS_GOOD_AS_ZERO = 1e-14  # a state below this share of its initial value says nothing of its own size
_SIZE_FLOOR = 1e-8  # of an unknown's largest value so far, so that one that tends to 0 can converge
_VANISHED = 1e-20  # an unknown that ends below this share of its largest value is set to 0
_OVERSHOOT = 1e-9  # a step that passes 0 by less than this share of the unknown lands on 0

# Acceptance and convergence, in relative corrections.
_CONTRACTION = 0.75  # the next correction must be at most this share of the step
_CONTRACTION_SLACK = 1e-12  # lets a step pass when it and the next correction are both rounding error
_CONVERGED = 1e-11
_STALLED = 1e-7  # about the square root of rounding: a correction this small that no longer contracts is noise

# Newton's damping factor, and the time step in units of the fastest decay time.
_GROWTH, _CUT = 2, 4  # factors for either, after an accepted step and a rejected one
_LEAST_DAMPING = 1e-9
_FIRST_TIME_STEP, _SHORTEST_TIME_STEP, _LONGEST_TIME_STEP = 0.25, 1e-20, 1e30
_SMALL_MOVE, _FAST_GROWTH = 0.3, 16  # a time step that changes no unknown by 30% grows faster
_LONG_TIME_STEP, _QUICK_DECAY, _DRIFT = 1e6, 0.1, 1e-15
_NEWTON_TIME_STEP = 1e18  # beyond 1/rounding the shift is lost beside J, and the step is Newton's
_MOST_NEWTON_STEPS, _MOST_STEPS = 80, 500

# The tests of a point that a search has ended on.
_KANTOROVICH = 0.25  # half of the 1/2 that Kantorovich's theorem allows
_LARGEST_ERROR = 0.02  # relative: a root that rounding leaves less certain than this is not simple
_TYPED_DIGITS = 1e-8  # the relative error of a value that a user types, or the size of one that stands for 0
_CANCELLED = 1e-6  # a row below this share of its terms has cancelled


class SquareSystem(Protocol):
    """A square system, with what is needed to judge a residual without knowing the units."""

    def residual(self, y: Array) -> Array: ...

    def term_sizes(self, y: Array) -> Array:
        """Each row of `residual` with its terms added in absolute value. Its rounding error is relative to this."""

    @property
    def differential(self) -> np.ndarray | Array:
        """Which rows are their unknown's rate of change. The rest are constraints."""


class Root(NamedTuple):
    value: Array
    found: Array


class _RootIterate(NamedTuple):
    y: Array
    largest: Array  # the largest magnitude that each unknown has had
    length: Array  # Newton's damping factor, or the time step
    moved: Array  # the largest relative change of the last step
    is_held: Array  # whether a long time step was kept, since it shrank the correction quickly
    steps: Array
    found: Array


class _TrialStep(NamedTuple):
    """A step that has been tried."""

    y: Array
    allowed: Array  # whether `y` is finite and keeps the signs that it must
    moved: Array  # the largest relative change that the undamped step makes
    contracts: Array  # whether it passes the monotonicity test


def value_and_jacobian(function: Residual, y: Array) -> tuple[Array, Array]:
    """The value and the Jacobian from one forward pass. The derivatives lie along a new last axis."""
    directions = jnp.eye(len(y), dtype=y.dtype)
    return jax.vmap(lambda direction: jax.jvp(function, (y,), (direction,)), out_axes=(None, -1))(directions)


def positive_sizes(y: Array) -> Array:
    """The magnitudes of `y`, where a zero counts as far smaller than the rest."""
    largest = jnp.max(abs(y), initial=0)
    return jnp.where(y != 0, abs(y), jnp.where(largest > 0, _SIZE_OF_ZERO * largest, 1))


def typical_sizes(state: Array, initial: Array) -> Array:
    """A positive size for each state: its own, else its initial one, else the largest."""
    state, initial = abs(jax.lax.stop_gradient(state)), abs(jax.lax.stop_gradient(initial))
    sizes = jnp.where(state > _AS_GOOD_AS_ZERO * initial, state, initial)
    largest = jnp.max(sizes)
    return jnp.where(sizes > 0, sizes, jnp.where(largest > 0, largest, 1))


def fastest_rate(rates: Array) -> Array:
    """The largest magnitude among `rates`, or 1 if they are all zero."""
    fastest = jnp.max(abs(rates), initial=0)
    return jnp.where(fastest > 0, fastest, 1)


def residual_scale(equations: SquareSystem, y: Array, jacobian: Array, sizes: Array) -> Array:
    """What each row's rounding error is relative to: its terms, and its response to unknowns of these `sizes`."""
    return equations.term_sizes(y) + apply(jnp.where(jnp.isfinite(jacobian), abs(jacobian), 0), sizes)


def find_root(
    equations: SquareSystem,
    start: Array,
    *,
    pseudo_transient: ArrayLike = False,
    non_negative: bool = False,
    per_capita: ArrayLike = False,
    wanted: ArrayLike = True,
) -> Root:
    """Search for a zero from `start`. It is not differentiable, and costs nothing where it is not `wanted`.

    Newton's method finds a nearby zero, stable or not, and none at which a `per_capita` unknown vanishes. A
    `pseudo_transient` search finds a zero that attracts the flow of y' = residual, or a focus that the flow circles.
    """
    residual, differential = equations.residual, equations.differential
    transient = jnp.asarray(pseudo_transient)

    def step(search: _RootIterate) -> _RootIterate:
        y = search.y
        f, jacobian = value_and_jacobian(residual, y)
        deflated = per_capita & ~transient & (y > 0)
        sizes = positive_sizes(abs(y) + jnp.where(deflated, 0, _SIZE_FLOOR * search.largest))
        euler_shift = _implicit_euler_shift(y, f, jacobian, differential, search.length)
        shift = jnp.where(transient, euler_shift, jnp.where(deflated, f / y, 0))
        damping = jnp.where(transient, 1, search.length)

        inverse, sign = invert(jnp.diag(shift) - jacobian, sizes)
        correction = apply(inverse, f)
        ahead, allowed = _take_step(y, damping * correction, deflated, non_negative)
        predicted = jnp.where(transient, shift * (ahead - y), (1 - damping) * f)  # by the linearised equations
        defect = residual(ahead) * jnp.where(deflated, y / ahead, 1) - predicted
        weights = positive_sizes(jnp.maximum(sizes, abs(ahead)))
        trial = _TrialStep(ahead, allowed, *_monotonicity_test(correction, apply(inverse, defect), damping, weights))
        # A time step so long that the determinant changes sign would run against the flow.
        accepted = trial.allowed & trial.contracts & (~transient | (sign > 0))

        # On a line of zeros, rounding moves the point in proportion to the time step. So a long time step that shrinks
        # the correction quickly is not lengthened, and the search ends when only that drift is left.
        serves = transient & (search.length > _LONG_TIME_STEP) & (trial.moved < _QUICK_DECAY * search.moved)
        drifts = search.is_held & ~serves & (trial.moved < jnp.minimum(_DRIFT * search.length, _STALLED))
        converged = _has_converged(trial, transient, search.length) | (drifts & trial.allowed)
        found = _is_rounding(f, residual_scale(equations, y, jacobian, sizes)) | converged
        length, exhausted = _control_step(search, trial, accepted, transient)
        length = jnp.where(serves & accepted, search.length, length)
        y = jnp.where(accepted | converged, trial.y, y)
        steps = jnp.where(~found & exhausted, _MOST_STEPS, search.steps + 1)
        return _RootIterate(y, jnp.maximum(search.largest, abs(y)), length, trial.moved, serves, steps, found)

    first = _RootIterate(
        y=start,
        largest=abs(start),
        length=jnp.where(transient, _FIRST_TIME_STEP, 1.0),
        moved=jnp.zeros(()),
        is_held=jnp.asarray(False),
        steps=jnp.where(wanted & jnp.all(jnp.isfinite(start)), 0, _MOST_STEPS),
        found=jnp.asarray(False),
    )
    last = jax.lax.while_loop(lambda search: ~search.found & (search.steps < _MOST_STEPS), step, first)
    vanished = (abs(last.y) < _VANISHED * last.largest) & ~(per_capita & ~transient)
    return Root(jnp.where(vanished, 0, last.y), last.found)


def _implicit_euler_shift(y: Array, f: Array, jacobian: Array, differential: ArrayLike, time_step: Array) -> Array:
    """1/(time step) in each differential row, and 0 in the constraints."""
    growth = jnp.where(differential, jnp.diagonal(jacobian), 0)
    # An absent species stays absent, so the rate at which it would invade must not limit the time step.
    absent = jnp.where((y == 0) & (f == 0), 2 * jnp.maximum(growth, 0), 0)
    return jnp.where(differential, fastest_rate(growth) / time_step + absent, 0)


def _take_step(y: Array, change: Array, positive: Array | np.ndarray, non_negative: bool) -> tuple[Array, Array]:
    """The new point, and whether it is finite and has the signs asked for."""
    ahead = y + change
    if non_negative:
        ahead = jnp.where((ahead < 0) & ((y == 0) | (ahead > -_OVERSHOOT * y)), 0, ahead)
    return ahead, jnp.all(jnp.isfinite(ahead) & ~(positive & (ahead <= 0)) & ~(non_negative & (ahead < 0)))


def _monotonicity_test(correction: Array, following: Array, damping: Array, weights: Array) -> tuple[Array, Array]:
    """The relative size of the correction, and whether the one `following` it, with the same Jacobian, is smaller."""
    moved = jnp.max(abs(correction) / weights)
    return moved, jnp.max(abs(following) / weights) <= _CONTRACTION * damping * moved + _CONTRACTION_SLACK


def _is_rounding(f: Array, scale: Array) -> Array:
    """Whether the residual is no more than rounding error. At a pole, as of y/x, its scale is infinite too."""
    return jnp.all(abs(f) <= ROUNDING * scale) & jnp.all(jnp.isfinite(f))


def _has_converged(trial: _TrialStep, transient: Array, length: Array) -> Array:
    """Whether a Newton correction is negligible."""
    is_small = (~transient | (length > _NEWTON_TIME_STEP)) & trial.allowed & (trial.moved < _CONVERGED)
    # Where terms cancel inside a function, as in log(1 + y), rounding stops the progress sooner.
    return is_small | (~transient & trial.allowed & ~trial.contracts & (trial.moved < _STALLED))


def _control_step(search: _RootIterate, trial: _TrialStep, accepted: Array, transient: Array) -> tuple[Array, Array]:
    """The next damping factor or time step, and whether to give up."""
    longer_time = search.length * jnp.where(trial.moved < _SMALL_MOVE, _FAST_GROWTH, _GROWTH)
    longer = jnp.where(transient, longer_time, jnp.minimum(_GROWTH * search.length, 1))
    length = jnp.where(accepted, jnp.minimum(longer, _LONGEST_TIME_STEP), search.length / _CUT)
    newton_is_stuck = (length < _LEAST_DAMPING) | (search.steps >= _MOST_NEWTON_STEPS)
    return length, jnp.where(transient, length < _SHORTEST_TIME_STEP, newton_is_stuck)


def is_simple(equations: SquareSystem, root: Array, typical: Array) -> Array:
    """Whether the Jacobian is regular throughout the root's rounding error: false at a fold or on a line of zeros.

    An unknown that is far smaller than `typical` may be zero, and need not be known to any of its digits.
    """
    jacobian, inverse, noise = _linearised(equations, root)
    sizes = jnp.maximum(positive_sizes(root), _TYPED_DIGITS * jnp.maximum(jnp.max(abs(root)), jnp.max(abs(typical))))
    bounds = apply(abs(inverse), noise) / sizes
    error = apply(inverse, noise * jnp.sign(inverse[jnp.argmax(bounds)]))
    # Kantorovich's condition, along the direction in which the root is least certain.
    # The error is rounding, which XLA may compute anew for each use. So it multiplies the difference, not each side.
    curvature = apply(inverse, apply(value_and_jacobian(equations.residual, root + error)[1] - jacobian, error))
    return jnp.all((bounds < _LARGEST_ERROR) & (abs(curvature) <= _KANTOROVICH * jnp.max(bounds) * sizes))


def error_bounds(equations: SquareSystem, root: Array) -> Array:
    """A first-order bound on the error that rounding leaves in each unknown."""
    _, inverse, noise = _linearised(equations, root)
    return apply(abs(inverse), noise)


def _linearised(equations: SquareSystem, root: Array) -> tuple[Array, Array, Array]:
    """The Jacobian, its inverse, and how far from 0 each row may be."""
    f, jacobian = value_and_jacobian(equations.residual, root)
    noise = abs(f) + ROUNDING * residual_scale(equations, root, jacobian, abs(root))
    return jacobian, invert(jacobian, positive_sizes(root))[0], noise


def vanishes(equations: SquareSystem, y: Array, typical: Array) -> Array:
    """Which rows are zero relative to their terms, to the digits that a user would type."""
    perturbed = abs(y) + _TYPED_DIGITS * abs(typical)
    scale = jnp.fmax(equations.term_sizes(y), equations.term_sizes(perturbed))
    return abs(equations.residual(y)) <= _TYPED_DIGITS * scale


def cancels(equations: SquareSystem, y: Array) -> Array:
    """Which rows are zero because their terms cancel, and not merely because all of them are small."""
    f, jacobian = value_and_jacobian(equations.residual, y)
    return abs(f) <= _CANCELLED * residual_scale(equations, y, jacobian, abs(y))
