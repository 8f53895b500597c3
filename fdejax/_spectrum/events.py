"""Event location: the one crossing, inside a step, that accounts for a change in the count of unstable roots."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fdejax._jax.control import while_in_turns
from fdejax._spectrum.family import Family, Probe
from fdejax._spectrum.step_control import ParameterStep

_LOG_OF_ZERO = -1e300  # for ω = 0. Unlike -inf, it gives no NaN in a derivative
# Empirical margins. Distances are relative to the parameter's scale, and shifts are in log ω.
_NEWTON_STEPS = 8
_SETTLED_DISTANCE, _SETTLED_SHIFT = 1e-9, 1e-8  # the error left after such a step is about its square
_LARGEST_SHIFT, _ASIDE = 0.5, 1e-7
_OUTSIDE = 1e-13  # how far beyond the step rounding may put a crossing that is on its end
_SAME_FORECAST = 1.5  # forecasts within this ratio may be of one root


class AxisCrossing(NamedTuple):
    value: Array  # of the parameter
    log_omega: Array  # -inf for a real root
    explains: Array  # whether it lies in the step, and accounts for the whole jump

    @staticmethod
    def none() -> "AxisCrossing":
        """The placeholder for a step over which the count has not changed."""
        return AxisCrossing(jnp.array(jnp.nan), jnp.array(jnp.nan), jnp.array(False))

    @property
    def is_pair(self) -> Array:
        return self.explains & (self.log_omega > -jnp.inf)


class _Newton(NamedTuple):
    value: Array
    log_omega: Array
    rightward: Array  # the sign of the root's velocity across the axis
    settled: Array
    steps: Array


def locate_event(family: Family, step: ParameterStep, probe: Probe, jump: Array) -> AxisCrossing:
    """Locate the crossing that changed the count by `jump`, searching back from the `probe` at the step's end."""
    forecast, direction = probe.forecast, step.direction
    # Only a real root changes the count by an odd number.
    real = (jump % 2 == 1) | is_real_root(-forecast.zero_root, forecast.last_crossing)
    value, log_omega, found = _solve_for_crossing(
        lambda value, x: family.log_slopes(value, x, probe, direction),
        step.end - direction * jnp.minimum(forecast.last_crossing, step.length),
        jnp.where(real, -jnp.inf, forecast.last_log_omega),
        jump,
        step,
    )
    slack = -_OUTSIDE * step.scale
    found &= (direction * (value - step.start) >= slack) & (direction * (step.end - value) >= slack)
    # A pair that crosses together with a real root must not pass as part of it.
    return AxisCrossing(value, log_omega, found & ((log_omega > -jnp.inf) | step.is_clear_of_pairs(probe)))


def is_real_root(zero_root: Array, nearest: Array) -> Array:
    """Whether the `nearest` crossing is that of a real root, given the distance to a root at 0.

    The walk's low frequencies forecast the real root too, so which forecast is the least is a matter of rounding.
    """
    return (zero_root > 0) & (zero_root <= _SAME_FORECAST * nearest)


def _solve_for_crossing(
    log_slopes: Callable[[Array, Array], tuple[Array, Array, Array]],
    value: Array,
    x: Array,
    jump: Array,
    step: ParameterStep,
) -> tuple[Array, Array, Array]:
    """Newton's method for det T(iω) = 0, in the parameter and x = log ω, with the multiplicity that `jump` implies.

    It converges quickly if that multiplicity is right, and not at all otherwise.
    """
    real = x == -jnp.inf
    multiplicity = jnp.abs(jump) / jnp.where(real, 1, 2)

    def iterate(old: _Newton) -> _Newton:
        a, b, is_finite = log_slopes(old.value, jnp.where(real, _LOG_OF_ZERO, old.log_omega))
        determinant = (a.conj() * b).imag
        distance = multiplicity * jnp.where(real, -1 / b.real, a.imag / determinant)
        shift = jnp.where(real, 0, -multiplicity * b.imag / determinant)
        exact = ~jnp.isfinite(jnp.abs(b)) & is_finite
        return _Newton(
            value=jnp.where(exact, old.value, old.value + step.direction * distance),
            log_omega=jnp.where(exact, old.log_omega, old.log_omega + jnp.clip(shift, -_LARGEST_SHIFT, _LARGEST_SHIFT)),
            rightward=jnp.where(exact, old.rightward, jnp.sign(determinant)),
            settled=exact | ((jnp.abs(distance) < _SETTLED_DISTANCE * step.scale) & (jnp.abs(shift) < _SETTLED_SHIFT)),
            steps=old.steps + 1,
        )

    possible = (jump != 0) & (real | (jump % 2 == 0))
    # A start that is already on a simple root would settle at once, and so pass for any multiplicity.
    x = jnp.where(multiplicity > 1, x + _ASIDE, x)
    first = _Newton(value, x, jnp.sign(jump), jnp.array(False), jnp.array(0))
    last = while_in_turns(lambda old: possible & ~old.settled & (old.steps < _NEWTON_STEPS), iterate, first)
    return last.value, last.log_omega, last.settled & (real | (last.rightward == jnp.sign(jump)))
