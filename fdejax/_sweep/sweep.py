"""`sweep`: runs one function at every point of a grid."""

import contextlib
import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from fdejax._core.errors import FdejaxError
from fdejax._core.memory import require_memory
from fdejax._jax.compiling import UNOPTIMISED
from fdejax._jax.settings import entry_point
from fdejax._model.model import Model
from fdejax._model.parameters import is_traced, parameter_named, require_model, with_overrides
from fdejax._model.plan import Plan, Planner, Request
from fdejax._model.point_functions import declaration_of
from fdejax._model.slips import warn_of_idle_axes
from fdejax._model.validity import check_values
from fdejax._numerics.blocks import join
from fdejax._sweep.datasets import Layout, attributes, lay_out
from fdejax._sweep.execution import machine
from fdejax._sweep.execution.cluster import Cluster, cluster_hardware, explaining_loss
from fdejax._sweep.execution.programs import Program
from fdejax._sweep.execution.runner import Job
from fdejax._sweep.execution.schedule import Threads, Workers, run_batches
from fdejax._sweep.functions import kind_of, planner_for, unwrap
from fdejax._sweep.grid import Grid, make_grid
from fdejax._sweep.progress import progress_bar, saying_compiling

# Optimising an analysis triples the seconds that it takes to compile, and halves the milliseconds of so few points.
_FEW_POINTS, _FEW_CELLS = 64, 1 << 13
_MOST_BATCH_BYTES = 64 << 20  # of results


class Engine(NamedTuple):
    """The arguments of `sweep` that choose where and how the points are run, but not what is computed."""

    store: str | os.PathLike[str] | None = None
    client: Any = None
    batch_size: int | None = None
    progress: bool | None = None


