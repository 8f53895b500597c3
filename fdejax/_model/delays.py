"""Kinds of delay: how the solver reads the past at each kind, and the transfer function that the analysis uses."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from fdejax._model.gamma_filter import GammaFilter
from fdejax._model.language.formula import Formula
from fdejax._model.operators import Quadrature
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.kronrod import kronrod

LEAST_SHAPE, LARGEST_SHAPE = 0.5, 50

Recall = Callable[[Array], Array]  # the number of an earlier node -> the delayed states there

_ON_NODE = 1e-13  # relative: a delay this near a whole number of steps is rounded to that number


class Spread(NamedTuple):
    """A delay's transfer function is exp(-s (length - mean)) (1 + s mean/shape)^-shape."""

    mean: Any = 0.0
    shape: Any = 1.0
    excess: Any = 0.0  # for a node of an integral: 1 - (its Gauss weight)/(its Kronrod weight)


class PastReader(Protocol):
    """Reads one delay's past. It is a pytree of what is fixed in a run. `y` is those states at the current node."""

    @property
    def reach(self) -> Array:
        """How many steps back the reader recalls, and so the rows that the ring must keep."""

    def start(self, initial: Array) -> Any:
        """The past values that the reader keeps at hand for the first step."""

    def read(self, held: Any, node: Array, y: Array, recall: Recall, length: Array) -> Array:
        """The states `length` before this node. Before time 0 they are the initial ones."""

    def advance(self, held: Any, node: Array, y: Array, recall: Recall) -> Any:
        """The past values that the reader holds for the next node."""


@dataclass(frozen=True)
class _Delay:
    length: Formula

    def spread(self, p: Parameters) -> Spread | None:
        return None

    def key(self) -> tuple[Any, ...]:
        """What distinguishes delays of equal length. Stored sweeps keep a hash of this, so it must not change."""
        return ()


@dataclass(frozen=True)
class ConstantDelay(_Delay):
    def reader(self, p: Parameters, step: Array, steps: Array, longest: Array, dtype: str) -> PastReader:
        """A reader whose weights are worked out once."""
        length = self.length(p)
        count = length / step
        # A lag longer than the run reads only the history, so it is capped. An invalid delay is read as zero.
        is_valid = (count >= 0) & jnp.isfinite(length)
        whole, shares = _stencil(jnp.where(is_valid, jnp.minimum(count, steps + 1.0), 0))

        def weight_at(lag: Array | int) -> Array:
            return sum(jnp.where(whole + 1 - k == lag, share, 0) for k, share in enumerate(shares)).astype(dtype)  # type: ignore[union-attr]

        nearest = jnp.maximum(whole - 1, 1)
        return _FixedLag(nearest.astype(jnp.int32), weight_at(0), tuple(weight_at(nearest + k) for k in range(3)))


@dataclass(frozen=True)
class IntegralNode(ConstantDelay):
    """A delay at which the quadrature of an `integral` reads the past."""

    node: int
    typed: tuple[str, ...]  # the parameters in its length, less those that only place the quadrature's node

    def spread(self, p: Parameters) -> Spread:
        rule = kronrod()
        return Spread(excess=1 - rule.gauss_weights[self.node] / rule.weights[self.node])

    def key(self) -> tuple[Any, ...]:
        return "integral", self.node


@dataclass(frozen=True)
class VaryingDelay(_Delay):
    """A delay whose length depends on the time or the present states. The analysis holds that length fixed."""

    def reader(self, p: Parameters, step: Array, steps: Array, longest: Array, dtype: str) -> PastReader:
        """A reader for a delay that may have any length up to the `longest`."""
        count = jnp.where(longest >= 0, jnp.minimum(longest / step * (1 + _ON_NODE), steps), 0)
        return _MovingLag(lax.stop_gradient(count).astype(jnp.int32), 1 / step)


@dataclass(frozen=True)
class GammaDelay(_Delay):
    """How the analysis reads a state inside a `gamma_delay`. To first order, an average commutes with any function.

    The length is the delay kernel's mean, plus any constant delay at which the state is read inside the average.
    """

    mean: Formula
    shape: Formula

    def spread(self, p: Parameters) -> Spread:
        return Spread(self.mean(p), self.shape(p))

    def key(self) -> tuple[Any, ...]:
        return "gamma", self.mean, self.shape


