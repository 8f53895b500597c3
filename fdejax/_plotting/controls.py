"""Optimal controls: the controls above the states that they steer, and the trade-off along a sweep."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fdejax._plotting.canvas import GREY, Canvas
from fdejax._plotting.families import CurveSet
from fdejax._plotting.trajectories import draw_groups, time_series
from fdejax._plotting.view import View

_MOST_STATES = 4  # with more states than this, only the infected ones are drawn


def draw_controls(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    """Draw each control and state, with its baseline dotted. A sweep with two totals adds their trade-off curve."""
    series = [name for name in time_series(view) if name.removesuffix("_baseline") not in set(view.data) - {name}]
    states = [name for name in series if f"{name}_baseline" in view.data]
    controls = [name for name in series if name not in states]
    if len(states) > _MOST_STATES:
        states = ([name for name in states if name in view.infected] or states)[:_MOST_STATES]
    names = view.choose(variables, [*controls, *states])
    if any(dim in view.groups for name in names for dim in view.dims(name)):
        return draw_groups(canvas, view, names)
    dims = view.dims(names[0], without=["time"])
    totals = [name for name in view.record("states").values() if name in view.data and view.dims(name) == dims]
    has_curve = len(dims) == 1 and len(totals) == 2 and variables is None and canvas.has_room(len(names) + 1)
    axes, family = canvas.panels(len(names) + has_curve, size=(5.2, 3.3)), CurveSet(canvas, view, dims)
    for ax, name in zip(axes, names, strict=False):
        for index, member in enumerate(family.members):
            ax.plot(view.data["time"], member.values(name, "time"), **family.style(index))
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
