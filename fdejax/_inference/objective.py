"""The likelihood as a function of points of the unit cube, from one compiled batch of solutions.

The Jacobian of the means comes from differences between lanes of that batch. That costs one solve a parameter, and is
good to about six digits. Forward mode costs three or four, and a second program that takes several times as long to
compile as a whole fit takes to run.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fdejax._core.codes import Status
from fdejax._core.names import correlation_name
from fdejax._inference.box import Box
from fdejax._inference.case_data import CaseData
from fdejax._inference.likelihoods import Lags, Likelihood, evaluate
from fdejax._inference.observations import Observation, column_means
from fdejax._inference.quasi_newton import Evaluation
from fdejax._inference.windows import Windows
from fdejax._jax.batches import in_batches
from fdejax._jax.compiling import SELF_CONTAINED, batch_options, run_compiled
from fdejax._jax.placement import devices, on_cores
from fdejax._jax.settings import for_another_thread
from fdejax._model.model import Model
from fdejax._model.plan import Kernel, Request
from fdejax._simulate.solve import plan_solve
from fdejax._sweep.execution.machine import map_on_cores

_CPU_LANES, _ACCELERATOR_LANES = 64, 1024  # on a CPU, idle lanes cost as much as busy ones
_USUAL_SOLVES = 10_000  # in a fit with its intervals
_ROWS = 64  # data is padded to a multiple of this, so that series of similar length share their programs
_ADAPTIVE_RTOL = 1e-5
KNOTS = 4  # the delays that `stencil` interpolates between
_STRONGEST = 0.99  # the largest φ. At 1 the errors have no stationary distribution
_LIKELIHOOD_OPTIONS = batch_options(SELF_CONTAINED)


class ProgramInputs(NamedTuple):
    """The arrays that a program takes beside the free parameters."""

    fixed: Mapping[str, Any]
    solver_inputs: Any
    times: Any  # on the model's clock
    places: Any  # indices into `times`, as `column_means` describes


@dataclass(frozen=True)
class Means:
    """The columns' means as a pure JAX function of the free parameters (lane, parameter). Its fields are static."""

    kernel: Kernel
    observations: tuple[Observation, ...]
    states: tuple[str, ...]
    free: tuple[str, ...]
    compiler_options: tuple[tuple[str, Any], ...]

    def __call__(self, values: Array, rows: ProgramInputs) -> tuple[Array, Array]:
        """The means (lane, column, time), and the solver's status."""
        free = dict(zip(self.free, values.T, strict=True))
        solution = self.kernel(free, dict(rows.fixed), rows.solver_inputs)
        p = {**rows.fixed, **{name: value[:, None] for name, value in free.items()}}
        states = [solution.ys[name] for name in self.states]
        return column_means(self.observations, states, rows.times, rows.places, p, has_lanes=True), solution.status


