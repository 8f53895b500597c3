"""The state that a population settles on when nobody is infected, by pseudo-transient continuation."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._equilibria.conservation import accumulators
from fdejax._equilibria.problem import SteadyStateProblem, rates_without_cancellation
from fdejax._jax.vectorize import take, vector_of
from fdejax._model.stacked import stacked_rates
from fdejax._model.system import System
from fdejax._numerics.blocks import join
from fdejax._numerics.derivatives import Parameters, implicit_root
from fdejax._numerics.inverse import apply, invert, product
from fdejax._numerics.newton import (
    Root,
    fastest_rate,
    find_root,
    is_simple,
    positive_sizes,
    typical_sizes,
    value_and_jacobian,
    vanishes,
)

# Empirical.
PULL = 1e-9  # of the fastest rate: far above rounding, and far below any rate that matters
_GROWS = 1e-9  # of a rate's terms: the least growth, so that rounding never introduces a neutral host
_HELD_BY_THE_PULL = 1e-3  # a relative threshold, far from both 1 and PULL
_FEW_HOSTS = 1e-6  # of the largest initial value

# Empirical, for `_totals_at`.
_SPARE_POINTS = 4  # random states to sample, beyond one for each state
_CANCELS, _NO_WEIGHT = 1e-13, 1e-9  # of the terms of a total's rate


def find_disease_free(problem: SteadyStateProblem, near: Array | None = None) -> Root:
    """The disease-free state, differentiable: the user's values, and the rest by the flow, from `near` if given."""
    given = problem.system.disease_free(problem.p)
    reduced = replace(without_infection(problem), is_disease_free=True).holding(given)
    state, found = reduced.held_states, jnp.asarray(True)
    if reduced.unknown:
        start, search = reduced.pick(initial_without_infection(problem)), reduced.without_derivatives()
        y, found = settle_hosts(search, jax.lax.stop_gradient(start if near is None else reduced.pick(near)))
        # Where the flow has a line of resting points, as without births, a faint pull ties the state to its start.
        rate = fastest_rate(jnp.diagonal(value_and_jacobian(search.residual, y)[1]) * search.differential)
        pull = jnp.where(is_simple(search, y, search.initial), 0, PULL * rate) * search.differential
        y = implicit_root(lambda z: reduced.residual(z) - pull * (z - start), y, positive_sizes(y))
        state = reduced.whole(_unless_it_leaps(y, start, reduced.residual(jax.lax.stop_gradient(y)), pull))
    # Imported cases, or a slip in the user's values, leave no disease-free equilibrium. The user may set any total.
    whole = problem.without_derivatives()
    unsolved = ~np.isin(whole.unknown, reduced.unknown) & whole.differential
    at_rest = vanishes(whole, whole.pick(jax.lax.stop_gradient(state)), jnp.where(whole.infected, 0, whole.initial))
    return Root(state, found & jnp.all(at_rest | ~unsolved))


@jax.custom_jvp
def _unless_it_leaps(y: Array, start: Array, rates: Array, pull: Array) -> Array:
    """`y`, whose derivative is NaN if only the `pull` balances the change in its `rates`.

    A parameter that breaks a line of equilibria, as vaccination does without births, moves the state by a leap.
    """
    return y


@_unless_it_leaps.defjvp
def _slope_unless_it_leaps(values: tuple[Array, ...], slopes: tuple[Array, ...]) -> tuple[Array, Array]:
    (y, *_, pull), (of_y, of_start, of_rates, _) = values, slopes
    usual = _HELD_BY_THE_PULL * abs(of_rates).max() + abs(pull * of_start).max() / _HELD_BY_THE_PULL
    return y, jnp.where(abs(pull * of_y).max() > usual, jnp.nan, 1) * of_y


def is_on_a_line(problem: SteadyStateProblem, state: Array) -> Array:
    """Whether this is one of a line of disease-free states, in each direction in which the hosts are neutral.

    With J the hosts' Jacobian and ε a faint pull, ε(ε - J)⁻¹ tends to a projector on those directions. It does not if a
    disturbance there grows in proportion to the time. At a fold it does, but the rates are not 0 further along.
    """
    hosts = replace(without_infection(problem), is_disease_free=True).without_derivatives()
    if not (hosts.unknown and problem.system.infected):
        return jnp.asarray(False)
    y = hosts.pick(jax.lax.stop_gradient(state))
    jacobian, sizes = value_and_jacobian(hosts.residual, y)[1], jnp.full(len(y), positive_sizes(y).max())
    pull = PULL * fastest_rate(jnp.diagonal(jacobian) * hosts.differential) * hosts.differential
    projector = invert(jnp.diag(pull) - jacobian, sizes)[0] * pull
    along = apply(projector, apply(projector, sizes * np.random.default_rng(0).uniform(0.05, 0.1, len(y))))
    is_neutral = abs(apply(projector, along) - along).max() < _HELD_BY_THE_PULL * abs(along).max()
    is_free = jnp.all(take(state, problem.system.infected) == 0)
    return is_free & is_neutral & jnp.all(vanishes(hosts, y + along, sizes))


