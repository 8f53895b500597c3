"""Marks on a map for the states that are absent in each region, and for searches that ended on another branch."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import ndimage

from fdejax._core.codes import Regime
from fdejax._plotting import labels
from fdejax._plotting.canvas import INK, Canvas
from fdejax._plotting.view import Axis, View

_BORDER = "#555555"
_WORDS: dict[str, Any] = {"fontsize": 9, "bbox": {"facecolor": "white", "alpha": 0.7, "lw": 0, "pad": 2}}
_SMALLEST_NAMED = 0.02  # a region is labelled only if it covers this share of the map


def presence_of(view: View, *dims: str) -> np.ndarray | None:
    if "flag_masks" not in getattr(view.data.get("present"), "attrs", {}):
        return None
    return view.values("present", *dims)


def mark_presence(canvas: Canvas, ax: Axes, view: View, regimes: np.ndarray, x: Axis, y: Axis | None = None) -> None:
    """Mark the absent states on a map of two parameters or, with no `y`, on the bands of one parameter."""
    dims = [axis.dim for axis in (x, y) if axis is not None]
    if (present := presence_of(view, *dims)) is None:
        return
    is_described = (regimes != Regime.UNKNOWN) & (regimes != Regime.DISEASE_FREE)
    for words, place in _regions(view, np.where(is_described, present, -1)):
        height, transform = (0.93, ax.get_xaxis_transform()) if y is None else (y.at(place[1]), ax.transData)
        ax.text(
            float(x.at(place[0])),
            float(height),
            words,
            transform=transform,
            color=INK,
            ha="center",
            va="center",
            **_WORDS,
        )

    for axis, along, other in ((0, x, y), (1, y, x))[: len(dims)]:
        assert along is not None
        differs = (
            (np.diff(present, axis=axis) != 0) & np.delete(is_described, 0, axis) & np.delete(is_described, -1, axis)
        )
        places = np.nonzero(differs)
        at = along.edges[places[axis] + 1]
        if other is None:
            ax.vlines(at, 0, 1, transform=ax.get_xaxis_transform(), color=_BORDER, lw=0.8)
        else:
            ends = other.edges[places[1 - axis]], other.edges[places[1 - axis] + 1]
            (ax.hlines if axis else ax.vlines)(at, *ends, color=_BORDER, lw=0.8, zorder=1.5)
        if differs.any():
            canvas.explain("a state dies out", Line2D([], [], color=_BORDER, lw=0.8))

    if "strayed" in view.data and (strayed := view.values("strayed", *dims)).dtype == bool and strayed.any():
        heights, transform = ([0, 1], ax.get_xaxis_transform()) if y is None else (y.edges, ax.transData)
        cells = np.ma.masked_equal(strayed.reshape(len(strayed), -1).T, False)
        ax.pcolor(
            x.edges,
            heights,
            cells,
            transform=transform,
            facecolor="none",
            hatch="..",
            edgecolor=_BORDER,
            lw=0,
            zorder=1.4,
        )
        canvas.explain("another branch than at=", Patch(facecolor="none", edgecolor=_BORDER, hatch="..", lw=0.4))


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
