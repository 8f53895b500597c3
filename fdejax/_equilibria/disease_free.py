"""The state that a population settles on when nobody is infected."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._equilibria.conservation import accumulators
from fdejax._equilibria.problem import Balance, rates_at_rest
from fdejax._numerics.implicit import implicit_root
from fdejax._numerics.inverse import apply, invert
from fdejax._numerics.newton import (
    Root,
    fastest_rate,
    find_root,
    is_simple,
    positive_sizes,
    value_and_jacobian,
    vanishes,
)


def find_disease_free(balance: Balance, near: Array | None = None) -> Root:
    """The whole state, differentiable: what the user gave, and the rest from the flow, which starts `near` if given."""
    given = balance.system.disease_free(balance.p)
    free = replace(without_infection(balance), healthy_history=True).holding(given)
    state, found = jnp.array(free.held), jnp.asarray(True)
    if free.unknown:
        start, search = free.pick(cured(balance)), free.frozen()
        y, found = find_root(search, jax.lax.stop_gradient(start if near is None else free.pick(near)), flowing=True)
        # Where the flow has a line of resting points, as without births, a faint pull ties the state to its start.
        rate = fastest_rate(jnp.diagonal(value_and_jacobian(search.residual, y)[1]) * search.differential)
        pull = jnp.where(is_simple(search, y, search.initial), 0, 1e-9 * rate) * search.differential
        y = implicit_root(lambda z: free.residual(z) - pull * (z - start), y, positive_sizes(y))
        state = jnp.array(free.whole(y))
    # Imported cases, or a slip in the user's own values, leave no disease-free equilibrium. Totals are theirs to set.
    whole = balance.frozen()
    unsolved = ~np.isin(whole.unknown, free.unknown) & whole.differential
    at_rest = vanishes(whole, whole.pick(jax.lax.stop_gradient(state)), jnp.where(whole.infected, 0, whole.initial))
    return Root(state, found & jnp.all(at_rest | ~unsolved))


def without_infection(balance: Balance) -> Balance:
    zero: Any = np.float64(0)  # a traced zero would have a tangent, which a root of it turns into NaN
    return balance.holding(dict.fromkeys(balance.system.infected, zero))


def cured(balance: Balance) -> Array:
    """The initial state with no infection. In a closed population, the infected rejoin those whom infection drains."""
    system = balance.system
    initial = jnp.array(system.initial(balance.p))
    infected = np.isin(range(len(initial)), system.infected)
    healthy = jnp.where(infected, 0, initial)
    able = ~infected & ~np.isin(range(len(initial)), accumulators(system))
    totals = system.conserved.totals[(system.conserved.totals * able).any(axis=1)]

    def rates(y: Array) -> Array:
        return jnp.array(rates_at_rest(system, balance.time, y, jax.lax.stop_gradient(balance.p)))

    # Hosts that start absent would rest at 0, however fast a few would grow.
    absent = able & ~totals.any(axis=0) & (healthy == 0)
    few = jax.lax.stop_gradient(jnp.where(absent, 1e-6 * jnp.max(positive_sizes(initial)), healthy))
    healthy = jnp.where(absent & ~(rates(healthy) > 0) & (rates(few) > 0), few, healthy)
    if not len(totals):
        return healthy

    drained = able & (jax.jvp(rates, (jax.lax.stop_gradient(initial),), (infected * 1.0,))[1] < 0) & (initial > 0)
    members = totals != 0
    unserved = jnp.any(members & ~jnp.any(members & drained, axis=1, keepdims=True), axis=0)
    spread = totals * jnp.where(drained, initial, able & unserved)
    shares = apply(invert(spread @ totals.T, jnp.ones(len(totals)))[0], apply(totals, initial - healthy))
    return healthy + apply(spread.T, jnp.where(jnp.isfinite(shares), shares, 0))
