"""Runs by the implicit trapezoidal rule for y = y(0) + I^α f, summed over the whole past at every step.

With delays the nodes are evenly spaced, and each constant delay must be a whole number of steps. Without, they are
spaced geometrically, which resolves a start of any speed. Delays that vary and kernels read the past as straight lines
between nodes, and need a history that equals the initial state.
"""

import numpy as np
from scipy.special import gamma, gammainc

from audit.parameters import Points
from audit.reference.linear import slopes
from audit.structure import Kernel, Structure
from audit.terms import term

STEPS = 2000  # of the coarser run; the finer has twice as many


def outputs(structure: Structure, p: Points) -> tuple[np.ndarray, np.ndarray]:
    """The values at the structure's times, by point, state and time, and their errors."""
    fine, coarse = outputs_twice(structure, p)
    return fine, np.abs(fine - coarse)


def outputs_twice(structure: Structure, p: Points) -> tuple[np.ndarray, np.ndarray]:
    """By the finer run, and by the coarser."""
    if structure.solution:
        values = {name: x[:, None] for name, x in p.items()} | {"t": np.array(structure.times, float)}
        exact = np.stack([structure.solution[name].value(values) for name in structure.states], axis=1)
        return exact, exact

    def sampled(steps: int) -> np.ndarray:
        times, ys = _unless_past_a_pole(structure, p, steps)
        return np.array([[np.interp(structure.times, t, y) for y in run] for t, run in zip(times, ys, strict=True)])

    return sampled(2 * STEPS), sampled(STEPS)


