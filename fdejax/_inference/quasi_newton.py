"""A bounded quasi-Newton descent of many points at once.

The Hessian is the Gauss-Newton matrix, which comes with every gradient, plus a secant estimate of the rest, as in
Dennis et al. (1981). Steps are damped as in the Levenberg-Marquardt method, by the rule of Nielsen (1999) with other
constants. The treatment of bounds and of kinks is our own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MOST_ITERATIONS = 200  # a safeguard: `converged` goes on from a best start that is still crawling then
_RESOLUTION = 1e-7  # a relative curvature below which a direction may be flat, and its slope mere rounding
_SLIGHT = 0.3  # log-likelihood per standard error: the slope at 0.3 standard errors from an optimum
_LONGEST_STEP = 0.25  # in the unit cube, so that a start stays in its own basin
_FIRST_DAMPING = 1e-3  # Marquardt's customary start, against a Hessian with a unit diagonal


class Evaluation(NamedTuple):
    """The cost and its derivatives at a batch of points. The first axis is the lane: one point of the batch."""

    cost: np.ndarray  # minus the log-likelihood; infinite where the solution failed
    gradient: np.ndarray
    information: np.ndarray  # the Gauss-Newton matrix
    dispersion: np.ndarray  # each column's σ or k


class Iterates(NamedTuple):
    """The present point of each start, with the fields of its `Evaluation`."""

    points: np.ndarray
    cost: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    dispersion: np.ndarray
    predicted_fall: np.ndarray  # the fall in cost that the quadratic model predicts for a further step

    def take(self, lanes: np.ndarray | int | slice) -> "Iterates":
        return Iterates(*(field[lanes] for field in self))

    def beside(self, other: "Iterates") -> "Iterates":
        """These lanes, and then the other's."""
        return Iterates(*map(np.concatenate, zip(self, other, strict=True)))


def minimize(
    evaluate: Callable[..., Evaluation],
    points: np.ndarray,
    held: np.ndarray,
    *,
    tolerance: float,
    iterations: int = MOST_ITERATIONS,
    give_up: Callable[[Iterates], np.ndarray] | None = None,
    counts: np.ndarray | None = None,
) -> Iterates:
    """Minimise from each point over its coordinates that are not `held`. `give_up` names lanes to stop early.

    With `counts`, each lane has a data set of its own, which `evaluate` takes beside the points.
    """
    points, held = points.copy(), np.broadcast_to(held, points.shape)
    own = [] if counts is None else [counts]
    now = evaluate(points, *own)
    damping, growth = np.full(len(points), _FIRST_DAMPING), np.full(len(points), 2.0)
    secant, trusted = np.zeros_like(now.information), np.zeros(len(points), bool)
    active, stalled = np.isfinite(now.cost), np.zeros(len(points), bool)
    for iteration in range(iterations + 1):
        newton = bounded_step(points, now.gradient, now.information, held, np.full(len(points), _RESOLUTION))
        predicted_fall = _fall(now.gradient, now.information, newton)
        active &= predicted_fall > tolerance
        state = Iterates(points, *now, predicted_fall)
        if give_up is not None:
            active &= ~give_up(state)
        lanes = np.flatnonzero(active)
        if not lanes.size or iteration == iterations:
            break
        old, full = state.take(lanes), now.information[lanes] + secant[lanes]
        hessian = np.where((trusted[lanes] & _is_positive(full, held[lanes]))[:, None, None], full, old.information)
        step = bounded_step(points[lanes], old.gradient, hessian, held[lanes], damping[lanes])
        step *= _LONGEST_STEP / np.maximum(np.abs(step).max(axis=1, keepdims=True), _LONGEST_STEP)
        trial = np.clip(points[lanes] + step, 0, 1)
        new = evaluate(trial, *(each[lanes] for each in own))

        fall = old.cost - new.cost
        gain_ratio = np.clip(fall / np.maximum(_fall(old.gradient, hessian, step), 1e-300), -1, 1)
        better = fall > 0
        eased = damping[lanes] * np.maximum(0.1, 1 - (2 * gain_ratio - 1) ** 3)
        damping[lanes] = np.where(
            better, np.maximum(eased, 1e-10), np.maximum(damping[lanes], 1e-6) * growth[lanes] * 2
        )
        growth[lanes] = np.where(better, 2, growth[lanes] * 2)
        errors = [np.abs(fall - _fall(old.gradient, model, step)) for model in (full, old.information)]
        trusted[lanes] = errors[0] < errors[1]
        moved = lanes[better]
        secant[moved] = _updated(secant[lanes], step, (new.gradient - old.gradient) * ~held[lanes], new)[better]
        points[moved] = trial[better]
        for field, values in zip(now, new, strict=True):
            field[moved] = values[better]
        active[lanes] = better | (_fall(old.gradient, hessian, step) > tolerance / 10)
        stalled[lanes] = ~active[lanes] & np.isfinite(new.cost)
    # A delay or a switch time puts slight kinks in the cost. A stall on a slight slope is taken for an optimum.
    slope = np.where(newton == 0, 0, now.gradient) / _scale(now.information)
    return Iterates(points, *now, np.where(stalled & (np.abs(slope).max(axis=1) < _SLIGHT), 0, predicted_fall))


