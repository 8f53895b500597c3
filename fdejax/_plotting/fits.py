"""Case counts, fits to them, and what follows from a fit: profiles, forecasts, summaries, tests and comparisons."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import stats

from fdejax._core.errors import FdejaxError, suggest
from fdejax._plotting import labels
from fdejax._plotting.canvas import BLUE, COLOURS, GREY, INK, ORANGE, SKY, VERMILION, Canvas, distinct_colours
from fdejax._plotting.view import MOST_PANELS, View

_DROP_AT_95 = 1.9207294103470618  # half the 95% quantile of χ²₁, for a stored result with no `interval_drop`
_PROFILES_IN_A_ROW = 4
_DIAGNOSTICS = ("error", "optimality")  # these describe a single run, so a summary draws them only on request
_FEW = 6  # a forecast with at most this many times gets a bar at each, in place of a band
_CLOSE_IN_AIC = 2  # the customary margin within which models are not told apart


def draw_cases(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    """Draw each column of case counts in its own panel. A missing value leaves a gap."""
    columns = [str(name) for name, array in view.data.items() if array.dims == ("time",)]
    counted = [name for name in columns if view.data[name].count()] or columns
    names = view.choose(variables, counted[: MOST_PANELS if canvas.has_room(min(len(counted), MOST_PANELS)) else 1])
    axes = canvas.panels(len(names), size=(6.0, 3.3))
    for ax, name in zip(axes, names, strict=True):
        size = 3.5 if view.data.sizes["time"] <= 200 else 1.2
        ax.plot(_clock_of(view.data), view.data[name], "o-", color=BLUE, lw=0.7, ms=size)
        ax.set_title(labels.plain(name), fontsize=10)
        _label_clock(ax, view.data)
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


def draw_profile(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    """Draw the profile likelihood that `Fit.profile` returns."""
    (name,), (ax,) = view.dims("log_likelihood"), canvas.panels(size=(4.4, 3.0))
    drop = view.data["log_likelihood"].values - view.data.attrs["maximum"]
    _draw_profile(canvas, ax, name, view.data[name].values, drop, view.data.attrs.get("interval_drop", _DROP_AT_95))


def _clock_of(data: xr.Dataset, prefix: str = "") -> np.ndarray:
    return data[f"{prefix}date" if "date" in data.coords else f"{prefix}time"].values


def _label_clock(ax: Axes, data: xr.Dataset) -> None:
    if "date" in data.coords:
        locator = dates.AutoDateLocator(minticks=3, maxticks=6)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        ax.set_xlabel("time")


def _draw_curve(canvas: Canvas, ax: Axes, data: xr.Dataset, column: str) -> None:
    clock = _clock_of(data, "curve_")
    ax.fill_between(clock, data["band_low"], data["band_high"], color=SKY, alpha=0.35, lw=0)
    canvas.explain("data", ax.plot(_clock_of(data), data["observed"], "o", color=INK, ms=2.8, mew=0)[0])
    canvas.explain("fit", ax.plot(clock, data["curve"], color=BLUE, lw=1.6)[0])
    # The legend gets a patch, since Matplotlib 3.10 cannot put a subfigure's band in the whole figure's legend.
    canvas.explain("95% predictive band", Patch(color=SKY, alpha=0.35, lw=0))
    ax.set_ylabel(labels.plain(column))
    _label_clock(ax, data)


def _draw_residuals(ax: Axes, data: xr.Dataset) -> None:
    ax.axhspan(-1.96, 1.96, color=SKY, alpha=0.2, lw=0)
    ax.axhline(0, color=BLUE, lw=0.9)
    ax.plot(_clock_of(data), data["residual"], "o", color=INK, ms=2.8, mew=0)
    ax.set_ylabel("Pearson residual")
    _label_clock(ax, data)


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


def draw_forecast(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    """Draw each column's data and fit, followed by the forecast with its band."""
    data, past = view.data if "time" in view.data.dims else view.data.expand_dims("time"), view.record("data")
    names = view.choose(variables, [name for name in past.get("columns", ()) if name in data] or list(map(str, data)))
    clock, times = _clock_of(data), np.array(past.get("time", []))
    if "date" in data.coords:
        times = clock[0] + np.round((times - data["time"].values[0]) * 86400).astype("timedelta64[s]")
    for ax, name in zip(canvas.panels(len(names), size=(6.4, 3.5)), names, strict=True):
        if name in past.get("columns", ()):
            observed, fitted = (past[key][past["columns"].index(name)] for key in ("observed", "fitted"))
            canvas.explain("data", ax.plot(times, observed, "o", color=INK, ms=2.8, mew=0, zorder=3)[0])
            canvas.explain("fit", ax.plot(times, fitted, color=BLUE, lw=1.6)[0])
            ax.axvline(times[-1], color=GREY, lw=0.8, ls=":")
        is_few = len(clock) <= _FEW
        canvas.explain("forecast", ax.plot(clock, data[name], "o" if is_few else "-", color=VERMILION, lw=1.6, ms=4)[0])
        if f"{name}_low" in data and f"{name}_high" in data:
            ends = data[f"{name}_low"].values, data[f"{name}_high"].values
            (ax.vlines if is_few else ax.fill_between)(clock, *ends, color=ORANGE, alpha=0.35, lw=6 * is_few)
            canvas.explain(f"{_percent(view)} band for new counts", Patch(color=ORANGE, alpha=0.35, lw=0))
        ax.set_ylabel(labels.plain(name))
        _label_clock(ax, data)


