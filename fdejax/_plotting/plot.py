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
from fdejax._plotting import curves, fits, regimes
from fdejax._plotting.canvas import Canvas
from fdejax._plotting.fields import draw_fields
from fdejax._plotting.long_runs import draw_long_runs, draw_orbit_diagram, ranged_states
from fdejax._plotting.sensitivities import draw_indices, draw_sensitivities
from fdejax._plotting.trajectories import draw_controls, draw_phase, draw_trajectories, time_series
from fdejax._plotting.view import View
from fdejax._sweep.datasets import point_dataset

Draw = Callable[[Canvas, View, Sequence[str] | None], None]  # the last argument is `variables`

_ROUNDING = 1e-7  # a relative tolerance, so that a value in single precision still matches
_OWN_PICTURES: dict[str, Draw] = {  # by kind, for the datasets that no point function declares
    "sensitivity": draw_sensitivities,
    "global_sensitivity": draw_indices,
    "cases": fits.draw_cases,
    "fit": fits.draw_fit,
    "profile": fits.draw_profile,
    "forecast": fits.draw_forecast,
    "summary": fits.draw_summary,
    "test": fits.draw_test,
    "compare": fits.draw_comparison,
    "branches": curves.draw_branches,
    "cycles": curves.draw_cycles,
    "bifurcation_curves": curves.draw_curves,
    "crossings": curves.draw_crossings,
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
    view = View.of(_as_dataset(result))
    lines = None if boundary is None else _boundary_view(boundary)
    canvas = Canvas(ax, None if lines is None else functools.partial(_overlay, lines))
    names = None if variables is None else _names(variables, "variables")
    portrait = phase if isinstance(phase, bool) else _names(phase, "phase")
    if against is not None and view.kind != "branches":
        raise FdejaxError("against= is for the result of fx.branches.")
    if equilibrium is not None and not portrait:
        raise FdejaxError("equilibrium= is marked on a phase portrait. Give phase= too.")
    draw = None if portrait else _picture_for(view, names)
    if lines is not None and not _takes_boundary(draw, lines):
        raise FdejaxError("boundary goes over a picture whose axes are parameters, such as a sweep of fx.long_run.")
    try:
        if draw is None:
            draw_phase(canvas, view, portrait, equilibrium)
        elif against is not None:
            curves.draw_branches(canvas, view, names, against)
        else:
            draw(canvas, view, names)
    except Exception:
        if ax is None and canvas.axes:
            pyplot.close(canvas.figure)  # or a notebook would show the half-drawn figure
        raise
    return canvas.finish()


def _picture_for(view: View, variables: Sequence[str] | None) -> Draw:
    """The usual picture of the dataset's kind, or a general one if a slice or `variables` rules that out."""
    if view.kind in _OWN_PICTURES and (view.data.dims or view.kind not in ("cases", "profile")):
        return _OWN_PICTURES[view.kind]
    declaration, series = declared(view.kind), time_series(view)
    usual = declaration.picture if declaration else "regimes" if view.kind == "bifurcation_map" else "fields"
    if usual == "ranges" and ranged_states(view, variables):
        return draw_long_runs
    if variables is None:
        if usual == "orbit diagram" and "maxima" in view.data and view.dims("maxima", without=["extremum"]):
            return draw_orbit_diagram
        if "roots" in view.data and view.data["roots"].dtype.kind == "c":
            return curves.draw_roots
        if usual == "regimes" and regimes.has_regimes(view) and view.data.dims:
            return regimes.draw_regimes
    if series and set(view.choose(variables, series)) <= set(series):
        return draw_controls if usual == "controls" else draw_trajectories
    return draw_fields


def _boundary_view(boundary: Any) -> View:
    view = View(boundary)
    if not (isinstance(boundary, xr.Dataset) and (view.kind == "bifurcation_curves" or regimes.has_regimes(view))):
        raise FdejaxError(
            "boundary must be a dataset from fx.bifurcation_map, fx.bifurcation_curves or a sweep of fx.stability."
        )
    return View.of(boundary)


def _takes_boundary(draw: Draw | None, boundary: View) -> bool:
    """Whether `boundary` can go over this picture. A map has its own Hopf boundary, so it takes only curves."""
    is_map_with_curves = draw is regimes.draw_regimes and boundary.kind == "bifurcation_curves"
    return is_map_with_curves or draw in (draw_fields, draw_long_runs)


def _overlay(boundary: View, canvas: Canvas, ax: Axes, panel: View, dims: Sequence[str]) -> None:
    """Draw the lines of the slice of `boundary` that matches a panel."""
    if boundary.kind == "bifurcation_curves":
        curves.overlay_curves(canvas, ax, boundary, dims)
        return
    data = boundary.data
    missing = [dim for dim in dims if dim not in data.dims]
    if missing:
        raise FdejaxError(f"The boundary map does not vary {missing[0]}, which is an axis of this picture.")
    if others := [str(dim) for dim in data.dims if dim not in dims]:
        dim = others[0]
        value = panel.data[dim] if dim in panel.data.coords else panel.parameter(dim)
        along = data[dim].values
        noise = _ROUNDING * np.nanmin(abs(np.diff(along)), initial=np.nanmax(abs(along)))  # for values near 0
        wanted = np.atleast_1d([] if value is None else value.values)
        matches = [np.isclose(along, x, rtol=_ROUNDING, atol=noise) for x in wanted]
        if not matches or not all(match.any() for match in matches):
            raise FdejaxError(f"The boundary map varies {dim} over other values than this picture. Use .sel() on it.")
        for match in matches:
            _overlay(View(data.isel({dim: match.argmax()})), canvas, ax, panel, dims)
    elif len(dims) == 1:
        regimes.overlay_crossings(canvas, ax, boundary, dims[0])
    else:
        regimes.overlay_borders(canvas, ax, boundary, *dims)


def _as_dataset(result: Any) -> xr.Dataset:
    if isinstance(result, xr.Dataset):
        return result
    if isinstance(result, xr.DataArray):
        return result.to_dataset(name=result.name or "value")
    if isinstance(result, Result | jax.Array):
        return point_dataset(result)
    if isinstance(result, pd.DataFrame) and "delta_aic" in result:
        gaps = {"delta_aic": ("fit", result["delta_aic"].to_numpy())}
        return xr.Dataset(gaps, {"fit": list(map(str, result.index))}, {"kind": "compare"})
    if hasattr(result, "to_dataset"):
        return result.to_dataset()
    raise FdejaxError(f"plot draws a dataset, a fit or the result of a point function, not a {type(result).__name__}.")


def _names(given: Any, what: str) -> list[str]:
    names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not names or not all(isinstance(name, str) for name in names):
        raise FdejaxError(f"{what} must be a name or a list of names, not {given!r:.60}.")
    return names
