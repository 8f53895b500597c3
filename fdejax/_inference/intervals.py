"""Calibrates 95% intervals: finds how far each profile must fall at their ends, and walks the profiles that far.

The drop allows for correlation that the likelihood leaves out. The likelihood lets a row take over a share of the error
before, and takes the columns for independent. But fresh noise on top of a slow drift hides how long the drift lasts,
and columns may stray together. The estimates are still sound then, but their variance is larger. Each estimate is a
weighted sum of the errors, so its variance follows from their covariance. The way of estimating that is our own.
"""

from collections.abc import Callable

import numpy as np
from scipy.fft import dct
from scipy.special import softmax

from fdejax._inference.bootstrap import Ridges, simulated_ratios
from fdejax._inference.objective import Objective
from fdejax._inference.profiles import DROP_95, Profile, profiles
from fdejax._inference.quasi_newton import Iterates
from fdejax._inference.regularity import NEGLIGIBLE, Tangent
from fdejax._inference.search import scan

_DRIFTS = np.linspace(0.025, 0.975, 20)  # lag-one correlations that the drift may have
_SHARES = np.linspace(0.1, 1, 10)  # shares of the errors' variance that the drift may have
_SHOWN = 2.576  # two columns count as correlated from so many standard errors on
_FEWEST = 10  # with fewer rows to spare, the residuals show no further correlation

_DOUBTFUL = 3.5  # a value this many drops down may still be true: enough for 200 independent chances to fit the noise
_SIMULATIONS, _RANK = 99, 95  # one more ratio is below the 95th of 99 with a probability of exactly 95%


def inflation(best: Tangent) -> np.ndarray:
    """For each coordinate of the cube, the true variance of its estimate over that which the likelihood gives."""
    objective, is_present = best.objective, best.objective.lags.is_present
    slopes, residuals = best.whitened(best.jacobian), best.whitened(objective.data.values - best.means)
    weights = np.tensordot(best.covariance, slopes, 1)  # the weight of each whitened error in each estimate
    phi, factors = objective.correlations(best.at.points), np.ones(len(best.at.points))
    variances = np.einsum("pct,cd,pdt->p", weights, _between_columns(residuals, is_present), weights)
    plain = np.maximum((weights**2).sum(axis=2), 1e-300)
    lasting = np.ones_like(plain)
    for column in objective.correlated:
        rows = is_present[column]
        if phi[column] > 0 and rows.sum() >= len(slopes) + _FEWEST:
            lag_one = phi[column] ** np.median(objective.lags.gaps[column, rows])
            lasting[:, column] = _for_a_drift(
                residuals[column, rows], slopes[:, column, rows], weights[:, column, rows], lag_one
            )
    factors[: len(slopes)] = variances / plain.sum(axis=1) * np.average(lasting, axis=1, weights=plain)
    return np.where(factors < NEGLIGIBLE, 1, factors)


def _between_columns(residuals: np.ndarray, is_present: np.ndarray) -> np.ndarray:
    """The correlation of each two columns in the rows that they share, or 0 unless it is clear."""
    shared = 1.0 * is_present @ is_present.T
    squares = np.maximum(residuals**2 @ is_present.T, np.maximum(shared, 1))  # residuals below the noise show little
    correlations = residuals @ residuals.T / np.sqrt(squares * squares.T)
    is_clear = (abs(correlations) * np.sqrt(shared) > _SHOWN) & (shared >= _FEWEST)
    return np.where(np.eye(len(residuals), dtype=bool), 1, correlations * is_clear)


def _for_a_drift(residuals: np.ndarray, slopes: np.ndarray, weights: np.ndarray, phi: float) -> np.ndarray:
    """Each estimate's variance if one column's errors may have fresh noise too, over that for a pure autoregression.

    A cosine transform makes such errors nearly independent, with their spectrum for variance. The candidate spectra are
    weighted by their restricted likelihood, and those without fresh noise have half of the weight beforehand.
    """
    residuals, slopes, weights = (dct(each, norm="ortho") for each in (residuals, slopes, weights))
    rows, free = len(residuals), len(slopes)
    cosines = np.cos(np.pi * (np.arange(rows) + 0.5) / rows)
    drifts, shares = (grid.reshape(-1, 1) for grid in np.meshgrid(_DRIFTS, _SHARES))
    spectra = shares * (1 - drifts**2) / (1 + drifts**2 - 2 * drifts * cosines) + 1 - shares
    spectra *= 1 + phi**2 - 2 * phi * cosines  # the residuals have had φ taken out already
    spectra /= spectra.mean(axis=1, keepdims=True)
    information = (slopes / spectra[:, None]) @ slopes.T
    information += np.eye(free) * (1 + 1e-10 * information)
    pulls = (residuals / spectra) @ slopes.T
    explained = (pulls * np.linalg.solve(information, pulls[..., None])[..., 0]).sum(axis=1)
    scales = np.maximum((residuals**2 / spectra).sum(axis=1) - explained, 1e-300) / (rows - free)
    heights = -(np.log(spectra).sum(axis=1) + np.linalg.slogdet(information)[1] + (rows - free) * np.log(scales)) / 2
    log_variances = np.log(np.maximum(spectra @ weights.T**2, 1e-300)) + np.log(scales)[:, None]
    is_plain = shares[:, 0] == 1
    overall = softmax(heights + is_plain * np.log(len(_SHARES) - 1)) @ log_variances
    return np.exp(overall - softmax(heights[is_plain]) @ log_variances[is_plain])


def calibrated_profiles(
    objective: Objective, optima: Iterates, inflation: np.ndarray, ridges: Callable[[], Ridges], seed: int
) -> list[Profile]:
    """Every free parameter's profile, with an interval that holds the true value in 95% of data sets.

    The drop is that of χ², times Bartlett's factor and the `inflation`. But the true value may be narrowly excluded,
    if a far optimum happens to fit the noise. That is suspected where the tangent plane of the means has turned from
    the estimate's. The drop then comes from data that are simulated at the best such value.
    """
    best = optima.take(0)
    tangent, (scanned, along) = Tangent.of(objective, best), scan(objective, best.points)
    drops = DROP_95 * tangent.factors
    falls = (scanned.evaluation.cost - best.evaluation.cost) / (drops * inflation)[along]
    doubtful = np.flatnonzero((falls > 1) & (falls < _DOUBTFUL))
    if doubtful.size:
        jacobians = objective.linearised(scanned.points[doubtful])[1][:, : len(objective.free)]
        doubtful = doubtful[tangent.has_turned(jacobians)]
    for index in np.unique(along[doubtful]):
        own = doubtful[along[doubtful] == index]
        truth = Tangent.of(objective, scanned.take(own[falls[own].argmin()]))
        (ratios,) = simulated_ratios(truth, index, ridges(), [_SIMULATIONS], seed)
        drops[index] = np.clip(np.sort(ratios)[_RANK - 1] / 2, drops[index], 10 * drops[index])
    return profiles(objective, optima, drops * inflation, scanned, along)