def draw_summary(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    """Draw each field's median and interval: as a band if it varies in time, and otherwise as a bar for each entry."""
    known = [name for name in view.listed("fields") if {name, f"{name}_low", f"{name}_high"} <= set(view.data)]
    shown = [name for name in known if name not in _DIAGNOSTICS and np.isfinite(view.data[name]).any()]
    shares = [str(name) for name in view.data if str(name).endswith("_share") and name not in known]
    usual = [*(name for name in shares if name != "status_share"), *(shown or known)]
    names = view.choose(variables, usual[:MOST_PANELS])
    if strangers := [name for name in names if name not in (*known, *shares)]:
        raise FdejaxError(f"{strangers[0]} has no interval to draw. Choose among: {', '.join([*known, *shares])}.")
    is_flat = not any(view.data[name].dims for name in names)
    axes = canvas.panels(len(names), columns=1 if is_flat else None, size=(5.2, 1.0) if is_flat else (5.2, 3.3))
    for ax, name in zip(axes, names, strict=True):
        if name in shares:
            ax.barh(_list_entries(ax, view.data[name]), view.data[name].values.ravel(), 0.5, color=GREY)
            name = name.removesuffix("_share")
            ax.set(xlim=(0, 1), xlabel=f"{labels.plain(name)}: share of the draws")
        else:
            three = xr.concat([view.data[name + suffix] for suffix in ("", "_low", "_high")], "_end")
            if "time" in three.dims:
                _draw_bands(canvas, ax, view, three)
            else:
                _draw_bars(ax, three)
            ax.set(**{"ylabel" if "time" in three.dims else "xlabel": view.label(name)})
        odd = {kind: view.data.get(f"{name}_{kind}", xr.DataArray(0)).max() for kind in ("infinite", "undefined")}
        remarks = [f"{float(share):.1%} of the draws {kind}" for kind, share in odd.items() if share > 0]
        ax.set_title(", ".join(remarks), fontsize=9, color=VERMILION)
    what_if = ", ".join(f"{labels.symbol(k)} = {labels.number(x)}" for k, x in view.record("what_if").items())
    canvas.explain("median" + f", if {what_if:.80}" * bool(what_if), Line2D([], [], color=BLUE, marker="o", ms=4))
    canvas.explain(f"{_percent(view)} interval", Patch(color=SKY, alpha=0.5, lw=0))


def _draw_bands(canvas: Canvas, ax: Axes, view: View, three: xr.DataArray) -> None:
    times, entries = three["time"].values, _entries(three.isel(_end=0, time=0))
    rows = three.transpose(..., "_end", "time").values.reshape(-1, 3, len(times))
    colours = distinct_colours(len(rows))
    for index, (middle, low, high) in enumerate(rows):
        ax.fill_between(times, low, high, color=colours[index] if entries else SKY, alpha=0.3 if entries else 0.5, lw=0)
        (line,) = ax.plot(times, middle, color=colours[index], lw=1.4)
        if entries and index % math.ceil(len(rows) / len(COLOURS)) == 0:
            canvas.explain(entries[index], line)
    view.axis("time").apply(ax, "x")


def _draw_bars(ax: Axes, three: xr.DataArray) -> None:
    """Draw each median as a dot and its interval as a bar. An infinite bar runs to the edge of the panel."""
    middle, low, high = ends = three.values.reshape(3, -1)
    finite, places = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.zeros(1), _list_entries(ax, three[0])
    margin = 0.15 * (np.ptp(finite) or abs(finite[0]) or 1)
    limits = finite.min() - margin, finite.max() + margin
    ax.hlines(places, np.clip(low, *limits), np.clip(high, *limits), color=SKY, alpha=0.5, lw=8)
    ax.plot(middle, places, "o", color=BLUE, ms=5)
    ax.set_xlim(limits)


def _entries(array: xr.DataArray) -> list[str]:
    keys = itertools.product(*(array[dim].values.tolist() for dim in array.dims))
    return [", ".join(map(labels.number, key)) for key in keys if key]


def _list_entries(ax: Axes, array: xr.DataArray) -> np.ndarray:
    """Name each entry down the left side, and return their places."""
    places, entries = np.arange(array.size), _entries(array)
    ax.set_yticks(places[: len(entries)], entries)
    ax.spines["left"].set_visible(bool(entries))
    ax.set_ylim(array.size - 0.5, -0.5)
    return places


def draw_test(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    """Draw the p-value as a function of the likelihood ratio, and mark the ratio that was found."""
    (ax,), attrs = canvas.panels(size=(4.8, 3.2)), view.data.attrs
    statistic, p_value, value = (view.data[name].item() for name in ("statistic", "p_value", "value"))
    ratios = np.linspace(0, np.sqrt(np.clip(1.2 * statistic, 8, 1000)), 200) ** 2
    is_one_sided = attrs["alternative"] != "≠"
    heights = stats.chi2.sf(ratios, 1) / (1 + is_one_sided)
    curve = ax.plot(ratios, heights, color=BLUE, lw=1.4)[0]
    canvas.explain("half of $\\chi^2_1$" if is_one_sided else "$\\chi^2_1$", curve)
    if "simulated" in view.data:
        simulated = np.sort(view.data["simulated"].values.ravel())
        shares = (1 + np.arange(len(simulated), 0, -1)) / (1 + len(simulated))
        canvas.explain("simulated", ax.step(simulated, shares, color=INK, lw=1)[0])
    canvas.explain("5% level", ax.axhline(0.05, color=GREY, lw=0.9, ls="--"))
    found = ax.plot(min(statistic, ratios[-1]), max(p_value, heights[-1]), "o", color=VERMILION)[0]
    canvas.explain(f"found: {statistic:.3g}, p = {p_value:.2g}", found)
    null, other = (f"{labels.symbol(attrs['parameter'])} {sign} {value:g}" for sign in ("=", attrs["alternative"]))
    ax.set(yscale="log", xlabel="likelihood ratio", ylabel="p")
    ax.set_title(f"{null} against {other}", fontsize=10)


def draw_comparison(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    """Draw each fit's ΔAIC as a bar, with the best fit at the top."""
    data = (view.data if "fit" in view.data.dims else view.data.expand_dims("fit")).sortby("delta_aic")
    (ax,), places = canvas.panels(size=(5.2, 0.9 + 0.35 * data.sizes["fit"])), np.arange(data.sizes["fit"])
    bars = ax.barh(places, data["delta_aic"].values, height=0.6, color=BLUE)
    ax.bar_label(bars, fmt="%.1f", padding=3, fontsize=9)
    canvas.explain("hardly worse than the best", ax.axvspan(0, _CLOSE_IN_AIC, color=SKY, alpha=0.3, lw=0, zorder=0))
    ax.set_yticks(places, [labels.plain(name) for name in data["fit"].values])
    ax.set(xlabel="ΔAIC", xlim=(0, 1.15 * max(data["delta_aic"].max().item(), 4)), ylim=(len(places) - 0.5, -0.5))


def _percent(view: View) -> str:
    return f"{100 * view.data.attrs.get('level', 0.95):g}%"
