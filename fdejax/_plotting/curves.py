"""Branches of equilibria and of cycles, curves in a plane of parameters, crossings, and orbit diagrams."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fdejax._core.codes import Status
from fdejax._core.errors import FdejaxError
from fdejax._plotting import labels
from fdejax._plotting.canvas import BLUE, GREEN, GREY, INK, PINK, VERMILION, Canvas
from fdejax._plotting.faults import faults_of, mark_intervals, runs
from fdejax._plotting.view import View

_EVENTS = {
    "fold": ("fold", "o"),
    "branch": ("branch point", "s"),
    "hopf": ("Hopf point", "D"),
    "bautin": ("Bautin point", "^"),
    "double_hopf": ("double Hopf point", "X"),
}
_CURVES = {"hopf": ("Hopf", INK), "fold": ("fold", PINK), "branch": ("branch point", GREEN)}


def draw_branches(canvas: Canvas, view: View, variables: Sequence[str] | None, against: str | None) -> None:
    across, axes, states = _across(view, against), *_state_panels(canvas, view, variables)
    for ax, state in zip(axes, states, strict=True):
        heights = view.summed(view.record("states")[state])
        for branch in view.slices([dim for dim in view.dims(across) if dim != "point"], most=1 << 16):
            own = branch.summed(str(heights.name))
            _draw_by_stability(canvas, ax, branch, branch.data[across].values, own.values, "")
        _mark_events(canvas, ax, view, "event_r0" if across == "r0" else "event_value", f"event_{heights.name}")
        ax.set(xlabel=view.label(across), ylabel=_total(view, str(heights.name)) + labels.starred(state))


def draw_cycles(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    """Draw a state's extremes along a branch of cycles, and the period in a panel below."""
    across = _across(view, None)
    states = [name for name in variables or [view.main_state] if name != "period"]
    names = [view.choose([f"{view.record('states').get(state, state)}_high"], [])[0][:-5] for state in states]
    has_period = "period" in variables if variables else canvas.has_room(2)
    axes, x = canvas.panels(len(names) + has_period, columns=1, size=(5.4, 2.7)), view.data[across].values
    for ax, state, name in zip(axes, states, names, strict=False):
        for group in view.slices([dim for dim in view.dims(f"{name}_high") if dim in view.groups]):
            for end in ("low", "high"):
                _draw_by_stability(canvas, ax, view, x, group.data[f"{name}_{end}"].values, " cycle")
                _mark(
                    canvas,
                    ax,
                    "fold",
                    *(
                        v[1:][view.status("point")[1:] == Status.DEGENERATE]
                        for v in (x, group.data[f"{name}_{end}"].values)
                    ),
                )
            _mark(canvas, ax, "hopf", x[:1], group.data[f"{name}_high"].values[:1])
        ax.set(ylabel=f"extremes of {labels.symbol(state)}")
    if has_period:
        _draw_by_stability(canvas, axes[-1], view, x, view.data["period"].values, " cycle")
        axes[-1].set(ylabel="period")
    axes[-1].set(xlabel=view.label(across))


def draw_curves(canvas: Canvas, view: View) -> None:
    (ax,), names = canvas.panels(), list(view.record("swept").values())
    overlay_curves(canvas, ax, view, names)
    ranges = np.sort(view.listed("ranges"))
    ax.set(xlabel=view.label(names[0]), ylabel=view.label(names[1]), xlim=ranges[0], ylim=ranges[1])


def overlay_curves(canvas: Canvas, ax: Axes, view: View, dims: Sequence[str]) -> None:
    """Draw bifurcation curves on `ax`. A subcritical Hopf curve is dashed, as the cycle born there is unstable."""
    own = view.record("swept")
    names = [own.get(dim, dim) for dim in dims]
    if sorted(names) != sorted(own.values()):
        raise FdejaxError(f"The curves lie in the plane of {' and '.join(own)}, which is not that of this picture.")
    for curve in view.slices([dim for dim in view.dims(names[0]) if dim != "point"], most=1 << 16):
        (label, colour), (x, y) = _CURVES[curve.data["curve_kind"].item()], (curve.data[n].values for n in names)
        sign = np.sign(np.nan_to_num(curve.data["lyapunov"].values))
        for side, words, dashes in ((-1, ", supercritical", "-"), (1, ", subcritical", "--"), (0, "", "-")):
            for start, stop in runs((sign == side) & np.isfinite(x)):
                (line,) = ax.plot(x[start : stop + 1], y[start : stop + 1], dashes, color=colour, linewidth=1.5)
                if side or not sign.any():
                    canvas.explain(label + words, line)
    _mark_events(canvas, ax, view, *(f"event_{name}" for name in names))


