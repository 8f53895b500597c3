"""The noise models. Each column's σ or k is set to its best value for the means at hand, so no search sees it.

The negative binomial, with variance m + m²/k, and the estimate of k by maximum likelihood are as in Lawless (1987).
The Gauss-Newton weight of a count is our own variant of Fisher's.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

LIKELIHOODS = ("normal", "poisson", "negative_binomial")
SMALLEST_MEAN = 1e-10  # any lower mean of a count is taken as this, so that the likelihood stays finite
LARGEST_K = 1e9  # as good as Poisson

_LOG_KS = np.linspace(math.log(1e-3), math.log(LARGEST_K), 13)  # one for each decade
_SHIFT = 8  # Stirling's series is good to 1e-11 from here on


class Evaluation(NamedTuple):
    """The cost and its derivatives at a batch of points. The first axis is the lane: one point of the batch."""

    cost: np.ndarray  # minus the log-likelihood; infinite where the solution failed
    gradient: np.ndarray
    information: np.ndarray  # the Gauss-Newton matrix
    dispersion: np.ndarray  # each column's σ or k

    def take(self, lanes: np.ndarray | int | slice) -> "Evaluation":
        return Evaluation(*(field[lanes] for field in self))


def evaluate(likelihood: str, means: Array, perturbed: Array, offsets: Array, counts: Array) -> tuple[Array, ...]:
    """The cost, gradient, Gauss-Newton matrix and dispersions, from the means (lane, column, time) and the counts.

    `perturbed` holds the means again along a first axis, with each coordinate moved by `offsets` (coordinate, lane).
    """
    jacobian = (perturbed - means) / offsets[:, :, None, None]
    present = ~jnp.isnan(counts)
    usable = jnp.where(present, jnp.isfinite(means) & jnp.isfinite(jacobian).all(axis=0), True).all(axis=(1, 2))
    kept = present & usable[:, None, None]
    y, m, jacobian = jnp.where(present, counts, 0), jnp.where(kept, means, 1), jnp.where(kept, jacobian, 0)
    terms, slope, weight, dispersion = (_normal if likelihood == "normal" else _counts)(likelihood, y, m, present)
    cost = jnp.where(present, terms, 0).sum(axis=(1, 2))
    gradient = jnp.einsum("plct,lct->lp", jacobian, slope)
    information = jnp.einsum("plct,qlct->lpq", jacobian * weight, jacobian)
    usable &= jnp.isfinite(cost) & jnp.isfinite(information).all(axis=(1, 2)) & jnp.isfinite(gradient).all(axis=1)
    return (
        jnp.where(usable, cost, jnp.inf),
        jnp.where(usable[:, None], gradient, 0),
        jnp.where(usable[:, None, None], information, 0),
        dispersion[..., 0],
    )


def log_density(likelihood: str, y: Array, means: Array, present: Array, dispersion: Array | None) -> Array:
    """The log-likelihood of the counts (column, time), for autodiff. `dispersion` defaults to the best one."""
    if dispersion is None:  # the best dispersion is an optimum, so its change adds nothing to a first derivative
        terms = _normal if likelihood == "normal" else _counts
        dispersion = terms(likelihood, y, jax.lax.stop_gradient(means), present)[3][:, 0]
    spread, m = dispersion[:, None], jnp.maximum(means, SMALLEST_MEAN)
    if likelihood == "normal":
        costs = jnp.log(2 * jnp.pi * spread**2) / 2 + ((y - means) / spread) ** 2 / 2
    else:
        costs = gammaln(y + 1) - y * jnp.log(m) + (m if likelihood == "poisson" else _cost_in_k(y, m, spread))
    return -jnp.where(present, costs, 0).sum()


def variance(likelihood: str, means: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """The variance of each count under the likelihood, for means (column, time)."""
    if likelihood == "normal":
        return np.broadcast_to(dispersion[:, None] ** 2, means.shape)
    means = np.maximum(means, SMALLEST_MEAN)
    return means if likelihood == "poisson" else means + means**2 / dispersion[:, None]


def _normal(_: str, y: Array, m: Array, present: Array) -> tuple[Array, Array, Array, Array]:
    """Each count's cost, its slope and Gauss-Newton weight in the mean, and the dispersion."""
    average = functools.partial(jnp.mean, axis=-1, keepdims=True, where=present)
    # The floor keeps the likelihood of noise-free data finite and smooth.
    spread = average((m - y) ** 2) + 1e-14 * jnp.maximum(average(y**2), 1e-100)
    return (jnp.log(2 * jnp.pi * spread) + 1) / 2, (m - y) / spread, 1 / spread, jnp.sqrt(spread)


