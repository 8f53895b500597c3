"""Whether a model's varying delays and integrals can be trusted at a given state."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._model.language.formula import Formula
from fdejax._model.language.kernel_error import kernel_error
from fdejax._model.language.tree_algebra import VARIABLE
from fdejax._model.system import System
from fdejax._model.variables import States
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.newton import typical_sizes

_ROUNDING = 1e-12  # allowed in a delay's length, relative to the time and to max_delay
# The largest gap allowed between two quadrature rules, relative to the integral of the integrand's magnitude.
RULES_AGREE = 1e-7
_PRESENT = 1e-3  # share of its usual size that is added to each state, so that a zero cannot hide a delay kernel


def is_out_of_range(system: System, t: Any, y: States, p: Parameters, longest: Array | float = math.inf) -> Array:
    """Whether a varying delay is negative, above `longest` or undefined, though the states it reads are finite."""
    blocks = system.variables.split(y) if system.variables_in_delays else []
    lengths = [length(p, t, blocks) for length in system.varying_lengths]
    faults = [~((length >= -_ROUNDING * abs(t)) & (length <= longest * (1 + _ROUNDING))) for length in lengths]
    are_finite = [jnp.isfinite(blocks[variable]).all() for variable in sorted(system.variables_in_delays)]
    return functools.reduce(jnp.logical_and, are_finite, functools.reduce(jnp.logical_or, faults, jnp.asarray(False)))


def rules_disagree(system: System, time: float, state: Array, p: Parameters) -> Array:
    """Whether the quadrature fails to resolve the delay kernel of some integral, near a resting state."""
    return quadrature_error(system, time, state, p) > RULES_AGREE if system.integrals else jnp.asarray(False)


def quadrature_error(system: System, time: float, state: Array, p: Parameters) -> Array:
    """The largest error of the model's integrals near a resting state, relative to the integral of the magnitude.

    The reference is a far finer rule, which also covers the parts of the range that were cut off.
    """
    state, p = jax.lax.stop_gradient((state, p))
    y = system.variables.split(state + _PRESENT * typical_sizes(state, jnp.array(system.initial(p), float)))

    def value(formula: Formula, s: Array) -> Array:
        return formula(p | {VARIABLE: s}, time, y, [y] * len(system.delay_kinds))

    return jnp.array([kernel_error(integral, value) for integral in system.integrals]).max()