def ranges(structure: Structure, p: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two ends of each state's range in the last quarter of the run, their errors, and its largest size in all."""

    def found(steps: int) -> tuple[np.ndarray, np.ndarray]:
        (times, ys), first = _unless_past_a_pole(structure, p, steps), 0.75 * structure.times[-1]
        start = np.array([[np.interp(first, t, y) for y in run] for t, run in zip(times, ys, strict=True)])
        late = np.where(times[:, None] < first, start[..., None], ys)
        return np.stack([late.min(axis=-1), late.max(axis=-1)], axis=-1), np.abs(ys).max(axis=-1, keepdims=True)

    (coarse, _), (fine, size) = found(STEPS), found(2 * STEPS)
    return fine, np.abs(fine - coarse), size


def _unless_past_a_pole(structure: Structure, p: Points, steps: int) -> tuple[np.ndarray, np.ndarray]:
    times, ys = trajectory(structure, p, steps)
    return times, np.where(passes_a_pole(structure, p, times, ys)[:, None, None], np.nan, ys)


def passes_a_pole(structure: Structure, p: Points, times: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """Whether the denominator of the rates changes sign in each run. The equations have no solution past that."""
    values = {name: x[:, None] for name, x in p.items()} | dict(zip(structure.states, ys.swapaxes(0, 1), strict=True))
    return (structure.denominator.value(values) + 0 * times < 0).any(axis=1)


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
    lags = {name: np.rint(p[name] * steps / until).astype(int) for name in structure.delays if name in p}
    history = np.stack([structure.history.get(x, start[:, i]) + 0 * points for i, x in enumerate(structure.states)], 1)

    instant, lasting = structure.mix_at(p).T[..., None]
    given = np.stack([term(structure.initial_slope.get(x, 0)).value(p) + 0 * points for x in structure.states], 1)
    slope = given * (orders[..., 0] > 1)
    if kernel := structure.kernel:
        spread, changes = _spread(kernel, p, until / steps, steps), np.zeros((len(start), steps + 1))
        at_first = kernel.of.value(p | dict(zip(structure.states, start.T, strict=True)))

    def rates_and_slopes(node: int, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = p | {x: y[:, i] + 1e-100j * np.eye(size)[i, :, None] for i, x in enumerate(structure.states)}
        for delay, lag in lags.items():
            # A jump at t = 0 counts as the mean of its two sides.
            share = (np.sign(node - lag)[:, None] + 1) / 2
            late = share * ys[points, :, np.maximum(node - lag, 0)] + (1 - share) * history
            values |= {f"{x}(t-{delay})": late[:, i] for i, x in enumerate(structure.states)}
        for delay, lag in structure.ties.items():
            ys[..., node] = y
            ago = lag.value(p | dict(zip(structure.states, y.T, strict=True)) | {"t": times[:, node]})
            whole, share = np.divmod(np.clip(np.nan_to_num(node - ago * steps / until), 0, node), 1)
            before, after = (ys[points, :, np.minimum(whole.astype(int) + k, node)].T for k in (0, 1))
            late = before + share * (after - before)
            values |= {f"{x}(t-{delay})": late[i] for i, x in enumerate(structure.states)}
        if kernel:
            earlier = np.vecdot(spread[:, steps - node : steps], changes[:, :node])
            values["average"] = at_first + earlier + spread[:, steps] * (kernel.of.value(values) - at_first)
        found = np.empty((size, size, len(y)), complex)
        for i, rate in enumerate(structure.equations.values()):
            found[i] = rate.value(values)
        return found[:, 0].real.T, found.imag.transpose(2, 0, 1) * 1e100

    def advance(node: int, y: np.ndarray, known: np.ndarray, gain: np.ndarray) -> None:
        # One step of Newton's method is enough from a guess of second order, but not across a jump.
        for _ in range(8 if instant.any() else 1):
            f, jacobian = rates_and_slopes(node, y)
            matrix = np.eye(size) - gain[..., None] * jacobian
            # Near a blow-up the growth outruns the step, and this rule would go through infinity and come back.
            is_outrun = (np.einsum("pii->pi", matrix) < 0.5).any(axis=1) & ~instant.any(axis=1)
            matrix[is_outrun | ~(np.abs(np.linalg.det(matrix)) > 0)] = np.nan
            change = np.linalg.solve(matrix, (known + gain * f - y)[..., None])
            y, f = y + change[..., 0], f + (jacobian @ change)[..., 0]
            if not (np.abs(change[..., 0]) > 1e-3 * np.abs(y)).any():
                break
        ys[..., node], rates[..., node] = y, f
        if kernel:
            changes[:, node] = kernel.of.value(p | dict(zip(structure.states, y.T, strict=True))) - at_first

    advance(0, start, start, instant)
    for n in range(1, steps + 1):
        memory = np.vecdot(inner[..., steps - n :], rates[..., 1:n]) + older[..., n - 1] * rates[..., 0]
        scale, guess = lasting * scales[..., n], 2 * ys[..., n - 1] - ys[..., max(n - 2, 0)]
        known, gain = start + slope * times[:, n, None] + scale * memory, instant + scale * newer[..., 0]
        # With no memory, the same rule is taken from the last node. The whole sum would round a deep trough to 0.
        from_last = ys[..., n - 1] + gain * rates[..., n - 1]
        advance(n, guess, np.where((orders[..., 0] == 1) & (instant == 0) & (n > 1), from_last, known), gain)
    return times, ys


def _spread(kernel: Kernel, p: Points, step: float, steps: int) -> np.ndarray:
    """The weight of each past node, oldest first: the second difference of the kernel integrated twice."""
    (shape, start, decay), tau = kernel.at(p).T[..., None], p["tau"][:, None]
    ago = step * np.maximum(np.arange(steps + 1, -2, -1), 0)
    if shape.any():
        twice = ago * gammainc(shape, shape * ago / tau) - tau * gammainc(shape + 1, shape * ago / tau)
    else:
        inside = np.clip(ago, start, tau) - start
        twice = (inside + np.expm1(-decay * inside) / decay) / -np.expm1(-decay * (tau - start))
        twice += np.maximum(ago - tau, 0)
    return np.diff(twice, 2) / step


def _weights(near: np.ndarray, width: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the newer and the older end of each past interval: the integrals of a straight line against the kernel."""
    far = near + width
    whole = (far**order - near**order) / order
    older = ((far ** (order + 1) - near ** (order + 1)) / (order + 1) - near * whole) / width
    # Those formulas cancel for a short interval long ago, over which the kernel is flat.
    is_flat, half = width < 1e-4 * near, width * (near + width / 2) ** (order - 1) / 2
    return np.where(is_flat, half, whole - older) / gamma(order), np.where(is_flat, half, older) / gamma(order)
