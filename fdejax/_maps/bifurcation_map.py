"""`bifurcation_map`: R0, the equilibrium, its stability and the critical delay over a grid."""

import functools
import json
import operator
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from fdejax._equilibria.choice import At, Choice, choose
from fdejax._equilibria.conservation import active_states
from fdejax._equilibria.faces import endemic_faces
from fdejax._jax.settings import entry_point
from fdejax._maps.regimes import FIELDS_ALONG_AXIS, MapKernel
from fdejax._model.model import Model
from fdejax._model.pinning import pinned
from fdejax._model.plan import Plan, Request
from fdejax._model.slips import warn_of_idle_axes
from fdejax._model.system import System
from fdejax._stability.critical_delay import delay_parameter, only_delays_follow, search_limit
from fdejax._stability.routes import Route, plan_by_route, route_along, route_at_point
from fdejax._sweep.grid import Grid, make_grid, number_variable
from fdejax._sweep.sweep import Engine, run_planned

_CELLS_IN_A_BATCH = 1 << 16

_MOST_STATES = 63  # `present` is an int64 with one bit for each state


@entry_point
def bifurcation_map(
    model: Model,
    over: Mapping[str, Any] | xr.Dataset,
    *,
    params: Mapping[str, Any] | None = None,
    at: At = None,
    delay: str | None = None,
    up_to: float | None = None,
    time: float | None = None,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Classify the model at every point of `over`. `fx.plot` draws the result.

    Where there is no endemic state, the point describes the disease-free one. Along a delay's axis the crossings
    are found once and shared, so an (α, τ) map costs one analysis for each α.

    Args:
        over, params, store, client, batch_size, progress: as in `sweep`.
        at, time: as in `equilibrium`.
        delay: the parameter that `tau_star` is a value of. The default is the model's only delay parameter, or
            else the only one that is swept. With neither, there is no `tau_star`.
        up_to: the end of the search for `tau_star`. Where one is needed, a swept delay's range is the default.

    Returns:
        `regime` (an `fx.Regime`), `stable`, `unstable_roots`, `status`, `reason`, a variable for each state and,
        for an epidemic model, `r0`. Where one delay is meant, also `tau_star`, `omega`, `transversality`,
        `tau_star_status` and `tau_star_reason`, which lack that delay's dimension. Where states can die out apart,
        or `at` is a dict, `present` has a bit for each state that is not 0, and for such a dict `strayed` marks
        another branch.

    >>> import fdejax as fx
    >>> ds = fx.bifurcation_map(fx.load_model("sirs"), {"beta": [0.002, 0.005, 0.007]})
    >>> [fx.Regime(code).name for code in ds["regime"].values]
    ['DISEASE_FREE', 'STABLE', 'UNSTABLE']
    """
    choice, grid = choose(model, at, time), make_grid(model, over)
    warn_of_idle_axes(model._definition, model._system, grid.parameters, {"at": at})
    name = _delay_meant(model, grid, delay, needed=up_to is not None)
    if name is not None and up_to is None:
        up_to = _default_limit(pinned(model, params, grid.parameters)._system.for_any_coefficients, choice, grid, name)
    options = {"at": at, "delay": name, "up_to": up_to, "time": time}
    engine = Engine(store, client, batch_size, progress)
    dataset = run_planned(_plan, model, over, "bifurcation_map", params, options, engine)
    dataset = with_presence(dataset, model, choice)
    return dataset if name is None else dataset.assign_attrs(delay=name)


def _delay_meant(model: Model, grid: Grid, delay: str | None, needed: bool) -> str | None:
    names = model._system.delay_parameters
    candidates = [name for name in names if name in grid.parameters] or names
    if delay is None and len(candidates) == 1:
        return candidates[0]
    return delay_parameter(model, delay) if delay is not None or needed else None


def _default_limit(system: System, choice: Choice, grid: Grid, name: str) -> float | None:
    if name not in grid.parameters or only_delays_follow(system, choice, name):
        return None
    return _longest(grid.parameters[name].values) or None


def _longest(values: np.ndarray) -> float:
    return float(np.max(values, where=np.isfinite(values), initial=0))


def _plan(request: Request, *, at: At, delay: str | None, up_to: float | None, time: float | None) -> Plan:
    system, choice = request.analysed(), choose(request.model, at, time)
    if delay is None:
        limit = 0.0
        axes = [n for n in system.delay_parameters if n in request.axes and only_delays_follow(system, choice, n)]
        axis = max(axes, key=lambda name: request.swept[name].size, default=None)
    else:
        limit = search_limit(system, choice, delay, up_to)
        axis = delay if delay in request.axes else None
    routes = route_at_point(system, choice.time), delay and route_along(system, choice, delay)
    route = Route.BOTH if Route.BOTH in routes else Route.GENERAL
    kernel = MapKernel(route, system, choice, delay, axis)
    if axis is None:
        return plan_by_route(kernel, system, inputs={"up_to": limit})
    values = request.swept[axis]
    return plan_by_route(
        kernel,
        system,
        inputs={"up_to": limit, "values": values, "longest": _longest(values)},
        dims=dict.fromkeys(FIELDS_ALONG_AXIS, (axis,)),
        inner=(axis,),
        cpu_lanes=1 << max(0, min(8, (_CELLS_IN_A_BATCH // values.size).bit_length() - 1)),
        bytes_per_lane=(1 << 16) + 1024 * values.size,
    )


def with_presence(dataset: xr.Dataset, model: Model, choice: Choice) -> xr.Dataset:
    """Add `present`, which marks each point's nonzero states where that can vary, and `strayed` if `at` is a dict."""
    system = model._system.for_any_coefficients
    has_rivals = choice.is_endemic and len(endemic_faces(system, choice.time)) > 1
    active = active_states(system)
    if not (has_rivals or choice.start) or len(active) > _MOST_STATES:
        return dataset
    stored, own = json.loads(dataset.attrs["states"]), system.variables
    entries = [
        (stored[name], at) for name, shape in zip(own.names, own.shapes, strict=True) for at in np.ndindex(shape)
    ]
    states = {i: dataset.variables[entries[i][0]][(..., *entries[i][1])] for i in active}
    dims, is_known = states[active[0]].dims, ~np.isnan(states[active[0]].data)
    is_present = {i: abs(state.data) > 0 for i, state in states.items()}
    masks = 1 << np.arange(len(active), dtype=np.int64)
    flags = {"flag_masks": masks, "flag_meanings": " ".join(system.states[i].replace(" ", "") for i in active)}
    added = {"present": number_variable(dims, sum(is_present[i] * masks[bit] for bit, i in enumerate(active)), flags)}
    if choice.start:
        is_zero = {i: not formula.parameters and formula.concrete({}) == 0 for i, formula in choice.start}
        differs = functools.reduce(operator.or_, [is_present[i] == is_zero[i] for i in is_zero])
        added["strayed"] = number_variable(dims, differs & is_known)
    # A state or a parameter of the same name keeps it.
    return dataset.assign({name: values for name, values in added.items() if name not in dataset.variables})
