"""New counts, simulated from draws of the parameters, of the dispersion and of the noise."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from fdejax._core.errors import warn
from fdejax._inference.diagnostics import Optimum
from fdejax._inference.likelihoods import Likelihood
from fdejax._inference.objective import Objective
from fdejax._inference.quasi_newton import Iterates
from fdejax._sweep.datasets import free_names, to_json

_REPLICATES = 8  # draws of the noise for each draw of the parameters, since noise is far cheaper than a solution
_VISIBLE = 0.1  # a solver's error shows if it exceeds this share of the band's width


def forecast(
    optimum: Optimum, points: np.ndarray, times: np.ndarray, tails: tuple[float, float], seed: int
) -> xr.Dataset:
    """The mean and the band of a new row at each time, from the draws `points`."""
    objective, data = optimum.objective, optimum.objective.data
    means, fitted = objective.predict(points, data.windows_at(times)), objective.predict(points, data.windows)
    independent, phi = objective.as_independent(fitted, objective.box.values(points)), objective.correlations(points)
    narrowing, columns = objective.lags.narrowing(phi), []
    for column, counts in enumerate(data.values):
        is_present, random = ~np.isnan(counts), np.random.default_rng([seed, 1, column])
        spread = objective.likelihood.draw_dispersions(counts[is_present], independent[:, column, is_present], random)
        noise = _Noise(objective.likelihood, spread / narrowing[:, column], phi[:, column], random)
        by_lag, by_time = (functools.partial(noise.at, [seed, use, column]) for use in (3, 4))
        carried = _carried(objective, points, column, times, by_lag) if objective.correlated else {}
        rows = [by_time(t).band(means[:, column, row], carried.get(row), tails) for row, t in enumerate(times)]
        columns.append(np.transpose(rows))
    _warn_of_doubts(optimum, times, means, np.array([high - low for _, low, high in columns]))
    coords, ends = data.coordinates(times), {f"{column}_{end}" for column in data.columns for end in ("low", "high")}
    names = list(free_names(data.columns, {*coords, *ends}).values())
    variables = {
        name + suffix: ("time", row)
        for name, band in zip(names, columns, strict=True)
        for suffix, row in zip(("", "_low", "_high"), band, strict=True)
    }
    # The past is stored as an attribute, so that the dataset stays a table with one dimension.
    past = {"time": data.times, "columns": names, "observed": data.values, "fitted": optimum.means}
    return xr.Dataset(variables, coords, {"data": to_json(past)})


def simulated_counts(objective: Objective, at: Iterates, count: int, seed: int) -> np.ndarray:
    """`count` data sets (column, time) from the model at one point, with the data's own gaps."""
    data, lags, random = objective.data, objective.lags, np.random.default_rng([seed, 2])
    means, phi = objective.predict(at.points, data.windows), objective.correlations(at.points)
    spread = at.dispersion / lags.narrowing(phi)
    counts, errors = np.full((count, *means.shape), np.nan), None
    for column, row in np.argwhere(lags.is_present):
        noise = _Noise(objective.likelihood, spread[column], phi[column] ** lags.gaps[column, row], random)
        drawn = noise.counts(np.full(count, means[column, row]), errors if lags.gaps[column, row] else None)[0]
        counts[:, column, row], errors = drawn, objective.likelihood.errors(drawn, means[column, row])
    return counts


class _Noise(NamedTuple):
    """One column's noise model. Its arrays have the axis (draw,), and arrays of errors have (replicate, draw)."""

    likelihood: Likelihood
    dispersion: np.ndarray
    phi: np.ndarray
    random: np.random.Generator

    def at(self, key: list[int], time: float) -> "_Noise":
        """A copy with a generator seeded by `time`, so that a time's band does not depend on the others asked for."""
        return self._replace(random=np.random.default_rng([*key, int(np.float64(time + 0.0).view(np.uint64))]))

    def expected(self, means: np.ndarray, before: np.ndarray | None) -> np.ndarray:
        """The expected counts, given the errors `before` of the previous row. None means that no error carries over."""
        return means if before is None else self.likelihood.leaning(means, self.phi * before)

    def counts(self, means: np.ndarray, before: np.ndarray | None) -> np.ndarray:
        expected = np.broadcast_to(self.expected(means, before), (_REPLICATES, len(means)))
        spread = self.dispersion * (1 if before is None else np.sqrt(self.likelihood.variance_left(self.phi)))
        return self.likelihood.draw(expected, spread, self.random)

    def band(self, means: np.ndarray, before: np.ndarray | None, tails: tuple[float, float]) -> tuple[float, ...]:
        """The mean and the two quantiles of new counts. All are NaN if the solutions that failed could fill a tail."""
        counts, expected = self.counts(means, before), self.expected(means, before)
        if (~np.isfinite(counts)).mean() > tails[0]:
            return np.nan, np.nan, np.nan
        expected = expected[np.isfinite(expected)]
        mean = (np.maximum(expected, 0) if self.likelihood.is_for_counts else expected).mean()
        return mean, *np.quantile(counts[np.isfinite(counts)], tails, method="inverted_cdf")


def _carried(
    objective: Objective, points: np.ndarray, column: int, times: np.ndarray, noise: Callable[[float], _Noise]
) -> dict[int, np.ndarray | None]:
    """For each of the times, the errors one interval earlier.

    They are simulated row by row: from scratch up to the last count, and after it from that count's own error.
    """
    data, likelihood = objective.data, objective.likelihood
    last, interval = np.flatnonzero(~np.isnan(data.values[column]))[-1], data.intervals[column]
    wanted = np.round((times - data.times[last]) / interval).astype(int)
    wanted = np.where(times > data.times[last], np.maximum(wanted, 1), wanted)  # as the likelihood counts a short gap
    first = 0 if wanted.min() > 0 else -int((data.times[last] - data.times[0]) / interval + 1e-9)
    lags = np.arange(first, max(wanted.max(), 1))
    rows = data.windows_at(np.maximum(data.times[last] + interval * lags, data.t0), by_step=True)
    carried: dict[int, np.ndarray | None] = {}
    errors = None
    for lag, means in zip(lags, objective.predict(points, rows)[:, column].T, strict=True):
        counts = data.values[column, last] if lag == 0 else noise(lag).counts(means, errors)
        errors = likelihood.errors(counts, means)
        carried |= dict.fromkeys(np.flatnonzero(wanted == lag + 1).tolist(), errors)
    return carried


def _warn_of_doubts(optimum: Optimum, times: np.ndarray, means: np.ndarray, widths: np.ndarray) -> None:
    objective, best = optimum.objective, optimum.best.points
    if (has_failed := ~np.isfinite(means).all(axis=1)).any():
        warn(
            f"The solution fails for {has_failed.any(axis=1).mean():.1%} of the draws, from time "
            f"{times[has_failed.any(axis=0)].min():g} on. They are left out, and where they are many the band is NaN."
        )
    if not objective.is_step_given:
        return
    windows = objective.data.windows_at(times)
    error = 2 * abs(objective.predict(best, windows) - objective.predict(best, windows, objective.step / 2))
    least = 1 if objective.likelihood.is_for_counts else 0  # a band for counts may have no width
    if (is_coarse := (error > _VISIBLE * np.maximum(widths, least)).any(axis=0)).any():
        warn(
            f"The fit's step, {objective.step:.3g}, is too coarse for a forecast from time {times[is_coarse].min():g} "
            f"on. Fit again with no step, or with step={objective.step / 4:.2g}."
        )
