"""The figure and its panels. Each panel is styled directly, so that Matplotlib's global settings are untouched."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from fdejax._core.errors import FdejaxError
from fdejax._plotting.view import View

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PINK, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PINK, SKY, "#000000", "#888888")
INK, GREY, BLANK = "#111111", "#777777", "#E4E4E4"

Boundary = Callable[["Canvas", Axes, View, Sequence[str]], None]  # draws `plot`'s boundary= over one panel


def distinct_colours(count: int) -> Any:
    """`count` colours from the palette, or evenly spaced shades of viridis if the palette has too few."""
    return COLOURS[:count] if count <= len(COLOURS) else matplotlib.colormaps["viridis"](np.linspace(0, 0.92, count))


class Canvas:
    """The panels and the legend of one picture, on the user's axes or else on a new figure."""

    def __init__(self, ax: Axes | Iterable[Axes] | None, boundary: Boundary | None) -> None:
        self._boundary = boundary
        self._given = None if ax is None else list(np.ravel(np.array(ax, dtype=object)))
        if self._given is not None and not (self._given and all(isinstance(a, Axes) for a in self._given)):
            raise FdejaxError(f"ax must be Matplotlib axes, or a list of them, not {ax!r:.60}.")
        self.axes: list[Axes] = []
        self._entries: dict[str, Artist] = {}

    @property
    def figure(self) -> Figure:
        figure = self.axes[0].get_figure(root=True)
        assert figure is not None
        return figure

    def has_room(self, count: int) -> bool:
        """Whether `count` panels can be drawn: always on a new figure, and else if the user gave as many axes."""
        return self._given is None or len(self._given) == count

    def panels(
        self, count: int = 1, *, columns: int | None = None, size: tuple[float, float] = (5.2, 3.9), solid: bool = False
    ) -> list[Axes]:
        """`count` axes, row by row. `size` is a lone panel's, in inches, and `solid` asks for three dimensions."""
        if self._given is not None:
            if len(self._given) != count:
                raise FdejaxError(
                    f"This picture has {count} panel{'s' * (count > 1)}, but ax holds {len(self._given)}. "
                    "Pass as many axes, or choose what to draw with variables= or .sel()."
                )
            if solid and any(a.name != "3d" for a in self._given):
                raise FdejaxError("A portrait of three states needs axes made with projection='3d'.")
            self.axes = self._given
            return self.axes
        columns = columns or (count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4)
        rows = math.ceil(count / columns)
        shrink = 1.0 if columns == 1 else 0.8 if columns == 2 else 0.66
        figure = _new_figure(size[0] * shrink * columns + 0.4, size[1] * shrink * rows + 0.5)
        projection = "3d" if solid else None
        axes = [figure.add_subplot(rows, columns, i + 1, projection=projection) for i in range(count)]
        figure.align_ylabels()
        return self._adopt(axes)

    def rows(self, widths: list[list[float]], heights: list[float], *, count: int) -> list[Axes]:
        """Lay out rows of panels, each row with its own ratios of widths, and return the first `count` panels."""
        if self._given is not None:
            return self.panels(count)
        figure = _new_figure(8.6, sum(heights) + 0.4)
        strips = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
        grids = [strip.add_gridspec(1, len(row), width_ratios=row) for strip, row in zip(strips, widths, strict=True)]
        cells = [(strip, grid[i]) for strip, grid in zip(strips, grids, strict=True) for i in range(grid.ncols)]
        return self._adopt([strip.add_subplot(cell) for strip, cell in cells[:count]])

    def _adopt(self, axes: list[Axes]) -> list[Axes]:
        for ax in axes:
            ax.spines[["top", "right"]].set_visible(False)
            ax.locator_params(axis="x", nbins=6)  # rates have long decimals
        self.axes = axes
        return axes

    def overlay(self, axes: Sequence[Axes], slices: Sequence[View], dims: Sequence[str]) -> None:
        """Draw the user's boundary, if there is one, over finished panels whose axes are the parameters `dims`."""
        if self._boundary is not None:
            for ax, panel in zip(axes, slices, strict=False):
                limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
                self._boundary(self, ax, panel, dims)
                ax.set(**limits)

    def explain(self, label: str, handle: Artist) -> None:
        """Add an entry to the picture's legend, unless it has one with that label."""
        self._entries.setdefault(label, handle)

    def colour_bar(self, colours: ScalarMappable, label: str, axes: list[Axes], **options: Any) -> None:
        parent = axes[0].get_figure(root=False)
        assert parent is not None
        parent.colorbar(colours, ax=axes if len(axes) > 1 else axes[0], label=label, aspect=28, pad=0.02, **options)

    def finish(self) -> Figure:
        """Add the legend, below a new figure or inside the first of the user's axes, and return the figure."""
        handles, labels = list(self._entries.values()), list(self._entries)
        if handles and self._given is None:
            self._legend_below(handles, labels)
        elif handles:
            self.axes[0].legend(handles, labels, loc="best", fontsize=8, framealpha=0.9)
        self.figure._repr_mimebundle_ = functools.partial(_show_once, self.figure)  # type: ignore[attr-defined]
        return self.figure

    def _legend_below(self, handles: list[Artist], labels: list[str]) -> None:
        """Put the legend below the panels, in as few rows as fit the figure's width."""
        style: dict[str, Any] = {"frameon": False, "fontsize": 9, "handlelength": 1.6, "columnspacing": 1.3}
        for columns in sorted({math.ceil(len(labels) / rows) for rows in range(1, len(labels) + 1)}, reverse=True):
            legend = self.figure.legend(handles, labels, loc="outside lower center", ncols=columns, **style)
            if columns == 1 or legend.get_window_extent().width < 0.98 * self.figure.bbox.width:
                return
            legend.remove()


def _show_once(figure: Figure, **_: Any) -> None:
    """Close a figure that a notebook shows as a cell's value, or it would be shown again with the open figures."""
    if "inline" in matplotlib.get_backend():
        plt.close(figure)


def _new_figure(width: float, height: float) -> Figure:
    return plt.figure(figsize=(width, height), layout="constrained")
