"""A fit as it is shown: a table for a terminal or a notebook, and the arrays that its picture needs."""

import html
import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from fdejax._inference.box import CONFINED
from fdejax._inference.diagnostics import Optimum, warnings_of
from fdejax._inference.likelihoods import LARGEST_K, SMALLEST_MEAN
from fdejax._inference.profiles import Profile

_CURVE_POINTS = 400  # about one for each pixel of a panel


@dataclass(frozen=True)
class FitSummary:
    """The table of estimates, with the lines above and below it."""

    above: list[str]
    table: list[tuple[str, ...]]  # the header first
    below: list[str]

    def as_text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        rows = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in self.table]
        above, below = (
            [textwrap.fill(line, 100, subsequent_indent="  ") for line in lines] for lines in (self.above, self.below)
        )
        return "\n".join([*above, "", *rows, "", *below])

    def as_html(self) -> str:
        def tagged(tag: str, texts: list[str] | tuple[str, ...]) -> str:
            return "".join(f'<{tag} style="text-align: left">{html.escape(text)}</{tag}>' for text in texts)

        header, *rows = self.table
        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
        table = f"<table><thead><tr>{tagged('th', header)}</tr></thead><tbody>{body}</tbody></table>"
        content = tagged("p", self.above) + table + tagged("p", self.below)
        return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def summary_of(
    name: str | None,
    optimum: Optimum,
    observe: Mapping[str, str],
    intervals: Mapping[str, tuple[float, float]],
    tests: list[str],
) -> FitSummary:
    """The summary of a fit. Each estimate is printed to the digits that its interval resolves."""
    objective, best = optimum.objective, optimum.best
    box, data = objective.box, objective.data
    start = f"{data.t0:.10g}"
    if data.origin is not None:
        start += f" ({data.dates(np.array(data.t0)).astype('datetime64[D]')})"
    count, likelihood = np.count_nonzero(~np.isnan(data.values)), objective.likelihood.name.replace("_", " ")
    above = [f"Fit{f' of {name}' if name else ''} to {count} values, {likelihood} likelihood, from t0 = {start}"]
    above += [f"  {column} ~ {text}" for column, text in observe.items()]

    table: list[tuple[str, ...]] = [("parameter", "estimate", "95% interval", "bounds", "")]
    rows = zip(intervals.items(), box.values(best.points), box.low, box.high, optimum.on_bound, strict=True)
    for (parameter, (low, high)), value, least, most, on_bound in rows:
        precision = max(abs(value), 1e-300) / (high - low) if high > low else 1
        digits = int(np.clip(math.ceil(math.log10(precision)) + 2, 4, 10))
        remark = "on a bound" if on_bound else "interval reaches a bound" if least == low or most == high else ""
        remark = "the profile could not be followed" if math.isnan(low + high) else remark
        interval = f"{low:.{digits}g} to {high:.{digits}g}"
        table.append((parameter, f"{value:.{digits}g}", interval, f"{least:g} to {most:g}", remark))
    if symbol := objective.likelihood.dispersion_name:
        for column, value in zip(data.columns, optimum.dispersion, strict=True):
            remark = "as Poisson" if objective.likelihood.is_for_counts and value > LARGEST_K / 100 else ""
            table.append((f"{symbol}[{column}]", f"{value:.4g}", "", "", remark))

    steps = "adaptive steps" if objective.is_adaptive else f"step {objective.step:.3g}"
    summary = f"log-likelihood {-best.cost:.3f}, AIC {optimum.aic:.2f}, {steps}, converged"
    return FitSummary(above, table, [summary, *tests, *(f"Warning: {text}" for text in warnings_of(optimum))])


def fit_dataset(optimum: Optimum, profiles: list[Profile], p_values: Mapping[str, float]) -> xr.Dataset:
    """The data, the curve with its band, and each parameter's estimate, interval and profile."""
    box, data, best = optimum.objective.box, optimum.objective.data, optimum.best
    fine = np.linspace(data.times[0], data.times[-1], max(_CURVE_POINTS, 2 * len(data.times)))
    curve = optimum.objective.predict(best.points, data.windows.between(fine, ~np.isnan(data.values)))
    band = _predictive_band(optimum, fine, curve)
    ends = box.values(np.array([profile.ends for profile in profiles]).T)
    places, heights = np.full((2, len(profiles), max(len(profile.costs) for profile in profiles)), np.nan)
    for index, (points, costs, *_) in enumerate(profiles):
        places[index, : len(costs)], heights[index, : len(costs)] = box.values(points)[:, index], -costs

    coords: dict[str, Any] = {
        "column": list(data.columns),
        "time": data.times,
        "curve_time": fine,
        "parameter": list(box.names),
    }
    if data.origin is not None:
        coords |= {"date": ("time", data.dates(data.times)), "curve_date": ("curve_time", data.dates(fine))}
    groups: dict[tuple[str, ...], dict[str, Any]] = {
        ("column", "time"): {"observed": data.values, "fitted": optimum.means, "residual": optimum.residuals},
        ("column", "curve_time"): {"curve": curve, "band_low": band[0], "band_high": band[1]},
        ("column",): {"dispersion": optimum.dispersion},
        ("parameter",): {
            "estimate": box.values(best.points),
            "interval_low": ends[0],
            "interval_high": ends[1],
            "interval_drop": [profile.drop for profile in profiles],
            "bound_low": box.low,
            "bound_high": box.high,
            "at_bound": optimum.on_bound,
            "log_scale": box.logarithmic,
            "order_p_value": [p_values.get(name, np.nan) for name in box.names],
        },
        ("parameter", "point"): {"profile_value": places, "profile_log_likelihood": heights},
    }
    variables = {name: (dims, np.array(values)) for dims, group in groups.items() for name, values in group.items()}
    return xr.Dataset(variables, coords)


def _predictive_band(optimum: Optimum, times: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Where 95% of new counts would fall: the noise, widened by the mean's own variance (the delta method)."""
    objective, best = optimum.objective, optimum.best
    covariance = np.linalg.pinv(best.information + CONFINED * np.eye(len(best.points)), hermitian=True)
    at_rows = np.einsum("pct,pq,qct->ct", optimum.jacobian, covariance, optimum.jacobian)
    of_mean = np.array([np.interp(times, objective.data.times, row) for row in np.nan_to_num(at_rows)])
    widening = np.array([np.interp(times, objective.data.times, row) for row in _widening(optimum)])
    total = widening * objective.likelihood.variance(curve, optimum.dispersion) + np.maximum(of_mean, 0)
    return objective.likelihood.quantiles(np.array([0.025, 0.975])[:, None, None], curve, total)


def _widening(optimum: Optimum) -> np.ndarray:
    """The factor by which carried-over errors raise each count's variance. A normal σ includes them already."""
    objective, factors = optimum.objective, np.ones_like(optimum.means)
    if objective.likelihood.is_for_counts and objective.correlated:
        means, own = np.maximum(optimum.means, SMALLEST_MEAN), optimum.deviations**2
        gain = objective.correlations(optimum.best.points) ** 2 * (1 + np.nan_to_num(1 / optimum.dispersion))
        for row in range(1, means.shape[1]):
            carried = gain * (means[:, row] / (means[:, row - 1] + 1)) ** 2 * factors[:, row - 1] * own[:, row - 1]
            factors[:, row] = 1 + np.minimum(np.nan_to_num(carried / own[:, row]), 1e6)
    return factors
