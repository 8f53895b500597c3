"""A model's linear part at an equilibrium, with its conserved totals taken out."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._equilibria.conservation import active_states, conserved_totals, total_pivots
from fdejax._equilibria.integrals import conserved_integrals, integral_gradients, integrals_hold
from fdejax._equilibria.jacobian import jacobian_at_rest
from fdejax._jax.vectorize import take, vector_of
from fdejax._model.stacked import stacked_rates
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.inverse import product
from fdejax._numerics.newton import fastest_rate
from fdejax._spectrum.linearisation import Kernels, Linearisation, Symbols, weighted_sum

LEAK = 1e-9  # far above the rounding that makes T(0) count as singular, and far below any rate that matters


def linearise(
    system: System, time: float, p: Parameters, state: Array, *, leak: float = LEAK, is_on_a_line: Array | bool = False
) -> Linearisation:
    """The linear part in the states that `independent_states` names.

    A conserved integral has a root at 0, which says nothing of stability. So has a line of disease-free states. Each
    is made to decay at `leak` times the fastest rate, which moves that root to the left, and the others hardly at all.
    """

    def jacobians(p: Parameters, state: Array) -> Array:
        return jnp.moveaxis(
            jacobian_at_rest(system, time, p, state, functools.partial(stacked_rates, system, time, p)), 1, 0
        )

    # An entry such as βS - γ may be nothing but rounding error. Unequal relative changes of all inputs undo the
    # cancellation, and show how large its terms are.
    nudge = functools.partial(np.random.default_rng(0).uniform, 0.5, 1.5)
    changes = {name: nudge(jnp.shape(p[name])) * p[name] for name in sorted(p)}, nudge(len(state)) * state
    matrices, response = jax.jvp(jacobians, (p, state), changes)
    term_sizes = weighted_sum(
        jnp.ones(len(matrices)), jnp.abs(matrices) + jnp.abs(jnp.nan_to_num(response, posinf=0, neginf=0))
    )

    active = np.array(active_states(system))
    if leak and system.infected and is_on_a_line is not False:
        rate = jax.lax.stop_gradient(jnp.where(is_on_a_line, leak * fastest_rate(term_sizes[active, active]), 0))
        decay = jnp.where(_on_the_hosts(system), rate, 0)
        matrices, term_sizes = matrices.at[0].add(-decay), term_sizes + decay
    if leak and (pivots := conserved_integrals(system).pivots):
        rate = jax.lax.stop_gradient(leak * jnp.max(term_sizes[active, active]) * integrals_hold(system, p))
        decay = rate * integral_gradients(system, p, matrices[1:])
        matrices, term_sizes = (
            matrices.at[0, np.array(pivots)].add(-decay),
            term_sizes.at[np.array(pivots), :].add(abs(decay)),
        )

    independent, embedding = independent_states(system)
    if len(independent) < len(state):
        matrices = jax.vmap(product, (0, None))(matrices[:, np.array(independent, int)], embedding)
        term_sizes = product(term_sizes[np.array(independent, int)], np.abs(embedding))
    orders = system.orders(p)
    orders = take(orders, independent) if isinstance(orders, Array) else vector_of([orders[i] for i in independent])
    symbols = Symbols(*(system.operator.integral_form(orders, p) or [orders]))
    return Linearisation(
        now=matrices[0],
        delayed=matrices[1:],
        delays=jnp.array(system.delays(p, time, state), float),
        term_sizes=jax.lax.stop_gradient(term_sizes),
        kernels=Kernels.of([delay.spread(p) for delay in system.delay_kinds]),
        **symbols._asdict(),
    )


@functools.lru_cache(maxsize=256)
def independent_states(system: System) -> tuple[tuple[int, ...], np.ndarray]:
    """The states that neither only accumulate nor follow from a conserved total, and the matrix that gives all the
    states' deviations from theirs. Leaving a state out removes one zero root and no other.
    """
    fixed = list(total_pivots(system))
    independent = tuple(i for i in active_states(system) if i not in fixed)
    embedding = np.eye(len(system.states))[:, independent]
    embedding[fixed] = -conserved_totals(system)[:, independent]
    return independent, embedding


def pattern(system: System) -> np.ndarray:
    """(1 + K, n, n): the entries of A and of each B_k, among the independent states, that may be other than zero."""
    independent, embedding = independent_states(system)
    reads = (system.structure.now, *system.structure.delayed)
    written = np.array([[[j in row for j in range(len(rows))] for row in rows] for rows in reads])
    sizes = list(map(len, system.variables.spans))
    written = written.repeat(sizes, axis=1).repeat(sizes, axis=2)
    written[0] |= _on_the_hosts(system)
    for weights, pivot in zip(*conserved_integrals(system), strict=True):
        written[0, pivot] |= (weights != 0) | written[1:, weights != 0].any(axis=(0, 1))
    return written[:, independent].astype(np.float32) @ (embedding != 0) > 0


def _on_the_hosts(system: System) -> np.ndarray:
    """A mask of the diagonal entries of an epidemic model's uninfected states."""
    return np.diag(~np.isin(range(len(system.states)), system.infected) & bool(system.infected))
