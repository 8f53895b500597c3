"""Errors that carry over from row to row: each row's expected value leans towards the error of the row before.

With normal noise this is the stationary autoregression of order 1, and its likelihood is exact. For counts the relative
error carries over, e = (y - m)/(m + 1), and the next count has the mean m (1 + φ e). That is linear in the last count,
as in Ferland et al. (2006), so the model's curve is still the mean. Across a gap of n intervals, φⁿ stands for φ.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fdejax._core.names import correlation_name
from fdejax._inference.box import Box
from fdejax._inference.case_data import CaseData

_STRONGEST = 0.99  # at 1 the errors have no stationary distribution


def with_correlations(box: Box, columns: Sequence[str], likelihood: str) -> Box:
    """The box with a φ for each of these columns. For counts φ ≥ 0, or a mean could become negative."""
    ones = np.ones(len(columns))
    return Box(
        (*box.names, *map(correlation_name, columns)),
        np.append(box.low, -_STRONGEST * ones if likelihood == "normal" else 0 * ones),
        np.append(box.high, _STRONGEST * ones),
        np.append(box.logarithmic, ones == 0),
    )


def errors_of(likelihood: str, counts: Any, means: Any) -> Any:
    """The errors that carry over: absolute for normal noise, and relative for counts."""
    return counts - means if likelihood == "normal" else (counts - means) / (abs(means) + 1)


def leaning(likelihood: str, means: Any, carried: Any) -> Any:
    """The expected values, given what has been carried over."""
    return means + carried if likelihood == "normal" else means * (1 + carried)


class Lags(NamedTuple):
    """Links each count to the one before. Fields are (column, time). Methods take NumPy or JAX arrays, batched too."""

    counts: np.ndarray  # 0 where missing
    is_present: np.ndarray
    previous: np.ndarray  # the row of the value before
    gaps: np.ndarray  # the distance to that row, in intervals; 0 if there is none

    @classmethod
    def of(cls, data: CaseData) -> "Lags":
        is_present = ~np.isnan(data.values)
        previous, gaps = np.zeros((2, *is_present.shape), int)
        for column, rows in enumerate(map(np.flatnonzero, is_present)):
            previous[column] = rows[0]
            previous[column, rows[1:]] = rows[:-1]
            gaps[column, rows[1:]] = np.maximum(np.round(np.diff(data.times[rows]) / data.intervals[column]), 1)
        return cls(np.nan_to_num(data.values), is_present, previous, gaps)

    def before(self, values: Any) -> Any:
        """For each row, the value in the row before it that has a count."""
        return values[..., np.arange(len(self.previous))[:, None], self.previous]

    def shares(self, phi: Any) -> Any:
        """The share φⁿ of the previous error that each row takes over. The last axis of `phi` is the column."""
        return (self.gaps > 0) * phi[..., None] ** np.maximum(self.gaps, 1)

    def narrowing(self, likelihood: str, phi: Any) -> Any:
        """The geometric mean, over a column's rows, of the share of σ that is left once the row before is known.

        It is 1 for counts, whose k already describes the noise given the row before.
        """
        if likelihood != "normal":
            return np.ones(phi.shape)
        exponents = self.is_present / (2 * self.is_present.sum(axis=1, keepdims=True))
        return ((1 - self.shares(phi) ** 2) ** exponents).prod(axis=-1)

    def as_independent(self, likelihood: str, means: Any, phi: Any) -> Any:
        """Means under which independent noise has the same likelihood. Normal noise then has σ times `narrowing`."""
        shares = self.shares(phi)
        expected = leaning(likelihood, means, shares * self.before(errors_of(likelihood, self.counts, means)))
        if likelihood != "normal":
            return expected
        return (
            self.counts - (self.counts - expected) * self.narrowing(likelihood, phi)[..., None] / (1 - shares**2) ** 0.5
        )
