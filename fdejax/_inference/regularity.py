"""Whether the likelihood ratio follows χ² at a point, and by what factor it is too large there.

The ratio follows χ² if the noise is known and the model's possible means form a plane, as far as the noise reaches.
Estimating σ, k or φ from few rows scales it up, which Bartlett's factor undoes. Where the means curve, as they do in a
delay that the data hold loosely, each turn is a further chance to fit the noise, and only simulation can tell how many
there are. The estimate of the factor and all thresholds are our own.

Correlation that the likelihood leaves out scales the ratio up too. The likelihood lets a row take over a share of the
error before, and takes the columns for independent. But fresh noise on top of a slow drift hides how long the drift
lasts, and columns may stray together. The estimates are still sound then, but their variance is larger. Each estimate
is a weighted sum of the errors, so its variance follows from their covariance. The way of estimating that is our own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import dct
from scipy.special import softmax

from fdejax._inference.box import CONFINED
from fdejax._inference.objective import Objective
from fdejax._inference.quasi_newton import Iterates

_NEGLIGIBLE = 1.1  # a factor below which a test of 5% rejects at most 6.2% of true values
_LARGEST_SHARE = 0.9  # the largest share of the rows that the estimate of σ or k is taken to lose to the parameters
_CLEAR = 2  # standard errors, beyond which a bound plays no part
_FEWEST_CASES = 20  # for each free parameter. With fewer, the counts are too coarse for χ²
_TURNED = 0.7  # the sine of an angle of 45°, at which half of a direction is new
_SMALL = 1e-5  # a change of φ, for a difference
_DRIFTS = np.linspace(0.025, 0.975, 20)  # lag-one correlations that the drift may have
_SHARES = np.linspace(0.1, 1, 10)  # shares of the errors' variance that the drift may have
_SHOWN = 2.576  # two columns count as correlated from so many standard errors on
_FEWEST_ROWS = 10  # with fewer rows to spare, the residuals show no further correlation


@dataclass(frozen=True)
class Tangent:
    """The model's means near one point, in units in which the noise there is independent and of size 1."""

    objective: Objective
    at: Iterates
    means: np.ndarray  # (column, time)
    jacobian: np.ndarray  # (the model's free parameter, column, time)

    @classmethod
    def of(cls, objective: Objective, at: Iterates) -> "Tangent":
        means, jacobian = objective.linearised(at.points)
        return cls(objective, at, np.nan_to_num(means), jacobian[: len(objective.free)])

    def whitened(self, changes: np.ndarray, phi: np.ndarray | None = None) -> np.ndarray:
        """Changes of the means (..., column, time), less the part that is carried over, in standard deviations."""
        objective, lags = self.objective, self.objective.lags
        phi = objective.correlations(self.at.points) if phi is None else phi
        shares, changes = lags.shares(phi), np.where(lags.is_present, changes, 0)
        likelihood, means = objective.likelihood, self.means
        left = likelihood.variance_left(shares)
        if likelihood.is_for_counts:
            means = np.maximum(means, 0.01)  # a mean far below one count would otherwise make any change look huge
            shares = shares * means / (lags.before(means) + 1)
        variances = likelihood.variance(means, self.at.dispersion) * left / lags.narrowing(phi)[:, None] ** 2
        return lags.is_present * (changes - shares * lags.before(changes)) / np.sqrt(variances)

    def flat(self, changes: np.ndarray) -> np.ndarray:
        """Whitened changes, with all columns along one last axis."""
        return self.whitened(changes)[..., self.objective.lags.is_present]

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of the estimates of the model's free parameters, in the unit cube."""
        slopes = self.flat(self.jacobian)
        information = slopes @ slopes.T
        return np.linalg.inv(information + np.diag(CONFINED + 1e-12 * np.diag(information)))

    @cached_property
    def factors(self) -> np.ndarray:
        """For each coordinate of the cube, the factor by which the estimated noise inflates its likelihood ratio."""
        objective, slopes = self.objective, self.whitened(self.jacobian)
        phi, is_present = objective.correlations(self.at.points), objective.lags.is_present
        of_spread, of_phi = np.zeros((2, len(objective.free)))
        own = []
        for column, rows in enumerate(slopes.swapaxes(0, 1)) if objective.likelihood.dispersion_name else ():
            # The log-variance of each row moves by its weight: all alike with σ, and the large counts most with k.
            weights = is_present[column] * 1.0
            if objective.likelihood.is_for_counts:
                means = np.maximum(self.means[column], 1e-10)
                weights *= means / (means + self.at.dispersion[column])
            of_spread += self._excess(-(rows * weights) @ rows.T, weights @ weights / 2)[0]
        for column in objective.correlated:
            moved = self.whitened(self.jacobian, phi + _SMALL)[:, column]
            change = (moved @ moved.T - slopes[:, column] @ slopes[:, column].T) / _SMALL
            excess, own_excess = self._excess(change, is_present[column].sum() / (1 - phi[column] ** 2))
            of_phi += np.maximum(excess, 0)
            own.append(1 + own_excess)
        # In a linear regression, 1/(1 - x) is within 1% of the exact factor from 10 rows on, where 1 + x is 6% short.
        # The square of φ's term was fitted to simulated autoregressions, since φ comes out low where it is large.
        factors = np.append(
            (1 + of_phi + 3 * np.minimum(of_phi, 1) ** 2) / (1 - np.minimum(of_spread, _LARGEST_SHARE)), own
        )
        return np.where(factors < _NEGLIGIBLE, 1, factors)

    def _excess(self, change: np.ndarray, precision: float) -> tuple[np.ndarray, float]:
        """What one noise parameter adds to the mean ratio of each of the model's parameters, and to its own.

        The noise parameter has the information `precision`, and a unit of it changes the others' by `change`. Fitting
        the means biases it by `pull / precision`. Its bias and scatter both enter the log of each parameter's variance.
        """
        covariance = self.covariance
        effects, pull = (
            -np.diag(covariance @ change @ covariance) / np.diag(covariance),
            -(covariance * change).sum() / 2,
        )
        return (effects * pull + effects**2 / 4) / precision, pull**2 / precision

    def has_turned(self, jacobians: np.ndarray) -> np.ndarray:
        """For each Jacobian (point, parameter, column, time), whether its span is over 45° from this tangent's."""
        ours, theirs = _directions(self.flat(self.jacobian))[None], _directions(self.flat(jacobians))
        strays = [one - one @ other.swapaxes(1, 2) @ other for one, other in ((theirs, ours), (ours, theirs))]
        return np.linalg.norm(strays, 2, axis=(2, 3)).max(axis=0) > _TURNED

    def is_ordinary(self, index: int) -> bool:
        """Whether the noise is well known, cases are many, and no bound is near, but for one that `index` lies on."""
        objective, point = self.objective, self.at.points
        columns = list(objective.correlated)
        of_phi = (1 - objective.correlations(point)[columns] ** 2) / objective.lags.is_present[columns].sum(axis=1)
        widths = (objective.box.high - objective.box.low)[len(objective.free) :]
        errors = np.sqrt(np.append(np.diag(self.covariance), of_phi / widths**2))
        room = np.minimum(point, 1 - point)
        room[index] = room[index] or 0.5
        cases = self.means[objective.lags.is_present].sum() if objective.likelihood.is_for_counts else np.inf
        return self.factors[index] == 1 and (room > _CLEAR * errors).all() and cases > _FEWEST_CASES * len(point)


