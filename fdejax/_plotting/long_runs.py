"""Sweeps of `long_run`: a bifurcation diagram over one parameter, and an amplitude map over two."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from fdejax._core.codes import Outcome, Status
from fdejax._plotting import labels
from fdejax._plotting.canvas import BLUE, GREY, VERMILION, Canvas
from fdejax._plotting.faults import Fault, faults_of, mark_intervals
from fdejax._plotting.fields import Overlay, draw_colour_maps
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


def draw_long_runs(canvas: Canvas, view: View, states: Sequence[str], overlay: Overlay) -> None:
    every = list(dict.fromkeys(dim for state in states for dim in view.dims(f"{state}_low")))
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
            _draw_amplitudes(canvas, own, slices, state, dims)
        for ax, panel in zip(own, slices, strict=True):
            overlay(ax, panel, dims)


def _outcomes(view: View, *dims: str) -> np.ndarray:
    return view.values("outcome", *dims) if "outcome" in view.data else np.full_like(view.status(*dims), -1)


def _draw_diagram(canvas: Canvas, ax: Axes, view: View, state: str, dim: str) -> None:
    x, status, outcomes = view.axis(dim), view.status(dim), _outcomes(view, dim)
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


def _draw_amplitudes(canvas: Canvas, axes: list[Axes], slices: list[View], state: str, dims: Sequence[str]) -> None:
    def unsettled(panel: View) -> list[Fault]:
        outcomes, is_ok = _outcomes(panel, *dims), panel.status(*dims) == Status.OK
        faults = [
            Fault("undecided", is_ok & (outcomes == Outcome.UNDECIDED), "....", "."),
            Fault("unbounded", is_ok & (outcomes == Outcome.UNBOUNDED), "**", "*"),
        ]
        return [fault for fault in faults if fault.where.any()]

    def with_amplitude(panel: View) -> View:
        half_range = (panel.data[f"{state}_high"] - panel.data[f"{state}_low"]) / 2
        is_bounded = panel.data["outcome"] != Outcome.UNBOUNDED if "outcome" in panel.data else True
        return View(panel.data.assign({f"{state}_amplitude": half_range.where(is_bounded)}))

    label = f"late amplitude of {labels.symbol(state)}"
    panels = [with_amplitude(panel) for panel in slices]
    draw_colour_maps(canvas, axes, panels, f"{state}_amplitude", label, dims, from_zero=True, more_faults=unsettled)
