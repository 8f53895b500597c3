"""Quantiles of draws, with their Monte Carlo errors.

Draws that descend from one starting point form a family. Families are nearly independent while their members are not,
so the variance of a mean is summed over families. A quantile's error follows from that of the share of draws below it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.stats import rankdata

from fdejax._core.errors import FdejaxError, real_number


class Quantile(NamedTuple):
    value: np.ndarray
    error: np.ndarray  # its standard deviation from seed to seed


def tails_of(level: Any) -> tuple[float, float]:
    if not 0 < (level := real_number(level, "level")) < 1:
        raise FdejaxError(f"level must be between 0 and 1, such as 0.95, not {level:g}.")
    return (1 - level) / 2, (1 + level) / 2


def quantile(values: np.ndarray, share: float, families: np.ndarray) -> Quantile:
    """A quantile along the first axis, ignoring NaN. It is one of the draws, so infinite draws do no harm."""
    ordered, is_defined = np.sort(values, axis=0), ~np.isnan(values)
    count = np.maximum(is_defined.sum(axis=0), 1)

    def at(shares: Any) -> np.ndarray:
        places = np.clip(np.ceil(shares * count) - 1, 0, count - 1).astype(int)
        return np.take_along_axis(ordered, places[None], axis=0)[0]

    below = values <= at(share)
    deviations = (below - below.sum(axis=0) / count) * is_defined
    spread = np.sqrt(np.maximum(_family_squares(deviations, families), share * (1 - share) * count)) / count
    # The error spans two deviations on each side, since the gap between a few neighbouring draws is noisy.
    low, high = at(share - 2 * spread), at(share + 2 * spread)
    with np.errstate(invalid="ignore"):
        return Quantile(at(share), np.where(low == high, 0, (high - low) / 4))


def effective_count(points: np.ndarray, families: np.ndarray) -> float:
    """The effective sample size of the parameter that mixes worst."""
    ranks = rankdata(points, axis=0) - (len(points) + 1) / 2
    inflation = _family_squares(ranks, families) / np.maximum((ranks**2).sum(axis=0), 1e-300)
    return float(min(len(points) / max(inflation.max(), 1), len(np.unique(points, axis=0))))


def _family_squares(deviations: np.ndarray, families: np.ndarray) -> np.ndarray:
    members = sparse.csr_array((np.ones(len(families)), (families, np.arange(len(families)))))
    sums = members @ deviations.reshape(len(families), -1)
    return (sums**2).sum(axis=0).reshape(deviations.shape[1:])
