"""The crossings of many blocks in one delay, from the eigenvalues of their loop gain at each frequency.

With z = exp(-iωuτ), a block of T(iω) is P(iω) - Σ z^d B_d(iω). It is singular where μ = 1/z is an eigenvalue of P⁻¹B,
or of its companion matrix if there are several powers d. So a root is on the axis, for some τ, wherever some |μ| is 1.

The search is our own. It divides the range of ω into intervals over which P changes little. An interval is clear if
each log |μ|, continued along its tangent from either end, stays away from 0. The margin for that is how far the tangent
misses at the other end. Newton's method chooses where to divide, so that each crossing ends up on the end of an
interval. An interval whose crossings could only come at too long a τ is left alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fdejax._core.codes import Reason
from fdejax._spectrum.crossings import TURN, CrossingSequences
from fdejax._spectrum.network.blocks import ROUNDING, Blocks, frobenius
from fdejax._spectrum.network.counting import count_unstable, has_zero_root, log_flat_within

_UNFELT = 2e-9  # a change in T below which no crossing is sought
_REGULAR = 0.9  # a relative change in T that leaves it regular
_LEAST_LOG = -690.0  # of a frequency in floating point
_NO_GAIN = -50.0  # stands for log 0
# The rest are empirical.
_LARGEST_CHANGE = 0.5  # of P, relatively, over an interval
_TANGENT = 0.7  # the share of an interval over which each end's tangents are watched
_AT_THE_END, _SHORTEST = 1e-7, 1e-6  # in log ω: a crossing this near an end is located; an interval is not divided
_LARGEST_ERROR = 1e-6  # of a crossing's log ω
_SMALL_GAIN = 0.2  # below this, an eigenvalue that rounding has blurred is taken for a repeated 0
_WORK_AT_ONCE = 1 << 20  # multiplications in one round of samples
_MOST_SAMPLES = 5000  # for each block
_MARGIN = 1e-6  # in turns, beyond which a crossing is clearly past a given delay
_EARLY, _JUST_BEFORE = 0.37, 0.99  # the shares of the first crossing's delay at which roots are counted


class _Samples(NamedTuple):
    """The eigenvalues of some blocks, each at a frequency of its own."""

    x: np.ndarray  # (sample,): log ω
    pace: np.ndarray  # (sample,): how fast P changes with x, relatively
    logs: np.ndarray  # (sample, eigenvalue): log μ
    slopes: np.ndarray  # of those, in x
    errors: np.ndarray  # of those

    def some(self, index: np.ndarray) -> "_Samples":
        return _Samples(*(field[index] for field in self))


class _LoopGain:
    """The loop gain of a group of blocks, cut down to the rows that the moving delays span."""

    def __init__(self, blocks: Blocks, offsets: np.ndarray, multiples: np.ndarray) -> None:
        self.blocks, self.offsets, self.multiples = blocks, offsets, multiples
        moving = blocks.delayed[:, multiples > 0]
        _, values, rows = np.linalg.svd(moving.reshape(len(moving), -1, moving.shape[-1]), full_matrices=False)
        self.rows = rows[:, : max(1, (values > blocks.noise[:, None]).sum(axis=1).max())]
        self.narrowed = blocks.delayed @ self.rows.conj().swapaxes(1, 2)[:, None]
        inverse = np.linalg.inv(blocks.at_zero())
        self._own, self._lagged = frobenius(inverse), frobenius(inverse[:, None] @ blocks.delayed)

    def flat_until(self, index: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A lower bound on uτ at any crossing with ω ≤ exp(x). With a shorter delay, T is too near T(0)."""
        own, lagged = self._own[index] * np.exp(self.blocks.orders[index] * x[:, None]).max(axis=1), self._lagged[index]
        return ((_REGULAR - own) / np.exp(x) - lagged @ self.offsets) / (lagged @ self.multiples)

    def at(self, index: np.ndarray, x: np.ndarray) -> _Samples:
        blocks, rank, is_fixed = self.blocks.some(index), self.rows.shape[1], self.multiples == 0
        powers, angles = blocks.powers(x), np.outer(np.exp(x), self.offsets)
        lags = np.exp(-1j * angles)
        inverse = np.linalg.inv(blocks.matrix(powers, lags * is_fixed))
        slope = (powers * blocks.orders)[:, None] * np.eye(powers.shape[1]) + blocks.lagged(
            1j * angles * lags * is_fixed
        )
        by_power = self.multiples == np.arange(1, self.multiples.max() + 1)[:, None]
        gains, gain_slopes = (
            np.einsum("dk,bk,bkir->bidr", by_power, factors, self.narrowed[index]).reshape(*powers.shape, -1)
            for factors in (lags, -1j * angles * lags)
        )
        responses = self.rows[index] @ inverse
        companion = np.tile(np.eye(gains.shape[2], k=-rank, dtype=complex), (len(x), 1, 1))
        companion[:, :rank] = responses @ gains
        # A trace of noise keeps the eigenvectors of a repeated 0 independent.
        size = frobenius(companion)[:, None]
        dust = np.random.default_rng(0).normal(size=companion.shape[1:]) * ROUNDING / 10 / companion.shape[1]
        values, right = np.linalg.eig(companion + size[:, None] * dust)
        left = np.linalg.inv(right)
        before, after = left[:, :, :rank] @ responses, inverse @ (gains @ right)
        slopes = np.einsum("bji,bij->bj", before, gain_slopes @ right - slope @ after) / values
        errors = blocks.noise[:, None] * np.linalg.norm(before, axis=2) * (1 + np.linalg.norm(after, axis=1))
        errors = (errors + ROUNDING * size * np.linalg.norm(left, axis=2)) / abs(values)
        is_nil = ~(errors < 0.1) & (abs(values) < _SMALL_GAIN)
        pace = _largest_stretch(inverse * (powers * blocks.orders)[:, None])
        for k in np.flatnonzero(self.offsets):
            pace += angles[:, k] * (_largest_stretch(inverse @ blocks.delayed[:, k]) if is_fixed[k] else 1)
        return _Samples(
            x,
            pace,
            np.where(is_nil, _NO_GAIN, np.log(values)),
            np.where(is_nil, 0, slopes),
            np.where(is_nil, 0, errors),
        )


