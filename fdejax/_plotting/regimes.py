"""Stability maps: regimes as coloured regions, with the Hopf boundary, the τ* curve and the line R0 = 1.

Where some states can die out while others persist, each region is labelled with the absent states.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from scipy import ndimage

from fdejax._core.codes import Regime, Status
from fdejax._plotting import labels
from fdejax._plotting.canvas import BLANK, INK, Canvas
from fdejax._plotting.faults import faults_of, mark_cells, mark_intervals, mark_points, runs
from fdejax._plotting.fields import label_and_scale
from fdejax._plotting.outlines import Nodes, Outline, outlines, zero_of
from fdejax._plotting.view import Axis, View

# These colours differ in lightness as well as in hue, so they can be told apart when printed in grey.
_COLOURS = {
    Regime.UNKNOWN: BLANK,
    Regime.DISEASE_FREE: "#FBF6D5",
    Regime.STABLE: "#9CCBEB",
    Regime.UNSTABLE: "#E58A4B",
    Regime.BISTABLE: "#9C6B98",
}
_HOPF: dict[str, Any] = {"color": INK, "linewidth": 1.6}
_BRANCH = "#0B3C68"
_THRESHOLD: dict[str, Any] = {"color": INK, "linewidth": 1.2, "linestyle": "--"}
_BORDER = "#555555"
_WORDS: dict[str, Any] = {"fontsize": 9, "bbox": {"facecolor": "white", "alpha": 0.7, "lw": 0, "pad": 2}}
_STRAYED: dict[str, Any] = {"facecolor": "none", "edgecolor": _BORDER, "hatch": ".."}
_SMALLEST_NAMED = 0.02  # a region is labelled only if it covers this share of the map


def has_regimes(view: View) -> bool:
    return "regime" in view.data or "stable" in view.data


def draw_regimes(canvas: Canvas, view: View, variables: Sequence[str] | None) -> None:
    """Draw a branch diagram over one parameter, a map over two, and panels of maps over more."""
    dims = view.dims("regime" if "regime" in view.data else "stable")
    shown, slices = view.plane(dims)
    if any(view.is_scattered(dim) for dim in dims):
        _draw_samples(canvas, view, dims)
    elif len(dims) == 1:
        _draw_branch(canvas, view, view.axis(dims[0]))
    else:
        across, up = shown
        for ax, panel in zip(canvas.panels(len(slices)), slices, strict=True):
            plane = _Plane(panel, across, up)
            plane.fill(canvas, ax)
            plane.draw_borders(canvas, ax)
            _mark_presence(canvas, ax, plane, plane.x, plane.y)
            mark_cells(canvas, ax, plane.x, plane.y, faults_of(panel.status(across, up)))
            plane.x.apply(ax, "x")
            plane.y.apply(ax, "y")
            ax.set_title(panel.setting(), fontsize=10)
    canvas.overlay(canvas.axes, slices, shown)


def overlay_borders(canvas: Canvas, ax: Axes, view: View, across: str, up: str) -> None:
    """Draw only a map's Hopf boundary and line R0 = 1, over another picture of the same plane."""
    halo = [patheffects.withStroke(linewidth=3.4, foreground="white")]
    _Plane(view, across, up).draw_borders(canvas, ax, path_effects=halo)


def overlay_crossings(canvas: Canvas, ax: Axes, view: View, dim: str) -> None:
    """Draw a vertical line at each Hopf point and at R0 = 1, over a picture of one parameter."""
    grid, x = _RegimeGrid(view, dim), view.axis(dim)
    if x.names:
        return
    # A grid point exactly on a crossing has no regime, so its two neighbours are compared instead.
    index = np.arange(len(x.positions) - 1)
    span = np.where((grid.regimes[1:] == Regime.UNKNOWN) & (index < len(index) - 1), 2, 1)
    start, end = (index,), (index + span,)
    share = zero_of(grid.past_delay, start, end)
    for k in np.flatnonzero(grid.is_hopf(start, end)):
        if np.isfinite(share[k]):
            low, high = x.positions[[k, k + span[k]]]
            place = x.at(k + share[k]) if span[k] == 1 else low + share[k] * (high - low)
            canvas.explain(grid.critical_label, ax.axvline(float(place), **_HOPF | {"linewidth": 1}))
        else:
            line = ax.axvline(float(x.at(k + span[k] / 2)), color=INK, lw=1, ls=":")
            canvas.explain("Hopf point, to within a cell", line)
    threshold = index + zero_of(grid.past_threshold, start, (index + 1,))
    for position in x.at(threshold[np.isfinite(threshold)]):
        canvas.explain("$R_0 = 1$", ax.axvline(position, **_THRESHOLD))


