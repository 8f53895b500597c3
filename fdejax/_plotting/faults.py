"""Marks for the points whose numbers are missing or cannot be trusted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from scipy.ndimage import binary_opening

from fdejax._core.codes import Outcome, Status
from fdejax._plotting.canvas import INK, Canvas
from fdejax._plotting.labels import code_name
from fdejax._plotting.view import Axis

_PATTERNS = {  # a hatch for areas, and a marker for lone points
    Status.INVALID_PARAMETER: ("++", "+"),
    Status.NO_EQUILIBRIUM: ("---", "_"),
    Status.DEGENERATE: ("oo", "o"),
    Status.UNCERTAIN: ("\\\\\\\\", "s"),
    Status.INACCURATE: ("|||", "|"),
    Status.NEGATIVE: ("////", "v"),
    Status.DIVERGED: ("xxx", "x"),
}
_UNSETTLED = {Outcome.UNDECIDED: ("....", "."), Outcome.UNBOUNDED: ("**", "*")}
_MARK: dict[str, Any] = {
    "color": INK,
    "markersize": 4,
    "mew": 0.8,
    "mfc": "white",
    "zorder": 5,
    "clip_on": False,
    "in_layout": False,
}
_HATCH_COLOUR = "#555555"
_VEIL = (1, 1, 1, 0.35)  # lets the hatching show on dark cells
_SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)])
_VISIBLE_SHARE = 1 / 40  # of a panel's side: a patch narrower than this shows no hatching


@dataclass(frozen=True)
class Fault:
    """The points that share one problem, with the label, hatch and marker that show it."""

    label: str
    where: np.ndarray
    hatch: str
    marker: str


def status_name(status: int) -> str:
    return code_name(Status(int(status)).name)


def faults_of(status: np.ndarray, values: np.ndarray | None = None, outcomes: np.ndarray | None = None) -> list[Fault]:
    """A `Fault` for each status other than OK and, where it is OK, for infinite or NaN values and unsettled runs."""
    faults = [Fault(status_name(code), status == code, *pattern) for code, pattern in _PATTERNS.items()]
    is_ok = status == Status.OK
    if values is not None:
        faults.append(Fault("infinite", is_ok & np.isinf(values), "..", "^"))
        faults.append(Fault("no value", is_ok & np.isnan(values), "\\\\", "d"))
    if outcomes is not None:
        faults += [Fault(code_name(code.name), is_ok & (outcomes == code), *own) for code, own in _UNSETTLED.items()]
    return [fault for fault in faults if fault.where.any()]


def mark_intervals(canvas: Canvas, ax: Axes, x: Axis, faults: list[Fault]) -> None:
    """Hatch the stretches of the horizontal axis that have a fault."""
    for fault in faults:
        for start, stop in runs(fault.where):
            ax.axvspan(x.edges[start], x.edges[stop], fill=False, hatch=fault.hatch, ec="#AAAAAA", lw=0.6, zorder=1)
        canvas.explain(fault.label, Patch(fill=False, hatch=fault.hatch, edgecolor="#AAAAAA"))


def mark_cells(canvas: Canvas, ax: Axes, x: Axis, y: Axis, faults: list[Fault]) -> None:
    """Hatch the cells that have a fault, and add markers if no patch of them is large enough to show its hatching."""
    across, up = x.edges, y.edges
    for fault in faults:
        boxes = [
            _SQUARE * (across[i + 1] - across[i], up[stop] - up[start]) + (across[i], up[start])
            for i, column in enumerate(fault.where)
            for start, stop in runs(column)
        ]
        cells = Path.make_compound_path(*(Path(box, closed=True) for box in boxes))
        ax.add_artist(PathPatch(cells, facecolor=_VEIL, hatch=fault.hatch, edgecolor=_HATCH_COLOUR, lw=0, zorder=2))
        smallest = np.ones([max(1, round(size * _VISIBLE_SHARE)) for size in fault.where.shape], dtype=bool)
        if binary_opening(fault.where, smallest).any():
            canvas.explain(fault.label, Patch(fill=False, hatch=fault.hatch, edgecolor=_HATCH_COLOUR))
        else:
            i, j = np.nonzero(fault.where)
            canvas.explain(fault.label, ax.plot(x.positions[i], y.positions[j], fault.marker, **_MARK)[0])


def mark_points(
    canvas: Canvas, ax: Axes, x: np.ndarray, y: np.ndarray, faults: list[Fault], *, counted: bool = True
) -> None:
    """Mark the scattered points that have a fault. A point whose y is not finite is marked on the top edge."""
    for fault in faults:
        placed, unplaced = fault.where & np.isfinite(y), x[fault.where & ~np.isfinite(y)]
        (marks,) = ax.plot(x[placed], y[placed], fault.marker, **_MARK)
        ax.plot(unplaced, np.ones(len(unplaced)), fault.marker, transform=ax.get_xaxis_transform(), **_MARK)
        canvas.explain(fault.label + f" ({fault.where.sum()} of {fault.where.size})" * counted, marks)


def runs(mask: np.ndarray) -> list[tuple[int, int]]:
    """The start and stop of each run of true entries."""
    changes = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return list(zip(changes[::2].tolist(), changes[1::2].tolist(), strict=True))
