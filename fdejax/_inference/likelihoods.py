"""The noise models. Each column's σ or k is set to its best value for the means at hand, so no search sees it.

The negative binomial, with variance m + m²/k, and the estimate of k by maximum likelihood are as in Lawless (1987).
The Gauss-Newton weight of a count is our own variant of Fisher's.

Errors may carry over from row to row: a share φ of each row's error then shifts the next row's expected value.
With normal noise this is the stationary autoregression of order 1, and its likelihood is exact. For counts the relative
error carries over, e = (y - m)/(m + 1), and the next count has the mean m (1 + φ e). That is linear in the last count,
as in Ferland et al. (2006), so the model's curve is still the mean. Across a gap of n intervals, φⁿ stands for φ.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from scipy import special, stats

from fdejax._core.errors import FdejaxError, suggest
from fdejax._inference.case_data import CaseData

SMALLEST_MEAN = 1e-10  # any lower mean of a count is taken as this, so that the likelihood stays finite
LARGEST_K = 1e9  # as good as Poisson

_LOG_KS = np.linspace(math.log(1e-3), math.log(LARGEST_K), 13)  # one for each decade
_SHIFT = 8  # Stirling's series is good to 1e-11 from here on
_CELLS = 32  # the plausible range of k is cut into so many cells
_NEGLIGIBLE = 12  # a k whose log-density is this far below the best is not plausible
_LARGEST_MEAN = 1e18  # NumPy's Poisson generator takes no mean far above this


@dataclass(frozen=True)
class Normal:
    """Normal noise with one σ for each column. All likelihoods have these members. `y` is (..., column, time)."""

    name = "normal"
    dispersion_name = "sigma"
    is_for_counts = False

    def costs(self, y: Array, means: Array, sigma: Array) -> Array:
        """Minus the log-density of each value, for autodiff."""
        return jnp.log(2 * jnp.pi * sigma**2) / 2 + ((y - means) / sigma) ** 2 / 2

    def at_best_dispersion(self, y: Array, m: Array, present: Array) -> tuple[Array, Array, Array, Array]:
        """Each value's cost, its slope and Gauss-Newton weight in the mean, and the dispersion."""
        average = functools.partial(jnp.mean, axis=-1, keepdims=True, where=present)
        # The floor keeps the likelihood of noise-free data finite and smooth.
        spread = average((m - y) ** 2) + 1e-14 * jnp.maximum(average(y**2), 1e-100)
        return (jnp.log(2 * jnp.pi * spread) + 1) / 2, (m - y) / spread, 1 / spread, jnp.sqrt(spread)

    def variance(self, means: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return np.broadcast_to(dispersion[:, None] ** 2, means.shape)

    def quantiles(self, levels: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
        return stats.norm.ppf(levels, means, np.sqrt(variances))

    def draw(self, means: np.ndarray, dispersion: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return means + dispersion * random.normal(size=means.shape)

    def draw_dispersions(self, counts: np.ndarray, means: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Draw a σ for each row of `means`, from its likelihood and a prior that is flat in log σ."""
        return np.sqrt(((counts - means) ** 2).sum(axis=1) / random.chisquare(len(counts), len(means)))

    def errors(self, y: Any, means: Any) -> Any:
        """The errors, of which a share carries over to the next row."""
        return y - means

    def leaning(self, means: Any, carried: Any) -> Any:
        """The expected values, given the error `carried` over from the row before."""
        return means + carried

    def variance_left(self, shares: Any) -> Any:
        """The fraction of a row's variance that is left once the error before is known. `shares` is φⁿ."""
        return 1 - shares**2


@dataclass(frozen=True)
class Poisson:
    """Counts whose variance is their mean."""

    name = "poisson"
    dispersion_name = ""
    is_for_counts = True

    def costs(self, y: Array, means: Array, k: Array) -> Array:
        m = jnp.maximum(means, SMALLEST_MEAN)
        return gammaln(y + 1) - y * jnp.log(m) + self._rest_of_cost(y, m, k)

    def at_best_dispersion(self, y: Array, raw: Array, present: Array) -> tuple[Array, Array, Array, Array]:
        m = jnp.maximum(raw, SMALLEST_MEAN)
        k, excess = self._best_k(y, m, present)
        # Fisher's weight has m where this has the logarithmic mean of m and y. They agree at a good fit, and at a bad
        # one this asks for a step of log(y/m) in log m, where Fisher's asks for y/m - 1.
        ratio = jnp.maximum(y, jnp.minimum(m, 0.5)) / m
        balance = jnp.where(jnp.abs(ratio - 1) < 1e-6, 1, (ratio - 1) / jnp.log(ratio))
        precision = jnp.where(raw > SMALLEST_MEAN, 1 / (m * excess), 0)
        # A zero count costs max(m, 0). This weight lets a search slide along that kink from either side.
        weight = jnp.where((y == 0) & (jnp.abs(raw) < 0.01), 1 / jnp.maximum(jnp.abs(raw), 1e-6), balance * precision)
        return self.costs(y, raw, k), (m - y) * precision, weight, k

    def variance(self, means: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        return np.maximum(means, SMALLEST_MEAN)

    def quantiles(self, levels: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
        means = np.maximum(means, SMALLEST_MEAN)
        success = np.minimum(means / variances, 1 - 1e-6)
        return stats.nbinom.ppf(levels, means * success / (1 - success), success)

    def draw(self, means: np.ndarray, dispersion: np.ndarray, random: np.random.Generator) -> np.ndarray:
        drawn = random.poisson(np.clip(np.nan_to_num(means), 0, _LARGEST_MEAN))
        return np.where(np.isfinite(means), drawn, np.nan)

    def draw_dispersions(self, counts: np.ndarray, means: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return np.full(len(means), np.inf)

    def errors(self, y: Any, means: Any) -> Any:
        return (y - means) / (abs(means) + 1)

    def leaning(self, means: Any, carried: Any) -> Any:
        return means * (1 + carried)

    def variance_left(self, shares: Any) -> Any:
        return np.ones(np.shape(shares))  # a count's variance already describes the noise given the row before

    def _rest_of_cost(self, y: Array, m: Array, k: Array) -> Array:
        return m

    def _best_k(self, y: Array, m: Array, present: Array) -> tuple[Array, Array]:
        """Each column's k, and each count's variance over its mean."""
        return jnp.full_like(m[..., :1], jnp.nan), jnp.ones(())


class NegativeBinomial(Poisson):
    """Poisson counts whose mean is itself drawn from a gamma distribution of shape k."""

    name = "negative_binomial"
    dispersion_name = "k"

    def variance(self, means: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        means = np.maximum(means, SMALLEST_MEAN)
        return means + means**2 / dispersion[:, None]

    def draw(self, means: np.ndarray, dispersion: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return super().draw(means * random.gamma(dispersion, 1 / dispersion, means.shape), dispersion, random)

    def draw_dispersions(self, counts: np.ndarray, means: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Draw a k for each row of `means`, from its likelihood and a prior that is flat in 1/√k."""

        def log_density(variations: np.ndarray, m: np.ndarray) -> np.ndarray:
            rows = [
                (special.gammaln(counts + k) - special.gammaln(k) - counts * np.log(k)).sum()
                - np.log1p(m / k) @ (k + counts)
                for k in variations**-2.0
            ]
            return np.array(rows) - np.max(rows, axis=0)

        means, wide = np.maximum(means, SMALLEST_MEAN), np.geomspace(LARGEST_K**-0.5, 30, 400)
        plausible = np.flatnonzero((log_density(wide, means[:_CELLS]) > -_NEGLIGIBLE).any(axis=1))
        edges = np.linspace(wide[max(plausible[0] - 1, 0)], wide[min(plausible[-1] + 1, len(wide) - 1)], _CELLS + 1)
        heights = log_density((edges[1:] + edges[:-1]) / 2, means)
        cells = np.argmax(heights + random.gumbel(size=heights.shape), axis=0)  # picks a cell by its density
        return random.uniform(edges[cells], edges[cells + 1]) ** -2.0

    def _rest_of_cost(self, y: Array, m: Array, k: Array) -> Array:
        return _cost_in_k(y, m, k)

    def _best_k(self, y: Array, m: Array, present: Array) -> tuple[Array, Array]:
        k = jnp.exp(_best_log_k(y, m, present))
        return k, 1 + m / k


Likelihood = Normal | Poisson
_KINDS: tuple[Likelihood, ...] = (Normal(), Poisson(), NegativeBinomial())


def likelihood_named(name: Any) -> Likelihood:
    if name not in (names := [each.name for each in _KINDS]):
        raise FdejaxError(f"There is no likelihood {name!r:.60}. {suggest(name, names)}")
    return _KINDS[names.index(name)]


class Lags(NamedTuple):
    """Links each count to the one before. Arrays are (column, time). Methods take NumPy or JAX arrays, batched too."""

    counts: np.ndarray  # 0 where missing
    is_present: np.ndarray
    previous: np.ndarray  # the row of the value before
    gaps: np.ndarray  # the distance to that row, in intervals; 0 if there is none
    likelihood: Likelihood

    @classmethod
    def of(cls, data: CaseData, likelihood: Likelihood) -> "Lags":
        is_present = ~np.isnan(data.values)
        previous, gaps = np.zeros((2, *is_present.shape), int)
        for column, rows in enumerate(map(np.flatnonzero, is_present)):
            previous[column] = rows[0]
            previous[column, rows[1:]] = rows[:-1]
            gaps[column, rows[1:]] = np.maximum(np.round(np.diff(data.times[rows]) / data.intervals[column]), 1)
        return cls(np.nan_to_num(data.values), is_present, previous, gaps, likelihood)

    def before(self, values: Any) -> Any:
        """For each row, the value in the row before it that has a count."""
        return values[..., np.arange(len(self.previous))[:, None], self.previous]

    def shares(self, phi: Any) -> Any:
        """The share φⁿ of the previous error that each row takes over. The last axis of `phi` is the column."""
        return (self.gaps > 0) * phi[..., None] ** np.maximum(self.gaps, 1)

    def narrowing(self, phi: Any) -> Any:
        """The geometric mean, over a column's rows, of the share of σ that is left once the row before is known."""
        exponents = self.is_present / (2 * self.is_present.sum(axis=1, keepdims=True))
        return (self.likelihood.variance_left(self.shares(phi)) ** exponents).prod(axis=-1)

    def as_independent(self, means: Any, phi: Any) -> Any:
        """Means under which independent noise has the same likelihood. Normal noise then has σ times `narrowing`."""
        shares, errors = self.shares(phi), self.likelihood.errors(self.counts, means)
        expected = self.likelihood.leaning(means, shares * self.before(errors))
        if self.likelihood.is_for_counts:
            return expected
        return self.counts - (self.counts - expected) * self.narrowing(phi)[..., None] / (1 - shares**2) ** 0.5


def evaluate(
    likelihood: Likelihood, means: Array, perturbed: Array, offsets: Array, counts: Array
) -> tuple[Array, ...]:
    """The cost, gradient, Gauss-Newton matrix and dispersions, from the means (lane, column, time) and the counts.

    `perturbed` holds the means again along a first axis, with each coordinate moved by `offsets` (coordinate, lane).
    """
    jacobian = (perturbed - means) / offsets[:, :, None, None]
    present = ~jnp.isnan(counts)
    usable = jnp.where(present, jnp.isfinite(means) & jnp.isfinite(jacobian).all(axis=0), True).all(axis=(1, 2))
    kept = present & usable[:, None, None]
    y, m, jacobian = jnp.where(present, counts, 0), jnp.where(kept, means, 1), jnp.where(kept, jacobian, 0)
    terms, slope, weight, dispersion = likelihood.at_best_dispersion(y, m, present)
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