def _largest_stretch(matrices: np.ndarray) -> np.ndarray:
    """About the 2-norm of each matrix, by the power method from its longest column."""
    longest = np.linalg.norm(matrices, axis=1).argmax(axis=1)
    vectors = matrices[np.arange(len(matrices)), :, longest, None]
    for _ in range(3):
        vectors = matrices @ (matrices.conj().swapaxes(1, 2) @ (vectors / (frobenius(vectors)[:, None, None] + 1e-300)))
    return np.sqrt(frobenius(vectors))


class _Intervals(NamedTuple):
    """Intervals of log ω that may hide a crossing."""

    block: np.ndarray
    low: np.ndarray  # the number of the sample at each end
    high: np.ndarray
    earliest: np.ndarray  # a bound on uτ at any crossing within
    division: np.ndarray  # where to sample next. NaN if no sample could help

    def some(self, index: np.ndarray) -> "_Intervals":
        return _Intervals(*(field[index] for field in self))


class _View(NamedTuple):
    """What the tangents at one end say of an interval. Positions run from 0 at that end to 1, evenly in ω^α."""

    is_located: np.ndarray  # for each eigenvalue: whether it crosses within the interval, right at this end
    outside: np.ndarray  # how many are outside the unit circle once those have crossed
    is_clear: np.ndarray
    is_blurred: np.ndarray
    earliest: np.ndarray
    target: np.ndarray  # the position of the crossing that is forecast for the shortest delay, or NaN


