"""A model's flows as functions of one array that holds the states now and at each delay, for taking their slopes."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters


def stacked_rates(system: System, time: Array | float, p: Parameters, values: Array) -> Array:
    """The rates, given the states now (row 0) and at each delay (the other rows)."""
    return _stacked(system.rates, time, p, values)


def stacked_infections(system: System, time: Array | float, p: Parameters, values: Array) -> Array:
    """The new infections of each infected state, likewise."""
    return _stacked(system.new_infections, time, p, values)


def _stacked(flows: Callable[..., list[Array]], time: Array | float, p: Parameters, values: Array) -> Array:
    rows = [[row[i] for i in range(len(row))] for row in values]
    return jnp.stack([jnp.asarray(flow, float) for flow in flows(time, rows[0], rows[1:], p)])


def at_rest(system: System, state: Array) -> Array:
    """The argument of `stacked_rates` for a state that never changes."""
    return jnp.broadcast_to(state, (1 + len(system.delay_names), len(state)))
