"""Branches of equilibria and of cycles, curves in a plane of parameters, crossings, and characteristic roots."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from fdejax._core.codes import Status
from fdejax._core.errors import FdejaxError
from fdejax._plotting import labels
from fdejax._plotting.canvas import BLUE, GREEN, GREY, INK, PINK, VERMILION, Canvas
from fdejax._plotting.families import CurveSet
from fdejax._plotting.faults import runs
from fdejax._plotting.view import View

_EVENTS = {
    "fold": ("fold", "o"),
    "branch": ("branch point", "s"),
    "hopf": ("Hopf point", "D"),
    "bautin": ("Bautin point", "^"),
    "double_hopf": ("double Hopf point", "X"),
}
_CURVES = {"hopf": ("Hopf", INK), "fold": ("fold", PINK), "branch": ("branch point", GREEN)}
_ALL = 1 << 16  # a limit for `View.slices` that is high enough to keep every slice


def draw_branches(canvas: Canvas, view: View, variables: Sequence[str] | None, against: str | None = None) -> None:
    across, stored = _across(view, against), view.record("states")
    names, states = view.choose(variables, [stored[view.main_state]]), {name: state for state, name in stored.items()}
    if others := set(names) - set(states):
        raise FdejaxError(f"Branches are drawn for states, and {others.pop()!r} is none.")
    for ax, name in zip(canvas.panels(len(names), size=(5.4, 3.6)), names, strict=True):
        for branch in view.slices(view.dims(across, without=["point"]), most=_ALL):
            _draw_by_stability(canvas, ax, branch, branch.data[across].values, branch.summed(name).values, "")
        _mark_events(canvas, ax, view, "event_r0" if across == "r0" else "event_value", f"event_{name}")
        ax.set(xlabel=view.label(across), ylabel="total " * bool(view.groups_of(name)) + labels.starred(states[name]))


def draw_cycles(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    """Draw a state's extremes along a branch of cycles, and the period in a panel below."""
    across = _across(view, None)
    states = [name for name in variables or [view.main_state] if name != "period"]
    names = [view.choose([f"{view.record('states').get(state, state)}_high"], [])[0][:-5] for state in states]
    has_period = "period" in variables if variables else canvas.has_room(2)
    axes, x = canvas.panels(len(names) + has_period, columns=1, size=(5.4, 2.7)), view.data[across].values
    folds = 1 + np.flatnonzero(view.status("point")[1:] == Status.DEGENERATE)
    for ax, state, name in zip(axes, states, names, strict=False):
        for group in view.slices(view.groups_of(f"{name}_high")):
            low, high = group.data[f"{name}_low"].values, group.data[f"{name}_high"].values
            for extreme in (low, high):
                _draw_by_stability(canvas, ax, view, x, extreme, " cycle")
                _mark(canvas, ax, "fold", x[folds], extreme[folds])
            _mark(canvas, ax, "hopf", x[:1], high[:1])
        ax.set(ylabel=f"extremes of {labels.symbol(state)}")
    if has_period:
        _draw_by_stability(canvas, axes[-1], view, x, view.data["period"].values, " cycle")
        axes[-1].set(ylabel="period")
    axes[-1].set(xlabel=view.label(across))


def draw_curves(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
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
    for curve in view.slices(view.dims(names[0], without=["point"]), most=_ALL):
        (label, colour), (x, y) = _CURVES[curve.data["curve_kind"].item()], (curve.data[n].values for n in names)
        sign = np.sign(np.nan_to_num(curve.data["lyapunov"].values))
        for side, words, dashes in ((-1, ", supercritical", "-"), (1, ", subcritical", "--"), (0, "", "-")):
            for start, stop in runs((sign == side) & np.isfinite(x)):
                (line,) = ax.plot(x[start : stop + 1], y[start : stop + 1], dashes, color=colour, linewidth=1.5)
                if side or not sign.any():
                    canvas.explain(label + words, line)
    _mark_events(canvas, ax, view, *(f"event_{name}" for name in names))


def draw_crossings(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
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


def draw_roots(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    """Draw the roots at one point, or their paths as parameters change, with the unstable half plane shaded."""
    (ax,) = canvas.panels(size=(4.8, 4.0))
    family = CurveSet(canvas, view, view.dims("roots", without=["root"]))
    size = 6 if len(family.members) <= 8 else 3
    for index, member in enumerate(family.members):
        roots = np.atleast_1d(member.data["roots"].values)
        ax.plot(roots.real, roots.imag, **family.style(index, marker="o", linestyle="", markersize=size))
    if not np.isfinite(view.data["roots"].values).any():
        ax.text(0.25, 0.75, "no roots", ha="center", transform=ax.transAxes)
    ax.axhline(0, color=GREY, lw=0.6, zorder=1)
    ax.axvline(0, color=GREY, lw=0.9, zorder=1)
    left, right = ax.get_xlim()
    ax.set_xlim(min(left, -0.15 * right), max(right, -0.15 * left))
    shade = {"color": VERMILION, "alpha": 0.12, "linewidth": 0}
    ax.axvspan(0, ax.get_xlim()[1], zorder=0, **shade)  # type: ignore[arg-type]
    canvas.explain("unstable half plane", Patch(**shade))  # type: ignore[arg-type]
    ax.set(xlabel="Re $s$", ylabel="Im $s$")
    ax.set_title(view.setting(), fontsize=10)
    family.add_colour_bar()


def _across(view: View, against: str | None) -> str:
    (parameter,) = view.record("swept").values()
    if against not in (None, "r0", *view.record("swept")) or (against == "r0" and "r0" not in view.data):
        raise FdejaxError(f"against must be {parameter!r}, or 'r0' for the branches of an epidemic model.")
    return "r0" if against == "r0" else str(parameter)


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
