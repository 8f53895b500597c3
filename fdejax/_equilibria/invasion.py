"""Whether an absent infection, strain, predator or immune response would grow when rare.

Near an equilibrium the absent states obey x' = (G - L) x, where G ≥ 0 is how they feed one another and L is diagonal.
They grow if one does so alone, or if the spectral radius of G L⁻¹ is above 1. That is the threshold of van den
Driessche and Watmough (2002), with G and L for F and V. It depends on neither the orders nor the delays.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._equilibria.next_generation import next_generation_at
from fdejax._equilibria.problem import SteadyStateProblem
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.newton import positive_sizes, value_and_jacobian
from fdejax._numerics.perron import perron_root

# Relative to the population.
_RARE = 1e-100  # where the Jacobian is taken: not 0, which gives 0/0, and with a square that does not underflow
_ABSENT = 1e-20  # what `find_root` leaves of a state that dies out
# Empirical margins over the threshold, so that rounding never makes a neutral state invade.
_STATE_MARGIN = 1e-9  # of a state's term sizes
_INFECTION_MARGIN = 1e-6  # of V, and of the spectral radius


def is_invaded(problem: SteadyStateProblem, y: Array) -> Array:
    """Whether any of the states that are absent from the equilibrium `y` would grow."""
    largest = jnp.max(positive_sizes(y))
    absent = abs(y) <= _ABSENT * largest
    near = jnp.where(absent, _RARE * largest, y)

    def rates(y: Array) -> Array:
        return problem.pick(problem.rates(problem.whole(y)))

    jacobian = value_and_jacobian(rates, near)[1]
    gains = jnp.where(absent & absent[:, None] & ~np.eye(len(y), dtype=bool), jnp.maximum(jacobian, 0), 0)
    losses = jnp.where(absent, _STATE_MARGIN * problem.term_sizes(near) / near - jnp.diagonal(jacobian), 1)
    return jnp.any(losses < 0) | (_invasion_number(gains, losses) > 1)


def infection_invades(system: System, time: float, p: Parameters, disease_free: Array) -> Array:
    """Whether infection surely grows from the disease-free state. It needs no R0, which √I makes infinite.

    Unlike `is_invaded`, it reads F - V, in which a stage of fixed length with no deaths is not neutral.
    """
    infected = np.isin(range(len(disease_free)), system.infected)
    near = jnp.where(infected, _RARE * jnp.max(positive_sizes(disease_free)), disease_free)
    generation = next_generation_at(SteadyStateProblem.of(system, time, p), near, is_equilibrium=False)
    jacobian = generation.F - generation.V
    own = jnp.diagonal(jacobian)
    gains = jacobian - jnp.diag(own)
    grows = jnp.any(own > _INFECTION_MARGIN * jnp.diagonal(abs(generation.V)))
    grows |= jnp.all(own < 0) & (_invasion_number(gains, -own) > 1 + _INFECTION_MARGIN)
    return grows & jnp.all((gains >= 0) & jnp.isfinite(jacobian))


def _invasion_number(gains: Array, losses: Array) -> Array:
    """The spectral radius of G L⁻¹, over the states that would decline alone."""
    return perron_root(gains / jnp.where(losses > 0, losses, jnp.inf))
