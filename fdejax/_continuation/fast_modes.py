"""Whether a disturbance that oscillates far faster than a cycle could grow on it.

Hill's matrix sees only the frequencies that its harmonics reach. To a much faster disturbance, the slopes at each phase
of the cycle seem constant. So it can grow only if, at some phase, those frozen slopes have an unstable root as fast.
"""

import numpy as np

from fdejax._continuation.harmonic_balance import HarmonicBalance, Slopes

# All are empirical.
_FIRST_SAMPLES, _MOST_SAMPLES = 16, 20_000
_LARGEST_CHANGE = 0.7  # of log det over a step, by its slope at either end
_SHORTEST = 1e-4  # of |s|. A shorter step is needed only beside a root
_ENTRIES_AT_ONCE = 1 << 20


def may_grow_above(frequency: float, bound: float, balance: HarmonicBalance, point: np.ndarray, slopes: Slopes) -> bool:
    """Whether the slopes at some phase may have a root with Re s > 0 and Im s > frequency. None has |s| > bound.

    The roots are counted by the argument principle, in from the bound along Im s = frequency and then up the axis.
    """
    if frequency >= bound:
        return False

    def sampled(places: np.ndarray) -> list[np.ndarray]:
        parts = np.array_split(places, 1 + len(places) * slopes.rates.size // _ENTRIES_AT_ONCE)
        return [np.concatenate(x) for x in zip(*(_frozen(balance, point, slopes, s) for s in parts), strict=True)]

    reach = np.geomspace(frequency, bound, _FIRST_SAMPLES)
    path = np.concatenate([reach[::-1] + 1j * frequency, 1j * reach])
    phases, paces = sampled(path)
    while len(long := np.flatnonzero(~(np.maximum(paces[1:], paces[:-1]) * abs(np.diff(path)) < _LARGEST_CHANGE))):
        if len(path) > _MOST_SAMPLES or (abs(np.diff(path)) < _SHORTEST * abs(path[1:]))[long].any():
            return True
        middles = (path[long] + path[long + 1]) / 2
        parts = zip((path, phases, paces), (middles, *sampled(middles)), strict=True)
        path, phases, paces = (np.insert(old, long + 1, new, axis=0) for old, new in parts)
    # At the bound, no eigenvalue of the matrix can wind round 0.
    first, last = np.angle(np.linalg.eigvals(_matrices(balance, point, slopes, path[[0, -1]])[0])).sum(axis=-1)
    return bool((abs(np.angle(phases[1:] / phases[:-1]).sum(axis=0) - (last - first)) > np.pi).any())


def _frozen(balance: HarmonicBalance, point: np.ndarray, slopes: Slopes, s: np.ndarray) -> list[np.ndarray]:
    """The phase of each determinant, and how fast the fastest of their logarithms changes at each s."""
    matrices, changes = _matrices(balance, point, slopes, s)
    paces = abs(np.trace(np.linalg.solve(matrices, changes), axis1=-2, axis2=-1))
    return [np.linalg.slogdet(matrices)[0], paces.max(axis=1)]


def _matrices(balance: HarmonicBalance, point: np.ndarray, slopes: Slopes, s: np.ndarray) -> list[np.ndarray]:
    """The characteristic matrix over its diagonal of symbols, by s and phase of the cycle, and its derivative in s."""
    here, change = balance.multipliers_at(point, s)

    def direct(lags: np.ndarray) -> np.ndarray:
        return np.einsum("jalb,sl->sjab", slopes.rates, lags)

    def filtered(filters: np.ndarray, lags: np.ndarray) -> np.ndarray:
        return np.einsum("jam,sm,jmlb,sl->sjab", slopes.through_averages, filters, slopes.signals, lags)

    symbols, growths = here.symbols[:, None, None], (change.symbols / here.symbols)[:, None, None]
    loop = (direct(here.lags) + filtered(here.filters, here.lags)) / symbols
    moved = direct(change.lags) + filtered(change.filters, here.lags) + filtered(here.filters, change.lags)
    return [np.eye(loop.shape[-1]) - loop, loop * growths - moved / symbols]
