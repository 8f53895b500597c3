"""Vaccination in a delayed SIR model: the cost of a gradient, and a whole search against a forward-backward sweep."""

import inspect
import math
from typing import Any

import numba
import numpy as np

from benchmarks.harness import in_fresh_process, measure, print_table

ALPHA, TAU, BETA, GAMMA, PRICE, MOST, UNTIL = 0.9, 2.0, 0.5, 0.15, 50.0, 0.08, 128.0
OPTIONS: dict[str, Any] = {"controls": {"u": (0, MOST)}, "cost": f"I + {PRICE}*u^2", "until": UNTIL}
RELAXATIONS = (0.3, 0.5, 0.7)  # the sweep gets whichever is quickest


def model() -> Any:
    import fdejax as fx

    equations = {"S": "-beta*S*I(t - tau) - u*S", "I": "beta*S*I(t - tau) - gamma*I"}
    return fx.Model(equations, dict(alpha=ALPHA, tau=TAU, beta=BETA, gamma=GAMMA, u=0), {"S": 0.99, "I": 0.01})


@numba.njit(fastmath=True)
def _rates(z: np.ndarray, n: int, lag: int, u: np.ndarray, ys: np.ndarray, is_adjoint: bool) -> tuple[float, float]:
    """The states' or the adjoints' right side. The adjoints' n counts back from the end."""
    if not is_adjoint:
        infections = BETA * z[0, n] * z[1, max(n - lag, 0)]
        return -infections - u[n] * z[0, n], infections - GAMMA * z[1, n]
    m = len(u) - 1 - n
    later = BETA * ys[0, m + lag] * (z[1, n - lag] - z[0, n - lag]) if n > lag else 0.0
    return BETA * ys[1, max(m - lag, 0)] * (z[1, n] - z[0, n]) - u[m] * z[0, n], 1 - GAMMA * z[1, n] + later


@numba.njit(fastmath=True)
def _integrate(start: np.ndarray, u: np.ndarray, ys: np.ndarray, is_adjoint: bool, weights: np.ndarray) -> np.ndarray:
    """By the Adams predictor-corrector, with vectorised O(N²) sums. The delay is a whole number of steps."""
    steps = len(u) - 1
    z, fs, lag, unit = np.empty((2, steps + 1)), np.empty((2, steps + 1)), round(TAU * steps / UNTIL), weights[3, 0]
    known = np.empty(2)
    z[:, 0] = start
    fs[0, 0], fs[1, 0] = _rates(z, 0, lag, u, ys, is_adjoint)
    for n in range(steps):
        to_predict, to_correct = weights[0, steps - n :], weights[1, steps - n :]
        for i in range(2):
            history, prediction, correction = fs[i], 0.0, 0.0
            for j in range(n + 1):
                prediction += to_predict[j] * history[j]
                correction += to_correct[j] * history[j]
            z[i, n + 1] = start[i] + prediction
            known[i] = start[i] + correction + (weights[2, n] - to_correct[0]) * history[0]
        first, second = _rates(z, n + 1, lag, u, ys, is_adjoint)
        z[0, n + 1], z[1, n + 1] = known[0] + unit * first, known[1] + unit * second
        fs[0, n + 1], fs[1, n + 1] = _rates(z, n + 1, lag, u, ys, is_adjoint)
    return z