def bounded_step(
    points: np.ndarray, gradient: np.ndarray, hessian: np.ndarray, held: np.ndarray, damping: np.ndarray
) -> np.ndarray:
    """The step that minimises each damped quadratic model, going on along any face of the cube that it meets."""
    scale, identity = _scale(hessian), np.eye(points.shape[1])
    matrix = hessian / (scale[:, :, None] * scale[:, None, :]) + damping[:, None, None] * identity
    stuck = held | ((points <= 0) & (gradient > 0)) | ((points >= 1) & (gradient < 0))
    step = np.zeros_like(points)
    going = np.ones(len(points), bool)
    while going.any():
        slope = gradient / scale + np.einsum("lpq,lq->lp", matrix, step * scale)
        reduced = np.where(stuck[:, :, None] | stuck[:, None, :], identity, matrix)
        more = -np.linalg.solve(reduced, np.where(stuck, 0, slope)[..., None])[..., 0] / scale
        ends = np.where(more > 0, 1.0, 0.0) - points
        with np.errstate(all="ignore"):
            room = np.where(more == 0, np.inf, (ends - step) / more)
        share = np.minimum(room.min(axis=1, keepdims=True), 1)
        met = going[:, None] & (room <= share)
        step = np.where(met, ends, step + going[:, None] * share * more)
        stuck, going = stuck | met, met.any(axis=1)
    return step


def _scale(hessian: np.ndarray) -> np.ndarray:
    """The square root of the diagonal, with a floor to damp a parameter that hardly acts."""
    diagonal = np.einsum("lpp->lp", hessian)
    return np.sqrt(np.maximum(diagonal, np.maximum(1e-12 * diagonal.max(axis=1, keepdims=True), 1e-6)))


def _is_positive(hessian: np.ndarray, held: np.ndarray) -> np.ndarray:
    scale = _scale(hessian)
    scaled = hessian / (scale[:, :, None] * scale[:, None, :])
    reduced = np.where(held[:, :, None] | held[:, None, :], np.eye(held.shape[1]), scaled)
    return np.linalg.eigvalsh(reduced)[:, 0] > 0


def _fall(gradient: np.ndarray, hessian: np.ndarray, step: np.ndarray) -> np.ndarray:
    """How much the quadratic model falls over the step."""
    return -np.einsum("lp,lp->l", gradient + np.einsum("lpq,lq->lp", hessian, step) / 2, step)


def _updated(secant: np.ndarray, step: np.ndarray, change: np.ndarray, new: Evaluation) -> np.ndarray:
    """The secant term, shrunk and then given the least update that makes the Hessian match the gradient's change."""

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("lp,lp->l", a, b)[:, None, None]

    def times(matrix: np.ndarray) -> np.ndarray:
        return np.einsum("lpq,lq->lp", matrix, step)

    with np.errstate(all="ignore"):
        wanted, curvature = change - times(new.information), dot(change, step)
        secant = secant * np.fmin(1, np.abs(dot(step, wanted) / dot(step, times(secant))))
        miss = wanted - times(secant)
        cross = miss[:, :, None] * change[:, None, :]
        square = change[:, :, None] * change[:, None, :]
        result = secant + (cross + cross.swapaxes(1, 2) - dot(miss, step) * square / curvature) / curvature
    return np.where((curvature > 0) & (np.abs(result) < 1e100).all(axis=(1, 2), keepdims=True), result, 0)
