"""What may be wrong with a fit, in plain words.

Parameters that the data cannot identify are found as in Brun et al. (2001): by the size of their effect on the means,
and by the small eigenvalues of the information's correlation form. The other checks, and all thresholds, are our own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fdejax._core.codes import Status
from fdejax._inference.box import order_parameters
from fdejax._inference.case_data import CaseData
from fdejax._inference.objective import KNOTS, Objective
from fdejax._inference.profiles import DROP_95
from fdejax._inference.quasi_newton import Iterates
from fdejax._inference.regularity import Tangent

_ON_BOUND = 1e-7  # in the unit cube: the size of a finite difference, below which nothing is resolved
_ON_NODE = 2e-3  # of a step. A search ends within 1e-5 of a kink
_SETTLED = 1e-3  # a start counts as another optimum only if its predicted fall in cost is below this
_DISTINCT = 5**2  # two optima are different if five standard errors apart
_IDLE = 0.1  # across its whole range, such a parameter moves the means by a tenth of the noise
_SINGULAR = 1e-9  # an eigenvalue of the information's correlation form that is lost in the differences' error
_CORRECTIONS = 0.02  # the share of its rise by which a running total may fall, as agencies correct it
_CORRELATED = 0.3  # a lag-one correlation that makes intervals too narrow by a quarter
_MATTERS = 0.2  # a correlation that widens intervals by a fifth
_SHORT = 10  # with fewer pairs of rows to spare, estimating φ uses up most of the data's information
_COLLINEAR = 1e-3  # an eigenvalue of the information's correlation form: for two parameters, |r| above 0.999


@dataclass(frozen=True)
class Optimum:
    """The point at which each start ended, the best first, and the solution at the best."""

    objective: Objective
    ends: Iterates
    means: np.ndarray  # (column, time)
    jacobian: np.ndarray  # (parameter, column, time)
    finer_means: np.ndarray  # the means at half the step, or with adaptive steps
    status: Status  # of that finer solution

    @classmethod
    def at(cls, objective: Objective, ends: Iterates) -> "Optimum":
        # Two fixed steps can miss the same pulse or damp the same cycle, so adaptive steps check the default step.
        point, finer = ends.points[0], objective if objective.is_step_given else replace(objective, is_adaptive=True)
        return cls(objective, ends, *objective.linearised(point), *finer.at_half_the_step(point))

    @property
    def best(self) -> Iterates:
        return self.ends.take(0)

    @property
    def aic(self) -> float:
        return 2 * (self.objective.unknowns + float(self.best.cost))

    @property
    def on_bound(self) -> np.ndarray:
        return np.abs(self.best.points - 0.5) > 0.5 - _ON_BOUND

    @property
    def dispersion(self) -> np.ndarray:
        """Each column's σ or k."""
        objective, best = self.objective, self.best
        phi = objective.correlations(best.points)
        return best.dispersion / objective.lags.narrowing(phi)

    @property
    def deviations(self) -> np.ndarray:
        """The standard deviation of each count."""
        return np.sqrt(self.objective.likelihood.variance(self.means, self.dispersion))

    @property
    def residuals(self) -> np.ndarray:
        """Pearson residuals: each count less its mean, in standard deviations. If correlated, given the row before."""
        objective, best = self.objective, self.best
        means = objective.as_independent(self.means, objective.box.values(best.points))
        variances = objective.likelihood.variance(means, best.dispersion)
        return (objective.data.values - means) / np.sqrt(variances)

    @property
    def tangent(self) -> Tangent:
        return Tangent(self.objective, self.best, np.nan_to_num(self.means), self.jacobian[: len(self.objective.free)])

    @property
    def shown_correlations(self) -> dict[int, float]:
        """Column -> a first guess at φ, for each column that has no φ yet and whose residuals are correlated."""
        objective, lags, tangent = self.objective, self.objective.lags, self.tangent
        slopes, errors = tangent.whitened(tangent.jacobian), objective.data.values - self.means
        # Fitting takes the smooth part out of the residuals, so even independent errors leave them anticorrelated.
        spread = np.tensordot(tangent.covariance, slopes, 1)
        used, lost = ((spread * each).sum(axis=0) for each in (slopes, lags.before(slopes)))
        residuals, found = tangent.whitened(errors), {}
        for column, (rows, gaps) in enumerate(zip(lags.is_present, lags.gaps, strict=True)):
            gap = np.median(gaps[rows])
            pairs, taken = (gaps > 0) & (gaps <= gap), used[column].sum()
            # Values without noise leave smooth residuals too: those of rounding, and of the solver.
            floor = 0.4 if objective.likelihood.is_for_counts else 1e-6 * _size(self.means[column, rows])
            floor = np.fmax(floor, 4 * _size((self.finer_means - self.means)[column, rows]))
            if column in objective.correlated or pairs.sum() < taken + 1 or _size(errors[column, rows]) <= floor:
                continue
            own = np.clip(residuals[column] / _size(residuals[column, rows]), -4, 4)
            products = (own * own[lags.previous[column]])[pairs].sum() * (rows.sum() - taken) / (own @ own)
            correlation = (products + lost[column, pairs].sum()) / (pairs.sum() - taken)
            if _is_shown(correlation, pairs.sum() - taken, not objective.likelihood.is_for_counts and gap == 1):
                found[column] = np.sign(correlation) * min(abs(correlation), 0.9) ** (1 / gap)
        return found

    @property
    def stuck_delays(self) -> list[int]:
        """The indices in the box of the delays that have stuck in a kink, at a whole number of steps."""
        objective, box, step = self.objective, self.objective.box, self.objective.step
        if objective.is_adaptive:
            return []
        values = box.values(self.best.points)
        is_whole = abs(values / step - np.round(values / step)) < _ON_NODE
        is_inside = (box.low + step / 4 < values) & (values < box.high - step / 4)
        has_room = box.high - box.low >= KNOTS * step  # for `stencil` to interpolate
        is_delay = np.isin(box.names, objective.model._system.delay_parameters)
        stuck = np.flatnonzero(is_delay & is_whole & is_inside & has_room).tolist()
        return [index for index in stuck if index not in objective.smoothed]

    @property
    def coarseness(self) -> float:
        """The solver's error, scaled so that above 1 it could move an estimate by a third of its standard error."""
        present = ~np.isnan(self.objective.data.values)
        error = 2 * np.abs(self.finer_means - self.means)[present]
        relative = relative_error(self.objective.data, self.means, self.finer_means)
        floor = 0.1 if self.objective.likelihood.is_for_counts else 0  # a mean far below one count is not resolved
        in_noise = np.linalg.norm(error / np.maximum(self.deviations[present], floor))
        # An error below 1e-4 of the curve never matters, however small the noise, and one of 5% always does.
        return float(min(max(np.fmin(3 * in_noise, relative / 1e-4), relative / 0.05), 1e3))


