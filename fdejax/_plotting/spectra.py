"""Characteristic roots in the complex plane."""

import numpy as np
from matplotlib.patches import Patch

from fdejax._plotting.canvas import GREY, VERMILION, Canvas
from fdejax._plotting.families import CurveSet
from fdejax._plotting.view import View


def draw_roots(canvas: Canvas, view: View) -> None:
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