def settle_hosts(hosts: SteadyStateProblem, start: Array) -> Root:
    """The equilibrium that the flow leads to from `start`. An absent host that would grow there is introduced."""

    def search(carry: tuple[Array, Array, Root]) -> tuple[Array, Array, Root]:
        turn, start, _ = carry
        root = find_root(hosts, start, pseudo_transient=True)
        is_absent = (start == 0) & (root.value == 0) & hosts.differential
        few = jnp.where(is_absent, _FEW_HOSTS * jnp.max(positive_sizes(root.value)), root.value)
        grows = is_absent & root.found & (hosts.residual(few) > _GROWS * hosts.term_sizes(few))
        return jnp.where(grows.any(), turn + 1, len(start)), jnp.where(grows, few, root.value), root

    first = jnp.zeros((), int), start, Root(start, jnp.asarray(False))
    return jax.lax.while_loop(lambda carry: carry[0] < len(start), search, first)[2]


def without_infection(problem: SteadyStateProblem) -> SteadyStateProblem:
    """The smaller problem in which every infected state is 0."""
    zeros = problem.system.variables.zeros()  # a traced zero would have a tangent, which √I would turn into NaN
    return problem.holding({variable: zeros[variable][()] for variable in problem.system.infected_variables})


def start_of_hosts(problem: SteadyStateProblem) -> Array:
    """The whole state with the user's disease-free values, and the rest as in `initial_without_infection`."""
    rest = without_infection(problem).holding(problem.system.disease_free(problem.p))
    return rest.whole(rest.pick(initial_without_infection(problem))) if rest.unknown else rest.held_states


def initial_without_infection(problem: SteadyStateProblem) -> Array:
    """The initial state with no infection. In a closed population, the infected are moved to the susceptibles."""
    system = problem.system
    initial = vector_of(system.initial(problem.p))
    infected = np.isin(range(len(initial)), system.infected)
    uninfected = jnp.where(infected, 0, initial)
    able = ~infected & ~np.isin(range(len(initial)), accumulators(system))
    rates = problem.without_derivatives().rates

    # Hosts that start absent would rest at 0, however fast a few would grow.
    absent = able & ~system.conserved.totals.any(axis=0) & (uninfected == 0)
    few = jax.lax.stop_gradient(jnp.where(absent, _FEW_HOSTS * jnp.max(positive_sizes(initial)), uninfected))
    uninfected = jnp.where(absent & ~(rates(uninfected) > 0) & (rates(few) > 0), few, uninfected)

    totals = _totals_at(system, problem.time, problem.p)
    totals = jnp.where(jnp.any((totals != 0) & able, axis=1, keepdims=True), totals, 0)
    drained = able & (jax.jvp(rates, (jax.lax.stop_gradient(initial),), (infected * 1.0,))[1] < 0) & (initial > 0)
    members = totals != 0
    unserved = jnp.any(members & ~jnp.any(members & drained, axis=1, keepdims=True), axis=0)
    spread = totals * jnp.where(drained, initial, able & unserved)
    balance = product(spread, totals.T) + jnp.diag(~members.any(axis=1))
    shares = apply(invert(balance, jnp.ones(len(totals)))[0], apply(totals, initial - uninfected))
    return uninfected + apply(spread.T, jnp.where(jnp.isfinite(shares), shares, 0))


def _totals_at(system: System, time: float, p: Parameters) -> Array:
    """A square matrix whose rows are 0, or else a basis of the c with cᵀf = 0 at these parameters.

    The parameters' values may conserve a total that the equations alone do not: a death rate of 0, say.
    The rates at random states are made orthogonal one after another, and one that vanishes shows a total.
    """
    p, count = jax.lax.stop_gradient({name: p[name] for name in system.parameters}), len(system.states)
    shape = count + _SPARE_POINTS, 1 + len(system.delay_names), count
    shares = jnp.asarray(10 ** np.random.default_rng(0).uniform(-2, 0.5, shape))

    def sample(values: Array) -> tuple[Array, Array]:
        sizes = rates_without_cancellation(system, time)(system.variables.split(values.max(axis=0)), p)
        return stacked_rates(system, time, p, values), join(sizes)

    # At the largest state's size, products may drown every other term. So some points keep each state's own size.
    own_sizes = typical_sizes(*[vector_of(system.initial(p))] * 2)
    is_large = np.arange(len(shares))[:, None, None] % 2 == 0
    rates, sizes = jax.vmap(sample)(shares * jnp.where(is_large, own_sizes.max(), own_sizes))
    sizes = jnp.maximum(sizes, abs(rates))
    heights = positive_sizes(sizes.max(axis=1, keepdims=True))
    rates, sizes = rates / heights, jnp.linalg.norm(sizes / heights, axis=0)

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rates, weights = carry
        own, length = rates[j], jnp.linalg.norm(rates[j])
        is_total = length <= _CANCELS * (abs(weights[j]) * sizes).sum()
        overlaps = jnp.where((jnp.arange(count) > j) & ~is_total, (rates * own).sum(axis=1) / length**2, 0)[:, None]
        return rates - overlaps * own, (weights - overlaps * weights[j]).at[j].multiply(is_total)

    weights = jax.lax.fori_loop(0, count, eliminate, (rates.T, jnp.eye(count)))[1]
    parts = abs(weights) * sizes
    weights = jnp.where((parts > _NO_WEIGHT * parts.max(axis=1, keepdims=True)) | np.eye(count, dtype=bool), weights, 0)
    weights = jnp.where(abs(weights - weights.round()) < _NO_WEIGHT, weights.round(), weights)
    written = system.conserved.totals
    has_more = (jnp.diagonal(weights).sum() > len(written)) & jnp.isfinite(weights).all()
    return jnp.where(has_more, weights, np.pad(written, ((0, count - len(written)), (0, 0))))
