"""Colours and legend entries for a family of curves, one for each point of a sweep."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.lines import Line2D

from fdejax._core.codes import Reason, Status
from fdejax._plotting.canvas import BLUE, COLOURS, GREY, Canvas
from fdejax._plotting.faults import status_name
from fdejax._plotting.view import View

_MOST_MEMBERS = 128


class CurveSet:
    """The curves of a sweep along `dims`: named in the legend if few, and else shaded by the first parameter."""

    def __init__(self, canvas: Canvas, view: View, dims: Sequence[str]) -> None:
        self._canvas, self._view, self._dims = canvas, view, dims
        self.members = view.slices(dims, _MOST_MEMBERS)
        self._is_named = len(self.members) <= len(COLOURS)
        self._shades = None
        if not self._is_named and not view.is_scattered(dims[0]) and not view.axis(dims[0]).names:
            axis = view.axis(dims[0])
            scale = (LogNorm if axis.is_log else Normalize)(axis.positions[0], axis.positions[-1])
            self._shades = ScalarMappable(scale, ListedColormap(colormaps["viridis"](np.linspace(0, 0.9, 256))))

    def style(self, index: int, **marker: Any) -> dict[str, Any]:
        """Return the line style of one curve, and add any legend entry that it needs."""
        member = self.members[index]
        style: dict[str, Any]
        if self._is_named:
            style = {"color": COLOURS[index], "linewidth": 1.4, **marker}
            if self._dims:
                self._canvas.explain(member.setting(self._dims), Line2D([], [], **style))
        elif self._shades is None:
            style = {"color": BLUE, "linewidth": 0.7, "alpha": 0.3, **marker}
        else:
            style = {"color": self._shades.to_rgba(member.data[self._dims[0]].item()), "linewidth": 0.9, **marker}
        return style | flag(self._canvas, member, **marker)

    def add_colour_bar(self) -> None:
        if self._shades is not None:
            self._canvas.colour_bar(self._shades, self._view.label(self._dims[0]), self._canvas.axes)


def flag(canvas: Canvas, member: View, **marker: Any) -> dict[str, Any]:
    """The style that flags a status other than OK: dashes, or hollow markers. A chaotic run is not flagged."""
    status = int(member.status())
    if status == Status.OK or ("reason" in member.data and (member.data["reason"] == Reason.CHAOS).all()):
        return {}
    if marker:
        style: dict[str, Any] = {"markerfacecolor": "none"}
    else:
        style = {"linestyle": {Status.NEGATIVE: "--", Status.DIVERGED: ":"}.get(Status(status), "-.")}
    canvas.explain(f"status: {status_name(status)}", Line2D([], [], color=GREY, **marker | style))
    return style
