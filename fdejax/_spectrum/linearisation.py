"""A linear delay equation, and its characteristic matrix T(s), built from derivatives' symbols and transfer functions.

The equation is asymptotically stable if every root of det T has Re s < 0, by Deng et al. (2007).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_DISCRETE = (0.0, 1.0, 0.0)

_MOST_UNROLLED = 8  # an integral alone is 21 delays, and each term is compiled wherever the sum is used


class Kernels(NamedTuple):
    """Delay kernels: delay k has the transfer function exp(-s (τ_k - mean_k)) (1 + s mean_k/shape_k)^-shape_k.

    A discrete delay has a mean of 0 here. If it is a node of a quadrature, then Σ excess_k B_k exp(-s τ_k) is the gap
    between that rule and a lower one, which stands for its error.
    """

    means: Array
    shapes: Array
    excess: Array

    @staticmethod
    def of(delays: Sequence[tuple[Any, Any, Any] | None]) -> "Kernels | None":
        """Build from each delay's (mean, shape, excess), or None if it is discrete. Returns None if all are."""
        if all(delay is None for delay in delays):
            return None
        return Kernels(*(jnp.array(column, float) for column in zip(*(d or _DISCRETE for d in delays), strict=True)))

    @property
    def scales(self) -> Array:
        return self.means / self.shapes


def transfers(s: Array, delays: Array, kernels: Kernels | None) -> Array:
    """Each delay's transfer function. In the right half plane none is larger than 1."""
    if kernels is None:
        return jnp.exp(-delays * s)
    return jnp.exp(-(delays - kernels.means) * s - kernels.shapes * jnp.log1p(s * kernels.scales))


class Symbols(NamedTuple):
    """The symbol of each state's derivative: σ(s) = 1/(direct + scale s^-order), or s^order without those two.

    A `direct` term bounds σ, so that with a delay the equation is neutral. Its order is then at most 1.
    """

    orders: Array
    direct: Array | None = None
    scale: Array | None = None

    def of_powers(self, powers: Array) -> Array:
        """σ, given s^order."""
        return powers if self.direct is None or self.scale is None else powers / (self.direct * powers + self.scale)

    def at_log(self, log_s: Array) -> Array:
        return self.of_powers(jnp.exp(self.orders * log_s))

    def reciprocals(self, log_s: Array) -> Array:
        powers = jnp.exp(-self.orders * log_s)
        return powers if self.direct is None or self.scale is None else self.direct + self.scale * powers

    def whole_phase(self, log_s: Array) -> Array:
        """The sum of the phases of σ, unwrapped from the real axis."""
        return self.orders.sum() * log_s.imag if self.direct is None else jnp.angle(self.at_log(log_s)).sum()

    def growths(self, x: Array) -> Array:
        """From s = i exp(x) to i exp(x + h), σ moves by at most this times exp(order h) - 1."""
        sizes = jnp.exp(self.orders * x)
        if self.direct is None or self.scale is None:
            return sizes
        return self.scale * sizes / abs(self.direct * sizes * jnp.exp(0.5j * np.pi * self.orders) + self.scale) ** 2

    def log_exceeding(self, sizes: Array) -> Array:
        """A log |s| beyond which each |σ| is above its size in the right half plane, or NaN if it never is."""
        if self.direct is not None and self.scale is not None:
            sizes = jnp.where(self.direct * sizes < 1, self.scale * sizes / (1 - self.direct * sizes), jnp.nan)
        return jnp.max(jnp.log(sizes) / self.orders)

    def log_within(self, size: Array) -> Array:
        """A log |s| below which every |σ| is under that size in the right half plane."""
        return jnp.min(jnp.log(size if self.scale is None else size * self.scale) / self.orders)


class Linearisation(NamedTuple):
    """D^α x = A x + Σ B_k x(t - τ_k), whose characteristic matrix is T(s) = diag(s^α) - A - Σ B_k exp(-s τ_k)."""

    now: Array  # A, (n, n)
    delayed: Array  # B, (K, n, n)
    orders: Array  # (n,)
    delays: Array  # (K,)
    term_sizes: Array  # (n, n): the size of the terms that make up A + Σ B_k, and so of its rounding error
    kernels: Kernels | None = None  # if some delays are distributed: their transfer functions stand for exp(-s τ_k)
    # For a derivative other than Caputo's: its `symbols` stand for s^α.
    direct: Array | None = None
    scale: Array | None = None

    @property
    def symbols(self) -> Symbols:
        return Symbols(self.orders, self.direct, self.scale)

    def matrix(self, powers: Array, lags: Array) -> Array:
        """T, given each s^α and each exp(-s τ_k)."""
        identity = np.eye(len(self.now), dtype=bool)
        return jnp.where(identity, powers, 0) - self.now - weighted_sum(lags, self.delayed)

    def at_zero(self) -> Array:
        """T(0), which is real."""
        return self.matrix(jnp.zeros(()), jnp.ones(len(self.delays)))

    def at_log(self, log_s: Array) -> Array:
        """T as a function of log s, in which it has no branch cut."""
        return self.matrix(self.symbols.at_log(log_s), self.transfers(jnp.exp(log_s)))

    def transfers(self, s: Array) -> Array:
        return transfers(s, self.delays, self.kernels)

    def quadrature_gap(self, lags: Array) -> Array:
        """The estimated quadrature error of integrals in each entry of T, given each exp(-s τ_k)."""
        return jnp.abs(weighted_sum(lags * (0 if self.kernels is None else self.kernels.excess), self.delayed))

    def mapped(self, change: Callable[[Array], Array]) -> "Linearisation":
        """A copy with `change` applied to A, to each B_k and to the term sizes."""
        return self._replace(now=change(self.now), delayed=change(self.delayed), term_sizes=change(self.term_sizes))

    def among(self, states: tuple[int, ...]) -> "Linearisation":
        """The diagonal block of those states."""
        if len(states) == len(self.now):
            return self
        index = np.array(states)
        symbols = jax.tree.map(lambda column: column[index], self.symbols)
        return self.mapped(lambda matrix: matrix[..., index, :][..., index])._replace(**symbols._asdict())


def weighted_sum(weights: Array, matrices: Array) -> Array:
    """Σ weights[k] matrices[k]. A short sum is unrolled, so that it fuses with its neighbours."""
    if len(matrices) > _MOST_UNROLLED:
        return (weights.reshape(-1, *[1] * (matrices.ndim - 1)) * matrices).sum(0)
    return sum((weights[k] * matrices[k] for k in range(len(matrices))), jnp.zeros(matrices.shape[1:]))


class Factor(NamedTuple):
    """A diagonal block of T."""

    states: tuple[int, ...]
    delays: tuple[int, ...]  # the delays that appear in the block
    # With one order and at most one delay, of rank one, the determinant is P(s^α) + Q(s^α) exp(-sτ).
    is_polynomial: bool
