"""Whether a cycle attracts.

The Floquet exponents λ are the zeros of the determinant of Hill's matrix, and repeat with the period iω. So a method of
our own counts those with Re λ > 0 in one strip, by the argument principle, as in Delves and Lyness (1967). The path
passes just right of the exponent 0, which every cycle has. It is sampled until the slope of log det changes little and
predicts the change in log det, which is no proof. Values alone would not do: in a slow cycle of fast rates, the phase
turns hundreds of times along the path.
"""

import functools
import itertools
from dataclasses import replace

import numpy as np
import scipy.linalg

from fdejax._continuation.harmonic_balance import HarmonicBalance, Multipliers
from fdejax._core.codes import Reason

# All are empirical.
_MARGIN = 1e-5  # of ω, between the path and the axis. An oscillation that grows more slowly counts as stable
_RADII = 1e-5, 1e-6, 1e-7, 1e-8, 1e-4, 1e-3, 1e-2  # of ω, between the path and 0, in the order that they are tried
_CLEAR_OF_ZERO = 10  # how much larger the determinant must be on the path than at 0, where it is all error
_ALONE = 0.5  # λ d(log det)/dλ is about the number of exponents within λ of 0. It must be this near to 1
_HALF_STRIP = 0.55  # of ω. It exceeds a half, where a period doubling has its exponent
_TAIL, _FEWEST_HARMONICS = 1e-8, 6  # of a shorter series, which stands in for the orbit's own
_LARGEST_BEND, _LARGEST_MISS = 1.25, 0.3  # over a step: its length times the change in slope; the trapezoid's error
_MOST_SAMPLES, _SHORTEST = 400, 1e-7  # past either, it is rounding that makes the steps short
_WHOLE = 0.05  # how near the count must be to a whole number


def is_unstable(balance: HarmonicBalance, point: np.ndarray) -> tuple[bool, Reason]:
    needed = (
        k for k in range(_FEWEST_HARMONICS, balance.harmonics) if balance.tail(point, k / balance.harmonics) < _TAIL
    )
    harmonics = next(needed, balance.harmonics)
    hill = _HillDeterminant(replace(balance, harmonics=harmonics), balance.resampled(point, harmonics))
    # The series' error moves the exponent 0, and moves it far if a second one is near. The path must pass beyond it.
    floor = np.linalg.slogdet(hill.matrix(hill.balance.multipliers(hill.point, 0)))[1] + np.log(_CLEAR_OF_ZERO)
    radii, tried = itertools.tee(x for x in hill.omega * np.array(_RADII) if hill.logarithm(x)[0, 0].real > floor)
    alone = next((x for x in tried if abs(x * hill.logarithm(x)[0, 1] - 1) < _ALONE), None)
    radius = alone or min(radii, default=None)
    count = hill.count_beyond(radius) if radius else np.nan
    if abs(count - np.round(count)) < _WHOLE and count > (-_WHOLE if alone else 0.5):
        return bool(count > 0.5), Reason.NONE
    return False, Reason.NEAR_AXIS


class _HillDeterminant:
    def __init__(self, balance: HarmonicBalance, point: np.ndarray) -> None:
        self.balance, self.point = balance, point
        self.omega, self.slopes = np.exp(point[-2]), balance.residual(point)[1]
        self.logarithm = functools.cache(self._logarithm)

    def matrix(self, multipliers: Multipliers) -> np.ndarray:
        """Hill's matrix, with the states in units of their usual sizes."""
        matrix, usual = self.balance.hill_matrix(self.slopes, multipliers), self.balance.usual
        return (matrix * (usual / usual[:, None, None])).reshape(multipliers.symbols.size, -1)

    def _logarithm(self, exponent: complex) -> np.ndarray:
        """A row for the log of the determinant, and one for that of the derivatives alone: its value and its slope."""
        here, change = (self.balance.multipliers(self.point, complex(exponent), derivative) for derivative in (0, 1))
        # The matrix is quadratic in the multipliers, so a central difference is exact with a step of any length.
        ahead, behind = (
            self.matrix(Multipliers(*(x + step * dx for x, dx in zip(here, change, strict=True))))
            for step in (self.omega / 2, -self.omega / 2)
        )
        table, pivots = scipy.linalg.lu_factor(self.matrix(here), check_finite=False)
        value = np.log(np.diagonal(table)).sum() + 1j * np.pi * (pivots != np.arange(len(pivots))).sum()
        slope = np.trace(scipy.linalg.lu_solve((table, pivots), ahead - behind, check_finite=False)) / self.omega
        return np.array([[value, slope], [np.log(here.symbols).sum(), (change.symbols / here.symbols).sum()]])

    def count_beyond(self, radius: float) -> float:
        """The number of unstable exponents in the strip and over `radius` from 0, unrounded, or else NaN."""
        balance, slopes, omega = self.balance, self.slopes, self.omega
        # No exponent is so large that the derivative outweighs all the slopes.
        sizes = abs(slopes.rates).sum(axis=2) + abs(slopes.through_averages) @ abs(slopes.signals).sum(axis=2)
        bound = abs(np.linalg.eigvals(sizes.max(axis=0))).max()
        rights = (omega * 2.0**k for k in range(60))
        right = next((x for x in rights if abs(balance.multipliers(self.point, x).symbols[0]).min() > 2 * bound), None)
        if right is None:
            return np.nan
        left, top = min(radius, _MARGIN * omega), _HALF_STRIP * omega
        across = [*np.geomspace(right, omega / 8, 2 + int(np.log2(8 * right / omega))), left]
        down = np.geomspace(top, radius, 1 + round(np.log(omega / radius)))[1:]
        # The matrix is real on the real axis, so the upper half of the path turns by half as much as the whole.
        path = [right, *(x + 1j * top for x in across), *(left + 1j * down), radius + 1j * radius, radius]
        turned = 0.0
        for start, end in itertools.pairwise(path):
            if np.isnan(turned := turned + self._turn(start, end)):
                break
        return turned / np.pi

    def _turn(self, start: complex, end: complex) -> float:
        """The change in the phase of the determinant divided by that of the derivatives alone."""
        (before, slope_before), (after, slope_after) = (np.subtract(*self.logarithm(x)) for x in (start, end))
        predicted = (slope_before + slope_after) / 2 * (end - start)
        miss = after - before - predicted
        miss = complex(miss.real, np.angle(np.exp(1j * miss.imag)))
        if abs((slope_after - slope_before) * (end - start)) < _LARGEST_BEND and abs(miss) < _LARGEST_MISS:
            return float((predicted + miss).imag)
        is_spent = self.logarithm.cache_info().currsize > _MOST_SAMPLES or abs(end - start) < _SHORTEST * abs(end)
        if is_spent or not np.isfinite(miss):
            return np.nan
        first = self._turn(start, middle := (start + end) / 2)
        return first if np.isnan(first) else first + self._turn(middle, end)
