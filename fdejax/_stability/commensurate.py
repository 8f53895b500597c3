"""Whether a model's delays are commensurate in one parameter, so that they grow in whole proportions with it."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._equilibria.choice import Choice
from fdejax._equilibria.steady_state import steady_state_parameters
from fdejax._jax.cache import remembered
from fdejax._jax.compiling import run_now
from fdejax._model.structure import find_structure
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters

_LARGEST_MULTIPLE = 12  # the work grows with the multiple, so it is limited
_ROUNDING = 1e-14  # of a ratio of two slopes


def offsets_and_slopes(system: System, name: str, p: Parameters) -> tuple[Array, Array]:
    """Each delay, and its derivative in the parameter, with that parameter at 0."""
    return jax.jvp(lambda value: jnp.array(system.delays(p | {name: value}), float), (jnp.zeros(()),), (jnp.ones(()),))


@remembered
def delay_multiples(system: System, choice: Choice, name: str) -> tuple[int, ...] | None:
    """Whole numbers m_k such that delay k is c_k + m_k u τ, with u > 0, if nothing but delays follows the parameter τ.

    T is then periodic in ω u τ, so one turn of that angle holds every crossing at any τ. Otherwise None.
    """
    if system.varying_lengths or any(map(system.is_distributed, range(len(system.delay_kinds)))):
        return None
    others = system.structure.parameters | steady_state_parameters(system, choice)
    if name in others.union(*(formula.parameters for formula in system.operator_formulas)):
        return None
    if name not in system.delay_parameters or not _is_affine(system, name):
        return None
    moving = [formula for formula in system.delay_formulas if name in formula.parameters]
    if len(moving) == 1 and name in system.delay_names:
        return tuple(int(text == name) for text in system.delay_names)

    def slopes_at(values: Array) -> Array:
        return offsets_and_slopes(system, name, system.parameters_from(values))[1]

    slopes = run_now(jax.vmap(slopes_at), np.random.default_rng(0).uniform(0.1, 0.9, (3, system.parameter_count)))
    if not ((slopes >= 0).all() and np.isfinite(slopes).all() and slopes.max(axis=1).all()):
        return None
    ratios = slopes / slopes.max(axis=1, keepdims=True)
    fractions = [Fraction(ratio).limit_denominator(_LARGEST_MULTIPLE) for ratio in ratios[0]]
    largest = math.lcm(*(fraction.denominator for fraction in fractions))
    if largest > _LARGEST_MULTIPLE or not np.allclose(ratios, np.array(fractions, float), rtol=_ROUNDING, atol=0):
        return None
    return tuple(int(fraction * largest) for fraction in fractions)


def _is_affine(system: System, name: str) -> bool:
    """Whether the delays have no switch in the parameter, and slopes that do not read it."""

    def slopes(value: Array, _now: object, _past: object, p: Parameters) -> list[Array]:
        return jax.jvp(lambda value: system.delays(p | {name: value}), (value,), (jnp.ones(()),))[1]

    # The parameter is passed as the time, because `find_structure` reports what reads time and switches on it.
    structure = find_structure(slopes, [], 0, system.zero_parameters())
    return not structure.depends_on_time and not structure.switch_count