def draw_crossings(canvas: Canvas, view: View) -> None:
    (ax,), options = canvas.panels(size=(5.4, 3)), view.record("options")
    values, counts, slopes = (np.atleast_1d(view.data[n].values) for n in ("value", "unstable_roots", "transversality"))
    ax.stairs(
        [float(view.data["unstable_roots_at_zero"]), *counts], [0, *values, options["up_to"]], baseline=None, color=INK
    )
    for chosen, words, marker, colour in ((slopes > 0, "de", "^", VERMILION), (slopes < 0, "", "v", BLUE)):
        if chosen.any():
            canvas.explain(f"{words}stabilising", ax.plot(values[chosen], counts[chosen], marker, color=colour)[0])
    ax.set(xlabel=labels.symbol(options["delay"]), ylabel="unstable roots", xlim=(0, options["up_to"]))
    ax.locator_params(axis="y", integer=True)


def draw_orbit_diagram(canvas: Canvas, view: View) -> None:
    """Draw the late maxima and minima along one parameter, with a panel for each of a few values of any other."""
    dims = sorted(view.dims("maxima", without=["extremum"]), key=lambda dim: -view.data.sizes[dim])
    panels = view.slices(dims[1:])
    for ax, panel in zip(canvas.panels(len(panels), size=(5.8, 3.8)), panels, strict=True):
        # A "." marker is drawn at half its size. Each is made about as wide as a column, so that branches look solid.
        x, size = panel.axis(dims[0]), float(np.clip(700 / panel.data.sizes[dims[0]], 1.5, 4))
        is_still = np.isnan(panel.values("maxima", dims[0], "extremum")).all(axis=1)
        for name, colour in (("maxima", INK), ("minima", BLUE)):
            heights = panel.values(name, dims[0], "extremum")
            ax.plot(
                np.repeat(x.positions, heights.shape[1]),
                heights.ravel(),
                ".",
                color=colour,
                ms=size,
                mew=0,
                rasterized=True,
            )
            canvas.explain(name, Line2D([], [], color=colour, marker=".", linestyle=""))
        if is_still.any() and "high" in panel.data:
            ax.plot(x.positions[is_still], panel.values("high", dims[0])[is_still], ".", color=GREY, ms=size, mew=0)
            canvas.explain("no extrema", Line2D([], [], color=GREY, marker=".", linestyle=""))
        mark_intervals(canvas, ax, x, faults_of(panel.status(dims[0])))
        x.apply(ax, "x")
        ax.set_ylabel(f"late extrema of {labels.symbol(str(view.record('options').get('of', '')))}")
        ax.set_title(panel.setting(), fontsize=10)


def _across(view: View, against: str | None) -> str:
    (parameter,) = view.record("swept").values()
    if against not in (None, "r0", *view.record("swept")) or (against == "r0" and "r0" not in view.data):
        raise FdejaxError(f"against must be {parameter!r}, or 'r0' for the branches of an epidemic model.")
    return "r0" if against == "r0" else str(parameter)


def _state_panels(canvas: Canvas, view: View, variables: Sequence[str] | None) -> tuple[list[Axes], list[str]]:
    stored = view.record("states")
    chosen = view.choose(variables, [stored[view.main_state]])
    if others := set(chosen) - set(stored.values()):
        raise FdejaxError(f"Branches are drawn for states, and {others.pop()!r} is none.")
    return canvas.panels(len(chosen), size=(5.4, 3.6)), [
        state for name in chosen for state in stored if stored[state] == name
    ]


def _total(view: View, name: str) -> str:
    return "total " * any(dim in view.groups for dim in view.dims(name))


def _draw_by_stability(canvas: Canvas, ax: Axes, view: View, x: np.ndarray, y: np.ndarray, noun: str) -> None:
    """Draw a branch with each segment styled by the known stability at its ends, or as unstable if they differ."""
    verdicts = np.where(view.status("point") == Status.OK, 2 * view.values("stable", "point").astype(int) - 1, 0)
    stretches = np.where(np.isfinite(x[1:]), np.sign(verdicts[:-1] + verdicts[1:]), np.nan)
    stretches[verdicts[:-1] * verdicts[1:] < 0] = -1
    for verdict, words, dashes, colour in (
        (1, "stable", "-", BLUE),
        (-1, "unstable", "--", VERMILION),
        (0, "undecided", ":", GREY),
    ):
        for start, stop in runs(stretches == verdict):
            (line,) = ax.plot(x[start : stop + 1], y[start : stop + 1], dashes, color=colour, linewidth=1.6)
            if verdict or stop - start > 2:
                canvas.explain(words + noun, line)


def _mark_events(canvas: Canvas, ax: Axes, view: View, across: str, up: str) -> None:
    if "event_kind" in view.data:
        kinds, x, y = (np.atleast_1d(view.summed(name).values) for name in ("event_kind", across, up))
        for kind in dict.fromkeys(kinds):
            _mark(canvas, ax, kind, x[kinds == kind], y[kinds == kind])


def _mark(canvas: Canvas, ax: Axes, kind: str, x: np.ndarray, y: np.ndarray) -> None:
    if len(x):
        words, marker = _EVENTS[kind]
        canvas.explain(words, ax.plot(x, y, marker, color=INK, mfc="white", ms=6, zorder=5)[0])
