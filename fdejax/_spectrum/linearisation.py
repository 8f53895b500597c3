"""A linear delay equation, and its characteristic matrix T(s), built from derivatives' symbols and transfer functions.

The equation is asymptotically stable if every root of det T has Re s < 0, by Deng et al. (2007).
The linear algebra on T is for one small matrix, and is written to be quick under `jax.vmap`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._numerics import inverse
from fdejax._numerics.perron import bounding_weights

Pattern = TypeVar("Pattern", np.ndarray, Array)

LARGEST_LOG = 600.0  # exp overflows at 709, and its result is still to be multiplied
_DISCRETE = (0.0, 1.0, 0.0)
_MOST_FUSED = 24  # states. Beyond this a matrix product pays for its call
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

    def magnitude(self, lags: Array | None = None) -> Array:
        """|A| + Σ |B_k| lags[k]: a bound on T - diag(s^α) wherever |exp(-s τ_k)| ≤ lags[k], which is 1 by default."""
        lags = jnp.ones(len(self.delays)) if lags is None else lags
        return jnp.abs(self.now) + weighted_sum(lags, jnp.abs(self.delayed))

    def balancing(self) -> tuple[Array, Array]:
        """Entrywise weights that undo the states' units, and which entries affect det T."""
        sizes = jax.lax.stop_gradient(self).magnitude()
        coupled = feedback_pairs(sizes != 0)
        scale = bounding_weights(jnp.where(coupled, sizes, 0))
        return scale / scale[:, None], coupled

    def reweighted(self, weights: Array) -> "Linearisation":
        """Each matrix times `weights`, entry by entry."""
        return self.mapped(lambda matrix: matrix * weights)

    def balanced(self) -> "Linearisation":
        """A copy with the same det T, but with entries of like size and without one-way couplings."""
        return self.reweighted(jnp.multiply(*self.balancing()))

    def among(self, states: tuple[int, ...]) -> "Linearisation":
        """The diagonal block of those states."""
        if len(states) == len(self.now):
            return self
        index = np.array(states)
        symbols = jax.tree.map(lambda column: column[index], self.symbols)
        return self.mapped(lambda matrix: matrix[..., index, :][..., index])._replace(**symbols._asdict())

    def block(self, factor: "Factor") -> "Linearisation":
        """The linearisation of the factor's states and delays alone."""
        block, kept = self.among(factor.states), np.array(factor.delays, int)
        if len(kept) == len(self.delays):
            return block
        kernels = jax.tree.map(lambda column: column[kept], block.kernels)
        return block._replace(delayed=block.delayed[kept], delays=block.delays[kept], kernels=kernels)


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


def modulus(value: Array) -> Array:
    """|value|, without the care against overflow that makes `abs` slow."""
    return jnp.sqrt(value.real**2 + value.imag**2)


def trace_of_product(left: Array, right: Array) -> Array:
    """tr(left right), without forming the product."""
    return (left * right.T).sum()


def invert_balanced(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a balanced matrix, real or complex, and its determinant's phase."""
    if len(matrix) != 3:
        return inverse.invert(matrix, jnp.ones(len(matrix)))
    # Cofactors would lose half the digits near a double root, so eliminate one column first, with a pivot.
    sizes = jnp.abs(matrix[:, 0].real) + jnp.abs(matrix[:, 0].imag)
    second, third = (sizes[1] > sizes[0]) & (sizes[1] >= sizes[2]), (sizes[2] > sizes[0]) & (sizes[2] > sizes[1])

    def rotated(rows: Array, one: Array, two: Array) -> Array:
        return jnp.where(one, rows[np.array([1, 2, 0])], jnp.where(two, rows[np.array([2, 0, 1])], rows))

    rows = rotated(matrix, second, third)
    reciprocal = 1 / rows[0, 0]
    column, row = rows[1:, 0] * reciprocal, rows[0, 1:] * reciprocal
    corner, phase = inverse.invert(rows[1:, 1:] - column[:, None] * rows[0, 1:], jnp.ones(2))
    left, top = -inverse.apply(corner, column), -inverse.apply(corner.T, row)
    columns = jnp.block([[reciprocal - inverse.apply(row, left), left], [top[:, None], corner.T]])
    return rotated(columns, third, second).T, phase * rows[0, 0]


def feedback_pairs(reads: Pattern) -> Pattern:
    """Which pairs of states each depend on the other, however indirectly. Only their entries affect det T."""
    reach = reads | np.eye(len(reads), dtype=bool)
    for _ in range((len(reads) - 1).bit_length()):
        if isinstance(reach, np.ndarray) and reach.all():
            break
        if len(reads) <= _MOST_FUSED:
            reach = (reach[:, :, None] & reach[None]).any(axis=1)
        else:
            reach = reach.astype(np.float32) @ reach.astype(np.float32) > 0
    return reach & reach.T
