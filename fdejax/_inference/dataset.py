"""A fit or its forecast as arrays: all that the picture needs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from fdejax._inference.diagnostics import Optimum
from fdejax._inference.forecast import Band
from fdejax._inference.likelihoods import SMALLEST_MEAN
from fdejax._inference.profiles import Profile
from fdejax._sweep.datasets import free_names, to_json

_CURVE_POINTS = 400  # about one for each pixel of a panel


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


def forecast_dataset(optimum: Optimum, times: np.ndarray, band: Band) -> xr.Dataset:
    data = optimum.objective.data
    coords, ends = data.coordinates(times), {f"{column}_{end}" for column in data.columns for end in ("low", "high")}
    names = list(free_names(data.columns, {*coords, *ends}).values())
    variables = {
        name + suffix: ("time", rows[column])
        for column, name in enumerate(names)
        for suffix, rows in zip(("", "_low", "_high"), band, strict=True)
    }
    # The past is stored as an attribute, so that the dataset stays a table with one dimension.
    past = {"time": data.times, "columns": names, "observed": data.values, "fitted": optimum.means}
    return xr.Dataset(variables, coords, {"data": to_json(past)})


def _predictive_band(optimum: Optimum, times: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Where 95% of new counts would fall: the noise, widened by the mean's own variance (the delta method)."""
    objective, best = optimum.objective, optimum.best
    # The bounds confine a parameter as much as a uniform density does, whose variance is 1/12.
    covariance = np.linalg.pinv(best.information + 12 * np.eye(len(best.points)), hermitian=True)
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