class _RegimeGrid:
    """The regime at each node of a map, with R0 - 1 and τ - τ*, whose zeros locate the borders."""

    def __init__(self, view: View, *dims: str) -> None:
        self.view, self.dims = view, dims
        if "regime" in view.data:
            self.regimes = view.values("regime", *dims).astype(int)
        else:
            known = np.where(view.values("stable", *dims), Regime.STABLE, Regime.UNSTABLE)
            self.regimes = np.where(view.status(*dims) == Status.OK, known, Regime.UNKNOWN)
        has_presence = "flag_masks" in getattr(view.data.get("present"), "attrs", {})
        self.present = view.values("present", *dims) if has_presence else None
        self.past_threshold = self._field("r0") - 1
        delay = view.parameter(view.delay)
        self.past_delay = (np.nan if delay is None else view.values(delay, *dims)) - self._field("tau_star")
        self.critical_label = f"Hopf, {view.field_label('tau_star')}"

    def _field(self, name: str) -> np.ndarray:
        return self.view.values(name if name in self.view.data else xr.DataArray(np.nan), *self.dims).astype(float)

    def is_hopf(self, start: Nodes, end: Nodes) -> np.ndarray:
        """Whether, along each edge, one and the same equilibrium loses stability to pairs of roots."""
        first, second, roots = self.regimes[start], self.regimes[end], self._field("unstable_roots")
        is_hopf = (first == Regime.UNSTABLE) != (second == Regime.UNSTABLE)
        is_hopf &= (first != Regime.UNKNOWN) & (second != Regime.UNKNOWN) & ((roots[start] - roots[end]) % 2 == 0)
        for state, variable in self.view.record("states").items():
            if state in self.view.infected and variable in self.view.data:
                is_absent = self.view.values(self.view.summed(variable), *self.dims) == 0
                is_hopf &= is_absent[start] == is_absent[end]
        return is_hopf if self.present is None else is_hopf & (self.present[start] == self.present[end])

    def locate(self, start: Nodes, end: Nodes) -> np.ndarray:
        hopf, threshold = zero_of(self.past_delay, start, end), zero_of(self.past_threshold, start, end)
        return np.where(self.is_hopf(start, end), hopf, threshold)


class _Plane(_RegimeGrid):
    """A map over two parameters."""

    def __init__(self, view: View, across: str, up: str) -> None:
        super().__init__(_with_curve_to_the_rim(view, across, up), across, up)
        self.x, self.y = view.axis(across), view.axis(up)
        self.is_continuous = not (self.x.names or self.y.names)

    def _on_page(self, outline: Outline) -> np.ndarray:
        closed = np.vstack([outline.vertices, outline.vertices[:1]])
        return np.column_stack([self.x.at(closed[:, 0]), self.y.at(closed[:, 1])])

    def fill(self, canvas: Canvas, ax: Axes) -> None:
        # The cells lie under the outlines, and show only in the gaps where three regions meet.
        palette = ListedColormap(list(_COLOURS.values()))
        ax.pcolormesh(self.x.edges, self.y.edges, self.regimes.T, cmap=palette, vmin=-0.5, vmax=4.5, rasterized=True)
        present = _explain_regimes(canvas, self.regimes)
        for regime in present if self.is_continuous else ():
            paths = [
                Path(self._on_page(outline), closed=True) for outline in outlines(self.regimes, regime, self.locate)
            ]
            ax.add_artist(PathPatch(Path.make_compound_path(*paths), color=_COLOURS[regime], lw=0.3, zorder=1.1))

    def draw_borders(self, canvas: Canvas, ax: Axes, **style: Any) -> None:
        if not self.is_continuous:
            return
        has_curve = self._draw_critical_delay(canvas, ax, style)
        for outline in outlines(self.regimes, Regime.UNSTABLE, self.locate):
            is_drawn = self.is_hopf(outline.start, outline.end) & ~(outline.is_located & has_curve)
            if is_drawn.any():
                line = np.where(np.append(is_drawn, is_drawn[0])[:, None], self._on_page(outline), np.nan)
                thinner: dict[str, Any] = {"linewidth": 0.9} if has_curve else {}
                canvas.explain("Hopf boundary", ax.plot(*line.T, **_HOPF | thinner, **style)[0])
        level = np.ma.masked_invalid(self.past_threshold.T)
        if level.count() and level.min() < 0 < level.max():
            lines = ax.contour(self.x.positions, self.y.positions, level, [0], colors=INK, linewidths=1.2)
            lines.set(linestyle="--", **style)
            canvas.explain("$R_0 = 1$", Line2D([], [], **_THRESHOLD))

    def _draw_critical_delay(self, canvas: Canvas, ax: Axes, style: dict[str, Any]) -> bool:
        """Draw τ* against the other parameter if the delay is one of the axes, and return whether it was drawn."""
        if (axes := _delay_and_other(self.view, *self.dims)) is None:
            return False
        delay, other = axes
        positions, tau_star = _broken_at_jumps(other.positions, self.view.values("tau_star", other.dim))
        if not ((tau_star >= delay.positions[0]) & (tau_star <= delay.positions[-1])).any():
            return False
        line = (tau_star, positions) if delay.dim == self.x.dim else (positions, tau_star)
        canvas.explain(self.critical_label, ax.plot(*line, **_HOPF, **style)[0])
        return True