Delay = ConstantDelay | VaryingDelay | GammaDelay


@dataclass(frozen=True)
class GammaAverage:
    """How the solver reads a `gamma_delay`: as a filter that is fed the value of the expression at each node."""

    signal: Formula
    mean: Formula
    shape: Formula

    def filter(self, p: Parameters, step: Array, stages: int, accuracy: Quadrature) -> GammaFilter:
        return GammaFilter.of(self.mean(p), self.shape(p), step, stages, accuracy.spacing)


class _FixedLag(NamedTuple):
    """A reader that holds three successive nodes, the nearest first. Each step recalls one more, a step early."""

    reach: Array  # the lag of the nearest node held
    own_share: Array  # the weight of the current node. It is not zero where the delay is shorter than a step
    weights: tuple[Array, ...]

    def start(self, initial: Array) -> tuple[Array, ...]:
        return initial, initial, initial

    def read(self, held: tuple[Array, ...], node: Array, y: Array, recall: Recall, length: Array) -> Array:
        return self.weights[2] * held[2] + self.weights[1] * held[1] + self.weights[0] * held[0] + self.own_share * y

    def advance(self, held: tuple[Array, ...], node: Array, y: Array, recall: Recall) -> tuple[Array, ...]:
        recalled = recall(node + 1 - self.reach)
        return jnp.where(self.reach == 1, y, recalled), held[0], held[1]


class _MovingLag(NamedTuple):
    """A reader that holds no nodes, since it cannot know where it will read next."""

    reach: Array
    nodes_per_time: Array

    def start(self, initial: Array) -> tuple[()]:
        return ()

    def read(self, held: tuple[()], node: Array, y: Array, recall: Recall, length: Array) -> Array:
        count = length * self.nodes_per_time
        count = jnp.where(count >= 0, jnp.where(count < node, count, node), 0)

        def rows(lag: Array) -> list[Array]:
            return [recall(node - lag - 1), *(jnp.where(lag > k, recall(node - lag + k), y) for k in (0, 1))]

        # The value needs two rows. The third row, and the special case of a lag on a node, serve only derivatives.
        lag, (whole, shares) = count.astype(jnp.int32), _stencil(count)
        (farther, nearer, _), three = rows(lag), rows(whole.astype(jnp.int32))
        first, second, third = (share.astype(y.dtype) * row for share, row in zip(shares, three, strict=True))
        line = nearer + (count - lag).astype(y.dtype) * (farther - nearer)
        return _with_slopes_of(line, first + second + third)

    def advance(self, held: tuple[()], node: Array, y: Array, recall: Recall) -> tuple[()]:
        return ()


@jax.custom_jvp
def _with_slopes_of(value: Array, twin: Array) -> Array:
    """`value`, with every derivative taken from `twin`, which is then computed only if a derivative is."""
    return value


_with_slopes_of.defjvp(lambda values, slopes: (_with_slopes_of(*values), slopes[1]))


def _stencil(count: Array) -> tuple[Array, list[Array]]:
    """The value `count` steps ago, as weights on the nodes `whole` + 1, `whole` and `whole` - 1 steps back.

    The value is linear between the first two. On a node, where two lines meet, its derivative is the mean of theirs.
    A line has no second derivative, so that is taken from the parabola through all three.
    """
    is_on_node = (abs(count - jnp.round(count)) < _ON_NODE * count) & (count > 0.5)
    whole = jnp.where(is_on_node, jnp.round(count), jnp.floor(count))
    moved = count - lax.stop_gradient(count)  # zero, with a derivative
    tilt, bend = jnp.where(is_on_node, moved / 2, 0), jnp.where(whole > 0, moved**2 / 2, 0)
    fraction = jnp.where(is_on_node, 0, count - whole)
    return whole, [fraction + tilt + bend, 1 - fraction - 2 * bend, bend - tilt]
