"""Solutions and optimal controls against time, and phase portraits.

An indexed state gets a curve for each group, or one colour map.
"""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.lines import Line2D

from fdejax._core.codes import Status
from fdejax._core.errors import FdejaxError
from fdejax._plotting import labels
from fdejax._plotting.canvas import COLOURS, GREY, INK, Canvas, distinct_colours
from fdejax._plotting.families import CurveSet, flag
from fdejax._plotting.view import View

_MOST_COLUMNS = 4
_MOST_STATES = 4  # in a picture of controls. With more states than this, only the infected ones are drawn
_START: dict[str, Any] = {"marker": "o", "markersize": 6, "markeredgecolor": "white", "linestyle": "", "zorder": 3}
_DELAYED = re.compile(r"\s*(\w+)\s*\(\s*t\s*[-−]\s*([\w.]+)\s*\)\s*")
_MOST_CURVES, _MOST_TICKS = 20, 10  # with more groups than `_MOST_CURVES`, a colour map replaces the curves


def time_series(view: View) -> list[str]:
    return [str(name) for name, array in view.data.items() if "time" in array.dims and array.dtype.kind == "f"]


def draw_trajectories(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    """Draw the states against time: in one panel for a single solution with states of like size, else in one each."""
    names = view.choose(variables, time_series(view))
    if view.groups_of(*names):
        return _draw_groups(canvas, view, names)
    dims = view.dims(names[0], without=["time"])
    if not dims and _share_a_panel(canvas, view, names):
        (ax,) = canvas.panels(size=(5.8, 3.4))
        for name, colour in zip(names, COLOURS * len(names), strict=False):
            ax.plot(view.data["time"], view.values(name, "time"), color=colour, lw=1.4)
            if len(names) > 1:
                canvas.explain(view.label(name), Line2D([], [], color=colour, lw=1.4))
        for line in ax.lines[-len(names) :]:
            line.set(**flag(canvas, view))
        _frame(ax, view, names, view.label(names[0]) if len(names) == 1 else "")
        ax.set_title(view.setting(), fontsize=10)
        return

    # A second parameter with only a few values gets a column of panels for each value.
    apart = [dim for dim in dims[1:] if view.data.sizes[dim] <= _MOST_COLUMNS][:1]
    if not canvas.has_room(len(names) * len(view.slices(apart))):
        apart = []
    columns = view.slices(apart)
    is_stack = bool(apart) or len(names) <= 4
    size = (5.8, 3.4 if len(names) == 1 else 1.9) if is_stack and not apart else (5.2, 3.1)
    axes = canvas.panels(len(names) * len(columns), columns=len(columns) if is_stack else None, size=size)
    for column, panel in enumerate(columns):
        family = CurveSet(canvas, panel, [dim for dim in dims if dim not in apart])
        for ax, name in zip(axes[column :: len(columns)], names, strict=True):
            _draw_family(ax, family, name)
            _frame(ax, panel, [name], view.label(name))
        axes[column].set_title(panel.setting(), fontsize=10)
    family.add_colour_bar()
    for ax in axes[: -len(columns)] if is_stack else ():
        ax.set_xlabel("")


def _draw_family(ax: Axes, family: CurveSet, name: str) -> None:
    for index, member in enumerate(family.members):
        ax.plot(member.data["time"], member.values(name, "time"), **family.style(index))


def draw_controls(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    """Draw each control and state, with its baseline dotted. A sweep with two totals adds their trade-off curve."""
    series = [name for name in time_series(view) if name.removesuffix("_baseline") not in set(view.data) - {name}]
    states = [name for name in series if f"{name}_baseline" in view.data]
    controls = [name for name in series if name not in states]
    if len(states) > _MOST_STATES:
        states = ([name for name in states if name in view.infected] or states)[:_MOST_STATES]
    names = view.choose(variables, [*controls, *states])
    if view.groups_of(*names):
        return _draw_groups(canvas, view, names)
    dims = view.dims(names[0], without=["time"])
    totals = [name for name in view.record("states").values() if name in view.data and view.dims(name) == dims]
    has_curve = len(dims) == 1 and len(totals) == 2 and variables is None and canvas.has_room(len(names) + 1)
    axes, family = canvas.panels(len(names) + has_curve, size=(5.2, 3.3)), CurveSet(canvas, view, dims)
    for ax, name in zip(axes, names, strict=False):
        _draw_family(ax, family, name)
        if f"{name}_baseline" in view.data:
            baselines = [member.values(f"{name}_baseline", "time") for member in family.members]
            ax.plot(view.data["time"], np.unique(baselines, axis=0).T, color=GREY, lw=1.1, ls=":")
            if not dims:
                canvas.explain("optimal", Line2D([], [], **family.style(0)))
            canvas.explain("controls held constant", ax.lines[-1])
        view.axis("time").apply(ax, "x")
        ax.set_ylabel(view.label(name))
    if has_curve:
        _draw_trade_off(axes[-1], view, family, totals)
    axes[0].set_title(view.setting(), fontsize=10)
    return family.add_colour_bar()


def _draw_trade_off(ax: Axes, view: View, family: CurveSet, totals: Sequence[str]) -> None:
    ax.plot(*(view.data[name].values for name in totals), color=GREY, lw=0.9)
    for index, member in enumerate(family.members):
        ax.plot(*(member.data[name].item() for name in totals), **family.style(index, marker="o", markersize=4))
    ax.set(xlabel=view.label(totals[0]), ylabel=view.label(totals[1]))


def draw_phase(canvas: Canvas, view: View, phase: bool | Sequence[str], equilibrium: Any) -> None:
    """Draw two or three states against each other, with a dot at the start."""
    if not time_series(view):
        raise FdejaxError("A phase portrait needs solutions over time, from fx.solve or a sweep of it.")
    view = view if isinstance(phase, bool) else functools.reduce(_with_delayed, phase, view)
    names = view.choose(None if isinstance(phase, bool) else phase, time_series(view)[:2])
    if len(names) not in (2, 3) or not set(names) <= set(time_series(view)):
        raise FdejaxError("phase must name two or three states, as in phase=('S', 'I').")
    (ax,) = canvas.panels(size=(4.8, 4.2), solid=len(names) == 3)
    family = CurveSet(canvas, view, view.dims(*names, without=["time"]))
    for index, member in enumerate(family.members):
        path = np.array([member.values(name, "time") for name in names])
        style = family.style(index)
        style["linewidth"] = min(style["linewidth"], 1.0)
        ax.plot(*path, **style)
        ax.plot(*path[:, np.isfinite(path).all(axis=0)][:, :1], color=style["color"], **_START)
    canvas.explain("start", Line2D([], [], color=GREY, **_START))
    for state in [] if equilibrium is None else equilibrium if isinstance(equilibrium, list) else [equilibrium]:
        _mark_equilibrium(canvas, ax, view, names, getattr(state, "state", state))
    for side, name in zip("xyz", names, strict=False):
        ax.set(**{f"{side}label": view.data[name].attrs.get("label") or view.label(name)})
        _limit_blow_up(ax, side, view, [name])
    if len(names) == 3:
        ax.set_box_aspect(None, zoom=0.88)  # type: ignore[call-arg]  # room for the third label
    ax.set_title(view.setting(), fontsize=10)
    family.add_colour_bar()


def _with_delayed(view: View, name: str) -> View:
    """If `name` is like x(t - tau), add it to the view by interpolation. The delay is a parameter or a number."""
    if (found := _DELAYED.fullmatch(name)) is None:
        return view
    (state,), lag = view.choose([found[1]], []), view.parameter(found[2])
    if lag is None and not re.fullmatch(r"\d+\.?\d*|\.\d+", found[2]):
        raise FdejaxError(
            f"The delay in {name} must be a number, or a parameter that the dataset records, as a sweep's does."
        )
    times = view.data["time"].values

    def shifted(values: np.ndarray, delay: float) -> np.ndarray:
        return np.interp(times - delay, times, values, left=np.nan)

    dims: dict[str, Any] = {"input_core_dims": [["time"], []], "output_core_dims": [["time"]]}
    delayed = xr.apply_ufunc(
        shifted, view.data[state].load(), float(found[2]) if lag is None else lag, vectorize=True, **dims
    )
    label = f"{labels.symbol(found[1])}($t$ − {found[2] if lag is None else labels.symbol(found[2])})"
    return View(view.data.assign({name: delayed.assign_attrs(label=label)}))


def _mark_equilibrium(canvas: Canvas, ax: Axes, view: View, names: Sequence[str], state: Any) -> None:
    own = {stored: name for name, stored in view.record("states").items()}
    keys = [found[1] if (found := _DELAYED.fullmatch(name)) else own.get(name, name) for name in names]
    if not isinstance(state, Mapping) or not state.keys() >= set(keys):
        raise FdejaxError(f"equilibrium must give {' and '.join(keys)}, as the result of fx.equilibrium does.")
    place = np.broadcast_arrays(*(np.ravel(state[key]) for key in keys))
    canvas.explain("equilibrium", ax.plot(*place, "X", color=INK, mfc="white", markersize=7, linestyle="")[0])


def _share_a_panel(canvas: Canvas, view: View, names: Sequence[str]) -> bool:
    if not canvas.has_room(1) or not canvas.has_room(len(names)):
        return canvas.has_room(1)
    sizes = [_bulk(view.data[name].values) for name in names]
    return len(names) <= len(COLOURS) and max(sizes) <= 15 * min(sizes)


def _bulk(values: np.ndarray) -> float:
    """The 90th percentile of the finite magnitudes, a size that ignores the last moments of a blow-up."""
    finite = np.abs(values[np.isfinite(values)])
    return float(np.quantile(finite, 0.9)) if finite.size else 0.0


def _frame(ax: Axes, view: View, names: Sequence[str], label: str) -> None:
    view.axis("time").apply(ax, "x")
    ax.set_ylabel(label)
    _limit_blow_up(ax, "y", view, names)


def _limit_blow_up(ax: Axes, side: str, view: View, names: Sequence[str]) -> None:
    """Let a diverging solution leave the frame, instead of flattening everything else."""
    dims = view.dims(*names)
    has_diverged = view.status(*dims) == Status.DIVERGED
    if not has_diverged.any():
        return
    values = np.array([view.values(name, *dims) for name in names])
    finite = np.abs(values[np.isfinite(values)])
    bound = 6 * np.quantile(finite, 0.75) if finite.size else 0
    kept = values[np.isfinite(values) & (~has_diverged | (np.abs(values) <= bound))]
    if kept.size and np.ptp(kept) > 0:
        ax.set(**{f"{side}lim": (kept.min() - 0.05 * np.ptp(kept), kept.max() + 0.05 * np.ptp(kept))})


def _draw_groups(canvas: Canvas, view: View, names: Sequence[str]) -> None:
    """Draw a row of panels for each state, with a column for each of a few points along any other dimension."""
    group = max(view.groups_of(*names), key=view.data.sizes.__getitem__)
    others = view.dims(*names, without=["time", group])
    columns, count = view.slices(others, _MOST_COLUMNS), view.data.sizes[group]
    axes = canvas.panels(len(names) * len(columns), columns=len(columns) if others else None, size=(5.2, 3.3))
    colours = distinct_colours(count)
    group_names = [labels.number(label) for label in view.data[group].values.tolist()]
    for row, name in enumerate(names):
        own = axes[row * len(columns) : (row + 1) * len(columns)]
        is_split = group in view.dims(name)
        for ax, panel in zip(own, columns, strict=True):
            time, style = panel.axis("time"), flag(canvas, panel)
            if is_split and count > _MOST_CURVES:
                _draw_map(canvas, ax, panel, name, group, is_flagged=bool(style))
            else:
                curves = panel.values(name, group, "time") if is_split else [panel.values(name, "time")]
                for curve, colour in zip(curves, colours if is_split else [INK], strict=True):
                    ax.plot(time.positions, curve, color=colour, linewidth=1.2, **style)
                ax.set_ylabel(view.label(name))
            time.apply(ax, "x")
            ax.set_title("" if row and others else panel.setting(others or None), fontsize=10)
    if count <= len(COLOURS):
        for name, colour in zip(group_names, colours, strict=True):
            canvas.explain(f"{labels.plain(group)} {name}", Line2D([], [], color=colour, linewidth=1.2))
    elif count <= _MOST_CURVES:
        shades = ScalarMappable(BoundaryNorm(np.arange(count + 1) - 0.5, count), ListedColormap(colours))
        ticks = range(0, count, -(-count // _MOST_TICKS))
        canvas.colour_bar(shades, labels.plain(group), axes, ticks=ticks, format=lambda k, _: group_names[round(k)])


def _draw_map(canvas: Canvas, ax: Axes, view: View, name: str, group: str, *, is_flagged: bool) -> None:
    time, groups = view.axis("time"), view.axis(group)
    values = np.ma.masked_invalid(view.values(name, group, "time"))
    mesh = ax.pcolormesh(time.edges, groups.edges, values, rasterized=True)
    groups.apply(ax, "y")
    canvas.colour_bar(mesh, view.label(name), [ax])
    if is_flagged:  # a colour map has no curve to dash, so its top edge is dashed
        ax.plot([0, 1], [1, 1], transform=ax.transAxes, color=INK, clip_on=False, **flag(canvas, view))
