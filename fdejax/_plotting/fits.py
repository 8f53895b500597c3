"""Case counts, and fits to them: data, curve, band, residuals and profile likelihoods."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from fdejax._core.errors import FdejaxError, suggest
from fdejax._plotting import labels
from fdejax._plotting.canvas import BLUE, GREY, INK, SKY, VERMILION, Canvas
from fdejax._plotting.view import MOST_PANELS, View

_DROP_AT_95 = 1.9207294103470618  # half the 95% quantile of χ²₁, for a stored result with no `interval_drop`
_PROFILES_IN_A_ROW = 4


def draw_cases(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    """Draw each column of case counts in its own panel. A missing value leaves a gap."""
    columns = [str(name) for name, array in view.data.items() if array.dims == ("time",)]
    counted = [name for name in columns if view.data[name].count()] or columns
    names = view.choose(variables, counted[: MOST_PANELS if canvas.has_room(min(len(counted), MOST_PANELS)) else 1])
    axes = canvas.panels(len(names), size=(6.0, 3.3))
    for ax, name in zip(axes, names, strict=True):
        size = 3.5 if view.data.sizes["time"] <= 200 else 1.2
        ax.plot(clock_of(view.data), view.data[name], "o-", color=BLUE, lw=0.7, ms=size)
        ax.set_title(labels.plain(name), fontsize=10)
        label_clock(ax, view.data)
    if variables is None and len(names) < len(counted):
        axes[0].set_title(f"{axes[0].get_title()} (of {len(counted)} columns)", fontsize=10)


def draw_fit(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    """Draw each column's fitted curve and residuals, and then the profile likelihoods. `variables` picks columns."""
    data = view.data.expand_dims([dim for dim in ("column", "parameter") if dim not in view.data.dims])
    known = [str(column) for column in data["column"].values]
    for column in variables or ():
        if column not in known:
            raise FdejaxError(f"The fit has no column {column!r}. {suggest(column, known)}")
    columns, count = variables or known, data.sizes["parameter"]
    if canvas.has_room(2 * len(columns) + count):
        rows = math.ceil(count / _PROFILES_IN_A_ROW)
        shares = [[1.7, 1.0]] * len(columns) + [[1.0] * max(math.ceil(count / rows), 2)] * rows
        axes = canvas.rows(shares, [2.9] * len(columns) + [2.0] * rows, count=2 * len(columns) + count)
    else:
        axes = canvas.panels(len(columns) * (2 if canvas.has_room(2 * len(columns)) else 1))
    panels = iter(axes)
    for column in columns:
        _draw_curve(canvas, next(panels), data.sel(column=column), column)
        if len(axes) > len(columns):
            _draw_residuals(next(panels), data.sel(column=column))
    for ax, name in zip(panels, data["parameter"].values, strict=False):
        one = data.sel(parameter=name)
        drop = one["profile_log_likelihood"].values - one["log_likelihood"].item()
        limit = float(one.get("interval_drop", _DROP_AT_95))
        _draw_profile(canvas, ax, name, one["profile_value"].values, drop, limit)
        _mark_estimate(canvas, ax, one, limit)
    if not data["converged"].all():
        axes[0].set_title("The fit did not converge", color=VERMILION, fontsize=10)


def draw_profile(canvas: Canvas, view: View) -> None:
    """Draw the profile likelihood that `Fit.profile` returns."""
    (name,), (ax,) = view.dims("log_likelihood"), canvas.panels(size=(4.4, 3.0))
    drop = view.data["log_likelihood"].values - view.data.attrs["maximum"]
    _draw_profile(canvas, ax, name, view.data[name].values, drop, view.data.attrs.get("interval_drop", _DROP_AT_95))


def clock_of(data: xr.Dataset, prefix: str = "") -> np.ndarray:
    return data[f"{prefix}date" if "date" in data.coords else f"{prefix}time"].values


def label_clock(ax: Axes, data: xr.Dataset) -> None:
    if "date" in data.coords:
        locator = dates.AutoDateLocator(minticks=3, maxticks=6)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        ax.set_xlabel("time")


def _draw_curve(canvas: Canvas, ax: Axes, data: xr.Dataset, column: str) -> None:
    clock = clock_of(data, "curve_")
    ax.fill_between(clock, data["band_low"], data["band_high"], color=SKY, alpha=0.35, lw=0)
    canvas.explain("data", ax.plot(clock_of(data), data["observed"], "o", color=INK, ms=2.8, mew=0)[0])
    canvas.explain("fit", ax.plot(clock, data["curve"], color=BLUE, lw=1.6)[0])
    # The legend gets a patch, since Matplotlib 3.10 cannot put a subfigure's band in the whole figure's legend.
    canvas.explain("95% predictive band", Patch(color=SKY, alpha=0.35, lw=0))
    ax.set_ylabel(labels.plain(column))
    label_clock(ax, data)


def _draw_residuals(ax: Axes, data: xr.Dataset) -> None:
    ax.axhspan(-1.96, 1.96, color=SKY, alpha=0.2, lw=0)
    ax.axhline(0, color=BLUE, lw=0.9)
    ax.plot(clock_of(data), data["residual"], "o", color=INK, ms=2.8, mew=0)
    ax.set_ylabel("Pearson residual")
    label_clock(ax, data)


def _draw_profile(canvas: Canvas, ax: Axes, name: str, values: np.ndarray, drop: np.ndarray, limit: float) -> None:
    floor = -2.35 * limit
    ax.plot(values, drop, color=BLUE, lw=1.4)
    canvas.explain("95% limit", ax.axhline(-limit, color=GREY, lw=0.9, ls="--"))
    ax.set(xlabel=labels.symbol(name), ylabel="Δ log-likelihood", ylim=(floor, np.nanmax([*drop, 0]) + 0.4))

    # Values whose likelihood lies below the panel are left out of the x range, so that they do not squeeze the peak.
    near = np.flatnonzero(drop > floor)
    shown = values[max(near[0] - 1, 0) : near[-1] + 2] if near.size else values
    shown = shown[np.isfinite(shown)]
    if shown.size and shown[-1] > 20 * shown[0] > 0:
        ax.set_xscale("log")  # not `use_log_scale`, since so small a panel has room only for ticks at whole decades
    elif shown.size and np.ptp(shown) > 0:
        ax.set_xlim(shown[0] - 0.04 * np.ptp(shown), shown[-1] + 0.04 * np.ptp(shown))
        ax.locator_params(axis="x", nbins=4)


def _mark_estimate(canvas: Canvas, ax: Axes, one: xr.Dataset, drop: float) -> None:
    limits = ax.get_xlim()
    interval = [one["interval_low"].item(), one["interval_high"].item()]
    canvas.explain("95% interval", ax.plot(interval, [-drop] * 2, color=VERMILION, lw=2.4)[0])
    ax.plot(one["estimate"].item(), 0, "o", color=VERMILION, ms=4)
    for bound in (one["bound_low"].item(), one["bound_high"].item()):
        if limits[0] <= bound <= limits[1]:
            canvas.explain("bound", ax.axvline(bound, color=INK, lw=0.9, ls=":"))
    ax.set_xlim(limits)
