"""Estimators of global sensitivity, with 95% intervals.

Each takes samples down the rows and one column for each output, and gives arrays of shape (parameters, outputs).
An index that does not exist is NaN.
"""

import numpy as np
from scipy import stats

Estimates = dict[str, np.ndarray]  # "{}" in a key stands for the field's name

_Z = stats.norm.ppf(0.975)
_WAVES, _SURELY = 8, 5  # the test for jumps: how many sines it tries, and how many standard errors count as a jump
_ROUNDING = 1e-11  # an output that varies by less than this, relative to its size, is constant


def partial_rank_correlations(points: np.ndarray, values: np.ndarray) -> Estimates:
    """PRCC, as in Blower and Dowlatabadi (1994), with the intervals of Bonett and Wright (2000).

    Infinite values rank as ties at the ends. Where a value is NaN, its sample is left out of that column.
    """
    parameters = points.shape[1]
    defined = ~np.isnan(values)
    counts = defined.sum(axis=0)
    usable = (counts > parameters + 3) & varies(values)
    groups: dict[bytes, list[int]] = {}
    for column in np.flatnonzero(usable):
        groups.setdefault(defined[:, column].tobytes(), []).append(int(column))
    r = np.full((parameters, values.shape[1]), np.nan)
    for columns in groups.values():
        rows = defined[:, columns[0]]
        r[:, columns] = _partial_correlations(_centred_ranks(points[rows]), _centred_ranks(values[rows][:, columns]))

    freedom = np.where(usable, counts - parameters - 1, np.nan)
    with np.errstate(divide="ignore"):
        z, t = np.arctanh(r), r * np.sqrt(freedom / (1 - r**2))
    half_width = _Z * np.sqrt((1 + r**2 / 2) / (freedom - 1))  # Bonett and Wright's variance for ranks
    return {
        "prcc_{}": r,
        "prcc_{}_low": np.tanh(z - half_width),
        "prcc_{}_high": np.tanh(z + half_width),
        "p_value_{}": 2 * stats.t.sf(np.abs(t), freedom),
    }


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    return stats.rankdata(values, axis=0) - (len(values) + 1) / 2


def _partial_correlations(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Partial correlations from one regression: r² is the share of remaining variance that a parameter explains."""
    inverse = np.linalg.pinv(x.T @ x)
    slopes = inverse @ (x.T @ y)
    explained = slopes**2 / np.diag(inverse)[:, None]
    remaining = explained + ((y - x @ slopes) ** 2).sum(axis=0)
    has_remainder = remaining > _ROUNDING**2 * (y**2).sum(axis=0)  # false where the other parameters fix the ranks
    return np.sign(slopes) * np.sqrt(np.divide(explained, remaining, out=np.zeros_like(slopes), where=has_remainder))


def sobol_indices(values: np.ndarray) -> Estimates:
    """First-order and total indices, by the estimators of Saltelli et al. (2010).

    `values[0]` and `values[1]` are at the matrices A and B, and `values[2 + i]` at A with B's column i.
    """
    usable = np.isfinite(values).all(axis=(0, 1)) & varies(values[:2].reshape(-1, values.shape[-1]))
    chosen = _standardised(values[..., usable])
    a, b, mixed = chosen[0], chosen[1], chosen[2:]
    first = total = np.empty((len(mixed), 0))
    if usable.any():
        found = stats.sobol_indices(func={"f_A": a.T, "f_B": b.T, "f_AB": mixed.swapaxes(1, 2)}, n=len(a))
        first, total = (np.reshape(index, (-1, len(mixed))).T for index in (found.first_order, found.total_order))
    squares = (a**2 + b**2) / 2
    estimates = _with_interval("first_order_{}", first, b * (mixed - a), squares)
    estimates |= _with_interval("total_order_{}", total, (mixed - a) ** 2 / 2, squares)
    return _spread_out(estimates, usable)


def _standardised(values: np.ndarray) -> np.ndarray:
    scaled = values / np.abs(values).max(axis=(0, 1))  # or squares could overflow
    return scaled - scaled[:2].mean(axis=(0, 1))


def derivative_measures(values: np.ndarray, slopes: np.ndarray, widths: np.ndarray, shares: np.ndarray) -> Estimates:
    """The bound on the total index of Lamboni et al. (2013).

    `slopes[i]` is the derivative in a parameter that is uniform over `widths[i]`, and `shares[i]` says how far along
    that range each sample lies. There is no bound in a parameter along which the values jump.
    """
    finite = np.isfinite(values).all(axis=0) & np.isfinite(slopes).all(axis=(0, 1))
    usable = finite & varies(values)
    size = np.abs(values[:, usable]).max(axis=0)
    scaled = values[:, usable] / size
    squares = (scaled - scaled.mean(axis=0)) ** 2
    terms = (slopes[..., usable] / size * widths[:, None, None] / np.pi) ** 2
    bound = _with_interval("dgsm_{}", terms.mean(axis=1) / squares.mean(axis=0), terms, squares)
    jumps = _are_jumping(scaled - scaled.mean(axis=0), slopes[..., usable] / size * widths[:, None, None], shares)
    bound = {key: np.where(jumps, np.nan, part) for key, part in bound.items()}
    mean_square = {"mean_square_derivative_{}": (slopes[..., finite] ** 2).mean(axis=1)}
    return _spread_out(bound, usable) | _spread_out(mean_square, finite)


def _are_jumping(values: np.ndarray, slopes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Which outputs jump along each parameter. By parts, E[y' φ + y φ'] = 0 for continuous y and φ = 0 at both ends."""
    jumps = np.zeros((len(slopes), values.shape[1]), bool)
    for frequency in np.pi * np.arange(1, _WAVES + 1):
        phases = frequency * shares[..., None]
        terms = slopes * np.sin(phases) + values * frequency * np.cos(phases)
        jumps |= abs(terms.mean(axis=1)) > _SURELY * terms.std(axis=1) / np.sqrt(len(values))
    return jumps


def _with_interval(key: str, ratio: np.ndarray, above: np.ndarray, below: np.ndarray) -> Estimates:
    """Add to mean(above) / mean(below) its interval by the delta method, which a bootstrap tends to at more cost."""
    influence = (above - ratio[:, None] * below) / below.mean(axis=0)
    half_width = _Z * np.sqrt((influence**2).mean(axis=1) / (len(below) - 1))
    return {key: ratio, f"{key}_low": ratio - half_width, f"{key}_high": ratio + half_width}


def _spread_out(estimates: Estimates, usable: np.ndarray) -> Estimates:
    whole = {key: np.full((len(part), len(usable)), np.nan) for key, part in estimates.items()}
    for key, part in estimates.items():
        whole[key][:, usable] = part
    return whole


def varies(values: np.ndarray) -> np.ndarray:
    low, high = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    with np.errstate(invalid="ignore", over="ignore"):
        span = high - low
        return np.isposinf(span) | (span > _ROUNDING * np.maximum(np.abs(low), np.abs(high)))