def _is_shown(correlation: float, pairs: float, may_be_negative: bool) -> bool:
    """Whether a correlation earns a φ. The bar is low for a large positive one, which does most harm if missed."""
    score = correlation * np.sqrt(pairs)
    if correlation < 0 or pairs < _SHORT:
        return abs(score) > 2.576 and (correlation > 0 or may_be_negative)
    return score > (1 if correlation > _MATTERS else 1.645)


def _size(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def relative_error(data: CaseData, means: np.ndarray, finer_means: np.ndarray) -> float:
    """The solver's largest error, against each column's largest mean. It is infinite if either solution failed."""
    present = ~np.isnan(data.values)
    if not np.isfinite([means[present], finer_means[present]]).all():
        return np.inf
    # The error falls at an order between 1 and 2, so it is at most twice its change on halving the step.
    error = 2 * np.abs(finer_means - means).max(axis=1, where=present, initial=0)
    return float((error / np.abs(finer_means).max(axis=1, where=present, initial=1e-300)).max())


def warnings_of(optimum: Optimum) -> list[str]:
    """A sentence for each fault of the search, the parameters, the solution and the data."""
    return [*_of_the_search(optimum), *_of_the_parameters(optimum), *_of_the_solution(optimum), *_of_the_data(optimum)]


def _and(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _of_the_search(optimum: Optimum) -> Iterator[str]:
    box, best, ends = optimum.objective.box, optimum.best, optimum.ends
    apart = ends.points - best.points
    distance = np.einsum("lp,pq,lq->l", apart, best.information, apart)
    rivals = (ends.cost < best.cost + DROP_95) & (distance > _DISTINCT) & (ends.predicted_fall < _SETTLED)
    if rivals.any():
        rival = int(np.argmax(rivals))
        values = zip(box.names, box.values(ends.points[rival]), strict=True)
        loss = ends.cost[rival] - best.cost
        yield (
            f"Quite different values fit almost as well (log-likelihood {loss:.2f} lower): "
            f"{', '.join(f'{name} = {value:.4g}' for name, value in values)}. The intervals span both."
        )


def _of_the_parameters(optimum: Optimum) -> Iterator[str]:
    box, best = optimum.objective.box, optimum.best
    orders = order_parameters(optimum.objective.model)
    for name, value, point, on_bound in zip(
        box.names, box.values(best.points), best.points, optimum.on_bound, strict=True
    ):
        if on_bound:
            is_classical = value == 1 and name in orders
            advice = "The data do not ask for a fractional order." if is_classical else "The best value may lie beyond."
            if name not in optimum.objective.free:
                advice = "The errors drift: the model misses the trend." if value else "The errors do not carry over."
            yield f"{name} is on its {'upper' if point > 0.5 else 'lower'} bound, {value:g}. {advice}"
    names, size = np.array(box.names), np.sqrt(np.diag(best.information))
    idle = size < _IDLE
    if idle.any():
        yield f"The data cannot identify {_and(list(names[idle]))}: near the estimate, the effect is next to none."
    names, size = names[~idle], size[~idle]
    strengths, directions = np.linalg.eigh(best.information[np.ix_(~idle, ~idle)] / np.outer(size, size))
    # Collinear parameters may still be known well. They are not if the ridge runs through much of their range.
    reach = np.abs(directions) / size[:, None] / np.sqrt(np.maximum(strengths, 1e-16))
    flat = (strengths < _SINGULAR) | ((strengths < _COLLINEAR) & (reach.max(axis=0, initial=0) > 0.1))
    tangled = list(names[(directions[:, flat] ** 2).sum(axis=1) > 0.01])
    if tangled:
        yield (
            f"The data cannot tell {_and(tangled)} apart: a change in one is made up for by the rest, so only a "
            "combination is identified. Fix one of them with params, or observe another column."
        )


def _of_the_solution(optimum: Optimum) -> Iterator[str]:
    objective = optimum.objective
    if optimum.coarseness > 1 and not objective.is_adaptive:
        yield (
            f"The step, {objective.step:.3g}, is too coarse at the optimum: the solver's error could move the "
            f"estimates. Fit again with step={objective.step / max(2, 1.5 * optimum.coarseness**0.5):.2g}."
        )
    if optimum.status == Status.INACCURATE:
        yield (
            "The solution at the optimum is INACCURATE, so the estimates cannot be trusted. If you gave a step, leave "
            "it out. Otherwise the reason of solve at the estimates says why."
        )
    for index in optimum.stuck_delays:
        yield (
            f"{objective.box.names[index]} is a multiple of the step, where the solver puts a kink in the likelihood, "
            f"and may have stuck there. Fit again with step={objective.step / 3:.2g}."
        )
    negative = False
    for column, means, counts in zip(objective.data.columns, optimum.means, objective.data.values, strict=True):
        below = (means < -1e-6 * np.nanmax(np.abs(means))) & ~np.isnan(counts)
        if below.any() and np.nanmin(counts) >= 0:
            negative = True
            effect = " The likelihood takes it as zero." if objective.likelihood.is_for_counts else ""
            yield (
                f"The fitted mean of {column!r} is negative at {below.sum()} times, first at "
                f"{objective.data.times[below][0]:g}, so the model cannot describe counts there.{effect}"
            )
    if optimum.status == Status.NEGATIVE and not negative:
        yield "A compartment goes negative at the optimum."


def _of_the_data(optimum: Optimum) -> Iterator[str]:
    objective, data = optimum.objective, optimum.objective.data
    columns = zip(data.columns, objective.observations, data.values, optimum.residuals, strict=True)
    for column, observation, values, residuals in columns:
        present = ~np.isnan(values)
        counts, residuals = values[present], residuals[present]
        changes = np.diff(counts)
        if (
            observation.totals
            and (changes > 0).sum() >= 4
            and -changes[changes < 0].sum() <= _CORRECTIONS * changes.sum()
        ):
            yield (
                f"{column!r} hardly ever falls, so it looks cumulative, but it is fitted as new cases (incidence) in "
                "each interval. If it is a running total, take its differences."
            )
        own = data.coverages[data.columns.index(column)]
        if own and (own.opens[1:] < own.closes[:-1] - own.slack).any():
            yield (
                f"Rows of {column!r} are closer than the interval, {own.step.length:g}, so they overlap. If each "
                "counts the cases since the row before, pass interval='since_last'."
            )
        if objective.likelihood.is_for_counts and (counts != np.round(counts)).any():
            yield f"{column!r} holds fractions, but the likelihood is for counts. For rates, use likelihood='normal'."
        spread = np.sum(np.minimum(residuals**2, 1e100)) / max(len(counts) - len(objective.box.names), 1)
        # Pearson's statistic has a standard deviation of √(2/n) about 1, and a correlation one of 1/√n about 0.
        if not objective.likelihood.dispersion_name and spread > max(2, 1 + 4 * np.sqrt(2 / len(counts))):
            yield (
                f"The variance of {column!r} about the curve is {spread:.3g} times what Poisson noise allows, so the "
                "intervals are too narrow. Use likelihood='negative_binomial'."
            )
        advice = "" if data.columns.index(column) in objective.correlated else " Leave out autocorrelation=False."
        bounded = np.clip(residuals, -4, 4)
        correlation = bounded[1:] @ bounded[:-1] / max(bounded @ bounded, 1e-300)
        if correlation > max(_CORRELATED, 3 / np.sqrt(len(counts))) and spread > 0.1:
            yield (
                f"Successive residuals of {column!r} are correlated ({correlation:.2f}): the model misses part of the "
                f"pattern, so intervals and tests claim more than the data show.{advice}"
            )
