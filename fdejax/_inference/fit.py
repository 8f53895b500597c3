"""`fit`: the parameters under which a model's solution makes the counts most likely."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from fdejax._core.codes import Status
from fdejax._core.errors import FdejaxError, positive_number, whole_number
from fdejax._inference.box import box_of
from fdejax._inference.case_data import CaseData
from fdejax._inference.diagnostics import Optimum, relative_error
from fdejax._inference.objective import Objective
from fdejax._inference.observations import observed
from fdejax._inference.quasi_newton import Iterates
from fdejax._inference.ratios import Ratios
from fdejax._inference.result import Fit
from fdejax._inference.search import BETTER, ROUNDS, converged, refine, search, widened
from fdejax._inference.windows import Interval
from fdejax._jax.settings import entry_point
from fdejax._model.model import Model
from fdejax._model.parameters import is_traced, with_overrides
from fdejax._simulate.backends.choice import check_backend
from fdejax._sweep.progress import progress_bar

_MISLEADING = 20  # a coarseness at which the search may have found the wrong basins
_MOST_SCANS = 8  # a safeguard: nearly every fit needs one
_MOST_SMOOTHED = 3  # delays. Each one multiplies the number of solves by four
_MOST_STEPS = 1 << 14  # the default step is refined up to so many steps. Beyond, adaptive steps cost less


@entry_point
def fit(
    model: Model,
    cases: xr.Dataset | pd.DataFrame,
    *,
    observe: Mapping[str, str],
    free: Mapping[str, tuple[float, float]],
    params: Mapping[str, float] | None = None,
    likelihood: Literal["normal", "poisson", "negative_binomial"] = "negative_binomial",
    t0: Any = None,
    interval: Interval | Mapping[str, Interval] | None = None,
    starts: int | None = None,
    seed: int = 0,
    step: float | None = None,
    method: Literal["explicit", "implicit"] = "explicit",
    progress: bool | None = None,
    backend: str | None = None,
    autocorrelation: bool | None = None,
) -> Fit:
    """Maximise ℓ(θ) = Σ log p(count | mean(θ)) over the free parameters, searching the whole of their bounds.

    Args:
        model: The model. Its own time starts at `t0`.
        cases: A dataset from `read_cases`, or a DataFrame. NaN is missing data.
        observe: Column -> its mean: an expression such as `"rho*I"`, in which `increment(e)` is the change of e over
            a row, and `incidence(e)` is the increment of C, where D^α C = e.
        free: Parameter -> its inclusive bounds (low, high).
        params: Values in place of the model's defaults. A free parameter's value is one of the points tried.
        likelihood: The negative binomial has variance m + m²/k. Each column's σ or k is estimated too.
        t0: The data's time, or a date, at which the model starts. By default, one interval before the first row,
            or where the week or month that the row covers begins.
        interval: A count at t covers (t - interval, t]. By default, its column's own spacing; but a row that names a
            week or a month covers that. "since_last" is the time since the column's last count, or since `t0`, and
            "since_row" that since the row before, blank or not. A dict gives it by column.
        starts: The number of local searches. By default 32, or 64 for more than four free parameters.
        seed: The seed of the random points that the starts are picked from.
        step: The solver's step. By default it is refined until its error is small against the noise, and
            a model that is too hard for that gets adaptive steps.
        method: As for `solve`.
        progress: Whether to show a bar. By default, on long work in a terminal or a notebook.
        backend: As for `solve`.
        autocorrelation: Whether to estimate a lag-one correlation of each column's errors too. By default it is
            estimated for the columns whose residuals show one.

    >>> import fdejax as fx, pandas as pd
    >>> decay = fx.Model({"y": "-k*y"}, dict(alpha=1, k=1), {"y": 1000})
    >>> cases = pd.DataFrame({"time": [1, 2, 3, 4], "n": [610, 364, 226, 133]})
    >>> result = fx.fit(decay, cases, observe={"n": "y"}, free={"k": (0.01, 5)}, likelihood="poisson")
    >>> [round(k, 2) for k in (result.params["k"], *result.intervals["k"])]
    [0.5, 0.48, 0.53]
    """
    values = with_overrides(model, params)
    if is_traced(values):
        raise FdejaxError("fit cannot run under jax.jit, jax.vmap or jax.grad.")
    if not isinstance(autocorrelation, bool | np.bool_ | None):
        raise FdejaxError(f"autocorrelation must be True, False or None, not {autocorrelation!r:.60}.")
    box = box_of(model, free, values)
    extended, observations, data, noise = observed(model, cases, observe, likelihood, t0, interval)
    fixed = {name: value for name, value in values.items() if name not in box.names}
    first = _usual_step(data) if step is None else positive_number(step, "step")
    objective = Objective(
        extended, observations, fixed, box, data, noise, first, method, check_backend(backend), step is not None
    ).with_correlations(range(len(data.columns) if autocorrelation else 0))
    present, unknowns = np.count_nonzero(~np.isnan(data.values)), objective.unknowns
    if present < unknowns:
        raise FdejaxError(f"{present} values cannot determine {unknowns} unknowns (each column's noise level counts).")
    guess = objective.box.points(np.array([values.get(name, 0) for name in objective.box.names]))
    usual_starts = 32 if len(guess) <= 4 else 64
    starts = usual_starts if starts is None else whole_number(starts, "starts", 1, 1 << 14)
    seed = whole_number(seed, "seed", 0)
    if step is None:
        with objective.compiling_likelihood():
            means = objective.linearised(guess)[0]
        if relative_error(data, means, objective.at_half_the_step(guess)[0]) > 1:
            objective = dataclasses.replace(objective, is_adaptive=True)
    with progress_bar(ROUNDS, "fit", progress, unit="rounds") as bar:
        optimum = _best_optimum(objective, guess, starts, seed, bar, seeks_correlations=autocorrelation is None)
        bar.update(ROUNDS - bar.n)
    if step is None and optimum.status == Status.INACCURATE:
        raise FdejaxError(
            f"The solution is INACCURATE at the best values found, {optimum.objective.describe(optimum.best.points)}, "
            "so there are no estimates. The reason of solve at those values says why."
        )
    texts = {str(column): text for column, text in observe.items()}
    is_independent = autocorrelation is not None and not autocorrelation
    return Fit(model, texts, Ratios(optimum, starts, seed, is_independent=is_independent))


def _best_optimum(
    objective: Objective, guess: np.ndarray, starts: int, seed: int, bar: Any, *, seeks_correlations: bool
) -> Optimum:
    """Search, and search again while the optimum calls for a finer step, a better basin or correlated errors."""
    is_step_free = not objective.is_step_given

    def resolved(optimum: Optimum) -> Optimum:
        while is_step_free and (finer := _finer(optimum)):
            bar.reset()
            if optimum.coarseness > _MISLEADING:
                optimum = Optimum.at(finer, search(finer, optimum.best.points, starts, seed, tick=bar.update))
            else:
                optimum = Optimum.at(finer, refine(finer, optimum.ends.points, tick=bar.update))
        return optimum

    def settled(optimum: Optimum) -> Optimum:
        for _ in range(_MOST_SCANS):  # a scan from a better optimum may show a better one still
            ends = widened(optimum.objective, optimum.ends)
            if (gain := optimum.best.cost - ends.cost[0]) <= 0:
                return dataclasses.replace(optimum, ends=ends)
            optimum = resolved(Optimum.at(optimum.objective, ends))
            if gain < BETTER:
                break
        return optimum

    def finished(optimum: Optimum) -> Optimum:
        optimum = settled(resolved(optimum))
        while seeks_correlations and (shown := optimum.shown_correlations):
            optimum = settled(resolved(Optimum.at(*_correlated(optimum, shown))))
        while smoother := _smoother(optimum):
            optimum = Optimum.at(smoother, refine(smoother, optimum.ends.points))
        if is_step_free and optimum.stuck_delays:  # adaptive steps have no kinks
            adaptive = dataclasses.replace(optimum.objective, is_adaptive=True, smoothed=())
            optimum = Optimum.at(adaptive, refine(adaptive, optimum.ends.points))
        return optimum

    optimum = finished(Optimum.at(objective, search(objective, guess, starts, seed, tick=bar.update)))
    for rounds_left in reversed(range(_MOST_SCANS)):
        if optimum.best.predicted_fall < BETTER or (is_step_free and optimum.status == Status.INACCURATE):
            break
        before, optimum = optimum.best, Optimum.at(optimum.objective, converged(optimum.objective, optimum.ends))
        if rounds_left and before.cost - optimum.best.cost > BETTER:
            optimum = finished(optimum)  # the step and the correlations were judged at other values
    return optimum


def _usual_step(data: CaseData) -> float:
    """The default first step: the interval over a power of two, which puts the rows on the solver's grid."""
    return data.interval / 2 ** math.ceil(math.log2(data.interval / data.duration * max(512, 2 * len(data.times))))


