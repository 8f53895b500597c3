"""Sensitivities as bars or as curves over time: local ones, and global indices with their 95% intervals."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from fdejax._core.codes import Status
from fdejax._core.errors import FdejaxError, suggest
from fdejax._plotting import labels
from fdejax._plotting.canvas import BLUE, COLOURS, GREY, INK, ORANGE, VERMILION, Canvas
from fdejax._plotting.faults import status_name
from fdejax._plotting.view import MOST_PANELS, View

_PREFIXES = {"elasticity_": "elasticity of", "d_": "derivative of"}
_SIDE_FIELDS = ("omega", "transversality", "lyapunov", "stable_at_zero", "error")  # drawn only when asked for
_DASHES = ("-", "--", ":")
_MEASURES = {
    "prcc": "partial rank correlation",
    "first_order": "first-order Sobol index",
    "total_order": "total Sobol index",
    "dgsm": "bound on the total index",
}


def draw_sensitivities(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    """Draw a panel for each field. In `variables`, a field's name means its elasticity, and `d_<field>` its slope."""
    if "parameter" not in view.data.dims:
        view = View(view.data.expand_dims("parameter"))
    known = [str(name) for name in view.data if str(name).startswith(tuple(_PREFIXES))]
    if variables is None:
        prefix = "elasticity_" if any(name.startswith("elasticity_") for name in known) else "d_"
        fields = [name.removeprefix(prefix) for name in known if name.startswith(prefix)]
        names = view.choose(None, [prefix + field for field in _usual_fields(canvas, fields)])
    else:
        names = [name if name in known else f"elasticity_{name}" for name in variables]
    for name in names:
        if name not in known:
            raise FdejaxError(f"There is no variable {name!r} to draw. {suggest(name, known)}")
    over_time = "time" in view.dims(*names)
    height = 3.2 if over_time else 0.6 + 0.3 * view.data.sizes["parameter"]
    panels = [(name, panel) for name in names for panel in _by_group(view, name, len(names))]
    axes = canvas.panels(len(panels), size=(5.2, height * (1 if len(panels) == 1 else 1.25)))
    for ax, (name, panel) in zip(axes, panels, strict=True):
        prefix, _, field = name.partition("_")
        label = f"{_PREFIXES[prefix + '_']} {view.label(field)}"
        ax.set_title(panel.setting() if view.groups else "", fontsize=10)
        if "time" in view.dims(name):
            _draw_by_parameter(canvas, ax, panel, name)
            ax.set_ylabel(label)
        else:
            _tornado(ax, [labels.symbol(p) for p in view.data["parameter"].values], panel.values(name, "parameter"))
            ax.set_xlabel(label)
    status = int(view.status())
    notes = [panels[0][1].setting(), "" if status == Status.OK else f"status: {status_name(status)}"]
    axes[0].set_title(", ".join(filter(None, notes)), fontsize=10)


