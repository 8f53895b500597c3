"""The characteristic matrix as a function of one parameter, and what a count at one of its values shows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._core.codes import Status
from fdejax._spectrum.axis_matrix import AxisMatrix
from fdejax._spectrum.axis_walk import count_unstable
from fdejax._spectrum.forecast import Forecast
from fdejax._spectrum.matrices import balancing, magnitude, reweighted

# In place of a count, where there is no equilibrium and where the count is not known. Both are below any count, which
# may be negative with a frozen angle.
ABSENT, UNCLEAR = -1e9, -2e9


def is_counted(count: Array) -> Array:
    """Whether it is neither ABSENT nor UNCLEAR."""
    return count > ABSENT


class Probe(NamedTuple):
    """All that is learnt at one value of the parameter."""

    value: Array
    equilibrium: Any
    unstable: Array  # the count of unstable roots
    fault: Array  # the status that made it ABSENT or UNCLEAR
    sizes: Array  # of T's entries
    weights: Array  # that balance T
    forecast: Forecast
    walk_steps: Array


class Family(NamedTuple):
    """T at each value of the parameter, about an equilibrium that may move with it."""

    locate: Callable[[Array], tuple[Any, Array]]  # value -> an equilibrium, and its status
    matrix_at: Callable[[Array, Any], AxisMatrix]  # value, an equilibrium at a value near it -> T, differentiably

    def with_derivative(
        self, value: Array, equilibrium: Any, direction: Array, weights: Array | None = None
    ) -> tuple[AxisMatrix, AxisMatrix, Array]:
        """T and its derivative in the `direction` of travel, both balanced, and the weights that balance them."""
        axis, change = jax.jvp(lambda value: self.matrix_at(value, equilibrium), (value,), (direction,))
        weights = jnp.multiply(*balancing(axis.linear)) if weights is None else weights
        axis, change = (part._replace(linear=reweighted(part.linear, weights)) for part in (axis, change))
        return axis, change, weights

    def probe(self, value: Array, direction: Array, wanted: Array) -> Probe:
        """Find the equilibrium afresh, and count its unstable roots."""
        equilibrium, found = self.locate(value)
        axis, change, weights = self.with_derivative(value, equilibrium, direction)
        counted = count_unstable(axis, change, wanted)
        assert counted.forecast is not None
        fault = jnp.where(found != Status.OK, found, counted.status)
        absent = (found == Status.NO_EQUILIBRIUM) | (found == Status.INVALID_PARAMETER)
        count = jnp.select([absent, fault != Status.OK], [ABSENT, UNCLEAR], counted.roots)
        sizes = magnitude(axis.linear) / jnp.where(weights > 0, weights, 1)
        return Probe(value, equilibrium, count, fault, sizes, weights, counted.forecast, counted.steps)
