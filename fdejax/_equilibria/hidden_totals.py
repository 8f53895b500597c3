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
from fdejax._numerics.newton import positive_sizes

# Empirical.
_SPARE_POINTS = 4  # random states to sample, beyond one for each state
_CANCELS, _NO_WEIGHT = 1e-13, 1e-9  # of the terms of a total's rate


def totals_at(system: System, time: float, p: Parameters) -> Array:
    """Rows c with cᵀf = 0 at these parameters. Row j is 0 unless rate j combines earlier rates, and then c_j = 1.

    The rates at random states are made orthogonal one after another, and one that vanishes shows a total.
    """
    p, count = jax.lax.stop_gradient({name: p[name] for name in system.parameters}), len(system.states)
    shape = count + _SPARE_POINTS, 1 + len(system.delay_names), count
    shares = jnp.asarray(10 ** np.random.default_rng(0).uniform(-2, 0.5, shape))

    def sample(values: Array) -> tuple[Array, Array]:
        sizes = rates_without_cancellation(system, time)(system.variables.split(values.max(axis=0)), p)
        return stacked_rates(system, time, p, values), join(sizes)

    rates, sizes = jax.vmap(sample)(shares * positive_sizes(vector_of(system.initial(p))).max())
    sizes = jnp.linalg.norm(jnp.maximum(sizes, abs(rates)), axis=0)

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rates, weights = carry
        own, length = rates[j], jnp.linalg.norm(rates[j])
        is_total = length <= _CANCELS * (abs(weights[j]) * sizes).sum()
        overlaps = jnp.where((jnp.arange(count) > j) & ~is_total, (rates * own).sum(axis=1) / length**2, 0)[:, None]
        return rates - overlaps * own, (weights - overlaps * weights[j]).at[j].multiply(is_total)

    weights = jax.lax.fori_loop(0, count, eliminate, (rates.T, jnp.eye(count)))[1]
    parts = abs(weights) * sizes
    weights = jnp.where((parts > _NO_WEIGHT * parts.max(axis=1, keepdims=True)) | np.eye(count, dtype=bool), weights, 0)
    return jnp.nan_to_num(jnp.where(abs(weights - weights.round()) < _NO_WEIGHT, weights.round(), weights))
