"""Tests and 95% intervals from likelihood ratios: by χ² where that holds, and otherwise by simulation."""

import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr
from scipy.stats import chi2

from fdejax._core.errors import warn
from fdejax._inference.bootstrap import Ridges, simulated_ratios
from fdejax._inference.diagnostics import Optimum
from fdejax._inference.profiles import DROP_95, Profile, filled_in, profiles
from fdejax._inference.quasi_newton import Iterates
from fdejax._inference.regularity import Tangent, inflation
from fdejax._inference.search import BETTER, NoOptimumError, converged, refine, scan, search
from fdejax._jax.settings import entry_point
from fdejax._sweep.datasets import attributes
from fdejax._sweep.progress import progress_bar

_BATCHES = (24, 40, 64, 71)  # 199 data sets in all, so that p can fall to 0.005
_ENOUGH = 10  # stop once so many simulated ratios reach the data's: even among 199, p is then above 0.05
_BATCH = 100  # data sets, when their number is given
_CHANCES, _CLEAR = 1000, 1e-3  # the bound on p allows so many chances to fit the noise. Below _CLEAR it suffices
_NO_GAIN = 1e-6  # a ratio that is lost in the searches' tolerance
_DOUBTFUL = 3.5  # a value this many drops down may still be true: enough for 200 independent chances to fit the noise
_SIMULATIONS, _RANK = 99, 95  # one more ratio is below the 95th of 99 with a probability of exactly 95%


@dataclass(frozen=True)
class RatioTest:
    """A likelihood-ratio test of `parameter` = `value`. It prints as a sentence, and `fx.plot` draws it."""

    parameter: str
    statistic: float  # twice the gain in log-likelihood
    p_value: float
    log_likelihood: float  # of the best fit with that value
    params: dict[str, float]  # of that fit
    value: float
    alternative: str  # "<" or ">" if the value is a bound, and otherwise "≠"
    caveat: str  # says so if `simulations=0` asked for χ² where it does not hold
    simulated: tuple[float, ...] = field(repr=False)  # the statistic of each simulated data set, if p comes from such
    is_upper_bound: bool = False  # the ratio is so large that p was only bounded, and not simulated

    def __str__(self) -> str:
        null, other = (f"{self.parameter} {sign} {self.value:g}" for sign in ("=", self.alternative))
        verdict = "support" if self.p_value < 0.05 else "do not support"
        source = f" from {len(self.simulated)} simulations" if self.simulated else ""
        relation = "<" if self.is_upper_bound else "="
        return (
            f"{null} against {other}: likelihood ratio {self.statistic:.3g}, p {relation} {self.p_value:.2g}{source}. "
            f"Within this model, the data {verdict} {other} at the 5% level. {self.caveat}"
        ).rstrip()

    def to_dataset(self) -> xr.Dataset:
        numbers = {name: getattr(self, name) for name in ("value", "statistic", "p_value", "log_likelihood")}
        numbers |= {"simulated": ("simulation", list(self.simulated))} if self.simulated else {}
        words = {"parameter": self.parameter, "alternative": self.alternative, "caveat": self.caveat}
        return xr.Dataset(numbers, attrs=attributes("test", None, parameters=self.params) | words)