def forward_backward(steps: int, tolerance: float, relaxation: float = 0.5) -> tuple[float, np.ndarray]:
    """The least cost and its control, from the adjoint equations as a paper would derive them. NaN if it cycles."""
    n, unit = np.arange(steps + 1.0), (UNTIL / steps) ** ALPHA / math.gamma(ALPHA + 2)
    lags, power = n[::-1], ALPHA + 1
    rectangle = power * ((lags + 1) ** ALPHA - lags**ALPHA)
    trapezoid = (lags + 2) ** power - 2 * (lags + 1) ** power + lags**power
    weights = unit * np.array([rectangle, trapezoid, n**power - (n - ALPHA) * (n + 1) ** ALPHA, np.ones_like(n)])
    u = np.zeros(steps + 1)
    for _ in range(200):
        ys = _integrate(np.array([0.99, 0.01]), u, weights, False, weights)
        adjoints = _integrate(np.zeros(2), u, ys, True, weights)
        change = np.clip(adjoints[0, ::-1] * ys[0] / (2 * PRICE), 0, MOST) - u
        if abs(change).sum() <= tolerance * u.sum():
            return float(np.trapezoid(ys[1] + PRICE * u**2, dx=UNTIL / steps)), u
        u = u + relaxation * change
    return math.nan, u


def gradients(counts: list[int]) -> list[list[Any]]:
    import jax
    import jax.numpy as jnp

    import fdejax as fx
    from fdejax._jax.compiling import SELF_CONTAINED
    from fdejax._model.plan import Request

    def row(steps: int) -> list[Any]:
        sir, ts = model(), np.linspace(0, UNTIL, steps + 1)
        kernel: Any = inspect.unwrap(fx.optimal_control)(Request(sir, sir.parameters, {}), **OPTIONS, step=ts[1]).kernel
        p, _ = kernel.parameters_and_controls(jax.tree.map(jnp.asarray, dict(sir.parameters)))
        both = jax.value_and_grad(lambda values, p: kernel.problem.evaluate(p, jnp.asarray(UNTIL), values).cost)
        gradient = jax.jit(both, compiler_options=SELF_CONTAINED)
        solve = jax.jit(
            lambda u: fx.solve(sir, {"u": u}, ts=ts, step=ts[1], rtol=np.inf).ys, compiler_options=SELF_CONTAINED
        )
        values, u = jnp.full((1, steps + 1), 0.01), jnp.asarray(0.01)
        one, ours = measure(lambda: solve(u), 20), measure(lambda: gradient(values, p), 20)
        return [f"{steps + 1:,}", 1e3 * one.seconds, 1e3 * ours.seconds, ours.seconds / one.seconds]

    return [row(steps) for steps in counts]


def race(errors: list[float]) -> list[list[Any]]:
    """Each method takes the fewest steps, among powers of two, that bring the cost within the relative error."""
    import fdejax as fx

    def ours(steps: int, **options: Any) -> float:
        return float(fx.optimal_control(sir, **OPTIONS, step=UNTIL / steps, **options).cost)

    def fewest(cost: Any, error: float) -> int:
        return next(2**k for k in range(7, 17) if abs(cost(2**k) / truth - 1) < error)

    def row(error: float) -> list[Any]:
        tolerance = error**0.5 / 3  # the cost's error is of second order in the control's
        mine, theirs = fewest(ours, error), fewest(lambda steps: forward_backward(steps, tolerance)[0], error)
        default, single = measure(lambda: ours(mine)), measure(lambda: ours(mine, starts=1))
        sweeps = [measure(lambda w=w: forward_backward(theirs, tolerance, w)[0], 1) for w in RELAXATIONS]
        best = min(each.seconds for each in sweeps if abs(each.result / truth - 1) < error)
        return [f"{error:g}", mine, theirs, 1e3 * default.seconds, best / default.seconds, best / single.seconds]

    sir = model()
    truth = ours(1 << 17)
    return [row(error) for error in errors]


def run(quick: bool = False) -> None:
    print_table(
        "The cost with its gradient in every control value, on one core",
        ["control values", "`solve` (ms)", "gradient (ms)", "in solves"],
        in_fresh_process(gradients, [1024] if quick else [1024, 8192, 65536]),
    )
    print_table(
        "A whole search, against a compiled full-memory forward-backward sweep, on one core",
        ["error in the cost", "our steps", "its steps", "ours (ms)", "times faster", "with `starts=1`"],
        in_fresh_process(race, [1e-3] if quick else [1e-3, 1e-4, 1e-5, 1e-6]),
    )