def _directions(slopes: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span the slopes. A row is 0 if the whole cube moves the means along it by under 1."""
    _, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
    return directions * (sizes > np.maximum(1, 1e-6 * sizes[..., :1]))[..., None]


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
        if phi[column] > 0 and rows.sum() >= len(slopes) + _FEWEST_ROWS:
            lag_one = phi[column] ** np.median(objective.lags.gaps[column, rows])
            lasting[:, column] = _for_a_drift(
                residuals[column, rows], slopes[:, column, rows], weights[:, column, rows], lag_one
            )
    factors[: len(slopes)] = variances / plain.sum(axis=1) * np.average(lasting, axis=1, weights=plain)
    return np.where(factors < _NEGLIGIBLE, 1, factors)


def _between_columns(residuals: np.ndarray, is_present: np.ndarray) -> np.ndarray:
    """The correlation of each two columns in the rows that they share, or 0 unless it is clear."""
    shared = 1.0 * is_present @ is_present.T
    squares = np.maximum(residuals**2 @ is_present.T, np.maximum(shared, 1))  # residuals below the noise show little
    correlations = residuals @ residuals.T / np.sqrt(squares * squares.T)
    is_clear = (abs(correlations) * np.sqrt(shared) > _SHOWN) & (shared >= _FEWEST_ROWS)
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