class Ratios:
    """One fit's profiles and tests. Each is computed when first asked for, and kept."""

    def __init__(self, optimum: Optimum, starts: int, seed: int, *, is_independent: bool) -> None:
        self.optimum, self.objective, self.starts, self.seed = optimum, optimum.objective, starts, seed
        # A ratio is `inflation` times what it would be with the errors that the likelihood describes.
        self.inflation = np.ones(len(self.objective.box.names)) if is_independent else inflation(optimum.tangent)
        self._profiles: dict[int, list[Profile]] = {}  # by their fewest points
        self._held_at: dict[tuple[int, float], Iterates] = {}
        self._tests: dict[tuple[int, float, int | None], RatioTest] = {}

    @entry_point
    def profiles(self, fewest: int = 0) -> list[Profile]:
        """Every free parameter's profile, with at least `fewest` points each."""
        if fewest not in self._profiles:
            found = filled_in(self.objective, self.profiles(), fewest) if fewest else self._walked(self.optimum.ends)
            self._profiles[fewest] = found
        return self._profiles[fewest]

    def test(self, index: int, value: float, simulations: int | None) -> RatioTest:
        """Test that the parameter at `index` in the box has this value."""
        if (index, value) not in self._held_at:
            box, best = self.objective.box, self.optimum.best
            held = np.arange(len(box.names)) == index
            guess = np.where(held, box.points(np.full(len(held), value)), best.points)
            if (guess != best.points).any():
                ends = search(self.objective, guess, self.starts, self.seed, held)
                best = converged(self.objective, ends, held).take(0)
            self._held_at[index, value] = best
        if (key := (index, value, simulations)) not in self._tests:
            self._tests[key] = self._tested(*key, Tangent.of(self.objective, self._held_at[index, value]))
        return self._tests[key]

    def _walked(self, optima: Iterates) -> list[Profile]:
        """The profiles from these optima, or from better ones if a walk comes upon any."""
        found = self._calibrated(optima)
        lowest = min(found, key=lambda profile: profile.costs.min())
        better = self._better(lowest.points[lowest.costs.argmin()], lowest.costs.min(), optima)
        return self._walked(better) if better else found

    def _calibrated(self, optima: Iterates) -> list[Profile]:
        """The profiles, each with an interval that holds the true value in 95% of data sets.

        The drop is that of χ², times Bartlett's factor and the `inflation`. But the true value may be narrowly
        excluded, if a far optimum happens to fit the noise. That is suspected where the tangent plane of the means has
        turned from the estimate's. The drop then comes from data that are simulated at the best such value.
        """
        objective, best = self.objective, optima.take(0)
        tangent, (scanned, along) = Tangent.of(objective, best), scan(objective, best.points)
        drops = DROP_95 * tangent.factors
        falls = (scanned.cost - best.cost) / (drops * self.inflation)[along]
        doubtful = np.flatnonzero((falls > 1) & (falls < _DOUBTFUL))
        if doubtful.size:
            jacobians = objective.linearised(scanned.points[doubtful])[1][:, : len(objective.free)]
            doubtful = doubtful[tangent.has_turned(jacobians)]
        for index in np.unique(along[doubtful]):
            own = doubtful[along[doubtful] == index]
            truth = Tangent.of(objective, scanned.take(own[falls[own].argmin()]))
            (ratios,) = simulated_ratios(truth, index, self._ridges, [_SIMULATIONS], self.seed)
            drops[index] = np.clip(np.sort(ratios)[_RANK - 1] / 2, drops[index], 10 * drops[index])
        return profiles(objective, optima, drops * self.inflation, scanned, along)

    def _tested(self, index: int, value: float, simulations: int | None, null: Tangent) -> RatioTest:
        """The likelihood-ratio test. `null` is the best fit with the parameter at `index` held at `value`."""
        box, cost, params = self.objective.box, float(null.at.cost), self.objective.params(null.at.points)
        optima = self._better(null.at.points, cost, self.optimum.ends) or self.optimum.ends
        name, statistic = box.names[index], max(2 * (cost - float(optima.cost[0])), 0)
        alternative = {box.low[index]: ">", box.high[index]: "<"}.get(value, "≠")
        plain = statistic / float(self.inflation[index])
        test = RatioTest(
            name, statistic, _p_value(plain, alternative != "≠"), -cost, params, value, alternative, "", ()
        )
        if not simulations and (statistic < _NO_GAIN or (null.is_ordinary(index) and not self._ridges.wind_near(null))):
            return test
        if simulations == 0:
            return replace(test, caveat="χ² does not hold here, so p may be too small. Leave out simulations=0.")
        bound = _CHANCES * float(chi2.sf(plain / null.factors[index], len(null.objective.free)))
        if simulations is None and bound < _CLEAR:
            return replace(test, p_value=bound, is_upper_bound=True)
        batches = _BATCHES if simulations is None else np.diff([*range(0, simulations, _BATCH), simulations]).tolist()
        ratios = np.empty(0)
        with progress_bar(sum(batches), "test", None, unit="simulations") as bar:
            for batch in simulated_ratios(null, index, self._ridges, batches, self.seed):
                ratios = np.append(ratios, batch * self.inflation[index])
                reaching = np.flatnonzero(ratios >= statistic - _NO_GAIN)
                if simulations is None and len(reaching) >= _ENOUGH:  # the rule of Besag and Clifford (1991)
                    bar.update(sum(batches) - bar.n)
                    ratios = ratios[: reaching[_ENOUGH - 1] + 1]
                    return replace(test, p_value=_ENOUGH / len(ratios), simulated=tuple(ratios.tolist()))
                bar.update(len(batch))
        return replace(test, p_value=(1 + len(reaching)) / (1 + len(ratios)), simulated=tuple(ratios.tolist()))

    @functools.cached_property
    def _ridges(self) -> Ridges:
        return Ridges.of(self.objective, self.optimum.best.points)

    def _better(self, point: np.ndarray, cost: float, ends: Iterates) -> Iterates | None:
        """New optima if `point` beats `ends`, or else None. Raises `NoOptimumError` if the gain is significant."""
        if cost > ends.cost[0] - BETTER:
            return None
        found = refine(self.objective, np.vstack([point, ends.points[np.isfinite(ends.cost)]]))
        found = converged(self.objective, found)
        gain = self.optimum.best.cost - found.cost[0]
        missed = (
            f"The search missed an optimum that is {gain:.3g} higher in log-likelihood: "
            f"{self.objective.describe(found.points[0])}."
        )
        advice = "Fit again with those values in params, or with more starts."
        if gain > DROP_95:
            raise NoOptimumError(f"{missed} So this fit's estimates are wrong. {advice}")
        warn(f"{missed} The data cannot tell it from the estimates, and this interval or test allows for it. {advice}")
        return found


def _p_value(statistic: float, is_on_bound: bool) -> float:
    """p from χ² with one degree of freedom. On a bound, half of the mass is at 0, by Self and Liang (1987)."""
    return math.erfc(math.sqrt(statistic / 2)) / (2 if is_on_bound else 1) if statistic >= _NO_GAIN else 1.0
