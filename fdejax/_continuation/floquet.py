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

from fdejax._continuation.fast_modes import may_grow_above
from fdejax._continuation.harmonic_balance import HarmonicBalance, Multipliers
from fdejax._core.codes import Reason

# All are empirical.
_MARGIN = 1e-5  # of ω, between the path and the axis. An oscillation that grows more slowly counts as stable
_RADII = 1e-5, 1e-6, 1e-7, 1e-8, 1e-4, 1e-3, 1e-2  # of ω, between the path and 0, in the order that they are tried
_CLEAR_OF_ZERO = 10  # the determinant at 0 is only error. On the path it must be this many times as large
_ALONE = 0.5  # λ d(log det)/dλ is about the number of exponents within λ of 0. It must be this near to 1
_HALF_STRIP = 0.55  # of ω. It exceeds a half, where a period doubling has its exponent
_TAIL, _FEWEST_HARMONICS = 1e-8, 6  # the count uses the fewest harmonics that leave out less than this of the orbit
_LARGEST_BEND, _LARGEST_MISS = 1.25, 0.3  # over a step: its length times the change in slope; the trapezoid's error
_MOST_SAMPLES, _SHORTEST = 400, 1e-7  # past either, it is rounding that makes the steps short
_WHOLE = 0.05  # how near the count must be to a whole number


def is_unstable(balance: HarmonicBalance, point: np.ndarray) -> tuple[bool, Reason]:
    counts = range(_FEWEST_HARMONICS, balance.harmonics)
    own = next((k for k in counts if balance.tail(point, k / balance.harmonics) < _TAIL), balance.harmonics)
    hill = _HillDeterminant(balance, point, own)
    if (verdict := hill.has_growth()) is False:
        # The harmonics must reach each disturbance that could grow, and the sidebands that the cycle gives it.
        more = range(own, max(own, balance.most_harmonics) + 1, own // 2)
        harmonics = next((k for k in more if not hill.may_grow_above(k - own / 2)), None)
        if harmonics != own:
            verdict = _HillDeterminant(balance, point, harmonics).has_growth() if harmonics else None
    return bool(verdict), Reason.NEAR_AXIS if verdict is None else Reason.NONE


class _HillDeterminant:
    """The determinant of Hill's matrix with so many harmonics, as a function of the exponent."""

    def __init__(self, balance: HarmonicBalance, point: np.ndarray, harmonics: int) -> None:
        self.balance, self.point = replace(balance, harmonics=harmonics), balance.resampled(point, harmonics)
        self.omega, self.slopes = np.exp(point[-2]), self.balance.residual(self.point)[1]
        self.logarithm = functools.cache(self._logarithm)

    def has_growth(self) -> bool | None:
        """Whether an exponent is to the right of the axis, or None if that cannot be told."""
        # The series' error moves the exponent 0, and moves it far if a second one is near. The path must pass beyond.
        floor = np.linalg.slogdet(self._matrix(self.balance.multipliers(self.point)))[1] + np.log(_CLEAR_OF_ZERO)
        radii, tried = itertools.tee(x for x in self.omega * np.array(_RADII) if self.logarithm(x)[0, 0].real > floor)
        alone = next((x for x in tried if abs(x * self.logarithm(x)[0, 1] - 1) < _ALONE), None)
        radius = alone or min(radii, default=None)
        if radius is None or np.isinf(self._bound):
            return None
        if np.cos((self.logarithm(radius) - self.logarithm(self._bound))[0, 0].imag) < _WHOLE - 1:
            return True  # the determinant changes sign on the real axis
        count = self._count_beyond(radius)
        is_known = abs(count - np.round(count)) < _WHOLE and count > (-_WHOLE if alone else 0.5)
        return bool(count > 0.5) if is_known else None

    def may_grow_above(self, harmonic: float) -> bool:
        return may_grow_above(harmonic * self.omega, self._bound, self.balance, self.point, self.slopes)

    @functools.cached_property
    def _bound(self) -> float:
        """An |s| beyond which the symbols of the derivatives outweigh all the slopes, so that no exponent is there."""
        slopes, sizes = self.slopes, self.omega * 2.0 ** np.arange(60)
        pulls = abs(slopes.rates).sum(axis=2) + abs(slopes.through_averages) @ abs(slopes.signals).sum(axis=2)
        symbols = abs(self.balance.multipliers_at(self.point, sizes + 0j)[0].symbols).min(axis=1)
        return float(sizes[symbols > 2 * abs(np.linalg.eigvals(pulls.max(axis=0))).max()].min(initial=np.inf))

    def _matrix(self, multipliers: Multipliers) -> np.ndarray:
        """Hill's matrix, with the states in units of their usual sizes."""
        matrix, usual = self.balance.hill_matrix(self.slopes, multipliers), self.balance.usual
        return (matrix * (usual / usual[:, None, None])).reshape(multipliers.symbols.size, -1)

    def _logarithm(self, exponent: complex) -> np.ndarray:
        """A row for the log of the determinant, and one for that of the symbols' product: its value and its slope."""
        here, change = self.balance.multipliers_at(self.point, exponent + 1j * self.omega * self.balance.orders)
        # The matrix is quadratic in the multipliers, so a central difference is exact with a step of any length.
        ahead, behind = (
            self._matrix(Multipliers(*(x + step * dx for x, dx in zip(here, change, strict=True))))
            for step in (self.omega / 2, -self.omega / 2)
        )
        # SciPy could reuse one factorisation, but its threads then wait for one another on a busy machine.
        matrix = self._matrix(here)
        (sign, size), slope = np.linalg.slogdet(matrix), np.trace(np.linalg.solve(matrix, ahead - behind)) / self.omega
        value = size + 1j * np.angle(sign)
        return np.array([[value, slope], [np.log(here.symbols).sum(), (change.symbols / here.symbols).sum()]])

    def _count_beyond(self, radius: float) -> float:
        """The number of unstable exponents in the strip and over `radius` from 0, unrounded, or else NaN."""
        omega, right = self.omega, self._bound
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
        """The change in the phase of the determinant divided by the product of the symbols."""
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
