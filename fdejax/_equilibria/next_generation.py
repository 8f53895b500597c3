"""Whether an absent infection, strain, predator or immune response would grow when rare.

The next-generation matrix F V⁻¹ of Diekmann et al. (1990) is built as in van den Driessche and Watmough (2002).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason, first_fault
from fdejax._equilibria.infection_flows import copied_shares
from fdejax._equilibria.jacobian import jacobian_at_rest
from fdejax._equilibria.problem import SteadyStateProblem
from fdejax._model.delay_checks import rules_disagree
from fdejax._model.stacked import at_rest, stacked_infections, stacked_rates
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.inverse import apply, invert, product
from fdejax._numerics.newton import positive_sizes, value_and_jacobian
from fdejax._numerics.perron import perron_root

_ROUNDING = 4e-15  # of an entry, relative to its terms: about 20 units in the last place
_FAINT_DECAY = 1e-8  # the decay over the longest delay, at which its error and that of rounding are alike

# Relative to the population.
_RARE = 1e-100  # where the Jacobian is taken: not 0, which gives 0/0, and with a square that does not underflow
_ABSENT = 1e-20  # what `find_root` leaves of a state that dies out
# Empirical margins over the threshold, so that rounding never makes a neutral state invade.
_STATE_MARGIN = 1e-9  # of a state's term sizes
_INFECTION_MARGIN = 1e-6  # of V, and of the spectral radius


class NextGeneration(NamedTuple):
    """The infected equations, linearised: x' = (F - V) x. F holds the delayed copies of its own flows too."""

    F: Array  # new infections
    V: Array  # transitions: progression, recovery and death
    V_inverse: Array  # entry (i, j) is the mean time spent in state i by one who enters state j

    @property
    def is_finite(self) -> Array:
        return jnp.all(jnp.isfinite(self.F) & jnp.isfinite(self.V))

    @property
    def has_signs(self) -> Array:
        """Whether F ≥ 0, and no entry of V off its diagonal is positive."""
        return jnp.all((self.F >= 0) & (jnp.eye(len(self.F), dtype=bool) | (self.V <= 0)))

    @property
    def is_m_matrix(self) -> Array:
        """Whether every infection ends. With those signs, that makes V a non-singular M-matrix."""
        residence = apply(self.V_inverse, abs(jnp.diagonal(self.V)))
        return jnp.all((residence > 0) & jnp.isfinite(residence))

    @property
    def matrix(self) -> Array:
        """V⁻¹ F, which has the eigenvalues of F V⁻¹ and acts on numbers infected."""
        return product(self.V_inverse, self.F)


def reproduction_number(system: System, time: float, p: Parameters, disease_free: Array) -> tuple[Array, Array]:
    """R0 at a disease-free state that is already known or is NaN, and the reason if R0 is NaN."""
    generation = next_generation_at(SteadyStateProblem.of(system, time, p), disease_free)
    reason = first_fault(
        (~system.is_valid(p), Reason.INVALID_VALUE),
        (jnp.isnan(disease_free).any(), Reason.NO_RESIDENTS),
        (~generation.is_finite, Reason.NO_SLOPE),
        (~generation.has_signs, Reason.NEGATIVE_FLOW),
        (~generation.is_m_matrix, Reason.ENDLESS_INFECTION),
        (rules_disagree(system, time, disease_free, p), Reason.ROUGH_INTEGRAL),
    )
    return jnp.where(reason == Reason.NONE, perron_root(generation.matrix), jnp.nan), reason


def next_generation_at(problem: SteadyStateProblem, state: Array, *, is_equilibrium: bool = True) -> NextGeneration:
    """F and V at a whole state, with delayed terms summed in. Only at an equilibrium are kinks looked for."""
    system, time, p, infected = problem.system, problem.time, problem.p, np.array(problem.system.infected)

    def flows(values: Array) -> Array:
        return jnp.append(stacked_infections(system, time, p, values), stacked_rates(system, time, p, values)[infected])

    slopes = (
        jacobian_at_rest(system, time, p, state, flows) if is_equilibrium else jax.jacfwd(flows)(at_rest(system, state))
    )
    new, growth = jnp.split(slopes.sum(axis=1)[:, infected], 2)
    F, term_sizes = new, abs(new)
    if copies := copied_shares(system, time, p, state):
        term_sizes += product(abs(copies.share), term_sizes)
        F = _without_residue(new + product(copies.share, new), term_sizes)
    V = _without_residue(F - growth, term_sizes)
    if copies:
        # With no deaths, all who enter a stage leave it by its end, and F V⁻¹ is 0/0. A faint decay gives the limit.
        is_lossless = jnp.all((F == 0) & (V == 0), axis=1)
        longest = jnp.max(jnp.array(system.delays(p, time, state)))
        decay = jax.lax.stop_gradient(jnp.where(is_lossless, _FAINT_DECAY / jnp.where(longest > 0, longest, 1), 0))
        F, V = F - decay[:, None] * product(copies.moment, new), V + jnp.diag(decay)
    return NextGeneration(F, V, invert(V, jnp.ones(len(infected)))[0])


def _without_residue(matrix: Array, term_sizes: Array) -> Array:
    """Zero what rounding leaves of equal terms typed in another order. The derivative is left as it is."""
    return matrix - jax.lax.stop_gradient(jnp.where(abs(matrix) <= _ROUNDING * term_sizes, matrix, 0))


def is_invaded(problem: SteadyStateProblem, y: Array) -> Array:
    """Whether any of the states that are absent from the equilibrium `y` would grow.

    Near `y` the absent states obey x' = (G - L) x, where G ≥ 0 is how they feed one another and L is diagonal. They
    grow if one does so alone, or if the spectral radius of G L⁻¹ is above 1. That is the threshold R0 > 1, with G and L
    for F and V. It depends on neither the orders nor the delays.
    """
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
