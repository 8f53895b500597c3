"""A model's flows as functions of one array that holds the states now and at each delay, for taking their slopes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._jax.vectorize import OfScalars, OfVector, entry_by_entry, vectorized
from fdejax._model.system import System
from fdejax._numerics.blocks import Shape, join, split
from fdejax._numerics.derivatives import Parameters

_FEWEST_TO_VECTORIZE = 7  # states. With fewer, scalars compile as quickly, and a batch of them runs faster


def stacked_rates(system: System, time: Array | float, p: Parameters, values: Array) -> Array:
    """The rates, given the states now (row 0) and at each delay (the other rows)."""
    return _stacked(system, System.rates, time, p, values)


def stacked_infections(system: System, time: Array | float, p: Parameters, values: Array) -> Array:
    """The new infections of each infected state, from the same `values` as `stacked_rates` takes."""
    return _stacked(system, System.new_infections, time, p, values)


def at_rest(system: System, state: Array) -> Array:
    """The argument of `stacked_rates` for a state that never changes."""
    return jnp.broadcast_to(state, (1 + len(system.delay_names), len(state)))


def on_vectors(system: System, function: OfScalars, shapes: Sequence[Shape], others: Any) -> OfVector:
    """A `function` of blocks, built on the model's flows, as one of a vector. It is traced only once."""
    traced_once: OfVector
    if system.variables.is_indexed:
        traced_once = jax.jit(lambda vector, others: join(function(split(vector, shapes), others)).astype(float))
    elif len(system.states) >= _FEWEST_TO_VECTORIZE:
        traced_once = vectorized(function, len(shapes), others)
    else:
        traced_once = entry_by_entry(function)

    def call(vector: Array, others: Any) -> Array:
        system.check_functions()
        return traced_once(vector, others)

    return call


def _stacked(system: System, flows: Callable[..., Any], time: Array | float, p: Parameters, values: Array) -> Array:
    others = jnp.asarray(time, float), {name: p[name] for name in system.parameters}
    return _of_one_vector(system, flows)(values.ravel(), others)


@functools.lru_cache(maxsize=512)
def _of_one_vector(system: System, flows: Callable[..., list[Array]]) -> OfVector:
    count, rows = len(system.variables.names), 1 + len(system.delay_names)

    def of_blocks(values: list[Array], others: tuple[Array, Parameters]) -> list[Array]:
        now, *past = (values[k * count : (k + 1) * count] for k in range(rows))
        return flows(system, others[0], now, past, others[1])

    return on_vectors(system, of_blocks, system.variables.shapes * rows, (0, system.zero_parameters()))
