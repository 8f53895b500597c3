"""The likelihood-ratio test of one parameter's value: by χ² where that holds, and otherwise by simulation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr
from scipy.stats import chi2

from fdejax._inference.bootstrap import Ridges, simulated_ratios
from fdejax._inference.regularity import Tangent
from fdejax._sweep.datasets import attributes
from fdejax._sweep.progress import progress_bar

_BATCHES = (24, 40, 64, 71)  # 199 data sets in all, so that p can fall to 0.005
_ENOUGH = 10  # stop once so many simulated ratios reach the data's: even among 199, p is then above 0.05
_BATCH = 100  # data sets, when their number is given
_CHANCES, _CLEAR = 1000, 1e-3  # the bound on p allows so many chances to fit the noise. Below _CLEAR it suffices
_NO_GAIN = 1e-6  # a ratio that is lost in the searches' tolerance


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


def ratio_test(
    null: Tangent,
    lowest: float,
    inflation: np.ndarray,
    name: str,
    value: float,
    params: dict[str, float],
    ridges: Callable[[], Ridges],
    simulations: int | None,
    seed: int,
) -> RatioTest:
    """Test `name` = `value`. `null` is the best fit with that value, at `params`; `lowest` is the best cost of all.

    The ratio is `inflation` times what it would be with the errors that the likelihood describes.
    """
    box, cost = null.objective.box, float(null.at.evaluation.cost)
    index, statistic = box.names.index(name), max(2 * (cost - lowest), 0)
    alternative = {box.low[index]: ">", box.high[index]: "<"}.get(value, "≠")
    plain = statistic / float(inflation[index])
    test = RatioTest(name, statistic, _p_value(plain, alternative != "≠"), -cost, params, value, alternative, "", ())
    if not simulations and (statistic < _NO_GAIN or (null.is_ordinary(index) and not ridges().wind_near(null))):
        return test
    if simulations == 0:
        return replace(test, caveat="χ² does not hold here, so p may be too small. Leave out simulations=0.")
    bound = _CHANCES * float(chi2.sf(plain / null.factors[index], len(null.objective.free)))
    if simulations is None and bound < _CLEAR:
        return replace(test, p_value=bound, is_upper_bound=True)
    batches = _BATCHES if simulations is None else np.diff([*range(0, simulations, _BATCH), simulations]).tolist()
    ratios = np.empty(0)
    with progress_bar(sum(batches), "test", None, unit="simulations") as bar:
        for batch in simulated_ratios(null, index, ridges(), batches, seed):
            ratios = np.append(ratios, batch * inflation[index])
            reaching = np.flatnonzero(ratios >= statistic - _NO_GAIN)
            if simulations is None and len(reaching) >= _ENOUGH:  # the rule of Besag and Clifford (1991)
                bar.update(sum(batches) - bar.n)
                ratios = ratios[: reaching[_ENOUGH - 1] + 1]
                return replace(test, p_value=_ENOUGH / len(ratios), simulated=tuple(ratios.tolist()))
            bar.update(len(batch))
    return replace(test, p_value=(1 + len(reaching)) / (1 + len(ratios)), simulated=tuple(ratios.tolist()))


def _p_value(statistic: float, is_on_bound: bool) -> float:
    """p from χ² with one degree of freedom. On a bound, half of the mass is at 0, by Self and Liang (1987)."""
    return math.erfc(math.sqrt(statistic / 2)) / (2 if is_on_bound else 1) if statistic >= _NO_GAIN else 1.0
