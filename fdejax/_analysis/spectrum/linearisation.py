"""A model's linear part at an equilibrium, with its conserved totals taken out."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._analysis.conservation import active_states, conserved_totals, total_pivots
from fdejax._analysis.integrals import conserved_integrals, integral_gradients, integrals_hold
from fdejax._analysis.slopes import slopes_at_rest
from fdejax._core.derivatives import Parameters
from fdejax._model.stacked import stacked_rates
from fdejax._model.system import System

LEAK = 1e-9  # far above the rounding that makes T(0) count as singular, and far below any rate that matters


class Linearisation(NamedTuple):
    """D^α x = A x + Σ B_k x(t - τ_k), whose characteristic matrix is T(s) = diag(s^α) - A - Σ B_k exp(-s τ_k)."""

    now: Array  # A, (n, n)
    delayed: Array  # B, (K, n, n)
    orders: Array  # (n,)
    delays: Array  # (K,)
    gross: Array  # (n, n): the size of the terms that make up A + Σ B_k, and so of its rounding error

    def matrix(self, powers: Array, lags: Array) -> Array:
        """T, given each s^α and each exp(-s τ_k)."""
        identity = np.eye(len(self.now), dtype=bool)
        return jnp.where(identity, powers, 0) - self.now - weighted_sum(lags, self.delayed)

    def at_log(self, log_s: Array) -> Array:
        """T as a function of log s, in which it has no branch cut."""
        return self.matrix(jnp.exp(self.orders * log_s), jnp.exp(-self.delays * jnp.exp(log_s)))

    def mapped(self, change: Callable[[Array], Array]) -> "Linearisation":
        """The same change made to each matrix."""
        return self._replace(now=change(self.now), delayed=change(self.delayed), gross=change(self.gross))

    def among(self, states: tuple[int, ...]) -> "Linearisation":
        """The diagonal block of those states."""
        if len(states) == len(self.now):
            return self
        index = np.array(states)
        return self.mapped(lambda matrix: matrix[..., index, :][..., index])._replace(orders=self.orders[index])


def weighted_sum(weights: Array, matrices: Array) -> Array:
    """Σ weights[k] matrices[k], unrolled so that it fuses with its neighbours."""
    return sum((weights[k] * matrices[k] for k in range(len(matrices))), jnp.zeros(matrices.shape[1:]))


def linearise(system: System, time: float, p: Parameters, state: Array, *, leak: float = LEAK) -> Linearisation:
    """The linear part in the states that `free_states` names.

    A conserved integral has a root at 0, which says nothing of stability. It is made to decay at `leak` times the
    fastest rate, which moves that root to the left, and the others hardly at all.
    """

    def jacobians(p: Parameters, state: Array) -> Array:
        return jnp.moveaxis(
            slopes_at_rest(system, time, p, state, functools.partial(stacked_rates, system, time, p)), 1, 0
        )

    # An entry such as βS - γ may be nothing but rounding error. Unequal relative changes of all inputs undo the
    # cancellation, and show how large its terms are.
    nudges = iter(np.random.default_rng(0).uniform(0.5, 1.5, len(p) + len(state)))
    changes = {name: next(nudges) * p[name] for name in sorted(p)}, np.array(list(nudges)) * state
    matrices, response = jax.jvp(jacobians, (p, state), changes)
    gross = weighted_sum(
        jnp.ones(len(matrices)), jnp.abs(matrices) + jnp.abs(jnp.nan_to_num(response, posinf=0, neginf=0))
    )

    if leak and (pivots := conserved_integrals(system).pivots):
        active = np.array(active_states(system))
        rate = jax.lax.stop_gradient(leak * jnp.max(gross[active, active]) * integrals_hold(system, p))
        decay = rate * integral_gradients(system, p, matrices[1:])
        matrices, gross = matrices.at[0, np.array(pivots)].add(-decay), gross.at[np.array(pivots), :].add(abs(decay))

    free, embedding = free_states(system)
    if len(free) < len(state):
        matrices = (matrices[:, np.array(free, int), :, None] * embedding).sum(-2)
        gross = (gross[np.array(free, int), :, None] * np.abs(embedding)).sum(-2)
    orders = system.orders(p)
    return Linearisation(
        now=matrices[0],
        delayed=matrices[1:],
        orders=jnp.array([orders[i] for i in free], float),
        delays=jnp.array(system.delays(p), float),
        gross=jax.lax.stop_gradient(gross),
    )


@functools.lru_cache(maxsize=256)
def free_states(system: System) -> tuple[tuple[int, ...], np.ndarray]:
    """The states that neither only accumulate nor follow from a conserved total, and the matrix that gives all the
    states' deviations from theirs. Leaving a state out removes one zero root and no other.
    """
    fixed = list(total_pivots(system))
    free = tuple(i for i in active_states(system) if i not in fixed)
    embedding = np.eye(len(system.states))[:, free]
    embedding[fixed] = -conserved_totals(system)[:, free]
    return free, embedding


def pattern(system: System) -> np.ndarray:
    """(1 + K, n, n): the entries of A and of each B_k, among the free states, that may be other than zero."""
    free, embedding = free_states(system)
    reads = (system.structure.now, *system.structure.delayed)
    written = np.array([[[j in row for j in range(len(rows))] for row in rows] for rows in reads])
    for weights, pivot in zip(*conserved_integrals(system), strict=True):
        written[0, pivot] |= (weights != 0) | written[1:, weights != 0].any(axis=(0, 1))
    return written[:, free] @ (embedding != 0)
