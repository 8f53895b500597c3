"""The product-trapezoid rule, with its memory held in a few decaying modes.

On a grid of step h the rule is

    y_n = y_0 + h^α (a_n f_0 + Σ_{0<j<n} w_{n-j} f_j + w_0 f_n),

where w_k is the kernel t^(α-1)/Γ(α) integrated against the hat function at k, and a_n against half a hat. The
kernel is a mixture of exponentials, (sin πα / π) ∫ s^-α e^(-st) ds. The trapezoid rule in x, with
s ∝ exp(x - e^-x), turns that into a short sum whose rates s serve every α. Two more modes close the sum. One never
decays and stands for all slower rates; at α = 1 it is the whole memory. The other lasts one step and stands for
all faster rates.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

_SLOW_SCALE = 1.5


class Quadrature(NamedTuple):
    """The nodes in x. No weight is then off by more than `error` of itself, for any order and any lag in the span."""

    error: float
    spacing: float
    first: float
    fastest_rate: float


USUAL, FINE = Quadrature(1e-6, 0.5, -2.0, 12.0), Quadrature(1e-10, 0.33, -2.64, 21.0)


class Modes(NamedTuple):
    """A set of decay rates. There are few such sets, so that a new horizon seldom needs a new program."""

    span: int  # the most steps that they serve for
    quadrature: Quadrature

    @classmethod
    def serving(cls, steps: int, rtol: float) -> "Modes":
        return cls(4 ** max(5, math.ceil(math.log2(steps) / 2)), USUAL if rtol >= 1e-5 else FINE)


class Weights(NamedTuple):
    """Without their factor h^α. Mode m adds `lasting[m] * decay[m]**(k-1)` to w_k, and `starting` likewise to a_k."""

    newest: Array  # w_0
    lasting: Array
    starting: Array


@functools.cache
def _nodes(modes: Modes) -> tuple[np.ndarray, np.ndarray]:
    """The decay rates per step, and the quadrature weights in log s."""
    x = np.arange(modes.quadrature.first, 40, modes.quadrature.spacing)
    rates = _SLOW_SCALE * np.exp(x - np.exp(-x)) / modes.span
    kept = rates < modes.quadrature.fastest_rate
    return rates[kept], modes.quadrature.spacing * (1 + np.exp(-x[kept]))


def decay_factors(modes: Modes) -> np.ndarray:
    """What is left of each mode after one step."""
    return np.concatenate([[1.0], np.exp(-_nodes(modes)[0]), [0.0]])


def weights(order: Array, modes: Modes) -> Weights:
    """The weights for orders of any shape. The modes are on a new first axis."""
    rates, widths = (x.reshape(-1, *[1] * order.ndim) for x in _nodes(modes))
    # This form of sin πα is exactly 0 at α = 1.
    sine = jnp.sin(np.pi * jnp.where(order < 0.5, order, 1 - order))
    density = sine / np.pi * widths * jnp.exp((1 - order) * np.log(rates))
    middle = modes.span / 2
    kernel = jnp.exp((order - 1) * np.log(middle) - gammaln(order))
    constant = kernel - jnp.sum(density * np.exp(-rates * middle), axis=0)
    newest = jnp.exp(-gammaln(order + 2))

    def closed(slowest: Array, decaying: Array, first_lag: Array) -> Array:
        return jnp.concatenate([slowest[None], decaying, (first_lag - slowest - decaying.sum(axis=0))[None]])

    hat = (np.expm1(-rates) / rates) ** 2
    series = 1 / 2 - rates / 3 + rates**2 / 8 - rates**3 / 30
    half_hat = np.where(rates < 1e-3, series, (-np.expm1(-rates) - rates * np.exp(-rates)) / rates**2)
    return Weights(
        newest=newest,
        lasting=closed(constant, density * hat, 2 * jnp.expm1(order * np.log(2)) * newest),
        starting=closed(constant / 2, density * half_hat, order * newest),
    )


class BlockMemory:
    """The memory of a batch, read and updated once for each block of steps by two matrix products.

    The `amounts` in the modes already hold the weights. They are a list of arrays (modes, states, lanes), one for
    each group of states that share their products.
    """

    def __init__(self, orders: Array, step: Array, modes: Modes, block: int, dtype: str, groups: list[slice]) -> None:
        """`orders` is (states, lanes), where either may be 1 if the order is shared."""
        decay, lags, self._groups = decay_factors(modes), np.arange(block), groups
        scale = jnp.exp(orders * jnp.log(step))
        newest, self._lasting, self._starting = ((scale * x).astype(dtype) for x in weights(orders, modes))
        self._read = (decay ** lags[:, None]).astype(dtype)
        self._loss = (1 - decay**block).astype(dtype)[:, None, None]  # keeps its digits in float32, unlike the decay
        self.recent = jnp.concatenate([newest[None], _product(self._read, self._lasting)[:-1]])  # w_0, w_1, ...

    def start(self, initial: Array, first_rates: Array) -> list[Array]:
        """The mode that never decays holds y₀ too, so that a state that falls far below y₀ keeps its digits."""
        return self._split((self._starting * first_rates).at[0].add(initial))

    def read(self, amounts: list[Array]) -> Array:
        """What y₀ and all earlier blocks add to each step of the next."""
        return jnp.concatenate([_product(self._read, held) for held in amounts], axis=1)

    def update(self, amounts: list[Array], rates: Array) -> list[Array]:
        """Take in a block of rates, of shape (steps, states, lanes)."""
        return [
            held + (lasting * _product(self._read[::-1].T, new) - self._loss * held)
            for held, lasting, new in zip(amounts, self._split(self._lasting), self._split(rates), strict=True)
        ]

    def _split(self, stack: Array) -> list[Array]:
        return [stack[:, group] if stack.shape[1] > 1 else stack for group in self._groups]


def _product(matrix: np.ndarray, stack: Array) -> Array:
    # A GPU would otherwise multiply float32 with fewer digits.
    flat = jnp.matmul(matrix, stack.reshape(len(stack), -1), precision="highest")
    return flat.reshape(len(matrix), *stack.shape[1:])
