"""Runs by the implicit trapezoidal rule for y = y(0) + I^α f, summed over the whole past at every step.

With delays the nodes are evenly spaced, and each delay must be a whole number of steps. Without, they are spaced
geometrically, which resolves a start of any speed.
"""

import numpy as np
from scipy.special import gamma

from audit.parameters import Points
from audit.reference.linear import slopes
from audit.structure import Structure
from audit.terms import term

STEPS = 2000  # of the coarser run; the finer has twice as many


def outputs(structure: Structure, p: Points) -> tuple[np.ndarray, np.ndarray]:
    """The values at the structure's times, by point, state and time, and their errors."""
    if structure.solution:
        values = {name: x[:, None] for name, x in p.items()} | {"t": np.array(structure.times, float)}
        exact = np.stack([structure.solution[name].value(values) for name in structure.states], axis=1)
        return exact, 0 * exact

    def sampled(steps: int) -> np.ndarray:
        times, ys = trajectory(structure, p, steps)
        return np.array([[np.interp(structure.times, t, y) for y in run] for t, run in zip(times, ys, strict=True)])

    coarse, fine = sampled(STEPS), sampled(2 * STEPS)
    return fine, np.abs(fine - coarse)


def peaks(structure: Structure, p: Points) -> tuple[np.ndarray, np.ndarray]:
    """Of the last state, and their errors."""
    coarse, fine = (trajectory(structure, p, steps)[1][:, -1].max(axis=-1) for steps in (STEPS, 2 * STEPS))
    return fine, np.abs(fine - coarse)


def initial_state(structure: Structure, p: Points) -> np.ndarray:
    return np.stack([term(structure.initial[name]).value(p) + 0 * p["alpha"] for name in structure.states], axis=-1)


def fastest_rate(structure: Structure, p: Points, state: np.ndarray) -> np.ndarray:
    return np.abs(np.linalg.eigvals(np.abs(slopes(structure, p, state)).sum(axis=1))).max(axis=1)


def trajectory(structure: Structure, p: Points, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The times, by point and node, and the values, by point, state and node."""
    start, orders, until = initial_state(structure, p), structure.orders_at(p)[..., None], structure.times[-1]
    nodes = np.arange(steps + 1.0)
    if structure.delays:
        times = np.tile(until * nodes / steps, (len(start), 1))
        scales, distances, widths = (until / steps) ** orders + 0 * nodes, nodes[:-1], np.ones(steps)
    else:
        first = np.minimum(1e-6 * until, (1e-6 / fastest_rate(structure, p, start)) ** (1 / orders.min(axis=(1, 2))))
        growth = np.log(until / first)[:, None, None] / steps
        times = until * np.exp(growth[:, 0] * (nodes - steps))
        scales, distances = times[:, None] ** orders, -np.expm1(-growth * nodes[:-1])
        widths = -np.expm1(-growth) * np.exp(-growth * nodes[:-1])
    newer, older = _weights(distances, widths, orders)
    inner = np.ascontiguousarray((newer[..., 1:] + older[..., :-1])[..., ::-1])

    ys, rates = np.zeros((2, *start.shape, steps + 1))
    size, points = start.shape[1], np.arange(len(start))
    lags = {name: np.rint(p[name] * steps / until).astype(int) for name in structure.delays}
    history = np.stack([structure.history.get(x, start[:, i]) + 0 * points for i, x in enumerate(structure.states)], 1)

    def rates_and_slopes(node: int, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = p | {x: y[:, i] + 1e-100j * np.eye(size)[i, :, None] for i, x in enumerate(structure.states)}
        for delay, lag in lags.items():
            # A jump at t = 0 counts as the mean of its two sides.
            share = (np.sign(node - lag)[:, None] + 1) / 2
            late = share * ys[points, :, np.maximum(node - lag, 0)] + (1 - share) * history
            values |= {f"{x}(t-{delay})": late[:, i] for i, x in enumerate(structure.states)}
        found = np.empty((size, size, len(y)), complex)
        for i, rate in enumerate(structure.equations.values()):
            found[i] = rate.value(values)
        return found[:, 0].real.T, found.imag.transpose(2, 0, 1) * 1e100

    ys[..., 0] = start
    rates[..., 0] = rates_and_slopes(0, start)[0]
    for n in range(1, steps + 1):
        memory = np.vecdot(inner[..., steps - n :], rates[..., 1:n]) + older[..., n - 1] * rates[..., 0]
        known, gain = start + scales[..., n] * memory, scales[..., n] * newer[..., 0]
        # One step of Newton's method is enough, from a guess that is already of second order.
        y = 2 * ys[..., n - 1] - ys[..., max(n - 2, 0)]
        f, jacobian = rates_and_slopes(n, y)
        matrix = np.eye(size) - gain[..., None] * jacobian
        matrix[~(np.abs(np.linalg.det(matrix)) > 0)] = np.nan
        change = np.linalg.solve(matrix, (known + gain * f - y)[..., None])
        ys[..., n], rates[..., n] = y + change[..., 0], f + (jacobian @ change)[..., 0]
    return times, ys


def _weights(near: np.ndarray, width: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the newer and the older end of each past interval: the integrals of a straight line against the kernel."""
    far = near + width
    whole = (far**order - near**order) / order
    older = ((far ** (order + 1) - near ** (order + 1)) / (order + 1) - near * whole) / width
    # Those formulas cancel for a short interval long ago, over which the kernel is flat.
    is_flat, half = width < 1e-4 * near, width * (near + width / 2) ** (order - 1) / 2
    return np.where(is_flat, half, whole - older) / gamma(order), np.where(is_flat, half, older) / gamma(order)