def _view(near: _Samples, far: _Samples, order: np.ndarray) -> _View:
    length, heights, rises = (far.x - near.x)[:, None], near.logs.real, near.slopes.real
    zone = np.where(abs(length) < _SHORTEST, length / 2, np.sign(length) * _AT_THE_END)
    is_located = (heights > 0) != (heights + zone * rises > 0)
    side = np.where((heights > 0) != is_located, 1, -1)
    growth = np.expm1(order[:, None] * length)
    motions = near.slopes * growth / order[:, None]
    gaps = (near.logs + motions)[:, :, None] - far.logs[:, None]
    misses = np.hypot(gaps.real, gaps.imag - TURN * np.round(gaps.imag / TURN)).min(axis=2) + near.errors
    misses = np.where(heights == _NO_GAIN, 0, misses)
    is_clear = (side * (heights + _TANGENT * motions.real) > misses / 2).all(axis=1)
    is_blurred = np.asarray(((abs(heights) < near.errors) & ~(near.errors < _LARGEST_ERROR * abs(rises))).any(axis=1))

    # Among crowded eigenvalues the nearest at the far end may be another one, so the miss is not trusted alone.
    doubts = misses + abs(motions) * (np.maximum(near.pace, far.pace) * np.minimum(abs(length[:, 0]), 1))[:, None]
    zero, blur = -heights / motions.real, doubts / abs(motions.real)
    may_cross = ~(side * (heights + np.where(side * motions.real < 0, motions.real, 0)) > doubts)
    first, last = np.nan_to_num(np.clip(zero - blur, 0, 1), nan=0), np.nan_to_num(np.clip(zero + blur, 0, 1), nan=1)
    least = near.logs.imag + np.minimum(first * motions.imag, last * motions.imag) - doubts
    least, width = least % TURN, (last - first) * abs(motions.imag) + 2 * doubts
    highest = near.x[:, None] + np.log1p(growth * np.where(length > 0, last, first)) / order[:, None]
    delays = np.where(least + width < TURN * (1 - _MARGIN), least / np.exp(highest), 0)
    is_target = ~is_located & (zero > 0) & (zero < 1)
    chosen = np.where(is_target, delays, np.inf).argmin(axis=1)
    target = np.where(is_target, zero, np.nan)[np.arange(len(chosen)), chosen]
    earliest = np.where(may_cross, delays, np.inf).min(axis=1)
    return _View(is_located, (side > 0).sum(axis=1), is_clear, is_blurred, earliest, target)


