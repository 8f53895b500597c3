"""Draws in proportion to the likelihood, by sequential Monte Carlo.

The start, which is our own, is a mixture of normals strung along the profiles, so that it covers skew, curved ridges
and other modes. It is tempered into the likelihood in stages, as in Del Moral et al. (2006). Each stage reweights the
population and moves it: by the differential-evolution Metropolis steps of ter Braak (2006), and by jumps from a mixture
that is fitted to it. At the end the moves go on until the members are uncorrelated with their earlier places, which
makes up for whatever the start left out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import rankdata

from fdejax._core.errors import FdejaxError
from fdejax._inference.box import CONFINED
from fdejax._inference.draws import Draws
from fdejax._inference.objective import Objective
from fdejax._inference.profiles import Profile

_ROUNDS = 12  # of expectation-maximisation. A proposal need only be near
_POINTS_PER_UNKNOWN = 3  # points for each entry of a fitted mixture's means and covariances
_MOST_COMPONENTS = 16
MOST_DRAWS = 1 << 24  # in one call. So many take hours, and gigabytes
_FEWEST, _MOST = 1024, 2048  # members of the population: enough to keep a small mode, and few enough to be quick
_JUMPS = 3  # for each mixture that is fitted
_MARGIN = 1.1  # the factor by which a fitted mixture is widened
_WIDENING = 1.5  # the same factor for the starting normals, whose tails must cover the likelihood's
_MOST_STAGES = 60  # a safeguard: the last stage goes all the way
_STEP = 2.38  # the best scale of a random-walk Metropolis step on a normal target, before division by √dimension
_FORGOTTEN = 0.1  # the rank correlation with earlier places that counts as none. Chance gives up to about 0.07
_MOST_MOVES = 1000  # moves allowed for the correlation to fall that far. Most populations need a few


class Mixture(NamedTuple):
    """A mixture of normal densities on the unit cube, to propose draws from."""

    centres: np.ndarray  # (component, parameter)
    roots: np.ndarray  # the upper Cholesky factor of each component's precision matrix
    shares: np.ndarray

    @classmethod
    def fitted(cls, points: np.ndarray, random: np.random.Generator) -> "Mixture":
        """Fit a mixture to the points by expectation-maximisation, with a random few of them as the first centres."""
        size, dimension = points.shape
        unknowns = (dimension + 1) * (dimension + 2) // 2
        count = int(np.clip(size // (_POINTS_PER_UNKNOWN * unknowns), 1, _MOST_COMPONENTS))
        whole = np.atleast_2d(np.cov(points.T))
        whole += np.diag(1e-9 * np.diag(whole) + 1e-24)
        root = np.linalg.cholesky(np.linalg.inv(whole)).T
        mixture = cls(
            points[random.choice(size, count, replace=False)], np.tile(2 * root, (count, 1, 1)), np.ones(count)
        )
        for _ in range(_ROUNDS):
            weights = softmax(mixture._log_parts(points), axis=0) + 1e-12
            totals = weights.sum(axis=1)
            centres = weights @ points / totals[:, None]
            apart = points - centres[:, None]
            # A little of the whole population's spread keeps a component from closing in on a few points.
            scatter = (weights[..., None] * apart).swapaxes(1, 2) @ apart + whole / 4
            precision = np.linalg.inv(scatter / (totals + 1 / 4)[:, None, None])
            mixture = cls(centres, np.linalg.cholesky(precision).swapaxes(1, 2), totals / totals.sum())
        return mixture

    def widened(self, factor: float) -> "Mixture":
        return self._replace(roots=self.roots / factor)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log-density at each point, up to a constant."""
        return logsumexp(self._log_parts(points), axis=0)

    def draw(self, size: int, random: np.random.Generator) -> np.ndarray:
        """Draw `size` points from the mixture, rejecting those outside the unit cube."""
        found, spreads = np.empty((0, self.centres.shape[1])), np.linalg.inv(self.roots)
        for _ in range(4000):
            component = random.choice(len(self.centres), size=2 * size, p=self.shares)
            noise = random.normal(size=(2 * size, found.shape[1]))
            points = self.centres[component] + np.einsum("lpq,lq->lp", spreads[component], noise)
            found = np.vstack([found, points[((points >= 0) & (points <= 1)).all(axis=1)]])
            if len(found) >= size:
                return found[:size]
        raise FdejaxError("Too many parameters are on their bounds to draw samples. Fix some of them with params.")

    def _log_parts(self, points: np.ndarray) -> np.ndarray:
        scaled = (points - self.centres[:, None]) @ self.roots.swapaxes(1, 2)
        heights = np.log(np.einsum("mpp->mp", self.roots)).sum(axis=1) + np.log(np.maximum(self.shares, 1e-300))
        return heights[:, None] - (scaled**2).sum(axis=2) / 2


