"""Sweeps of what runs settle into: bifurcation diagrams, amplitude maps and orbit diagrams."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fdejax._core.codes import Outcome
from fdejax._plotting import labels
from fdejax._plotting.canvas import BLUE, GREY, INK, VERMILION, Canvas
from fdejax._plotting.faults import faults_of, mark_intervals
from fdejax._plotting.fields import draw_colour_maps
from fdejax._plotting.view import View

_COLOURS = {Outcome.STEADY: BLUE, Outcome.OSCILLATING: VERMILION, Outcome.UNDECIDED: GREY, Outcome.UNBOUNDED: "black"}


def ranged_states(view: View, variables: Sequence[str] | None) -> list[str]:
    """The states whose late range is to be drawn, or none if the dataset or `variables` calls for another picture."""
    states = [state for state in view.record("states") if f"{state}_low" in view.data and f"{state}_high" in view.data]
    if not states or not view.data.dims or any(view.is_scattered(str(dim)) for dim in view.data.dims):
        return []
    if variables is None:
        return [view.main_state if view.main_state in states else states[0]]
    return list(variables) if set(variables) <= set(states) else []


def draw_long_runs(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    """Draw a bifurcation diagram over one parameter, and an amplitude map over two."""
    states = ranged_states(view, variables)
    every = view.dims(*(f"{state}_low" for state in states))
    dims, slices = view.plane(every)
    if len(swept := [dim for dim in every if dim not in view.groups]) == 1 < len(every):
        dims, slices = swept, view.slices([dim for dim in every if dim in view.groups])
    if len(dims) == 2 and len(slices) == 1 and min(view.data.sizes[dim] for dim in dims) <= 4:
        few, many = sorted(dims, key=view.data.sizes.__getitem__)
        dims, slices = [many], view.slices([few])
    columns = len(slices) if len(states) > 1 < len(slices) else None
    axes = canvas.panels(len(states) * len(slices), columns=columns)
    for row, state in enumerate(states):
        own = axes[row * len(slices) : (row + 1) * len(slices)]
        if len(dims) == 1:
            for ax, panel in zip(own, slices, strict=True):
                _draw_diagram(canvas, ax, panel, state, dims[0])
        else:
            amplitudes = [_with_amplitude(panel, state) for panel in slices]
            draw_colour_maps(canvas, own, amplitudes, f"{state}_amplitude", dims, amplitude_of=state)
        canvas.overlay(own, slices, dims)


def _draw_diagram(canvas: Canvas, ax: Axes, view: View, state: str, dim: str) -> None:
    x, status, outcomes = view.axis(dim), view.status(dim), view.outcomes(dim)
    low, high = view.values(f"{state}_low", dim), view.values(f"{state}_high", dim)
    if not x.names:
        ax.fill_between(x.positions, low, high, color=GREY, alpha=0.13, lw=0)
    for outcome in np.unique(outcomes[np.isfinite(high)]):
        chosen, colour = outcomes == outcome, _COLOURS.get(outcome, BLUE)
        face = "none" if outcome == Outcome.UNDECIDED else colour
        extremes = np.concatenate([low[chosen], high[chosen]])
        (dots,) = ax.plot(np.tile(x.positions[chosen], 2), extremes, "o", ms=3, color=colour, mfc=face, mew=0.7)
        if outcome in _COLOURS:
            canvas.explain(labels.code_name(Outcome(outcome).name), dots)
    mark_intervals(canvas, ax, x, faults_of(status))

    # A run that is blowing up must not set the scale.
    is_bounded = np.isfinite(high) & np.isfinite(low) & (outcomes != Outcome.UNBOUNDED)
    if is_bounded.any() and (np.isfinite(high) & ~is_bounded).any():
        bottom, top = low[is_bounded].min(), high[is_bounded].max()
        margin = 0.08 * (top - bottom) or 1.0
        ax.set_ylim(bottom - margin, top + margin)
    x.apply(ax, "x")
    ax.set_ylabel(f"late extremes of {labels.symbol(state)}")
    ax.set_title(view.setting(), fontsize=10)


def _with_amplitude(view: View, state: str) -> View:
    half_range = (view.data[f"{state}_high"] - view.data[f"{state}_low"]) / 2
    is_bounded = view.data["outcome"] != Outcome.UNBOUNDED if "outcome" in view.data else True
    return View(view.data.assign({f"{state}_amplitude": half_range.where(is_bounded)}))


def draw_orbit_diagram(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    """Draw the late maxima and minima along one parameter, with a panel for each of a few values of any other."""
    dims = sorted(view.dims("maxima", without=["extremum"]), key=lambda dim: -view.data.sizes[dim])
    panels = view.slices(dims[1:])
    for ax, panel in zip(canvas.panels(len(panels), size=(5.8, 3.8)), panels, strict=True):
        # A "." marker is drawn at half its size. Each is made about as wide as a column, so that branches look solid.
        x, size = panel.axis(dims[0]), float(np.clip(700 / panel.data.sizes[dims[0]], 1.5, 4))
        is_still = np.isnan(panel.values("maxima", dims[0], "extremum")).all(axis=1)
        for name, colour in (("maxima", INK), ("minima", BLUE)):
            heights = panel.values(name, dims[0], "extremum")
            positions = np.repeat(x.positions, heights.shape[1])
            ax.plot(positions, heights.ravel(), ".", color=colour, ms=size, mew=0, rasterized=True)
            canvas.explain(name, Line2D([], [], color=colour, marker=".", linestyle=""))
        if is_still.any() and "high" in panel.data:
            ax.plot(x.positions[is_still], panel.values("high", dims[0])[is_still], ".", color=GREY, ms=size, mew=0)
            canvas.explain("no extrema", Line2D([], [], color=GREY, marker=".", linestyle=""))
        mark_intervals(canvas, ax, x, faults_of(panel.status(dims[0])))
        x.apply(ax, "x")
        ax.set_ylabel(f"late extrema of {labels.symbol(str(view.record('options').get('of', '')))}")
        ax.set_title(panel.setting(), fontsize=10)
