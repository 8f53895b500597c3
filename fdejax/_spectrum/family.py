"""The characteristic matrix as a function of one parameter, and what a count at one of its values shows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._core.codes import Reason, Status, status_for
from fdejax._spectrum import axis_walk, expansion_walk
from fdejax._spectrum.axis_matrix import AxisMatrix
from fdejax._spectrum.expansion import Expansion
from fdejax._spectrum.forecast import Count, Forecast
from fdejax._spectrum.matrices import balancing, feedback_pairs, invert_balanced, magnitude, reweighted

Form = TypeVar("Form", AxisMatrix, Expansion)

# These stand in for a count where there is no equilibrium, and where the count is unknown. Both are below any count,
# which may be negative with a frozen angle.
ABSENT, UNCLEAR = -1e9, -2e9


def is_counted(count: Array) -> Array:
    """Whether `count` is a real count: neither ABSENT nor UNCLEAR."""
    return count > ABSENT


class Probe(NamedTuple):
    """The equilibrium, the count of unstable roots and the forecast at one value of the parameter."""

    value: Array
    equilibrium: Any
    unstable: Array  # the count of unstable roots
    fault: Array  # the reason that made the count ABSENT or UNCLEAR
    sizes: Array  # of T's entries, or of its determinant's coefficients
    forecast: Forecast
    walk_steps: Array


@dataclass(frozen=True)
class Family(ABC, Generic[Form]):
    """T at each value of the parameter, about an equilibrium that may move with it."""

    locate: Callable[[Array], tuple[Any, Array]]  # value -> an equilibrium, and the reason if there is none
    form_at: Callable[[Array, Any], Form]  # value, an equilibrium at a value near it -> T, differentiably

    def probe(self, value: Array, direction: Array, wanted: Array) -> Probe:
        """Find the equilibrium afresh, and count its unstable roots."""
        equilibrium, found = self.locate(value)
        form, change = self._with_derivative(value, equilibrium, direction)
        counted = self._count(form, change, wanted)
        assert counted.forecast is not None
        fault = jnp.where(found != Reason.NONE, found, counted.reason)
        absent = (found == Reason.NOT_FOUND) | (status_for(found) == Status.INVALID_PARAMETER)
        count = jnp.select([absent, fault != Reason.NONE], [ABSENT, UNCLEAR], counted.roots)
        return Probe(value, equilibrium, count, fault, self.sizes(form), counted.forecast, counted.steps)

    def blank_probe(self, value: Array) -> Probe:
        """Zeros in the shape of a probe."""

        def parts() -> tuple[Any, Array]:
            equilibrium = self.locate(value)[0]
            return equilibrium, self.sizes(self.form_at(value, equilibrium))

        (equilibrium, sizes), zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(parts)), jnp.zeros(())
        forecast = Forecast(*[zero] * len(Forecast._fields))
        return Probe(zero, equilibrium, zero, jnp.int8(0), sizes, forecast, jnp.zeros((), int))

    def log_slopes(self, value: Array, x: Array, near: Probe, direction: Array) -> tuple[Array, Array, Array]:
        """The derivatives of log det T in x = log ω and in the `direction` of travel, and whether T is finite."""
        form, change = self._with_derivative(value, near.equilibrium, direction)
        along_axis, along_change = self._log_slopes(form, change, x)
        return along_axis, along_change, jnp.isfinite(jax.tree.leaves(form)[0]).all()

    def _with_derivative(self, value: Array, equilibrium: Any, direction: Array) -> tuple[Form, Form]:
        return jax.jvp(lambda value: self.form_at(value, equilibrium), (value,), (direction,))

    @abstractmethod
    def sizes(self, form: Form) -> Array:
        """The magnitudes of T's entries or coefficients, which jump if the equilibrium does."""

    @abstractmethod
    def _count(self, form: Form, change: Form, wanted: Array) -> Count: ...

    @abstractmethod
    def _log_slopes(self, form: Form, change: Form, x: Array) -> tuple[Array, Array]: ...


class MatrixFamily(Family[AxisMatrix]):
    """The general method, which inverts T at each frequency."""

    def sizes(self, form: AxisMatrix) -> Array:
        sizes = magnitude(form.linear)
        return jnp.where(feedback_pairs(sizes != 0), sizes, 0)

    def _count(self, form: AxisMatrix, change: AxisMatrix, wanted: Array) -> Count:
        weights = jnp.multiply(*balancing(form.linear))
        return axis_walk.count_unstable(_reweighted(form, weights), _reweighted(change, weights), wanted)

    def _log_slopes(self, form: AxisMatrix, change: AxisMatrix, x: Array) -> tuple[Array, Array]:
        weights = jnp.multiply(*balancing(form.linear))
        axis = _reweighted(form, weights)
        return axis.log_slopes(_reweighted(change, weights), x, invert_balanced(axis.matrix(x))[0])


class ExpansionFamily(Family[Expansion]):
    """The quick method, which multiplies det T out once for each value."""

    def sizes(self, form: Expansion) -> Array:
        return jnp.abs(form.coefficients)

    def _count(self, form: Expansion, change: Expansion, wanted: Array) -> Count:
        return expansion_walk.count_unstable(form, change, wanted)

    def _log_slopes(self, form: Expansion, change: Expansion, x: Array) -> tuple[Array, Array]:
        return form.log_slopes(change, form.at(x))


def _reweighted(axis: AxisMatrix, weights: Array) -> AxisMatrix:
    return axis._replace(linear=reweighted(axis.linear, weights))
