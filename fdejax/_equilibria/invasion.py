"""Whether an absent strain, predator or immune response would grow from a trace."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._equilibria.next_generation import perron_root
from fdejax._equilibria.problem import SteadyStateProblem, rates_at_rest
from fdejax._numerics.newton import positive_sizes, value_and_jacobian

_TRACE = 1e-100  # relative to the population
_ABSENT = 1e-20  # likewise: what a search leaves of a state that dies out
_MARGIN = 1e-9  # over the threshold of growth, relative to the term sizes


def is_invaded(problem: SteadyStateProblem, y: Array) -> Array:
    """At the equilibrium `y`. The absent states only feed one another, so neither orders nor delays have a say."""
    largest = jnp.max(positive_sizes(y))
    absent = abs(y) <= _ABSENT * largest
    near = jnp.where(absent, _TRACE * largest, y)

    def rates(y: Array) -> Array:
        return problem.pick(rates_at_rest(problem.system, problem.time, problem.whole(y), problem.p))

    slopes = value_and_jacobian(rates, near)[1]
    gains = jnp.where(absent & absent[:, None] & ~np.eye(len(y), dtype=bool), jnp.maximum(slopes, 0), 0)
    losses = jnp.where(absent, _MARGIN * problem.term_sizes(near) / near - jnp.diagonal(slopes), 1)
    return jnp.any(losses < 0) | (perron_root(gains / jnp.where(losses > 0, losses, jnp.inf)) > 1)
