"""The ways to take one step, that is, to solve y = known + gain · f(y) for one lane."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from fdejax._core.errors import FdejaxError, suggest
from fdejax._core.implicit import implicit_root
from fdejax._core.inverse import apply, invert
from fdejax._core.newton import positive_sizes, value_and_jacobian

Field = Callable[[Array], Array]

_NEWTON_STEPS = 60


@dataclass(frozen=True)
class Method:
    """`advance(f, known, gain, last y, extrapolated f)` gives y.

    `first_rates(f at node 1, y₀, f₀, h^α / Γ(α + 1))` gives the rates that the memory starts from.
    """

    advance: Callable[[Field, Array, Array, Array, Array], Array]
    first_rates: Callable[[Field, Array, Array, Array], Array]
    smooth_order: float  # of convergence, where the rates are smooth along the solution
    iterates: bool = False

    def order(self, alpha: float) -> float:
        """The order of convergence at a fixed time, for the usual solution that starts like t^α."""
        return min(self.smooth_order, 1 + alpha)


def _predict_and_correct(f: Field, known: Array, gain: Array, _: Array, guess: Array) -> Array:
    # Extrapolating the rates lets the predictor share the corrector's memory.
    return known + gain * f(known + gain * guess)


def _solve_by_newton(f: Field, known: Array, gain: Array, last: Array, _: Array) -> Array:
    def residual(y: Array) -> Array:
        return y - (known + gain * f(y))

    # Below this a correction is rounding: the memory's sum carries that of all the values before it.
    floor = jnp.maximum(abs(known), abs(last))
    tolerance = jnp.finfo(floor.dtype).eps ** 0.6

    def iterate(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, count, _ = search
        value, jacobian = value_and_jacobian(residual, y)
        correction = apply(invert(jacobian, positive_sizes(abs(y) + floor))[0], value).astype(y.dtype)
        settled = ~jnp.any(abs(correction) > tolerance * (abs(y) + floor + 1e-6 * jnp.max(floor)))
        return lax.stop_gradient((y - correction, count + 1, settled))

    first = (lax.stop_gradient(last), jnp.int32(0), jnp.asarray(False))
    root, _count, settled = lax.while_loop(lambda search: ~search[2] & (search[1] < _NEWTON_STEPS), iterate, first)
    return implicit_root(residual, jnp.where(settled, root, jnp.nan), positive_sizes(abs(root) + floor))


def _damped_first_rates(f: Field, initial: Array, rates: Array, gain: Array) -> Array:
    """The first rates, with their stiff part replaced by that of an implicit Euler step.

    The trapezoid rule would carry a transient that is much shorter than the step along as a ringing. The change is
    of higher order in what the step resolves.
    """
    y = _solve_by_newton(f, initial, gain, initial, rates)
    damping = invert(jax.jacfwd(lambda x: x - gain * f(x))(y), positive_sizes(abs(y) + abs(initial)))[0]
    return f(y) + apply(damping, apply(damping, gain * (rates - f(y)))) / gain


METHODS = {
    "explicit": Method(_predict_and_correct, lambda f, y, rates, gain: rates, smooth_order=2),
    "implicit": Method(_solve_by_newton, _damped_first_rates, smooth_order=2, iterates=True),
}


def check_method(name: str) -> str:
    if not isinstance(name, str) or name not in METHODS:
        raise FdejaxError(f"There is no method {name!r:.60}. {suggest(name, METHODS)}")
    return name