def _judged(low: _Samples, high: _Samples, order: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Whether each interval is open, its `earliest` and `division`, and a row for each crossing in those not open."""
    up, down, length = _view(low, high, order), _view(high, low, order), high.x - low.x
    reach = -np.log1p(-np.minimum(_LARGEST_CHANGE * order / high.pace, 1)) / order
    is_shortest, is_blurred = length < _SHORTEST, up.is_blurred | down.is_blurred
    is_long = (length > reach) & ~is_shortest
    is_open = is_long | is_blurred | (up.outside != down.outside) | ~(is_shortest | (up.is_clear & down.is_clear))
    earliest = np.minimum(up.earliest, down.earliest)
    earliest = np.where(is_long | np.isinf(earliest), 0, earliest)

    is_up = (up.target < down.target) | np.isnan(down.target)
    share = np.nan_to_num(np.where(is_up, 1 - up.target, down.target), nan=0.5)
    division = high.x + np.log1p(share * np.expm1(-order * length)) / order
    division = np.where(is_long, high.x - np.clip(0.99 * reach, _SHORTEST / 2, length / 2), division)
    division = np.clip(division, low.x + _AT_THE_END, high.x - _AT_THE_END)
    division = np.where(is_shortest | (is_blurred & ~is_long & (length < 1e-2)), np.nan, division)
    rows = [_located(end, view.is_located & ~is_open[:, None]) for end, view in ((low, up), (high, down))]
    return is_open, earliest, division, np.vstack(rows)


def _located(samples: _Samples, is_located: np.ndarray) -> np.ndarray:
    """A row of `CrossingSequences` for each marked eigenvalue, moved along its tangent to the unit circle."""
    logs, slopes, errors = (field[is_located] for field in (samples.logs, samples.slopes, samples.errors))
    shifts = -logs.real / slopes.real
    omega, error = np.exp(samples.x[np.nonzero(is_located)[0]] + shifts), errors / abs(slopes.real) + abs(shifts) * 1e-5
    angle, angle_error = (logs + shifts * slopes).imag, errors + error * abs(slopes.imag)
    return np.column_stack([omega, omega, angle, -2 * np.sign(slopes.real), error, angle_error])


def _first_after(rows: np.ndarray, delay: float) -> float:
    """The first uτ at which one of these crossings is clearly past that `delay`."""
    omega, angle = rows[:, 0], rows[:, 2]
    turns = np.floor((omega * delay - angle) / TURN + _MARGIN) + 1
    return float(((angle + TURN * turns) / omega).min(initial=np.inf))


def _search(gain: _LoopGain, found: np.ndarray, enough: float, longest: float) -> np.ndarray:
    """The rows `found`, with this group's crossings added. Raises `LinAlgError` if those cannot be told."""
    blocks, index = gain.blocks, np.arange(len(gain.rows))
    lowest, highest = log_flat_within(blocks, gain.offsets, _UNFELT), blocks.log_root_bound()
    if not ((lowest > _LEAST_LOG) & (highest < -_LEAST_LOG)).all():
        raise np.linalg.LinAlgError
    samples = gain.at(np.tile(index, 2), np.append(lowest, highest))
    fresh, waiting = (index, index, index + len(index)), _Intervals(*[index[:0]] * 3, *[np.zeros(0)] * 2)
    least_orders = blocks.orders.min(axis=1)
    at_once = max(1, _WORK_AT_ONCE // samples.logs.shape[1] ** 2 // blocks.now.shape[1])
    while len(samples.x) < _MOST_SAMPLES * len(index):
        block, low, high = fresh
        is_open, earliest, division, rows = _judged(samples.some(low), samples.some(high), least_orders[block])
        found, earliest = np.vstack([found, rows]), np.fmax(earliest, gain.flat_until(block, samples.x[high]))
        waiting = _Intervals(*map(np.append, waiting, _Intervals(*fresh, earliest, division).some(is_open)))
        waiting = waiting.some(waiting.earliest <= min(longest, _first_after(found, enough)) * (1 + _MARGIN))
        order = np.argsort(waiting.earliest, kind="stable")
        order = order[np.isfinite(waiting.division[order])]
        if not len(waiting.block):
            return found
        if not len(order):
            break
        chosen = waiting.some(order[:at_once])
        waiting = waiting.some(~np.isin(np.arange(len(waiting.block)), order[:at_once]))
        new = len(samples.x) + np.arange(len(chosen.block))
        samples = _Samples(*map(np.concatenate, zip(samples, gain.at(chosen.block, chosen.division), strict=True)))
        fresh = np.tile(chosen.block, 2), np.append(chosen.low, new), np.append(new, chosen.high)
    raise np.linalg.LinAlgError


def crossings(
    groups: Sequence[Blocks], offsets: np.ndarray, multiples: np.ndarray, enough: float, longest: float
) -> tuple[float, np.ndarray, Reason]:
    """The fields of `Crossings` in uτ, with a row for each sequence, where the delays are c_k + m_k u τ.

    They are complete up to `longest`, or up to the first crossing past `enough`.
    """
    rows = np.zeros((0, len(CrossingSequences._fields)))
    if any(map(has_zero_root, groups)):
        return np.nan, rows, Reason.ZERO_ROOT
    for blocks in groups:
        if len(moved := np.flatnonzero(blocks.delayed[:, multiples > 0].any(axis=(1, 2, 3)))):
            rows = _search(_LoopGain(blocks.some(moved), offsets, multiples), rows, enough, longest)

    def passed(delay: float) -> float:
        return float(rows[:, 3] @ np.floor((rows[:, 0] * delay - rows[:, 2]) / TURN))

    # A count at a short delay fixes the base. A second, just before the first crossing, would show one that was missed.
    first = min(_first_after(rows, 0), longest)
    early = _EARLY * min(first, np.exp(-max(blocks.log_root_bound().max() for blocks in groups)))
    count, reason = count_unstable(groups, offsets + multiples * early)
    if reason == Reason.NONE and np.isfinite(late := _JUST_BEFORE * first):
        missed = count_unstable(groups, offsets + multiples * late)[0] - count - passed(late) + passed(early)
        reason = Reason.UNCLEAR_CROSSING if abs(missed) > 0 else reason
    return count - passed(early), rows, reason


def count_by_crossings(groups: Sequence[Blocks], delays: np.ndarray) -> tuple[float, Reason]:
    """The count from the crossings as the longest delay grows from 0, which costs the same however long that is."""
    longest, is_longest = delays.max(initial=0), delays == delays.max(initial=0)
    base, rows, reason = crossings(groups, np.where(is_longest, 0, delays), 1 * is_longest, longest, longest)
    turns, margin = CrossingSequences(*rows.T).turns_at(longest)
    if reason != Reason.NONE or not (abs(turns - np.round(turns)) > margin).all():
        return np.nan, Reason.NEAR_AXIS
    return base + rows[:, 3] @ np.floor(turns), reason
