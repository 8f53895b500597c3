"""Counts the unstable roots of many blocks at once, by the argument principle, as in Delves and Lyness (1967).

Each block walks up the imaginary axis in steps of its own. With X = T(s)⁻¹ (T(s') - T(s)), a step is so short that the
Frobenius norm of X is below 0.8 all the way. Then T is regular there, and Im tr X is within 1.6 of the change in the
phase of det T. Unlike the entrywise bound that small models use, a norm does not suffer from many terms of mixed sign.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fdejax._core.codes import Reason
from fdejax._spectrum.argument_principle import SHORTEST_STEP
from fdejax._spectrum.crossings import TURN
from fdejax._spectrum.linearisation import LARGEST_LOG
from fdejax._spectrum.network.blocks import Blocks, frobenius, traces

_RADIUS = 0.8
_SINGULAR = 0.02  # the norm of T⁻¹ times T's noise, beyond which T counts as singular
_MOST_STEPS, _WHOLE = 10_000, 1e-3  # empirical

Watcher = Callable[[int, np.ndarray, np.ndarray, np.ndarray], None]  # sees a group's number, some blocks, x and T⁻¹


def count_unstable(groups: Sequence[Blocks], delays: np.ndarray, watch: Watcher | None = None) -> tuple[float, Reason]:
    """The number of roots with Re s > 0, and the reason if it is not to be trusted."""
    if any(map(has_zero_root, groups)):
        return np.nan, Reason.ZERO_ROOT
    turns = (_turn(blocks, delays, number, watch) for number, blocks in enumerate(groups))
    count = sum(blocks.orders.sum() for blocks in groups) / 2 - sum(turns) / np.pi
    if np.isinf(count):
        return np.nan, Reason.LONG_SEARCH
    return (round(count), Reason.NONE) if abs(count - np.round(count)) < _WHOLE else (np.nan, Reason.NEAR_AXIS)


def has_zero_root(blocks: Blocks) -> bool:
    matrix = blocks.at_zero()
    if not np.linalg.slogdet(matrix)[0].all():
        return True
    return not (frobenius(np.linalg.inv(matrix)) * blocks.noise < _SINGULAR).all()


def log_flat_within(blocks: Blocks, delays: np.ndarray, radius: float) -> np.ndarray:
    """For each block, a log |s| below which T(0)⁻¹ T(s) is within that `radius` of the identity."""
    inverse = np.linalg.inv(blocks.at_zero())
    by_orders = (np.log(radius / 2 / frobenius(inverse))[:, None] / blocks.orders).min(axis=1)
    return np.minimum(by_orders, np.log(radius / 2 / (frobenius(inverse[:, None] @ blocks.delayed) @ delays)))


def _turn(blocks: Blocks, delays: np.ndarray, number: int, watch: Watcher | None) -> float:
    """The change in the phase of all the blocks' determinants from s = 0 to i∞.

    It is NaN if a root is too near the axis, and inf if the steps run out.
    """
    ahead, ends = log_flat_within(blocks, delays, _RADIUS), blocks.log_root_bound()
    matrix, index, total = blocks.at_zero(), np.arange(len(ends)), 0.0
    inverse, phase = np.linalg.inv(matrix), np.linalg.slogdet(matrix)[0]
    for _ in range(_MOST_STEPS):
        x, omega = ahead, np.exp(np.minimum(ahead, LARGEST_LOG))
        powers = blocks.powers(x)
        matrix = blocks.matrix(powers, np.exp(-1j * np.outer(omega, delays)))
        before, phase = phase, np.linalg.slogdet(matrix)[0]
        turned = np.angle(phase / before)
        total += (turned + TURN * np.round((traces(inverse, matrix).imag - turned) / TURN)).sum()
        if (is_done := x >= ends).any():
            # From here on, each eigenvalue of T over diag(s^α) stays within 1 of 1, and tends to it.
            total -= np.angle(np.linalg.eigvals(matrix[is_done] / powers[is_done, None])).sum()
            if is_done.all():
                return total
            blocks = blocks.some(~is_done)
            x, omega, powers, matrix, phase, ends, index = (
                each[~is_done] for each in (x, omega, powers, matrix, phase, ends, index)
            )
        inverse = np.linalg.inv(matrix)
        if watch:
            watch(number, index, x, inverse)
        step = _safe_step(blocks, inverse, powers, np.outer(omega, delays))
        if not ((frobenius(inverse) * blocks.noise < _SINGULAR) & (step > SHORTEST_STEP * (1 + abs(x)))).all():
            return np.nan
        ahead = np.minimum(x + step, ends)
    return np.inf


def _safe_step(blocks: Blocks, inverse: np.ndarray, powers: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """A step h in x over which own (e^(αh) - 1) + Σ lagged min(2, angle (e^h - 1)) stays within the radius."""
    order, lagged = blocks.orders.max(axis=1), frobenius(inverse[:, None] @ blocks.delayed)
    own = frobenius(inverse * (powers * blocks.orders)[:, None])
    is_weak = (4 * lagged * lagged.shape[1] < _RADIUS) & (angles > 1)  # such a delay may turn by any angle
    room = _RADIUS - 2 * (lagged * is_weak).sum(axis=1)
    fastest = np.maximum(order, 1)  # e^(a h) - 1 is at most a/b times e^(b h) - 1 if a ≤ b
    return np.log1p(fastest * room / (own + (lagged * angles * ~is_weak).sum(axis=1))) / fastest
