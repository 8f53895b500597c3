"""Kinds of delay, as the solver sees them: each gives a reader of the past, for one node of one trajectory."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from fdejax._model.language.formula import Formula
from fdejax._numerics.derivatives import Parameters

Recall = Callable[[Array], Array]  # the number of an earlier node -> the delayed states there


class PastReader(Protocol):
    """A pytree of what stays fixed in a run. A past value is `known(held) + own_share * y`, with y the node's state."""

    @property
    def reach(self) -> Array:
        """The most nodes back that it recalls."""

    @property
    def own_share(self) -> Array: ...

    def start(self, initial: Array) -> Any:
        """The past values that the reader keeps at hand for the first step."""

    def known(self, held: Any) -> Array: ...

    def advance(self, held: Any, node: Array, y: Array, recall: Recall) -> Any:
        """What it holds for the next node, once this one has the state `y`."""


class Delay(Protocol):
    def reader(self, p: Parameters, step: Array, steps: Array, dtype: str) -> PastReader: ...


@dataclass(frozen=True)
class ConstantDelay:
    length: Formula

    def reader(self, p: Parameters, step: Array, steps: Array, dtype: str) -> PastReader:
        count = self.length(p) / step
        # Whatever lies further back than the run is long is history. An invalid delay is read as none.
        is_valid = (count >= 0) & jnp.isfinite(self.length(p))
        whole, shares = _stencil(jnp.where(is_valid, jnp.minimum(count, steps + 1.0), 0))

        def weight_at(lag: Array | int) -> Array:
            return sum(jnp.where(whole + 1 - k == lag, share, 0) for k, share in enumerate(shares)).astype(dtype)  # type: ignore[union-attr]

        nearest = jnp.maximum(whole - 1, 1)
        return _Interpolation(nearest.astype(jnp.int32), weight_at(0), tuple(weight_at(nearest + k) for k in range(3)))


class _Interpolation(NamedTuple):
    """Holds three nodes in a row, the nearest first. Each step recalls one more, a step before it is needed."""

    reach: Array  # the lag of the nearest
    own_share: Array
    weights: tuple[Array, ...]

    def start(self, initial: Array) -> tuple[Array, ...]:
        return initial, initial, initial

    def known(self, held: tuple[Array, ...]) -> Array:
        return self.weights[2] * held[2] + self.weights[1] * held[1] + self.weights[0] * held[0]

    def advance(self, held: tuple[Array, ...], node: Array, y: Array, recall: Recall) -> tuple[Array, ...]:
        recalled = recall(node + 1 - self.reach)
        return jnp.where(self.reach == 1, y, recalled), held[0], held[1]


def _stencil(count: Array) -> tuple[Array, list[Array]]:
    """The value `count` steps ago, as weights on the nodes `whole` + 1, `whole` and `whole` - 1 steps back.

    It lies on the line between the first two. On a node, where two lines meet, its derivative is the mean of theirs.
    A line has no second derivative, so that is taken from the parabola through all three.
    """
    is_on_node = (abs(count - jnp.round(count)) < 1e-13 * count) & (count > 0.5)
    whole = jnp.where(is_on_node, jnp.round(count), jnp.floor(count))
    moved = count - lax.stop_gradient(count)  # zero, with a derivative
    tilt, bend = jnp.where(is_on_node, moved / 2, 0), jnp.where(whole > 0, moved**2 / 2, 0)
    fraction = jnp.where(is_on_node, 0, count - whole)
    return whole, [fraction + tilt + bend, 1 - fraction - 2 * bend, bend - tilt]