@entry_point
def sweep(
    f: Callable[..., Any],
    model: Model,
    over: Mapping[str, Any] | xr.Dataset,
    *,
    params: Mapping[str, Any] | None = None,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    options: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> xr.Dataset:
    """Run `f(model, params, **options)` at every point of a grid, in compiled batches on all cores or devices.

    A point with invalid parameters, or one that diverges, gets its status and harms no other.

    Args:
        f: a point function such as `solve` or `critical_delay`, or your own JAX function, which is given every
            parameter and returns a number, an array, a result or a dict of these.
        over: parameter -> values, for a product grid with one dimension each, in that order. Or a Dataset of
            parameter arrays (samples, scenarios), whose dimensions and coordinates the result takes.
        params: values for parameters that are not swept, in place of the model's defaults.
        store: a folder to write Zarr to as the sweep goes. The result is then lazy, and the same call resumes
            after an interruption.
        client: a `dask.distributed.Client` to run on.
        batch_size: the points in a batch. The default suits the function and the device.
        progress: whether to show a bar. By default, long work shows one in a terminal or a notebook.
        options: keywords for `f`. They may also be given directly, unless they share a name with an argument here.

    Returns:
        A variable for each field of the result. `solve` and `equilibrium` give one for each state, and other
        per-state fields become `<state>_<field>`. A name of yours that clashes with a field gains a trailing `_`.
        If the function simulates, `attrs["backend"]` says what took the steps.

    >>> import fdejax as fx
    >>> def infectious_period(model, p):
    ...     return 1 / (p["mu"] + p["delta"] + p["sigma"])
    >>> ds = fx.sweep(infectious_period, fx.load_model("sirs"), {"sigma": [0.115, 0.365], "delta": [0.1, 0.6]})
    >>> ds["infectious_period"].sel(delta=0.1).values.round(6)
    array([4., 2.])
    """
    f, options = unwrap(f, options, keywords)
    planner = planner_for(f, options)

    def plan(request: Request, /, **options: Any) -> Plan:
        # A function of the user's own may read any parameter, and a fit's draws hold some that only it observes.
        if declaration_of(f) and "effective_draws" not in getattr(over, "attrs", {}):
            warn_of_idle_axes(model._definition, model._system, request.swept, options)
        return planner(request, **options)

    engine = Engine(store, client, batch_size, progress)
    return run_planned(plan, model, over, kind_of(f), params, options, engine)


def run_planned(
    planner: Planner,
    model: Model,
    over: Mapping[str, Any] | xr.Dataset,
    kind: str,
    params: Mapping[str, Any] | None,
    options: Mapping[str, Any],
    engine: Engine,
) -> xr.Dataset:
    """Sweep the batch function that `planner(request, **options)` plans. A bare result is called `kind`."""
    require_model(model)
    store, client, batch_size, progress = engine
    if batch_size is not None and (not isinstance(batch_size, int | np.integer) or batch_size < 1):
        raise FdejaxError(f"`batch_size` must be a whole number of points, at least 1, not {batch_size!r:.60}.")
    grid = make_grid(model, over)
    fixed = _fixed_parameters(model, params, grid)
    swept = {name: values.data for name, values in grid.parameters.items()}
    notice = functools.partial(saying_compiling, kind, progress)

    def plan_for(model: Model) -> Plan:
        return planner(Request(model, fixed, swept, grid.axes, grid.size), **options)

    with notice():
        plan = plan_for(model)
        points = grid.without(plan.inner)
        devices = machine.devices_for(plan, points.size)
        hardware = machine.hardware(devices) if client is None else cluster_hardware(client)
        if plan.is_slow_to_compile and points.size <= _FEW_POINTS and grid.size <= _FEW_CELLS:
            plan = replace(plan, cpu_compiler_options=UNOPTIMISED)
        job = _make_job(plan, kind, points, {**fixed, **plan.coefficients}, hardware, batch_size)
        fields, lanes = job.program.rows(), job.program.lanes
    recorded = {name: value for name, value in options.items() if name not in plan.incidental}
    attrs = attributes(kind, model, parameters=fixed, options=recorded)
    layout = lay_out(fields, grid, coords=plan.coords, attrs=attrs, dims=plan.dims, inner=plan.inner)
    stack = contextlib.ExitStack()

    @functools.cache  # nothing is compiled for a store that is finished
    def workers() -> Workers:
        if client is not None:
            return stack.enter_context(Cluster(job, client))
        return stack.enter_context(Threads(job, devices, -(-points.size // lanes), notice))

    def compute(sets: list[np.ndarray]) -> list[dict[str, np.ndarray]]:
        futures = [workers().submit(functools.partial(points.points, numbers)) for numbers in sets]
        return [dict(zip(layout.names, future.result()[0], strict=True)) for future in futures]

    def provenance() -> dict[str, str]:
        return {"backend": backend} if (backend := workers().backend()) else {}

    with contextlib.nullcontext() if client is None else explaining_loss(client), stack:
        results: Any
        if store is None:
            results = _InMemory(layout, provenance)
        else:
            from fdejax._sweep.storage.identity import Study
            from fdejax._sweep.storage.store import Store  # Zarr takes a while to import

            results = Store(store, Study(model, plan, layout, plan_for), lanes, compute, provenance)
            results.open(stack)
        if missing := results.missing():
            done = points.size - sum(map(len, missing))
            each = grid.size // points.size
            started = workers()
            bar = stack.enter_context(progress_bar(grid.size, kind, progress, done=done * each))
            for start, rows in run_batches(started, points, missing, lanes, layout.point_bytes, results.destination):
                bar.update(results.add(start, rows) * each)
        return results.dataset()


def _fixed_parameters(model: Model, params: Mapping[str, Any] | None, grid: Grid) -> dict[str, Any]:
    values = with_overrides(model, params)
    if is_traced(values):
        raise FdejaxError("A sweep cannot run under jax.jit, grad or vmap. Use those inside the swept function.")
    carried = with_overrides(model, grid.arrays)
    in_over = {name: own.data for name, own in grid.parameters.items()} | {name: carried[name] for name in grid.arrays}
    for name in (parameter_named(model, given, may_be_array=True) for given in params or {}):
        # The draws of a fit carry its fixed parameters too, so `params` may repeat the same values.
        if name in in_over and np.any(in_over[name] != values[name]):
            raise FdejaxError(f"{name!r} is both swept and set in `params`. Leave it out of one.")
    fixed = {name: in_over.get(name, value) for name, value in values.items() if name not in grid.parameters}
    check_values(model._system, fixed)
    return fixed


def _make_job(
    plan: Plan, name: str, points: Grid, fixed: Mapping[str, Any], on: machine.Hardware, batch_size: int | None
) -> Job:
    leaves, tree = jax.tree.flatten(plan.inputs)
    inputs = [np.asarray(leaf) for leaf in leaves]
    lanes = machine.choose_lanes(plan, points.size, on)
    program = Program(
        kernel=plan.stages[0] if plan.stages else plan.kernel,
        second_stage=plan.stages[1] if plan.stages else None,
        name=name,
        swept=tuple(points.parameters),
        fixed=tuple((name, np.shape(value)) for name, value in fixed.items()),
        input_tree=tree,
        input_types=tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in inputs),
        cpu_compiler_options=tuple(plan.cpu_compiler_options.items()),
        lanes=lanes if batch_size is None else min(int(batch_size), 1 << (points.size - 1).bit_length()),
    )
    point_bytes = sum(row.size * row.dtype.itemsize for row in program.rows().values())
    if batch_size is None:
        most = machine.power_of_two_below(_MOST_BATCH_BYTES // max(1, point_bytes))
        program = replace(program, lanes=min(lanes, most, machine.lanes_with_room(program.past_bytes(), on)))
    elif program.lanes > lanes:
        require_memory(program.lanes * (point_bytes + 8 * len(program.swept)), "A batch", "Lower batch_size.")
    return Job(program, join(list(fixed.values()), np), inputs)


class _InMemory:
    """Where results go when there is no store."""

    def __init__(self, layout: Layout, provenance: Callable[[], dict[str, str]]) -> None:
        advice = 'Pass store="results.zarr" to write it to disk as it is computed.'
        require_memory(layout.count * layout.point_bytes, "The result", advice)
        self._layout, self._provenance = layout, provenance
        self._rows = layout.empty_rows(layout.count)

    def missing(self) -> list[range]:
        return [range(self._layout.count)]

    def destination(self, points: range) -> list[np.ndarray]:
        return [whole[points.start : points.stop] for whole in self._rows]

    def add(self, start: int, rows: list[np.ndarray]) -> int:
        for whole, part in zip(self._rows, rows, strict=True):
            if part.base is not whole:
                whole[start : start + len(part)] = part
        return len(rows[0])

    def dataset(self) -> xr.Dataset:
        return replace(self._layout, attrs={**self._layout.attrs, **self._provenance()}).dataset(self._rows)