def _correlated(optimum: Optimum, shown: Mapping[int, float]) -> tuple[Objective, Iterates]:
    """The objective with a φ for each of these columns, and its local optima, searched from the present ones."""
    objective, ends = optimum.objective.with_correlations(list(shown)), optimum.ends
    guess = objective.box.points(np.append(optimum.objective.box.values(ends.points[0]), list(shown.values())))
    points = np.tile(guess, (len(ends.points), 1))
    points[:, : ends.points.shape[1]] = ends.points
    return objective, refine(objective, points)


def _smoother(optimum: Optimum) -> Objective | None:
    """The objective without the kinks in a delay that has stuck, unless its means change too fast to interpolate."""
    objective, box = optimum.objective, optimum.objective.box
    for index in optimum.stuck_delays if len(objective.smoothed) < _MOST_SMOOTHED else ():
        smoother = dataclasses.replace(objective, smoothed=(*objective.smoothed, index))
        between = optimum.best.points.copy()  # where half the step has a node
        between[index] = min(between[index] + objective.step / 2 / (box.high - box.low)[index], 1)
        finer = objective.at_half_the_step(between)[0]
        before, after = (np.linalg.norm(each.linearised(between)[0] - finer) for each in (objective, smoother))
        if after <= 2 * before:
            return smoother
    return None


def _finer(optimum: Optimum) -> Objective | None:
    """The objective at a step that should be fine enough, or with adaptive steps. None if no change is needed."""
    objective = optimum.objective
    steps = objective.data.duration / objective.step
    if optimum.coarseness <= 1 or objective.is_adaptive:
        return None
    if 2 * steps > _MOST_STEPS:
        return dataclasses.replace(objective, is_adaptive=True)
    halvings = min(math.ceil(math.log2(optimum.coarseness) / 1.5), 3, int(math.log2(_MOST_STEPS / steps)))
    return dataclasses.replace(objective, step=objective.step / 2**halvings)