def stencil(delays: np.ndarray, low: float, high: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """For each delay, four delays to solve at, and weights that blend two parabolas with a continuous slope.

    The solver reads the past on a line between two nodes. That line's error vanishes when a delay is a whole number of
    steps, which puts a kink in the likelihood there, and a search can end in it. A shorter step only makes the kinks
    denser. So the model is solved at whole numbers of steps alone, and the means are interpolated between those delays.
    """
    multiples = step * np.arange(np.ceil(low / step + 0.25), np.floor(high / step - 0.25) + 1)
    knots = np.concatenate([[low], multiples, [high]])
    cell = np.clip(np.searchsorted(knots, delays) - 1, 0, len(knots) - 2)
    first = np.clip(cell - 1, 0, len(knots) - KNOTS)
    near = knots[first[:, None] + np.arange(KNOTS)]
    along = (delays - knots[cell]) / (knots[cell + 1] - knots[cell])
    later = np.where(cell == first + 1, along, cell > first)  # an outer cell has one parabola
    weights = np.zeros_like(near)
    for share, three in ((1 - later, (0, 1, 2)), (later, (1, 2, 3))):
        for i in three:
            factors = [(delays - near[:, j]) / (near[:, i] - near[:, j]) for j in three if j != i]
            weights[:, i] += share * factors[0] * factors[1]
    return near, weights


@dataclass(frozen=True)
class Objective:
    """Minus the log-likelihood, at any number of points (lane, parameter) of the unit cube."""

    model: Model  # with the running totals that the observations need
    observations: tuple[Observation, ...]
    fixed: Mapping[str, float]
    box: Box
    data: CaseData
    likelihood: Likelihood
    step: float
    method: str
    backend: str
    is_step_given: bool
    rows: int | None = None  # if given, only so many leading rows count, and the solver stops there
    stride: int = 1  # the solver takes so many steps as one, on the same program
    correlated: tuple[int, ...] = ()  # the columns whose autocorrelation is estimated. Their φ come last in the box
    smoothed: tuple[int, ...] = ()  # the delays, by their place in the box, that are solved at whole steps alone
    is_adaptive: bool = False  # each run then chooses its steps, and a shorter `step` stands for a tighter tolerance

    def __reduce__(self) -> tuple[Any, ...]:
        return Objective, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @property
    def free(self) -> tuple[str, ...]:
        """The model's free parameters, without the φ."""
        return self.box.names[: len(self.box.names) - len(self.correlated)]

    @property
    def unknowns(self) -> int:
        """The number of estimates: the free parameters, the φ, and each column's σ or k."""
        return len(self.box.names) + len(self.data.columns) * bool(self.likelihood.dispersion_name)

    def with_correlations(self, columns: Sequence[int]) -> "Objective":
        """The objective in which these columns' errors carry over too."""
        lowest = 0 if self.likelihood.is_for_counts else -_STRONGEST  # or the mean of a count could become negative
        box = self.box.extended([correlation_name(self.data.columns[column]) for column in columns], lowest, _STRONGEST)
        return dataclasses.replace(self, box=box, correlated=(*self.correlated, *columns))

    def params(self, point: np.ndarray) -> dict[str, float]:
        """Every parameter of the model at a point, free or not."""
        values = {**self.fixed, **dict(zip(self.box.names, self.box.values(point).tolist(), strict=True))}
        return {name: values[name] for name in self.model.parameters}

    def describe(self, point: np.ndarray) -> str:
        """The values of the model's free parameters at a point."""
        return ", ".join(f"{name} = {x:.6g}" for name, x in zip(self.free, self.box.values(point), strict=False))

    @functools.cached_property
    def lags(self) -> Lags:
        return Lags.of(self.data, self.likelihood)

    def correlations(self, points: np.ndarray) -> np.ndarray:
        """Each column's φ, along the last axis. It is 0 where it is not estimated."""
        return self._correlations(self.box.values(points))

    def _correlations(self, values: np.ndarray) -> np.ndarray:
        phi = np.zeros((*values.shape[:-1], len(self.data.columns)))
        phi[..., list(self.correlated)] = values[..., len(self.free) :]
        return phi

    def as_independent(self, means: np.ndarray, values: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
        """The means that the likelihood sees: with correlated errors, each is conditional on the row before."""
        if not self.correlated:
            return means
        count, lags = len(self.data.times), self.lags
        lags = lags if counts is None else lags._replace(counts=np.nan_to_num(counts))
        with np.errstate(all="ignore"):
            seen = lags.as_independent(means[..., :count], self._correlations(values))
        return np.concatenate([seen, means[..., count:]], axis=-1)

    def evaluate(self, points: np.ndarray, counts: np.ndarray | None = None) -> Evaluation:
        """The cost at each point with its gradient and Gauss-Newton matrix, at one more solve for each parameter.

        `counts` (lane, column, time) gives each point a data set of its own, with the same gaps as the data.
        """

        def batch(lanes: np.ndarray) -> tuple[Array, ...]:
            own = None if counts is None else counts[lanes]
            means, values, offsets = self._with_neighbours(points[lanes])
            seen = self.as_independent(means, values, own)
            return self._likelihood(seen[0], seen[1:], offsets, self._counts if own is None else self._padded(own))

        return Evaluation(*in_batches(batch, np.arange(len(points)), self._group))

    def costs(self, points: np.ndarray) -> np.ndarray:
        """The cost alone, at one solve a point."""
        return self.costs_of_leading(points, [self.rows])[0]

    def costs_of_leading(self, points: np.ndarray, cuts: Sequence[int | None]) -> list[np.ndarray]:
        """For each n in `cuts`, the cost of the first n rows. One solve for each point serves all cuts."""
        unit, tables = np.ones((len(self.box.names), self._group)), [self._leading(cut) for cut in cuts]

        def of_means(means: np.ndarray) -> list[Array]:
            unmoved = np.broadcast_to(means, (len(unit), *means.shape))
            return [self._likelihood(means, unmoved, unit, counts)[0] for counts in tables]

        def batch(values: np.ndarray) -> list[np.ndarray]:
            return in_batches(of_means, self.as_independent(self._means(values), values), self._group)

        return in_batches(for_another_thread(batch), self.box.values(points), self._lanes, map_on_cores)

    def linearised(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At one point or several, the means (column, time) and their derivatives (parameter, column, time)."""
        means, _, offsets = self._with_neighbours(np.atleast_2d(points))
        means = means[..., : len(self.data.times)]
        slopes = ((means[1:] - means[0]) / offsets[..., None, None]).swapaxes(0, 1)
        return (means[0], slopes) if points.ndim > 1 else (means[0, 0], slopes[0])

    def at_half_the_step(self, point: np.ndarray) -> tuple[np.ndarray, Status]:
        """At one point, the means (column, time) and the solver's status when its step is halved."""
        program = self._program(self.data.windows, self.data.duration, self.step / 2)
        means, status = self._solve(self.box.values(point[None]), program)
        return means[0, :, : len(self.data.times)], Status(status[0])

    def predict(self, points: np.ndarray, windows: Windows, step: float | None = None) -> np.ndarray:
        """At one point or several, the means (column, time) of rows with any windows."""
        # The default step was checked only over the data's span, so later rows get adaptive steps.
        is_later = (windows.closes - self.data.t0 > self.data.duration) & (not self.is_step_given)
        values, size = self.box.values(np.atleast_2d(points)), self._counts.shape[1]
        means = np.empty((len(values), len(self.data.columns), len(windows.times)))
        for objective, rows in ((self, np.flatnonzero(~is_later)), (self._adaptive, np.flatnonzero(is_later))):
            horizon = np.max(windows.closes[rows] - self.data.t0, initial=self.data.duration)
            for some in (rows[first : first + size] for first in range(0, len(rows), size)):
                program = objective._program(windows.take(some), horizon, step or self.step)
                means[..., some] = objective._means(values, program)[..., : len(some)]
        return means.reshape(*points.shape[:-1], len(self.data.columns), -1)

    @functools.cached_property
    def _adaptive(self) -> "Objective":
        return dataclasses.replace(self, is_adaptive=True, smoothed=())

    @contextlib.contextmanager
    def compiling_likelihood(self) -> Iterator[None]:
        """Compile the likelihood on another core during the block, in which the solver is to be compiled."""
        counts, free = self._counts, len(self.box.names)
        means = np.ones((1 + free, self._group, *counts.shape))
        with ThreadPoolExecutor(1, thread_name_prefix="fdejax") as pool:
            pool.submit(for_another_thread(self._likelihood), means[0], means[1:], np.ones((free, self._group)), counts)
            yield  # an error in that thread is raised again by the first real call

    def _likelihood(self, means: np.ndarray, perturbed: np.ndarray, offsets: np.ndarray, counts: Array) -> Any:
        return run_compiled(evaluate, (self.likelihood,), (means, perturbed, offsets, counts), _LIKELIHOOD_OPTIONS)

    def _with_neighbours(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The means and the values, first at the points and then with each parameter moved, and each move's length."""
        perturbed, offsets = self.box.perturbed(points)
        values, solved = np.concatenate([self.box.values(points)[None], perturbed]), 1 + len(self.free)
        means = self._means(np.concatenate(values[:solved]))
        means = means.reshape(solved, len(points), *means.shape[1:])
        return means[[*range(solved), *[0] * len(self.correlated)]], values, offsets  # φ does not move the solution

    def _means(self, values: np.ndarray, program: tuple[Means, ProgramInputs] | None = None) -> np.ndarray:
        blends = []
        for index in self.smoothed:
            delays, weights = stencil(values[:, index], self.box.low[index], self.box.high[index], self.step)
            values = np.repeat(values, delays.shape[1], axis=0)
            values[:, index] = delays.ravel()
            blends.append(weights)
        means = self._solve(values, program)[0]
        for weights in reversed(blends):
            means = np.einsum("lk,lkct->lct", weights, means.reshape(*weights.shape, *means.shape[1:]))
        return means

    def _solve(self, values: np.ndarray, program: tuple[Means, ProgramInputs] | None = None) -> list[np.ndarray]:
        means, rows = program or self._own
        options, values = dict(means.compiler_options), values[:, : len(self.free)]
        return in_batches(
            lambda part: run_compiled(Means.__call__, (means,), (part, rows), options), values, self._lanes
        )

    def _program(self, windows: Windows, horizon: float, step: float) -> tuple[Means, ProgramInputs]:
        """The program and its inputs for the means of rows with these windows. The horizon is on the model's clock.

        The batch function is sized to reach the horizon at half the fit's step, so one compilation serves all uses.
        """
        padding = self._counts.shape[1] - len(windows.times)
        moments = np.pad(windows.since(self.data.t0), ((0, 0), (0, padding)), mode="edge")
        # Each output costs the solver time, so rows' times, openings and closes that coincide share one.
        distinct = np.unique(moments, axis=0)
        sources = (moments[:, None] == distinct).all(axis=2).argmax(axis=1)
        ts, places = np.sort(distinct, None), np.argsort(np.argsort(distinct, None)).reshape(distinct.shape)[sources]
        bounds = dict(zip(self.free, np.column_stack([self.box.low, self.box.high]), strict=False))
        request = Request(self.model, self.fixed, bounds, count=_USUAL_SOLVES)
        plan = functools.partial(plan_solve, request, method=self.method, rtol=math.inf, backend=self.backend)
        finest: dict[str, Any] = {"step": self.step / 2}
        own: dict[str, Any] = {"step": step}
        if self.is_adaptive:
            finest, own = {"rtol": _ADAPTIVE_RTOL}, {"rtol": min(_ADAPTIVE_RTOL * (step / self.step) ** 3, 1e-2)}
        longest = plan(ts=np.full_like(ts, horizon), **finest)
        options = batch_options(longest.cpu_compiler_options)
        means = Means(longest.kernel, self.observations, self.model.states, self.free, tuple(options.items()))
        fixed = {name: np.float64(value) for name, value in self.fixed.items()}
        rows = ProgramInputs(fixed, plan(ts=ts, **own).inputs, ts, tuple(places))
        return means, jax.device_put(rows, self.device)

    @functools.cached_property
    def _own(self) -> tuple[Means, ProgramInputs]:
        return self._program(self.data.windows.take(slice(self.rows)), self.data.duration, self.step * self.stride)

    @functools.cached_property
    def _counts(self) -> Array:
        return self._leading(self.rows)

    def _leading(self, rows: int | None) -> Array:
        return self._padded(self.data.values[:, :rows])

    def _padded(self, counts: np.ndarray) -> Array:
        padding = math.ceil(len(self.data.times) / _ROWS) * _ROWS - counts.shape[-1]
        missing = np.full((*counts.shape[:-1], padding), np.nan)
        return jax.device_put(np.concatenate([counts, missing], axis=-1), self.device)

    @functools.cached_property
    def device(self) -> Any:
        """The CPU, unless the user picks a device, since a fit is a long chain of small batches."""
        with on_cores():
            return devices()[0]

    @functools.cached_property
    def _lanes(self) -> int:
        return _CPU_LANES if self.device.platform == "cpu" else _ACCELERATOR_LANES

    @property
    def _group(self) -> int:
        """The number of points that fill a batch together with their neighbours."""
        return max(1, self._lanes // (1 + len(self.free)))
