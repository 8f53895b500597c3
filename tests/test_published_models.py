"""The models of docs/published.md, against their sources' own methods and printed numbers."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import gamma

import fdejax as fx

pytestmark = pytest.mark.slow

MU, NU, EPSILON, GAMMA = 0.0113, 36, 91, 1.8


@pytest.fixture(scope="module")
def models():
    page = (Path(__file__).parents[1] / "docs" / "published.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    return names


def season(t):
    return 1 - 0.167 * np.sin(2 * np.pi * t)


def test_the_seasonal_r0_of_rsv_leaves_a_multiplier_of_one(models):
    r0 = float(fx.r0(models["rsv"], {"alpha": 1}, period=1))

    def flow(t, x):
        susceptible = 1 - 0.167 * (MU / (MU + 2j * np.pi) * np.exp(2j * np.pi * t)).imag
        rates = np.array([[-MU - EPSILON, 85 * season(t) * susceptible / r0], [EPSILON, -MU - NU]])
        return (rates @ x.reshape(2, 2)).ravel()

    monodromy = solve_ivp(flow, (0, 1), np.eye(2).ravel(), rtol=1e-11, atol=1e-13).y[:, -1].reshape(2, 2)
    assert max(abs(np.linalg.eigvals(monodromy))) == pytest.approx(1, abs=1e-6)  # it moves 26 times as much as R0


def test_the_treatment_of_rsv_is_that_of_a_forward_backward_sweep(models):
    ts, treatment = np.linspace(0, 5, 2001), np.zeros(2001)

    def forward(t, y):
        (s, e, i, r), cure = y, NU + np.interp(t, ts, treatment)
        new = 85 * season(t) * s * i
        births = MU * season(t) + GAMMA * r
        return [
            births - MU * s - new,
            new - (MU + EPSILON) * e,
            EPSILON * e - (MU + cure) * i,
            cure * i - (MU + GAMMA) * r,
        ]

    def backward(t, p):
        (s, _, i, _), cure, beta = run(t), NU + np.interp(t, ts, treatment), 85 * season(t)
        return [
            MU * p[0] + beta * i * (p[0] - p[1]),
            (MU + EPSILON) * p[1] - EPSILON * p[2],
            -1 + beta * s * (p[0] - p[1]) + (MU + cure) * p[2] - cure * p[3],
            (MU + GAMMA) * p[3] - GAMMA * p[0],
        ]

    for _ in range(14):
        start = [0.426282, 0.0109566, 0.0275076, 0.535254]
        run = solve_ivp(forward, (0, 5), start, dense_output=True, rtol=1e-7, atol=1e-10).sol
        p = solve_ivp(backward, (5, 0), np.zeros(4), dense_output=True, rtol=1e-7, atol=1e-10).sol(ts)
        treatment = (treatment + np.clip((p[2] - p[3]) * run(ts)[2] / 0.002, 0, 1)) / 2
    best = fx.optimal_control(models["rsv"], {"alpha": 1}, controls={"T": (0, 1)}, cost="I + 0.001*T^2", until=5)
    assert best.status == fx.Status.OK
    np.testing.assert_allclose(np.interp(ts, best.ts, best.controls["T"]), treatment, atol=0.01)


def test_the_neurons_agree_with_dde_biftool(models):
    """At a21 = 0 the two neurons part and share each root, so Hopf curves meet there."""
    neurons = models["neurons"]
    assert fx.hopf(neurons, parameter="a21", between=(0, 3)).lyapunov == pytest.approx(-0.39616, abs=5e-6)
    ds = fx.bifurcation_curves(neurons, within={"a21": (0, 3), "tau_s": (0, 10)})
    assert ds["has_all_hopf_points"]
    assert set(ds["ending"].values.flat) == {"it reaches the end of a range", "the frequency falls to 0"}
    found = [ds[f"event_{name}"].item() for name in ("a21", "tau_s", "omega", "second_omega")]
    np.testing.assert_allclose(found, [0.20729626, 8.63407422, 0.32871541, 0.91571159], rtol=0, atol=2e-8)


def test_the_enzyme_agrees_with_the_predictor_corrector(models):
    alpha, step, lag, count = 0.95, 0.02, 200, 8000
    y, f, k = np.tile([60.0, 10, 10, 20], (count + 1, 1)), np.zeros((count + 1, 4)), np.arange(count + 2.0)

    def rates(now, node):
        flow = now[0] / (1 + 0.0005 * y[max(node - lag, 0), 3] ** 3)
        return np.array([10.5 - flow, flow - now[1], now[1] - now[2], now[2] - 0.5 * now[3]])

    rectangles, trapezoids = np.diff(k**alpha), np.diff(k ** (alpha + 1), 2)
    for n in range(count):
        f[n] = rates(y[n], n)
        predicted = y[0] + step**alpha / gamma(alpha + 1) * rectangles[n::-1] @ f[: n + 1]
        memory = (n ** (alpha + 1) - (n - alpha) * (n + 1) ** alpha) * f[0] + trapezoids[:n][::-1] @ f[1 : n + 1]
        y[n + 1] = y[0] + step**alpha / gamma(alpha + 2) * (rates(predicted, n + 1) + memory)
    run = fx.solve(models["enzyme"], ts=np.arange(161))
    for ours, theirs in zip(run.ys.values(), y[::50].T, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-3 * theirs.max())
