"""The options of a run, checked, and the step that is taken when none is given."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from fdejax._core.codes import Status
from fdejax._core.errors import FdejaxError, positive_number
from fdejax._jax.cache import remembered
from fdejax._jax.settings import outside_any_trace
from fdejax._model.model import Model
from fdejax._model.plan import Request
from fdejax._simulate.backends.choice import check_backend
from fdejax._simulate.jumps import structure_with_history
from fdejax._simulate.methods import check_method
from fdejax._simulate.one_point import run_one_point
from fdejax._simulate.recorders.samples import locate
from fdejax._simulate.runs import DEFAULT_RTOL, Check, Stepping, count_steps, plan_runs
from fdejax._simulate.trajectory import Trajectory

_FEWEST_STEPS, _CHEAP_STEPS, _MOST_STEPS = 2**10, 2**16, 2**20
_PROBES = 61  # a prime, so that the times fall off the grid as a user's may
_SHORTER, _MOST_CHAOTIC_STEPS = 8, 2**22  # the ratio of two horizons that are tried in turn, and a limit on the work
_WITNESS_STEPS = 2**17 - 1  # a prime too, so that its grid has nothing in common with those of the trials
_BETWEEN_PROBES = 64  # times at which a forced run's range is looked at
_RANGE_TOLERANCE = 0.05  # of a state's size: a missed pulse moves the range by more, and an error in phase does not


def refuse_tracers(**options: Any) -> None:
    for name, value in options.items():
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
            raise FdejaxError(
                f"{name} sets the shape of the computation, so it cannot be traced. "
                "Make it with NumPy rather than jax.numpy, or outside the function that JAX transforms."
            )


def choose_stepping(
    model: Model,
    until: Any,
    step: Any,
    method: str,
    backend: Any,
    dtype: Any,
    rtol: Any = None,
    *,
    end_on_node: bool = False,
) -> Stepping:
    """With `end_on_node`, a step that does not divide the horizon is shortened until it does."""
    refuse_tracers(until=until, step=step, rtol=rtol)
    until, method, dtype = positive_number(until, "until"), check_method(method), _check_dtype(dtype)
    backend, method = check_backend(backend), "implicit" if model._system.operator.jumps else method
    tolerance = DEFAULT_RTOL if rtol is None else positive_number(rtol, "rtol")
    if step is None:
        coarse = 2 * default_step(model, until, method, backend, tolerance)
        return Stepping(until, coarse, method, backend, dtype, Check.KEEP_FINE, tolerance)
    step = positive_number(step, "step")
    if end_on_node:
        step = until / count_steps(until, step)
    return Stepping(until, step, method, backend, dtype, Check.NONE if rtol is None else Check.KEEP_COARSE, tolerance)


def _check_dtype(dtype: Any) -> str:
    name = dtype if isinstance(dtype, str) else getattr(dtype, "__name__", getattr(dtype, "name", None))
    if name not in ("float64", "float32"):
        raise FdejaxError(f'dtype must be "float64" or "float32", not {dtype!r:.60}.')
    return str(name)


@remembered
def default_step(model: Model, until: float, method: str, backend: str, rtol: float) -> float:
    """A step that meets `rtol` at the model's defaults with room to spare, found by halving it in trial runs."""
    return until / outside_any_trace(lambda: _sufficient_steps(model, until, method, backend, rtol))


def _sufficient_steps(model: Model, until: float, method: str, backend: str, rtol: float, retries: int = 3) -> int:
    is_forced = structure_with_history(model._system).depends_on_time
    stride = _BETWEEN_PROBES if is_forced else 1
    ts, probes = until * np.arange(1, _PROBES * stride + 1) / (_PROBES * stride), np.s_[:, stride - 1 :: stride]
    request, samples = Request(model, model.parameters, {}), Trajectory(model._system.variables)
    parameters: Any = {name: np.float64(value) for name, value in model.parameters.items()}
    slowest = min(float(formula.concrete(model.parameters)) for formula in model._system.distinct_orders)

    def plan(steps: int) -> Any:
        stepping = Stepping(until, until / steps, method, backend, rtol=rtol)
        return plan_runs(request, stepping, samples, functools.partial(locate, ts))

    # The program for the most steps serves for all the trials.
    kernel = plan(_MOST_STEPS).kernel
    scheme = dataclasses.replace(kernel.scheme, is_checked=True)
    kernel = dataclasses.replace(kernel, scheme=scheme, checks_integrals=False)  # no step mends those
    is_resolved: dict[int, bool] = {}

    def trial(steps: int) -> np.ndarray:
        solution = run_one_point(kernel, parameters, plan(steps).inputs)
        is_resolved[steps] = bool(solution.status != Status.INACCURATE)
        return np.vstack([np.reshape(np.asarray(ys), (len(ts), -1)).T for ys in solution.ys.values()])

    def size_of(run: np.ndarray) -> np.ndarray:
        return model._system.variables.floored(abs(run).max(axis=1), np)

    reach: dict[int, int] = {}
    # Two grids that share their nodes can agree by missing the same pulse, or by sampling a forcing in step with it.
    witness = trial(_WITNESS_STEPS) if is_forced else None

    def is_witnessed(run: np.ndarray) -> bool:
        if witness is None or not np.isfinite(witness).all():
            return True
        size = size_of(witness)
        gaps = abs(run - witness)[probes].max(axis=1) / max(rtol, DEFAULT_RTOL)
        ends = [abs(end(run, axis=1) - end(witness, axis=1)) / max(rtol, _RANGE_TOLERANCE) for end in (np.min, np.max)]
        return bool((np.max([gaps, *ends], axis=0) <= size).all())

    steps, coarse = _FEWEST_STEPS, trial(_FEWEST_STEPS // 2)[probes]
    while steps <= _MOST_STEPS:
        run = trial(steps)
        fine = run[probes]
        with np.errstate(all="ignore"):
            error = abs(fine - coarse) / (2 ** min(1, 2 * slowest) - 1)
        # Other parameters will be harder than the defaults, so leave a wide margin while it is cheap.
        allowed = rtol / (10 if steps < _CHEAP_STEPS else 2)
        agrees = np.isfinite(fine).all() and (error <= allowed * size_of(fine)[:, None]).all()
        if agrees and is_resolved[steps] and (steps > _WITNESS_STEPS or is_witnessed(run)):
            return steps
        is_met = (error <= allowed * np.maximum.accumulate(abs(fine), axis=1)).all(axis=0)
        reach[steps] = 0 if agrees else int(np.cumprod(is_met).sum())
        steps, coarse = 2 * steps, fine
    if retries and np.isfinite(coarse).all() and max(reach.values()) < _PROBES / _SHORTER:
        # Chaos has parted all the runs by the first probes, so these say nothing. A shorter horizon does.
        early = _sufficient_steps(model, until / _SHORTER, method, backend, rtol, retries - 1)
        return min(_SHORTER * early, _MOST_CHAOTIC_STEPS)
    # Chaos or a blow-up: no step is enough. Take one that is good for half as long as the best.
    return min(steps for steps, probes in reach.items() if probes >= max(reach.values()) / 2)