def _by_group(view: View, name: str, fields: int) -> list[View]:
    """A view for each group of a field, or for evenly spaced groups if `fields` fields would need too many panels."""
    return view.slices(view.groups_of(name), max(1, MOST_PANELS // fields))


def _usual_fields(canvas: Canvas, fields: Sequence[str]) -> list[str]:
    """The fields to draw when none is asked for."""
    main = [field for field in fields if field not in _SIDE_FIELDS] or list(fields)
    return main[: MOST_PANELS if canvas.has_room(len(main)) else 1]


def _tornado(ax: Axes, names: Sequence[str], values: np.ndarray) -> None:
    """Draw a tornado chart: signed bars with the longest on top, each labelled with its value."""
    order = np.argsort(np.nan_to_num(np.abs(values), nan=-1), kind="stable")
    values = values[order]
    lengths = np.where(np.isfinite(values), values, 0)
    lengths[np.abs(lengths) < 1e-10 * np.abs(lengths).max()] = 0  # rounding error
    bars = ax.barh(range(len(order)), lengths, 0.7, color=np.where(lengths > 0, VERMILION, BLUE))
    texts = [
        labels.number(x, digits=3) if np.isfinite(v) else "undefined" for x, v in zip(lengths, values, strict=True)
    ]
    ax.bar_label(bars, texts, padding=3, fontsize=8)
    ax.set_yticks(range(len(order)), [names[i] for i in order])
    ax.axvline(0, color=GREY, lw=0.8)
    room = 0.22 * (np.ptp([0, *lengths]) or 1)
    ax.set_xlim(lengths.min() - room if lengths.min() < 0 else -0.1 * room, max(lengths.max(), 0) + room)


def _draw_by_parameter(canvas: Canvas, ax: Axes, view: View, name: str) -> None:
    """Draw a curve over time for each parameter, with its interval if it has one."""
    curves, time = view.values(name, "parameter", "time"), view.axis("time")
    ax.axhline(0, color=GREY, lw=0.6)
    for index, (parameter, curve) in enumerate(zip(view.data["parameter"].values, curves, strict=True)):
        dashes = _DASHES[index // len(COLOURS) % len(_DASHES)]
        (line,) = ax.plot(time.positions, curve, color=COLOURS[index % len(COLOURS)], ls=dashes, lw=1.3)
        canvas.explain(labels.symbol(parameter), line)
        if view.kind == "global_sensitivity" and f"{name}_low" in view.data and f"{name}_high" in view.data:
            low, high = (view.values(f"{name}_{end}", "parameter", "time")[index] for end in ("low", "high"))
            ax.fill_between(time.positions, low, high, color=line.get_color(), alpha=0.18, lw=0)
    time.apply(ax, "x")

    # An elasticity has a pole wherever its field passes through zero, and a pole must not set the scale.
    sizes = np.nan_to_num(np.abs(curves), posinf=0).max(axis=0)
    bound = 3 * np.quantile(sizes, 0.9)
    if name.startswith("elasticity_") and 0 < 3 * bound < sizes.max():
        ax.set_ylim(-bound, bound)


def draw_indices(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    """Draw each field's global indices: bars with intervals, or curves with bands if the field varies in time."""
    if "parameter" not in view.data.dims:
        view = View(view.data.expand_dims("parameter"))
    known = [field for field in view.listed("fields") if any(f"{m}_{field}" in view.data for m in _MEASURES)]
    for field in variables or ():
        if field not in known:
            raise FdejaxError(f"There are no indices of {field!r} to draw. {suggest(field, known)}")
    fields = view.choose(None, variables or _usual_fields(canvas, known))
    measures = [measure for measure in _MEASURES if f"{measure}_{fields[0]}" in view.data]
    over_time = any("time" in view.dims(f"{measures[0]}_{field}") for field in fields)
    height = 3.2 if over_time else 1.0 + 0.2 * (1 + len(measures)) * view.data.sizes["parameter"] * 0.8
    panels = [(field, panel) for field in fields for panel in _by_group(view, f"{measures[-1]}_{field}", len(fields))]
    for ax, (field, panel) in zip(canvas.panels(len(panels), size=(5.2, height)), panels, strict=True):
        name, subject = f"{measures[-1]}_{field}", view.label(field)
        if others := panel.dims(name, without=["parameter", "time"]):
            raise FdejaxError(f"Choose one {others[0]} first, with .sel().")
        if "time" in view.dims(name):
            _draw_by_parameter(canvas, ax, panel, name)
            ax.set_ylabel(f"{_MEASURES[measures[-1]]}, {subject}")
        else:
            _draw_bars(canvas, ax, panel, field, measures)
            ax.set_xlabel(f"{_MEASURES[measures[0]] if len(measures) == 1 else 'share of the variance'}, {subject}")
        ax.set_title(_left_out(panel, field) or panel.setting(), fontsize=9)


def _draw_bars(canvas: Canvas, ax: Axes, view: View, field: str, measures: Sequence[str]) -> None:
    order = np.argsort(np.nan_to_num(np.abs(view.values(f"{measures[-1]}_{field}", "parameter")), nan=-1))
    thickness = 0.76 / len(measures)
    for index, (measure, colour) in enumerate(zip(measures, (BLUE, ORANGE), strict=False)):
        name = f"{measure}_{field}"
        rows = np.arange(len(order)) + ((len(measures) - 1) / 2 - index) * thickness
        values = view.values(name, "parameter")[order]
        bars = ax.barh(rows, np.where(np.isfinite(values), values, 0), thickness, color=colour)
        if len(measures) > 1:
            canvas.explain(_MEASURES[measure], bars[0])
        if f"{name}_low" in view.data and f"{name}_high" in view.data:
            low, high = (view.values(f"{name}_{end}", "parameter")[order] for end in ("low", "high"))
            canvas.explain("95% interval", ax.hlines(rows, low, high, color=INK, lw=1.1))
        for row in rows[~np.isfinite(values)]:
            ax.text(0, row, " undefined", va="center", fontsize=8)
    ax.set_yticks(range(len(order)), [labels.symbol(name) for name in view.data["parameter"].values[order]])
    ax.axvline(0, color=GREY, lw=0.8)
    if measures == ["prcc"]:
        ax.set_xlim(-1.03, 1.03)


def _left_out(view: View, field: str) -> str:
    """A title that counts the samples at which a field was not finite, or "" if there were none."""
    counts = {what: int(view.data.get(f"{what}_{field}", np.array(0)).max()) for what in ("infinite", "undefined")}
    found = " and ".join(f"{what} in {count:,}" for what, count in counts.items() if count)
    return found and textwrap.fill(f"{found} of {int(view.data.attrs['evaluations']):,} samples", 50)
