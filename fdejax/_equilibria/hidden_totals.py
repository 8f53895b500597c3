"""Totals that the parameters' values conserve, though the equations alone do not: a death rate of 0, say."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._equilibria.problem import rates_without_cancellation
from fdejax._jax.vectorize import vector_of
from fdejax._model.stacked import stacked_rates
from fdejax._model.system import System
from fdejax._numerics.blocks import join
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.newton import positive_sizes, typical_sizes

# Empirical.
_SPARE_POINTS = 4  # random states to sample, beyond one for each state
_CANCELS, _NO_WEIGHT = 1e-13, 1e-9  # of the terms of a total's rate


def totals_at(system: System, time: float, p: Parameters) -> Array:
    """A square matrix whose rows are 0, or else a basis of the c with cᵀf = 0 at these parameters.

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