def _along_profiles(objective: Objective, profiles: list[Profile]) -> Mixture:
    centres = np.concatenate([profile.points for profile in profiles])
    at_centres, identity = objective.evaluate(centres), np.eye(len(profiles))
    spacings = [np.gradient(p.points[:, i]) if len(p.costs) > 1 else np.ones(1) for i, p in enumerate(profiles)]
    # Each normal reaches along its profile as far as the next. A slope at a bound confines it as curvature does.
    along = np.concatenate([np.outer(np.maximum(gaps, 1e-12) ** -2, identity[i]) for i, gaps in enumerate(spacings)])
    confinement = CONFINED + along + at_centres.gradient**2 / 2
    precision = at_centres.information * (1 + 1e-12 * identity) + confinement[:, None] * identity
    shares = [gaps * np.exp((p.costs.min() - p.costs) / _WIDENING) for gaps, p in zip(spacings, profiles, strict=True)]
    weights = np.concatenate([share / share.sum() for share in shares]) / len(profiles)
    return Mixture(centres, np.linalg.cholesky(precision).swapaxes(1, 2), weights).widened(_WIDENING)


class _Population:
    """Points drawn from start^(1 - power) · likelihood^power, as `power` rises from 0 to 1."""

    def __init__(
        self, cost: Callable[[np.ndarray], np.ndarray], start: Mixture, size: int, random: np.random.Generator
    ) -> None:
        self.cost, self.start, self.random = cost, start, random
        self.points = start.draw(size, random)
        self.costs, self.power, self.families = cost(self.points), 0.0, np.arange(size)

    def reweight(self, finish: bool) -> None:
        """Raise the power until the effective sample size has halved, or to 1 if `finish`, and resample."""
        gain = -self.costs - self.start.log_density(self.points)
        gain -= gain.max()
        for share in 0.8 ** np.arange(1 if finish else 100):
            weights = np.exp(share * (1 - self.power) * gain)
            if weights.sum() ** 2 >= (weights**2).sum() * np.isfinite(gain).sum() / 2:
                break
        self.power = 1.0 if share == 1 else self.power + share * (1 - self.power)
        marks = (self.random.random() + np.arange(len(gain))) / len(gain)
        kept = self.random.permutation(np.searchsorted(np.cumsum(weights), marks * weights.sum()))
        self.points, self.costs, self.families = self.points[kept], self.costs[kept], self.families[kept]

    def move(self) -> None:
        """A step along the difference of two other members, and then jumps to anywhere in the population."""
        size, dimension = self.points.shape
        first, second = self.random.integers(size, size=(2, size))
        length = _STEP / np.sqrt(2 * dimension) * self.random.choice([1, 1, 0.5, 0.15], size=(size, 1))
        self._try(np.arange(size), self.points + length * (self.points[first] - self.points[second]), 0)
        # Each half jumps by a mixture that was fitted to the other, so that no member shapes its own proposal.
        is_odd = np.unique(self.families, return_inverse=True)[1] % 2 == 1
        is_odd = is_odd if 0.2 < is_odd.mean() < 0.8 else np.arange(size) % 2 == 1
        for half in (is_odd, ~is_odd):
            mixture, members = Mixture.fitted(self.points[~half], self.random).widened(_MARGIN), np.flatnonzero(half)
            for _ in range(_JUMPS):
                trial = mixture.draw(len(members), self.random)
                self._try(members, trial, mixture.log_density(self.points[members]) - mixture.log_density(trial))

    def _try(self, members: np.ndarray, trial: np.ndarray, log_odds_of_return: np.ndarray | float) -> None:
        """Accept or reject each member's trial point, by the rule of Metropolis and Hastings."""
        inside = ((trial >= 0) & (trial <= 1)).all(axis=1)
        costs = np.full(len(trial), np.inf)
        costs[inside] = self.cost(trial[inside])
        log_ratio = log_odds_of_return + self.power * (self.costs[members] - costs)
        if self.power < 1:
            log_ratio += (1 - self.power) * (
                self.start.log_density(trial) - self.start.log_density(self.points[members])
            )
        taken = -self.random.exponential(size=len(trial)) < log_ratio
        self.points[members[taken]], self.costs[members[taken]] = trial[taken], costs[taken]

    def forget(self) -> None:
        """Move the population until each parameter's ranks are nearly uncorrelated with those at the start."""
        before = _standard_ranks(self.points)
        for _ in range(_MOST_MOVES):
            self.move()
            if np.mean(before * _standard_ranks(self.points), axis=0).max() <= _FORGOTTEN:
                return
        raise FdejaxError(
            f"The draws did not mix in {_MOST_MOVES} moves, along a thin ridge or between separate optima, so there "
            "are none. Fix a parameter that the data cannot identify with params, or narrow the bounds."
        )


def _standard_ranks(points: np.ndarray) -> np.ndarray:
    return (rankdata(points, axis=0) / len(points) - 0.5) * np.sqrt(12)


def draw(objective: Objective, profiles: list[Profile], count: int, seed: int, inflation: float) -> Draws:
    """Points of the cube, with a density in proportion to the likelihood to the power 1/`inflation`."""
    size, random = int(np.clip(count, _FEWEST, _MOST)), np.random.default_rng(seed)
    start = _along_profiles(objective, profiles).widened(np.sqrt(inflation))
    population = _Population(lambda points: objective.costs(points) / inflation, start, size, random)
    for stage in range(1, _MOST_STAGES + 1):
        population.reweight(finish=stage == _MOST_STAGES)
        if population.power == 1:
            break
        population.move()
    generations: list[np.ndarray] = []
    while len(generations) * len(population.points) < count:
        population.forget()
        generations.append(population.points.copy())
    return Draws(np.concatenate(generations)[:count], np.resize(population.families, count))
