"""The fixed step and the method of a search for a control, when the user gives no step.

The search needs the same nodes throughout, so trial runs find one step that meets the tolerance.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fdejax._core.errors import FdejaxError
from fdejax._jax.cache import remembered
from fdejax._jax.settings import outside_any_trace
from fdejax._model.model import Model
from fdejax._model.plan import Request
from fdejax._simulate.accuracy import DEFAULT_RTOL, is_sound
from fdejax._simulate.options import Stepping, count_steps
from fdejax._simulate.runs import run_one_point
from fdejax._simulate.solve import plan_solve

MOST_STEPS = 1 << 15  # with more, a search takes minutes. The status says if these were too few
_MOST_CROSSED = 3  # swept parameters. With more, only the lowest and the highest corner are tried
_ORDER = 1.5  # of the error in the step, roughly

_FEWEST_TRIAL_STEPS, _MOST_TRIAL_STEPS = 2**10, 2**20
_PROBES = 61  # a prime, so that the times fall off the grid as a user's may
_MARGIN = 5  # the trial runs' tolerance is this much tighter, since the search will try other values
_SHORTER, _SHORTENINGS = 8, 3


def first_stepping(request: Request, stepping: Stepping) -> Stepping:
    """A stepping that suits the model with its controls at their default values, at each corner of a sweep."""
    rtol = stepping.rtol if stepping.rtol < np.inf else DEFAULT_RTOL
    models = list(corners(request)) or [request.model]
    step = min(sufficient_step(model, stepping.until, stepping.method, stepping.backend, rtol) for model in models)
    shortest = stepping.until / MOST_STEPS
    return dataclasses.replace(_stable(stepping) if step < shortest else stepping, step=max(step, shortest))


def finer_stepping(stepping: Stepping, error: float, most: int) -> Stepping:
    """The stepping to try after the best control had this `error`. At the `most` steps it may be unchanged."""
    assert stepping.step is not None
    steps, excess = count_steps(stepping.until, stepping.step), error / stepping.rtol
    if not error < 1 and (stable := _stable(stepping)) != stepping:
        return stable
    halvings = min(math.ceil(math.log2(excess) / _ORDER), 4) if 1 < excess < math.inf else 3
    return dataclasses.replace(stepping, step=stepping.until / min(steps << halvings, max(most, steps)))


def _stable(stepping: Stepping) -> Stepping:
    """Switch to the implicit method, unless a generated kernel is demanded: that method has none."""
    return stepping if stepping.backend == "generated" else dataclasses.replace(stepping, method="implicit")


def corners(request: Request) -> Iterator[Model]:
    numbers = {name: np.asarray(x).tolist() for name, x in request.fixed.items() if not np.ndim(x)}
    ranges = {
        name: (float(np.fmin.reduce(x, None)), float(np.fmax.reduce(x, None))) for name, x in request.swept.items()
    }
    ends = itertools.product(*ranges.values()) if len(ranges) <= _MOST_CROSSED else zip(*ranges.values(), strict=True)
    for corner in ends:
        with contextlib.suppress(FdejaxError):  # a point with invalid values gets a status, and needs no step
            yield request.model.replace(parameters=numbers | dict(zip(ranges, corner, strict=True)))


@remembered
def sufficient_step(model: Model, until: float, method: str, backend: str, rtol: float) -> float:
    """A step that agrees with an adaptive run at the model's own parameters, with a margin. It is found by halving."""
    return until / outside_any_trace(lambda: _sufficient_steps(model, until, method, backend, rtol, _SHORTENINGS))


def _sufficient_steps(model: Model, until: float, method: str, backend: str, rtol: float, shortenings: int) -> int:
    ts = until * np.arange(1, _PROBES + 1) / _PROBES
    parameters: Any = {name: np.float64(value) for name, value in model.parameters.items()}
    plan = functools.partial(plan_solve, Request(model, model.parameters, {}), ts=ts, method=method)

    def states(solution: Any) -> np.ndarray:
        return np.vstack([np.reshape(np.asarray(ys), (len(ts), -1)).T for ys in solution.ys.values()])

    adaptive: Any = plan(rtol=rtol / _MARGIN, backend=backend if backend == "xla" else "auto")
    reference = run_one_point(adaptive.kernel, parameters, adaptive.inputs)
    if not is_sound(reference.reason):
        # In chaos or a blow-up no step is enough. One that serves for the early part is the best that can be had.
        if not shortenings:
            return _FEWEST_TRIAL_STEPS
        return min(
            _SHORTER * _sufficient_steps(model, until / _SHORTER, method, backend, rtol, shortenings - 1),
            _MOST_TRIAL_STEPS,
        )
    truth, steps = states(reference), _FEWEST_TRIAL_STEPS
    allowed = rtol / _MARGIN * model._system.variables.floored(abs(truth).max(axis=1), np)[:, None]
    # The program for the most steps serves for all the trials.
    trial = functools.partial(plan, rtol=math.inf, backend=backend)
    kernel: Any = trial(step=until / _MOST_TRIAL_STEPS).kernel
    while steps < _MOST_TRIAL_STEPS:
        if (abs(states(run_one_point(kernel, parameters, trial(step=until / steps).inputs)) - truth) <= allowed).all():
            break
        steps *= 2
    return steps