def _counts(likelihood: str, y: Array, raw: Array, present: Array) -> tuple[Array, Array, Array, Array]:
    """Each count's Poisson or negative binomial cost, its slope and Gauss-Newton weight in the mean, and k."""
    m = jnp.maximum(raw, SMALLEST_MEAN)
    terms = gammaln(y + 1) - y * jnp.log(m)
    if likelihood == "poisson":
        terms, k, excess = terms + m, jnp.full_like(m[..., :1], jnp.nan), jnp.ones(())
    else:
        k = jnp.exp(_best_log_k(y, m, present))
        terms, excess = terms + _cost_in_k(y, m, k), 1 + m / k
    # Fisher's weight has m where this has the logarithmic mean of m and y. They agree at a good fit, and at a bad
    # one this asks for a step of log(y/m) in log m, where Fisher's asks for y/m - 1.
    ratio = jnp.maximum(y, jnp.minimum(m, 0.5)) / m
    balance = jnp.where(jnp.abs(ratio - 1) < 1e-6, 1, (ratio - 1) / jnp.log(ratio))
    precision = jnp.where(raw > SMALLEST_MEAN, 1 / (m * excess), 0)
    # A zero count costs max(m, 0). This weight lets a search slide along that kink from either side.
    weight = jnp.where((y == 0) & (jnp.abs(raw) < 0.01), 1 / jnp.maximum(jnp.abs(raw), 1e-6), balance * precision)
    return terms, (m - y) * precision, weight, k


def _cost_in_k(y: Array, m: Array, k: Array) -> Array:
    """(k + y) log(1 + m/k) - log[Γ(y + k) / (Γ(k) kʸ)], without the cancellation that gammaln has at large k."""

    def stirling(x: Array) -> Array:
        square = 1 / x**2
        return (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / x

    far = k + _SHIFT
    shifted = (far - 0.5) * jnp.log1p(y / far) + y * jnp.log1p((y + _SHIFT) / k) - y + stirling(y + far) - stirling(far)
    back = jnp.log(math.prod(1 + y / (k + j) for j in range(_SHIFT)))
    return (k + y) * jnp.log1p(m / k) - shifted + back


def _slopes_in_log_k(y: Array, m: Array, k: Array) -> tuple[Array, Array]:
    """The first two derivatives of `_cost_in_k` in log k, written out because that compiles several times faster."""

    def series(x: Array) -> tuple[Array, Array]:  # ψ(x) - log x, and its derivative
        r = 1 / x
        return -r * (1 / 2 + r * (1 / 12 - r**2 * (1 / 120 - r**2 / 252))), r**2 * (1 / 2 + r * (1 / 6 - r**2 / 30))

    far, near = k + _SHIFT, k + jnp.arange(_SHIFT).reshape(-1, *[1] * k.ndim)
    (high, high_slope), (low, low_slope) = series(y + far), series(far)
    terms = y / (near * (near + y))
    digammas = jnp.log1p(y / far) + high - low + terms.sum(axis=0)
    trigammas = high_slope - low_slope - y / (far * (far + y)) - (terms * (1 / near + 1 / (near + y))).sum(axis=0)
    first = k * (jnp.log1p(m / k) + (y - m) / (k + m) - digammas)
    return first, first - k**2 * (m / (k * (k + m)) + (y - m) / (k + m) ** 2 + trigammas)


def _best_log_k(y: Array, m: Array, present: Array) -> Array:
    """Each column's most likely log k. There can be two optima, so Newton's method starts from the best of a grid."""

    total = functools.partial(jnp.sum, axis=-1, keepdims=True, where=present)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        log_k, low, high, _, count = state
        first, second = map(total, _slopes_in_log_k(y, m, jnp.exp(log_k)))
        low, high = jnp.where(first < 0, log_k, low), jnp.where(first < 0, high, log_k)
        newton = log_k - first / second
        new = jnp.where((second > 0) & (low <= newton) & (newton <= high), newton, (low + high) / 2)
        return new, low, high, jnp.abs(first * (new - log_k)) > 1e-8, count + 1

    grid = jnp.asarray(_LOG_KS)
    best = jnp.argmin(jax.vmap(lambda log_k: total(_cost_in_k(y, m, jnp.exp(log_k))))(grid), axis=0)
    low, high = grid[jnp.maximum(best - 1, 0)], grid[jnp.minimum(best + 1, grid.size - 1)]
    start: tuple[Array, ...] = (grid[best], low, high, jnp.ones(best.shape, bool), jnp.zeros((), int))
    return jax.lax.while_loop(lambda state: state[3].any() & (state[4] < 30), improve, start)[0]
