"""`plot`: chooses the picture that suits a result, and draws it."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fdejax._core.errors import FdejaxError
from fdejax._core.results import Result
from fdejax._model.point_functions import declared
from fdejax._plotting.canvas import Canvas
from fdejax._plotting.controls import draw_controls
from fdejax._plotting.curves import (
    draw_branches,
    draw_crossings,
    draw_curves,
    draw_cycles,
    draw_orbit_diagram,
    overlay_curves,
)
from fdejax._plotting.fields import draw_fields
from fdejax._plotting.fits import draw_cases, draw_fit, draw_profile
from fdejax._plotting.inferences import draw_comparison, draw_forecast, draw_summary, draw_test
from fdejax._plotting.long_runs import draw_long_runs, ranged_states
from fdejax._plotting.regimes import draw_regimes, has_regimes, overlay_borders, overlay_crossings
from fdejax._plotting.sensitivities import draw_indices, draw_sensitivities
from fdejax._plotting.spectra import draw_roots
from fdejax._plotting.trajectories import draw_phase, draw_trajectories, time_series
from fdejax._plotting.view import View
from fdejax._sweep.datasets import point_dataset

_ROUNDING = 1e-7  # a relative tolerance, so that a value in single precision still matches
_OWN_PICTURES = {
    "sensitivity": draw_sensitivities,
    "global_sensitivity": draw_indices,
    "cases": draw_cases,
    "fit": draw_fit,
    "forecast": draw_forecast,
    "summary": draw_summary,
    "test": draw_test,
    "compare": draw_comparison,
}
_CURVES: dict[str, Callable[..., None]] = {
    "branches": draw_branches,
    "cycles": lambda canvas, view, variables, *_: draw_cycles(canvas, view, variables),
    "bifurcation_curves": lambda canvas, view, *_: draw_curves(canvas, view),
    "crossings": lambda canvas, view, *_: draw_crossings(canvas, view),
}


def plot(
    result: Any,
    *,
    ax: Axes | Iterable[Axes] | None = None,
    variables: str | Sequence[str] | None = None,
    phase: bool | Sequence[str] = False,
    boundary: xr.Dataset | None = None,
    against: str | None = None,
    equilibrium: Any = None,
) -> Figure:
    """Draw the natural picture of a dataset, a fit or the result of a point function, and return the figure.

    A map shows its regimes with the Hopf boundary and the line R0 = 1; solutions are drawn against time; a sweep of
    `long_run` is a bifurcation diagram or an amplitude map; sensitivities are tornado charts. Points whose status is
    not `OK` are hatched, marked or dashed, and the legend names the status.

    Args:
        result: any dataset that fdejax makes, a slice or one variable of it, a fit, or what a point function returns.
        ax: the axes to draw in, one for each panel. By default there is a new figure.
        variables: the variables, states or columns to draw, in place of the usual ones.
        phase: two or three states for a phase portrait of solutions; `True` takes the first two. One may be
            delayed, as in `("x", "x(t - 2)")` or, for a sweep, `("x", "x(t - tau)")`.
        boundary: a `bifurcation_map` over the same parameters, whose Hopf boundary and line R0 = 1 go on top.
            Or the result of `bifurcation_curves` in them.
        against: `"r0"` draws `branches` against R0, in place of their parameter.
        equilibrium: what `equilibrium` or `equilibria` returns, to be marked on a phase portrait.

    >>> import numpy as np, fdejax as fx
    >>> from matplotlib import pyplot
    >>> figure = fx.plot(fx.sweep(fx.r0, fx.load_model("sirs"), {"beta": np.linspace(0.001, 0.01, 50)}))
    >>> figure.axes[0].get_ylabel()
    '$R_0$'
    >>> pyplot.close(figure)
    """
    view, canvas = View.of(_as_dataset(result)), Canvas(ax)
    names = None if variables is None else _names(variables, "variables")
    portrait = phase if isinstance(phase, bool) else _names(phase, "phase")
    if boundary is not None and not (isinstance(boundary, xr.Dataset) and _has_lines(View(boundary))):
        raise FdejaxError(
            "boundary must be a dataset from fx.bifurcation_map, fx.bifurcation_curves or a sweep of fx.stability."
        )
    if against is not None and view.kind != "branches":
        raise FdejaxError("against= is for the result of fx.branches.")
    if equilibrium is not None and not portrait:
        raise FdejaxError("equilibrium= is marked on a phase portrait. Give phase= too.")
    try:
        if view.kind in _CURVES and boundary is None and not portrait:
            _CURVES[view.kind](canvas, view, names, against)
        else:
            _draw(canvas, view, names, portrait, boundary, equilibrium)
    except Exception:
        if ax is None and canvas.axes:
            pyplot.close(canvas.figure)  # or a notebook would show the half-drawn figure
        raise
    return canvas.finish()


def _draw(
    canvas: Canvas,
    view: View,
    variables: list[str] | None,
    phase: bool | list[str],
    boundary: xr.Dataset | None,
    equilibrium: Any,
) -> None:
    overlay = functools.partial(_overlay, canvas, None if boundary is None else View.of(boundary))
    is_plain, declaration = variables is None, None if view.kind in _OWN_PICTURES else declared(view.kind)
    usual = declaration.picture if declaration else "regimes" if view.kind == "bifurcation_map" else "fields"
    if states := ranged_states(view, variables) if usual == "ranges" and not phase else []:
        return draw_long_runs(canvas, view, states, overlay)
    if phase:
        picture = functools.partial(draw_phase, canvas, view, phase, equilibrium)
    elif is_plain and usual == "orbit diagram" and "maxima" in view.data and view.dims("maxima", without=["extremum"]):
        picture = functools.partial(draw_orbit_diagram, canvas, view)
    elif view.kind in _OWN_PICTURES and (view.data.dims or view.kind != "cases"):
        picture = functools.partial(_OWN_PICTURES[view.kind], canvas, view, variables)
    elif view.kind == "profile" and view.data.dims:
        picture = functools.partial(draw_profile, canvas, view)
    elif is_plain and "roots" in view.data and view.data["roots"].dtype.kind == "c":
        picture = functools.partial(draw_roots, canvas, view)
    elif is_plain and usual == "regimes" and has_regimes(view) and view.data.dims:
        if boundary is not None and View(boundary).kind == "bifurcation_curves":
            draw_regimes(canvas, view)
            dims, panels = view.plane(view.dims("regime" if "regime" in view.data else "stable"))
            for own, panel in zip(canvas.axes, panels, strict=False):
                overlay(own, panel, dims)
            return None
        picture = functools.partial(draw_regimes, canvas, view)
    elif time_series(view) and set(view.choose(variables, time_series(view))) <= set(time_series(view)):
        against_time = draw_controls if usual == "controls" else draw_trajectories
        picture = functools.partial(against_time, canvas, view, variables)
    else:
        return draw_fields(canvas, view, variables, overlay)
    if boundary is not None:
        raise FdejaxError("boundary goes over a picture whose axes are parameters, such as a sweep of fx.long_run.")
    return picture()


def _overlay(canvas: Canvas, boundary: View | None, ax: Axes, panel: View, dims: Sequence[str]) -> None:
    """Draw the lines of the slice of `boundary` that matches a panel."""
    if boundary is None:
        return
    data, limits = boundary.data, (ax.get_xlim(), ax.get_ylim())
    if boundary.kind == "bifurcation_curves":
        overlay_curves(canvas, ax, boundary, dims)
        ax.set(xlim=limits[0], ylim=limits[1])
        return
    missing = [dim for dim in dims if dim not in data.dims]
    if missing:
        raise FdejaxError(f"The boundary map does not vary {missing[0]}, which is an axis of this picture.")
    for dim in [str(dim) for dim in data.dims if dim not in dims]:
        value = panel.data[dim] if dim in panel.data.coords else panel.parameter(dim)
        along = data[dim].values
        noise = _ROUNDING * np.nanmin(abs(np.diff(along)), initial=np.nanmax(abs(along)))  # for values near 0
        wanted = np.atleast_1d([] if value is None else value.values)
        matches = [np.isclose(along, x, rtol=_ROUNDING, atol=noise) for x in wanted]
        if not matches or not all(match.any() for match in matches):
            raise FdejaxError(f"The boundary map varies {dim} over other values than this picture. Use .sel() on it.")
        if len(matches) > 1:
            for match in matches:
                _overlay(canvas, View(data.isel({dim: match.argmax()})), ax, panel, dims)
            return
        data = data.isel({dim: matches[0].argmax()})
    if len(dims) == 1:
        overlay_crossings(canvas, ax, View(data), dims[0])
    else:
        overlay_borders(canvas, ax, View(data), *dims)
    ax.set(xlim=limits[0], ylim=limits[1])


def _has_lines(view: View) -> bool:
    return view.kind == "bifurcation_curves" or has_regimes(view)


def _as_dataset(result: Any) -> xr.Dataset:
    if isinstance(result, xr.Dataset):
        return result
    if isinstance(result, xr.DataArray):
        return result.to_dataset(name=result.name or "value")
    if isinstance(result, Result | jax.Array):
        return point_dataset(result)
    if isinstance(result, pd.DataFrame) and "delta_aic" in result:
        return xr.Dataset(
            {"delta_aic": ("fit", result["delta_aic"].to_numpy())},
            {"fit": list(map(str, result.index))},
            {"kind": "compare"},
        )
    if hasattr(result, "to_dataset"):
        return result.to_dataset()
    raise FdejaxError(f"plot draws a dataset, a fit or the result of a point function, not a {type(result).__name__}.")


def _names(given: Any, what: str) -> list[str]:
    names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not names or not all(isinstance(name, str) for name in names):
        raise FdejaxError(f"{what} must be a name or a list of names, not {given!r:.60}.")
    return names
