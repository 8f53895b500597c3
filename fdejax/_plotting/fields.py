"""The general picture of a sweep's variable: a table at one point, curves, a colour map, or a scatter over samples."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize
from matplotlib.patches import Patch

from fdejax._core.codes import Status
from fdejax._core.errors import FdejaxError
from fdejax._plotting import labels
from fdejax._plotting.canvas import BLANK, BLUE, COLOURS, INK, Canvas
from fdejax._plotting.faults import faults_of, mark_cells, mark_intervals, mark_points
from fdejax._plotting.view import MOST_PANELS, View, use_log_scale

_MAIN_FIELDS = {
    "critical_delay": ["tau_star"],
    "hopf": ["value"],
    "peak": ["value", "at_time"],
    "lyapunov_exponents": ["exponents"],
}
_MOST_CURVES = 5  # a second parameter with more values than this makes a colour map
_ROUNDING = 1e-9  # a curve that varies by less than this share of itself is drawn as constant
_VERDICTS = ("status", "reason")  # variables with these endings are drawn only when asked for


def draw_fields(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    numeric = [str(name) for name, array in view.data.items() if array.dtype.kind in "biuf"]
    if not view.data.dims:
        _draw_table(canvas, view, view.choose(variables, numeric))
        return
    varying = [name for name in numeric if view.dims(name)]
    results = [name for name in varying if not name.endswith(_VERDICTS)] or varying
    default = [name for name in _MAIN_FIELDS.get(view.kind, ()) if name in results] or results[:MOST_PANELS]
    names = view.choose(variables, default[:1] if not canvas.has_room(len(default)) else default)
    for name in names:
        if name not in varying:
            raise FdejaxError(f"{name!r} cannot be drawn: it is not a real number that varies over the sweep.")
    if any(view.is_scattered(dim) for dim in view.dims(names[0])):
        _draw_scatter(canvas, view, names)
        return
    layouts = {name: view.plane(view.dims(name)) for name in names}
    counts = [len(slices) for _, slices in layouts.values()]
    columns = counts[0] if len(names) > 1 and counts[0] > 1 and len(set(counts)) == 1 else None
    axes = iter(canvas.panels(sum(counts), columns=columns))
    for name, (dims, slices) in layouts.items():
        own = [next(axes) for _ in slices]
        if len(dims) == 2 and (_codes(view, name) or min(view.data.sizes[dim] for dim in dims) > _MOST_CURVES):
            draw_colour_maps(canvas, own, slices, name, dims)
        else:
            dims = sorted(dims, key=lambda dim: -view.data.sizes[dim])
            for ax, panel in zip(own, slices, strict=True):
                _draw_curves(canvas, ax, panel, name, dims)
            dims = dims[:1]
        canvas.overlay(own, slices, dims)


def draw_colour_maps(
    canvas: Canvas, axes: list[Axes], slices: list[View], name: str, dims: Sequence[str], *, amplitude_of: str = ""
) -> None:
    """Draw one variable over a plane. All panels share one colour scale, set by the points whose status is OK.

    For the late amplitude of the state `amplitude_of`, the scale starts at zero, and unsettled runs are marked.
    """
    values = np.array([panel.values(name, *dims) for panel in slices], dtype=float)
    statuses = np.array([panel.status(*dims, of=name) for panel in slices])
    finite = values[np.isfinite(values)]
    trusted = values[np.isfinite(values) & (statuses == Status.OK)]
    codes = _codes(slices[0], name)
    if codes:
        palette: ListedColormap | str = ListedColormap(_code_colours(len(codes), finite))
        scale: Normalize = BoundaryNorm(np.arange(len(codes) + 1) - 0.5, len(codes))
    else:
        palette = "YlOrBr" if amplitude_of else "viridis"
        scale = _colour_scale(trusted if trusted.size else finite, from_zero=bool(amplitude_of))
    for ax, panel, field, status in zip(axes, slices, values, statuses, strict=True):
        x, y = panel.axis(dims[0]), panel.axis(dims[1])
        ax.set_facecolor(BLANK)
        mesh = ax.pcolormesh(x.edges, y.edges, np.ma.masked_invalid(field.T), cmap=palette, norm=scale, rasterized=True)
        if not name.endswith(_VERDICTS):
            mark_cells(canvas, ax, x, y, faults_of(status, field, panel.outcomes(*dims) if amplitude_of else None))
        x.apply(ax, "x")
        y.apply(ax, "y")
        ax.set_title(panel.setting(), fontsize=10)
    if codes:
        for code in np.unique(finite).astype(int):
            canvas.explain(codes[code], Patch(color=mesh.cmap(scale(code))))
    else:
        is_cut = finite.size and finite.max() > scale.vmax
        label = f"late amplitude of {labels.symbol(amplitude_of)}" if amplitude_of else slices[0].label(name)
        canvas.colour_bar(mesh, label, axes, extend="max" if is_cut else "neither")


def _code_colours(count: int, values: np.ndarray) -> list[str]:
    """A colour for each of `count` codes. If the palette has too few, only the codes in `values` get one."""
    coloured = range(1, count) if count <= 1 + len(COLOURS) else np.unique(values[values > 0])
    colours = dict(zip(coloured, itertools.cycle(COLOURS)))
    return [colours.get(code, BLANK) for code in range(count)]


def _colour_scale(values: np.ndarray, from_zero: bool) -> Normalize:
    if not values.size:
        return Normalize(0, 1)
    if not from_zero and _spans_decades(values):
        return LogNorm(values.min(), values.max())
    return Normalize(0 if from_zero else values.min(), values.max())


def _spans_decades(values: np.ndarray) -> bool:
    """Whether a few large values would flatten all others on a linear scale, as τ* does near its pole."""
    finite = values[np.isfinite(values)]
    return bool(finite.size and finite.min() > 1e-8 * finite.max() > 0 and finite.max() > 12 * np.median(finite))


def label_and_scale(ax: Axes, view: View, name: str) -> None:
    ax.set_ylabel(view.label(name))
    if _spans_decades(view.data[name].values):
        use_log_scale(ax, "y", view.data[name].values)


def _codes(view: View, name: str) -> list[str]:
    """The name of each integer value of an enum or boolean variable. The list is empty for any other variable."""
    if {"flag_values", "flag_meanings"} <= view.data[name].attrs.keys():
        return [labels.code_name(word) for word in view.data[name].attrs["flag_meanings"].split()]
    return [f"not {view.label(name)}", view.label(name)] if view.data[name].dtype.kind == "b" else []


def _draw_curves(canvas: Canvas, ax: Axes, view: View, name: str, dims: Sequence[str]) -> None:
    x, members = view.axis(dims[0]), view.slices(dims[1:])
    is_whole = view.data[name].dtype.kind in "biu"
    for member, colour in zip(members, COLOURS, strict=False):
        values = member.values(name, x.dim).astype(float)
        marker = "o" if x.names or len(values) <= 25 else None
        shown = np.where(np.isfinite(values), values, np.nan)
        (line,) = ax.plot(x.positions, shown, color=colour, marker=marker, ms=4, ls="" if x.names else "-")
        line.set_drawstyle("steps-mid" if is_whole else "default")
        faults = faults_of(member.status(x.dim, of=name), values)
        if len(members) == 1:
            mark_intervals(canvas, ax, x, faults)
            continue
        canvas.explain(member.setting(dims[1:]), line)
        mark_points(canvas, ax, x.positions, values, faults, counted=False)
    if name == "exponents":
        ax.axhline(0, color=INK, linewidth=0.6)
    x.apply(ax, "x")
    if codes := _codes(view, name):
        ax.set_yticks(range(len(codes)), codes)
    else:
        label_and_scale(ax, view, name)
        low, high = ax.get_ylim()
        if high - low < _ROUNDING * abs(high):
            ax.set_ylim(high - abs(high) / 10, high + abs(high) / 10)
    ax.set_title(view.setting(), fontsize=10)


def _draw_scatter(canvas: Canvas, view: View, names: Sequence[str]) -> None:
    """Draw each variable against each sampled parameter."""
    dims = view.dims(*names)
    parameters = view.parameters_along(*dims)
    columns = len(parameters) if len(parameters) <= 5 else 4
    axes = iter(canvas.panels(len(names) * len(parameters), columns=columns, size=(4.2, 3.6)))
    for name in names:
        values = view.values(name, *dims).astype(float).ravel()
        status = view.status(*dims, of=name).ravel()
        is_shown = np.isfinite(values) & (status == Status.OK)
        for parameter in parameters:
            ax, x = next(axes), view.values(parameter, *dims).ravel()
            ax.plot(x[is_shown], values[is_shown], ".", color=BLUE, ms=3, alpha=0.6, rasterized=len(x) > 5000)
            mark_points(canvas, ax, x, values, faults_of(status, values))
            ax.set_xlabel(view.label(parameter))
            label_and_scale(ax, view, name)


def _draw_table(canvas: Canvas, view: View, names: Sequence[str]) -> None:
    """Print the values at a single point as a table, since there is no curve to draw."""
    (ax,) = canvas.panels(size=(3.4, 0.28 * len(names)))
    ax.set_axis_off()
    for row, name in enumerate(names):
        value, codes = view.data[name].item(), _codes(view, name)
        text = codes[value] if codes and not isinstance(value, bool) else labels.number(value, digits=7)
        height = 1 - (row + 0.5) / len(names)
        ax.text(0.55, height, view.label(name), ha="right", va="center", color=INK, transform=ax.transAxes)
        ax.text(0.62, height, text, va="center", color=INK, transform=ax.transAxes)
    ax.set_title(view.setting(), fontsize=10)