def _delay_and_other(view: View, *dims: str) -> tuple[Axis, Axis] | None:
    """The delay's axis and the other axis, or None if τ* is not a curve in this plane."""
    delay = view.record("swept").get(view.delay, "")
    others = [dim for dim in dims if dim != delay]
    if len(others) != 1 or "tau_star" not in view.data or view.dims("tau_star") != others:
        return None
    return view.axis(delay), view.axis(others[0])


def _with_curve_to_the_rim(view: View, *dims: str) -> View:
    """Extrapolate τ* where it is about to leave the map: a search that ends at the map's edge reports ∞ beyond it."""
    if (axes := _delay_and_other(view, *dims)) is None:
        return view
    rim, known = axes[0].positions[-1], view.values("tau_star", axes[1].dim)
    continued, finite = known.copy(), np.pad(np.where(np.isfinite(known), known, np.nan), 2, constant_values=np.nan)
    for last, before in (finite[1:-3], finite[:-4]), (finite[3:-1], finite[4:]):
        leaves = np.isposinf(known) & (last < rim) & (last + 2 * (last - before) > rim)
        continued[leaves] = np.maximum(2 * last - before, rim)[leaves]
    return View(view.data.assign(tau_star=(axes[1].dim, continued)))


def _broken_at_jumps(
    positions: np.ndarray, values: np.ndarray, known_jumps: np.ndarray | bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the curve with a gap (NaN) wherever it is infinite, or jumps to another branch."""
    values = np.where(np.isfinite(values), values, np.nan)
    steps = np.abs(np.diff(values))
    beside = np.pad(steps, 1, constant_values=np.nan)
    is_jump = (steps > 8 * np.maximum(beside[:-2], beside[2:])) & (steps > 0.02 * np.abs(values[1:]))
    gaps = np.flatnonzero(is_jump | known_jumps) + 1
    return np.insert(positions, gaps, np.nan), np.insert(values, gaps, np.nan)


def _explain_regimes(canvas: Canvas, regimes: np.ndarray) -> list[Regime]:
    """Put the known regimes that occur in the legend, and return them."""
    present: list[Regime] = [regime for regime in Regime if regime != Regime.UNKNOWN and (regimes == regime).any()]
    for regime in present:
        canvas.explain(labels.code_name(regime.name), Patch(facecolor=_COLOURS[regime], edgecolor="#999999", lw=0.4))
    return present


def _draw_branch(canvas: Canvas, view: View, x: Axis) -> None:
    """Draw the equilibrium along one parameter, over bands coloured by regime, and τ* below it if τ* varies."""
    grid = _RegimeGrid(view, x.dim)
    state = view.record("states").get(view.main_state, "")
    shown = [name for name in (state if state in view.data else "unstable_roots",) if name in view.data]
    if "tau_star" in view.data and view.dims("tau_star") and np.isfinite(view.data["tau_star"]).any():
        shown += ["tau_star"] if canvas.has_room(len(shown) + 1) else []
    axes = canvas.panels(max(len(shown), 1), columns=1, size=(5.6, 3.4 if len(shown) < 2 else 2.4))
    borders, index = x.edges.copy(), np.arange(len(x.positions) - 1)
    if not x.names:
        borders[1:-1] = x.at(index + np.nan_to_num(grid.locate((index,), (index + 1,)), nan=0.5))
    for ax in axes:
        for regime in _explain_regimes(canvas, grid.regimes):
            for start, stop in runs(grid.regimes == regime):
                ax.axvspan(borders[start], borders[stop], color=_COLOURS[regime], lw=0, zorder=0)
        overlay_crossings(canvas, ax, view, x.dim)
        x.apply(ax, "x")
    for ax, name in zip(axes, shown or [""], strict=True):
        mark_intervals(canvas, ax, x, faults_of(view.status(x.dim, of=name)))
    is_free, is_bistable = grid.regimes == Regime.DISEASE_FREE, grid.regimes == Regime.BISTABLE
    folds = (is_free[:-1] & is_bistable[1:]) | (is_bistable[:-1] & is_free[1:])
    for ax, name in zip(axes, shown, strict=False):
        positions, values = _broken_at_jumps(x.positions, view.values(view.summed(name), x.dim).astype(float), folds)
        if name == "unstable_roots":
            positions, values = x.positions, np.where(grid.regimes == Regime.UNKNOWN, np.nan, view.values(name, x.dim))
        steps = "steps-mid" if name == "unstable_roots" else "default"
        ax.plot(positions, values, "o" if x.names else "-", color=_BRANCH, lw=2, drawstyle=steps)
        if name == state:
            ax.set_ylabel("total " * (len(view.dims(state)) > 1) + labels.starred(view.main_state))
        else:
            label_and_scale(ax, view, name)
    _mark_presence(canvas, axes[0], grid, x)
    axes[0].set_title(view.setting(), fontsize=10)


def _draw_samples(canvas: Canvas, view: View, dims: list[str]) -> None:
    """Draw scattered samples, coloured by regime, in the plane of the first two parameters."""
    across, up = view.parameters_along(*dims)[:2]
    regimes, (ax,) = _RegimeGrid(view, *dims).regimes, canvas.panels()
    x, y = view.values(across, *dims), view.values(up, *dims)
    for regime in _explain_regimes(canvas, regimes):
        chosen = regimes == regime
        ax.scatter(x[chosen], y[chosen], 16, _COLOURS[regime], edgecolors="#777777", linewidths=0.3)
    mark_points(canvas, ax, x, y, faults_of(view.status(*dims)))
    ax.set(xlabel=view.label(across), ylabel=view.label(up))


def _mark_presence(canvas: Canvas, ax: Axes, grid: _RegimeGrid, x: Axis, y: Axis | None = None) -> None:
    """Mark absent states, and searches that ended on another branch. With no `y`, the map is a row of bands."""
    if grid.present is None:
        return
    view, dims = grid.view, grid.dims
    heights, transform = (np.array([0, 1]), ax.get_xaxis_transform()) if y is None else (y.edges, ax.transData)
    present = np.where(np.isin(grid.regimes, [Regime.UNKNOWN, Regime.DISEASE_FREE]), -1, grid.present)
    for words, place in _regions(view, present):
        across, up = float(x.at(place[0])), 0.93 if y is None else float(y.at(place[1]))
        ax.text(across, up, words, transform=transform, color=INK, ha="center", va="center", **_WORDS)

    # A row of bands is a map that is one cell high. Its borders are drawn over the branch.
    edges, cells = (x.edges, heights), present.reshape(len(present), -1)
    border: dict[str, Any] = {"transform": transform, "color": _BORDER, "lw": 0.8, "zorder": 2 if y is None else 1.5}
    for axis, draw in enumerate((ax.vlines, ax.hlines)[: len(dims)]):
        before, after = np.delete(cells, -1, axis), np.delete(cells, 0, axis)
        differs = (before != after) & (before >= 0) & (after >= 0)
        places, ends = np.nonzero(differs), edges[1 - axis]
        draw(edges[axis][places[axis] + 1], ends[places[1 - axis]], ends[places[1 - axis] + 1], **border)
        if differs.any():
            canvas.explain("a state dies out", Line2D([], [], color=_BORDER, lw=0.8))

    if "strayed" in view.data and (strayed := view.values("strayed", *dims)).dtype == bool and strayed.any():
        hatched = np.ma.masked_equal(strayed.reshape(cells.shape).T, False)
        ax.pcolor(*edges, hatched, transform=transform, lw=0, zorder=1.4, **_STRAYED)
        canvas.explain("another branch than at=", Patch(lw=0.4, **_STRAYED))


def _regions(view: View, present: np.ndarray) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Yield for each large region a label that names its absent states, and the node furthest from its border."""
    flags = view.data["present"].attrs
    masks = dict(zip(flags["flag_meanings"].split(), np.atleast_1d(flags["flag_masks"]), strict=True))
    patterns = [pattern for pattern in np.unique(present) if pattern >= 0]
    for pattern in patterns:
        absent, inside = [labels.symbol(name) for name, mask in masks.items() if not pattern & mask], present == pattern
        if inside.mean() >= _SMALLEST_NAMED and (absent or len(patterns) > 1):
            depth = ndimage.distance_transform_edt(np.pad(inside, 1), sampling=1 / np.array(inside.shape))
            ridge = np.argwhere(depth == depth.max()) - 1
            deepest = tuple(ridge[len(ridge) // 2].tolist())
            yield f"no {', '.join(absent)}" if absent else "all present", deepest
