"""`Fit`: the estimates, and the intervals, tests, draws and predictions that are computed from them on demand."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from fdejax._core.errors import FdejaxError, real_number, suggest, whole_number
from fdejax._core.memory import require_memory
from fdejax._core.names import correlation_name
from fdejax._inference.box import order_parameters
from fdejax._inference.diagnostics import warnings_of
from fdejax._inference.draws import Draws, summarized, tails_of
from fdejax._inference.forecast import forecast
from fdejax._inference.ratios import Ratios, RatioTest
from fdejax._inference.report import FitSummary, fit_dataset, summary_of
from fdejax._inference.sampling import MOST_DRAWS, draw
from fdejax._inference.search import NoOptimumError
from fdejax._jax.settings import entry_point
from fdejax._model.model import Model
from fdejax._model.parameters import parameter_named, with_overrides
from fdejax._sweep.datasets import attributes, free_names, to_json
from fdejax._sweep.grid import fixed_array
from fdejax._sweep.sweep import sweep


class Fit:
    """A maximum likelihood fit. It prints as a table, and `fx.plot` draws it.

    Intervals and tests are computed when first asked for. That never changes the estimates. If the work finds values
    that fit significantly better, it raises an error that gives them.
    """

    def __init__(self, model: Model, observe: Mapping[str, str], ratios: Ratios) -> None:
        self._model, self._observe, self._ratios = model, observe, ratios
        self._optimum, self._objective, self._box = ratios.optimum, ratios.objective, ratios.objective.box
        self._last_draws: dict[tuple[int, int], Draws] = {}  # by their number and seed

    @property
    def params(self) -> dict[str, float]:
        """Every parameter of the model, free or not, ready to be passed as `params`."""
        return self._objective.params(self._optimum.best.points)

    @property
    def dispersion(self) -> dict[str, float]:
        """Column -> its σ (normal) or k (negative binomial). It is empty for the Poisson likelihood."""
        values = zip(self._objective.data.columns, self._optimum.dispersion.tolist(), strict=True)
        return dict(values) if self._objective.likelihood.dispersion_name else {}

    @property
    def autocorrelation(self) -> dict[str, float]:
        """Column -> the lag-one correlation of its errors, for each column in which that was estimated."""
        objective = self._objective
        phi = objective.correlations(self._optimum.best.points).tolist()
        return {objective.data.columns[column]: phi[column] for column in sorted(objective.correlated)}

    @property
    def log_likelihood(self) -> float:
        """The maximum of the log-likelihood, with all constants, so that fits of the same counts can be compared."""
        return -float(self._optimum.best.cost)

    @property
    def aic(self) -> float:
        """Akaike's criterion: 2 (free parameters + dispersions + autocorrelations) - 2 `log_likelihood`."""
        return self._optimum.aic

    @property
    def converged(self) -> bool:
        """Always true: `fit` returns a local optimum or raises an error. No search can prove that it is global."""
        return True

    @property
    def at_bound(self) -> list[str]:
        """The free parameters whose estimate is on a bound."""
        return [name for name, is_on in zip(self._box.names, self._optimum.on_bound, strict=True) if is_on]

    @property
    def warnings(self) -> list[str]:
        """What may be wrong with the fit, in plain words."""
        return warnings_of(self._optimum)

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """Name -> its 95% interval: the lowest and highest value within its bounds whose profile is near the maximum.

        "Near" is within 1.92 where χ² holds, and more if σ, k or φ comes from few rows, if far optima fit the noise,
        or if the errors are more correlated than φ says. An end is NaN if the solution fails before the profile has
        fallen that far.
        """
        lows, highs = self._box.values(np.array([profile.ends for profile in self._ratios.profiles()]).T).tolist()
        return dict(zip(self._box.names, zip(lows, highs, strict=True), strict=True))

    def profile(self, name: str, points: int = 50) -> xr.Dataset:
        """The profile of one free parameter: `log_likelihood`, maximised over the others, and their values there.

        The profile has at least `points` values, unless the solution fails at some.
        """
        name = self._free(name)
        profile = self._ratios.profiles(whole_number(points, "points", 2, 10_000))[self._box.names.index(name)]
        labels = free_names(self._box.names, ["log_likelihood"])
        values = zip(labels.values(), self._box.values(profile.points).T, strict=True)
        variables = {label: (labels[name], row) for label, row in [("log_likelihood", -profile.costs), *values]}
        levels = {"maximum": self.log_likelihood, "interval_drop": profile.drop}
        return xr.Dataset(variables, attrs=self._attributes("profile") | levels)

    @entry_point
    def predict(self, ts: Any = None) -> xr.Dataset:
        """The mean of each observed column at times or dates of the data's clock; by default, at the data's own.

        Each time stands for a row, which covers a window as the data's rows do.
        """
        data = self._objective.data
        times = data.times if ts is None else data.times_of(ts)
        means = self._objective.predict(
            self._optimum.best.points, data.windows if ts is None else data.windows_at(times)
        )
        coords = data.coordinates(times)
        names = free_names(data.columns, coords).values()
        variables = {name: ("time", row) for name, row in zip(names, means, strict=True)}
        return xr.Dataset(variables, coords, self._attributes("cases"))

    @entry_point
    def forecast(self, ts: Any, level: float = 0.95, *, draws: int = 2048, seed: int = 0) -> xr.Dataset:
        """For each column its mean at the times or dates `ts`, and a band for new counts: `<column>_low` and `_high`.

        Counts are simulated from draws of the parameters, of σ or k, and of the noise. Correlated errors go on from the
        last count's. The band takes the model for true: it knows nothing of a change that is still to come.
        """
        times, tails = self._objective.data.times_of(ts), tails_of(level)
        rows = self._objective.data.values.size + len(self._objective.data.columns) * len(times)
        require_memory(32 * rows * whole_number(draws, "draws", 1, MOST_DRAWS), "The counts of so many draws")
        bands = forecast(self._optimum, self._draws(draws, seed, tails[0], "draws").points, times, tails, seed)
        return bands.assign_attrs(self._attributes("forecast"), level=level)

    @entry_point
    def sample(self, n: int, seed: int = 0) -> xr.Dataset:
        """`n` draws of the free parameters in proportion to the likelihood, within the bounds, for `sweep`'s `over`.

        Values that the fit was given in `params` come along as constants. The attribute `effective_draws` is how many
        independent draws they are worth, with a warning if too few for a 95% interval. Each free parameter has the
        Monte Carlo errors of its median and its 2.5% and 97.5% points, as `mc_error`, `mc_error_low` and `_high`.
        With 2048 independent draws, those two points are good to about 0.06 of a standard error.
        """
        tails = tails_of(0.95)
        drawn = self._draws(n, seed, tails[0], "n")
        dataset = self._as_dataset(drawn)
        for name in self._objective.free:
            for suffix, share in zip(("", "_low", "_high"), (0.5, *tails), strict=True):
                _, error = drawn.quantile(dataset[name].values, share)
                dataset[name].attrs[f"mc_error{suffix}"] = float(error)
        given = {name: x for name, x in self._objective.fixed.items() if np.any(x != self._model.parameters[name])}
        for name, x in given.items():
            dataset[name] = (
                fixed_array(name, x) if np.ndim(x) else (dataset[self._objective.free[0]].dims, np.full(n, x))
            )
        return dataset

    @entry_point
    def summarize(
        self,
        f: Callable[..., Any],
        level: float = 0.95,
        params: Mapping[str, Any] | None = None,
        *,
        draws: int = 2048,
        seed: int = 0,
        options: Mapping[str, Any] | None = None,
        **keywords: Any,
    ) -> xr.Dataset:
        """The median of each field of `f(model, params, **options)` over the draws, with `<field>_low` and `_high`.

        `params` overrides the draws, for a what-if. Each quantile has its Monte Carlo error, as `<field>_mc_error`
        or `<field>_low_mc_error`. `<field>_infinite` is the share of infinite draws, which count in the quantiles, and
        `<field>_undefined` that of draws with no value, which do not. A status or a truth value gives `<field>_share`.
        `options` is as in `sweep`.
        """
        tails, chosen = tails_of(level), with_overrides(self._model, params)
        changed = {
            name: chosen[name] for name in (parameter_named(self._model, x, may_be_array=True) for x in params or ())
        }
        drawn = self._draws(draws, seed, tails[0], "draws")
        over = self._as_dataset(drawn)
        over = over.assign({name: xr.full_like(over[name], x) for name, x in changed.items() if name in over})
        fixed = {name: x for name, x in {**self._objective.fixed, **changed}.items() if name not in over}
        summary = summarized(sweep(f, self._model, over, params=fixed, options=options, **keywords), drawn, tails)
        return summary.assign_attrs(level=level, effective_draws=drawn.effective, what_if=to_json(changed))

    @entry_point
    def test(self, name: str, value: float, *, simulations: int | None = None) -> RatioTest:
        """Test that a free parameter has this value, by a second global search with it held there.

        The statistic is twice the gain in log-likelihood. If the data hold every parameter well, it is χ² with one
        degree of freedom; on a bound it is 0 half of the time, by Self and Liang (1987), and p = P(χ² > ratio) / 2.

        Otherwise data sets are drawn from the fit at that value, and each is fitted as the data were. As in Besag and
        Clifford (1991), this stops once 10 of n reach the data's ratio, with p = 10/n. If only g of 199 do, then
        p = (g + 1)/200. A ratio far beyond any that noise could give gets an upper bound on p instead.

        `simulations` asks for exactly so many data sets, and 0 for χ² whether it holds or not.

        >>> import fdejax as fx, pandas as pd
        >>> decay = fx.Model({"y": "-k*y"}, dict(alpha=1, k=1), {"y": 1000})
        >>> cases = pd.DataFrame({"time": [1, 2, 3, 4], "n": [610, 364, 226, 133]})
        >>> result = fx.fit(decay, cases, observe={"n": "y"}, free={"k": (0.01, 5)}, likelihood="poisson")
        >>> [result.test("k", k).p_value < 0.05 for k in (0.5, 0.55)]
        [False, True]
        """
        simulations = None if simulations is None else whole_number(simulations, "simulations", 0, 100_000)
        name, value = self._free(name), real_number(value, "The value to test")
        index = self._box.names.index(name)
        low, high = self._box.low[index], self._box.high[index]
        if not low <= value <= high:
            raise FdejaxError(
                f"{name} = {value:g} is outside the bounds of the fit, {low:g} to {high:g}. Fit again with wider ones."
            )
        return self._ratios.test(index, value, simulations)

    def test_order(self, name: str | None = None) -> RatioTest:
        """`test` of an order of 1 against an order below 1. `name` picks among several free orders."""
        testable = self._testable_orders()
        if name is None and len(testable) > 1:
            raise FdejaxError(f"Several orders are free. Name one. {suggest('', testable)}")
        name = next(iter(testable), None) if name is None else self._free(name)
        if name is None or name not in testable:
            raise FdejaxError("The test needs an order that is free, with 1 as its upper bound, as in alpha=(0.5, 1).")
        return self.test(name, 1)

    @entry_point
    def to_dataset(self) -> xr.Dataset:
        """The data, curve, predictive band, residuals, estimates and profiles: all that `fx.plot` draws."""
        dense = self._ratios.profiles(50)  # as for `profile`, whose work it then shares
        dataset = fit_dataset(self._optimum, dense, {test.parameter: test.p_value for test in self._order_tests()})
        dataset = dataset.assign(log_likelihood=self.log_likelihood, aic=self.aic, converged=self.converged)
        texts = {"observe": to_json(self._observe), "warnings": to_json(self.warnings)}
        return dataset.assign_attrs(self._attributes("fit"), likelihood=self._objective.likelihood.name, **texts)

    def __repr__(self) -> str:
        try:
            return self._summary().as_text()
        except NoOptimumError as error:  # a console or a debugger must be able to show any object
            return str(error)

    def _repr_html_(self) -> str | None:
        try:
            return self._summary().as_html()
        except NoOptimumError:
            return None  # a notebook then shows the text

    def _summary(self) -> FitSummary:
        tests = [str(test) for test in self._order_tests()]
        return summary_of(self._model.name, self._optimum, self._observe, self.intervals, tests)

    def _order_tests(self) -> list[RatioTest]:
        return [self.test_order(name) for name in self._testable_orders()]

    def _draws(self, count: Any, seed: Any, tail: float, argument: str) -> Draws:
        key, found = (
            (whole_number(count, argument, 1, MOST_DRAWS), whole_number(seed, "seed", 0)),
            self._ratios.profiles(),
        )
        if key not in self._last_draws:
            self._last_draws = {key: draw(self._objective, found, *key, self._ratios.inflation.max())}
        self._last_draws[key].warn_if_few(tail, argument)
        return self._last_draws[key]

    def _as_dataset(self, drawn: Draws) -> xr.Dataset:
        dimension = free_names(["sample"], self._model.parameters)["sample"]
        columns = zip(self._objective.free, self._box.values(drawn.points).T, strict=False)
        variables = {name: (dimension, values) for name, values in columns}
        return xr.Dataset(variables, attrs={"effective_draws": drawn.effective})

    def _testable_orders(self) -> list[str]:
        orders = order_parameters(self._model)
        return [
            name for name, high in zip(self._box.names, self._box.high, strict=True) if name in orders and high == 1
        ]

    def _free(self, given: str) -> str:
        if given not in self._box.names and given in map(correlation_name, self._objective.data.columns):
            raise FdejaxError(f"{given} was not estimated in this fit. Fit again with autocorrelation=True.")
        name = given if given in self._box.names else parameter_named(self._model, given)
        if name not in self._box.names:
            raise FdejaxError(f"{name} was not free in this fit. {suggest('', self._box.names)}")
        return name

    def _attributes(self, kind: str) -> dict[str, Any]:
        objective, data = self._objective, self._objective.data
        interval = data.interval if data.rule is None and len(set(data.intervals)) == 1 else data.rule
        options = {"t0": data.t0, "interval": interval, "starts": self._ratios.starts, "seed": self._ratios.seed}
        solver = {"likelihood": objective.likelihood.name, "step": objective.step, "method": objective.method}
        solver |= {"step": None, "method": "collocation"} if objective.is_adaptive else {}
        solver |= {"autocorrelation": True} if objective.correlated else {}
        return attributes(kind, self._model, parameters=objective.fixed, options=options | solver)
