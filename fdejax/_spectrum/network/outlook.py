"""What a count of many blocks shows of the next crossing along a parameter. Each block forecasts its own roots."""

from typing import NamedTuple

import numpy as np

from fdejax._spectrum.forecast import MATTERS, predicted
from fdejax._spectrum.linearisation import LARGEST_LOG, Linearisation
from fdejax._spectrum.network.balancing import balancing
from fdejax._spectrum.network.blocks import Blocks, frobenius, split, traces
from fdejax._spectrum.network.counting import count_unstable

_REAL = 1e-6  # the share of a slope at s = 0 that may be imaginary in a real block


class Outlook(NamedTuple):
    """Three points of a walk: those that forecast the nearest crossing ahead, behind, and of a complex pair."""

    x: np.ndarray
    along_axis: np.ndarray  # the slope of log det T in x
    along_change: np.ndarray
    at_origin: float  # the largest such slope at s = 0
    growth: float  # the fastest relative change of a block
    turning: np.ndarray  # the fastest turn of each delay, where it matters
    steps: int

    @staticmethod
    def blank(delays: int) -> "Outlook":
        return Outlook(np.zeros(3), np.zeros(3, complex), np.zeros(3, complex), 0.0, 0.0, np.zeros(delays), 0)


def stacked(linear: Linearisation) -> np.ndarray:
    return np.concatenate([linear.now[None], linear.delayed])


def count_with_outlook(linear: Linearisation, change: Linearisation) -> tuple[float, int, Outlook]:
    """The count and its reason, and the outlook as T moves along its derivative `change`."""
    orders, order_changes, delays, delay_changes = map(
        np.asarray, (linear.orders, change.orders, linear.delays, change.delays)
    )
    basis, matrices = split(stacked(linear), np.asarray(linear.term_sizes), np.column_stack([orders, order_changes]))
    groups, moves = basis.blocks(matrices, orders), basis.blocks(basis.transformed(stacked(change)), order_changes)
    points, growths, turns = [np.zeros((3, 1), complex)], [0.0], [np.zeros(len(delays))]

    def watch(number: int, index: np.ndarray, x: np.ndarray, inverse: np.ndarray) -> None:
        blocks, moved = groups[number].some(index), moves[number].some(index)
        slopes = _slopes(blocks, moved, delays, delay_changes, x)
        points.append(np.array([x, *(traces(inverse, slope) for slope in slopes)]))
        sizes, powers = abs(inverse.swapaxes(1, 2)), abs(blocks.powers(x))
        terms, changes = (
            (sizes * abs(each.matrix(0 * powers, 0 * x[:, None] * delays))).max(axis=(1, 2))
            + (sizes[:, None] * abs(each.delayed)).sum(axis=1).max(axis=(1, 2))
            for each in (blocks, moved)
        )
        own = np.einsum("bii,bi->bi", sizes, powers)
        changes = np.maximum(changes, (own * abs(moved.orders)).max(axis=1) * (abs(x) + 2))
        growths.append((changes / np.maximum(1, np.maximum(terms, own.max(axis=1)))).max())
        if delay_changes.any():
            matters = frobenius(inverse[:, None] @ blocks.delayed) > MATTERS
            turns.append((matters * np.outer(np.exp(x), abs(delay_changes))).max(axis=0))

    count, reason = count_unstable(groups, delays, watch)
    if np.isnan(count):
        return count, reason, Outlook.blank(len(delays))
    x, along_axis, along_change = np.hstack(points)
    distance, _, is_beside, is_pair = predicted(along_axis, along_change)
    kinds = is_beside & (distance > 0), is_beside & (distance < 0), is_pair
    best = [np.where(kind, abs(distance), np.inf).argmin() for kind in kinds]
    at_origin = np.concatenate(
        [traces(np.linalg.inv(each.at_zero()), moved.at_zero()) for each, moved in zip(groups, moves, strict=True)]
    )
    steepest = max(at_origin.real * (abs(at_origin.imag) <= _REAL * abs(at_origin)), key=abs)
    nearest = x[best].real, along_axis[best], along_change[best]
    return count, reason, Outlook(*nearest, steepest, max(growths), np.max(turns, axis=0), len(points))


def log_slopes(linear: Linearisation, change: Linearisation, x: np.ndarray) -> tuple[complex, complex]:
    """The derivatives of log det T in x = log ω and along `change`."""
    weights, delays = np.multiply(*balancing(abs(stacked(linear)).sum(axis=0))), np.asarray(linear.delays)
    whole, moved = (
        Blocks(*(np.asarray(y)[None] for y in (each.now * weights, each.delayed * weights, each.orders, 0)))
        for each in (linear, change)
    )
    inverse = np.linalg.inv(whole.matrix(whole.powers(x[None]), np.exp(-1j * np.exp(x) * delays)[None]))
    along_axis, along_change = _slopes(whole, moved, delays, np.asarray(change.delays), x[None])
    return traces(inverse, along_axis)[0], traces(inverse, along_change)[0]


def _slopes(
    blocks: Blocks, moved: Blocks, delays: np.ndarray, delay_changes: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of T in x, and as the blocks and the delays move."""
    s, powers = 1j * np.exp(np.minimum(x, LARGEST_LOG))[:, None], blocks.powers(x)
    lags = np.exp(-s * delays)
    along_axis = blocks.matrix(powers * blocks.orders, -s * delays * lags) + blocks.now
    along_change = moved.matrix(powers * moved.orders * (x[:, None] + 0.5j * np.pi), lags)
    return along_axis, along_change + blocks.lagged(s * delay_changes * lags)
