"""The characteristic matrix as a function of one parameter, and what a count at one of its values shows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._core.codes import Reason, Status, status_for
from fdejax._spectrum.forecast import Count, Forecast


class Trackable(Protocol):
    """T in a form whose counts come with forecasts. The same type holds a derivative of T."""

    def sizes(self) -> Array: ...
    def count_unstable(self, change: Self, wanted: Array, /) -> Count: ...
    def log_slopes(self, change: Self, x: Array, /) -> tuple[Array, Array]: ...


Written = TypeVar("Written", bound=Trackable)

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
class Family(Generic[Written]):
    """T at each value of the parameter, about an equilibrium that may move with it."""

    locate: Callable[[Array], tuple[Any, Array]]  # value -> an equilibrium, and the reason if there is none
    written_at: Callable[[Array, Any], Written]  # value, an equilibrium at a value near it -> T, differentiably

    def probe(self, value: Array, direction: Array, wanted: Array) -> Probe:
        """Find the equilibrium afresh, and count its unstable roots."""
        equilibrium, found = self.locate(value)
        written, change = self._with_derivative(value, equilibrium, direction)
        counted = written.count_unstable(change, wanted)
        assert counted.forecast is not None
        fault = jnp.where(found != Reason.NONE, found, counted.reason)
        absent = (found == Reason.NOT_FOUND) | (status_for(found) == Status.INVALID_PARAMETER)
        count = jnp.select([absent, fault != Reason.NONE], [ABSENT, UNCLEAR], counted.roots)
        return Probe(value, equilibrium, count, fault, written.sizes(), counted.forecast, counted.steps)

    def blank_probe(self, value: Array) -> Probe:
        """Zeros in the shape of a probe."""

        def parts() -> tuple[Any, Array]:
            equilibrium = self.locate(value)[0]
            return equilibrium, self.written_at(value, equilibrium).sizes()

        (equilibrium, sizes), zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(parts)), jnp.zeros(())
        forecast = Forecast(*[zero] * len(Forecast._fields))
        return Probe(zero, equilibrium, zero, jnp.int8(0), sizes, forecast, jnp.zeros((), int))

    def log_slopes(self, value: Array, x: Array, near: Probe, direction: Array) -> tuple[Array, Array, Array]:
        """The derivatives of log det T in x = log ω and in the `direction` of travel, and whether T is finite."""
        written, change = self._with_derivative(value, near.equilibrium, direction)
        along_axis, along_change = written.log_slopes(change, x)
        return along_axis, along_change, jnp.isfinite(jax.tree.leaves(written)[0]).all()

    def _with_derivative(self, value: Array, equilibrium: Any, direction: Array) -> tuple[Written, Written]:
        return jax.jvp(lambda value: self.written_at(value, equilibrium), (value,), (direction,))
