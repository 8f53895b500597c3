"""Trajectories against exact solutions."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfcx, gamma

import fdejax as fx
from tests.simulate.exact import cubic, lag, lag_values, lag_with_jump, run

TS = np.array([1, np.sqrt(2), 3])


def measured_order(model, exact, method, **params):
    steps = 1 / np.array([32, 64, 128, 256])
    errors = [
        abs(fx.solve(model, params, ts=[1, 2, 3], step=h, rtol=np.inf, method=method).ys["y"] - exact).max()
        for h in steps
    ]
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


@pytest.mark.parametrize("method", ["explicit", "implicit"])
@pytest.mark.parametrize("tau", [0.75, 0.7 + 1 / 300], ids=["on the grid", "off the grid"])
@pytest.mark.parametrize("alpha", [0.3, 0.6, 0.9, 1])
class TestOrder:
    def test_on_a_smooth_problem(self, alpha, tau, method):
        order = measured_order(cubic, np.array([1, 8, 27]), method, alpha=alpha, tau=tau)
        assert order > 2 - 0.15

    def test_on_the_usual_start(self, alpha, tau, method):
        order = measured_order(lag, lag_values([1, 2, 3], alpha=alpha, tau=tau), method, alpha=alpha, tau=tau)
        assert order > 1 + alpha - 0.15


def test_every_kind_of_delay_and_order_in_one_batch():
    step = 0.002
    delays = [0, 1e-300, step / 3, step, 2.5 * step, 8 * step, 0.3, np.nextafter(0.3, 1), 0.6301, 3, 50, 1e300]
    ds = fx.sweep(
        fx.solve, lag, {"alpha": [0.1, 0.5, 0.95, 1], "tau": delays}, params={"k": 0.5}, ts=TS, step=step, rtol=np.inf
    )
    assert (ds["status"] == fx.Status.OK).all()
    for alpha in ds["alpha"].values:
        expected = [lag_values(TS, alpha=alpha, tau=tau, k=0.5) for tau in delays]
        np.testing.assert_allclose(ds["y"].sel(alpha=alpha), expected, atol=0.2 * step ** (1 + alpha))


@pytest.mark.parametrize("model", [lag, lag_with_jump], ids=["constant history", "jump"])
def test_results_are_continuous_in_the_delay(model):
    for whole in (1, 2, 7, 8, 9, 14, 15, 16, 30):
        below, on, above = (run(model, TS, 0.1, tau=whole * 0.1 + gap) for gap in (-1e-11, 0, 1e-11))
        np.testing.assert_allclose([below, above], [on, on], atol=1e-8)


@pytest.mark.parametrize("tau", [0, 0.001, 0.7, 0.7013])
def test_a_jump_at_the_start_costs_no_accuracy(tau):
    expected = lag_values(TS, tau=tau, before=0.25)
    np.testing.assert_allclose(run(lag_with_jump, TS, 0.004, tau=tau), expected, atol=3e-5)


def test_times_off_the_grid_and_inside_the_first_step():
    ts = np.array([0, 1e-6, 0.004])
    np.testing.assert_allclose(run(lag, ts, 0.01, alpha=0.3), 1 - ts**0.3 / gamma(1.3), atol=1e-6)
    np.testing.assert_array_equal(run(lag, [0, 0, 0], 0.01), 1)


def test_orders_and_delays_of_their_own_for_each_state():
    model = fx.Model(
        {"x": "-x(t - tau)", "y": "-y(t - 2*tau)", "z": "-z"},
        {"a": 0.9, "b": 0.6, "tau": 0.35},
        {"x": 1, "y": 1, "z": 1},
        order={"x": "a", "y": "b", "z": 0.5},
    )
    ys = fx.solve(model, ts=TS, step=0.001, rtol=np.inf).ys
    expected = lag_values(TS, alpha=0.9, tau=0.35), lag_values(TS, alpha=0.6), erfcx(np.sqrt(TS))
    np.testing.assert_allclose(list(ys.values()), expected, atol=2e-5)


def pulse_in_code(t, y, past, p):
    return {"y": jnp.where((t >= p["on"]) & (t < p["off"]), 1.0, 0.0)}


PULSE = dict(parameters={"alpha": 0.5, "on": 0.3, "off": 1}, initial={"y": 0})


@pytest.mark.parametrize(
    "model",
    [
        fx.Model({"y": "where(on <= t < off, 1, 0)"}, **PULSE),
        fx.Model.from_function(pulse_in_code, states=["y"], **PULSE),
    ],
    ids=["typed", "function"],
)
@pytest.mark.parametrize(("on", "off"), [(0.3, 1), (0.3037, 1.0031), (0.302, 0.304), (0, 0.003), (0.5, 0.5)])
def test_switches_in_time_even_within_one_step(model, on, off):
    ts = np.array([1.5, 2, 3])
    expected = (np.sqrt(ts - on) - np.sqrt(ts - off)) / gamma(1.5)
    np.testing.assert_allclose(run(model, ts, 0.01, on=on, off=off), expected, rtol=1e-4, atol=0.02 * 0.01**2)


def test_a_million_steps():
    ts = np.array([1e2, 1e3, 1e4])
    np.testing.assert_allclose(run(lag, ts, 0.01, alpha=0.5, tau=0), erfcx(np.sqrt(ts)), rtol=3e-5)


def test_the_implicit_method_takes_a_stiff_model_where_the_explicit_one_says_no():
    ts, params = np.array([1.0, 5, 10]), dict(alpha=0.5, tau=0, k=1e4)
    implicit = fx.solve(lag, params, ts=ts, step=0.01, rtol=np.inf, method="implicit")
    assert implicit.status == fx.Status.OK
    np.testing.assert_allclose(implicit.ys["y"], erfcx(1e4 * np.sqrt(ts)), rtol=5e-3)
    assert fx.solve(lag, params, ts=ts, step=0.01, rtol=np.inf).status == fx.Status.DIVERGED


def test_the_implicit_method_in_single_precision():
    ts, params = np.array([1.0, 5, 10]), dict(alpha=0.5, tau=0, k=1e4)
    single = fx.solve(lag, params, ts=ts, step=0.01, rtol=np.inf, method="implicit", dtype="float32")
    assert single.status == fx.Status.OK and single.ys["y"].dtype == np.float32
    np.testing.assert_allclose(single.ys["y"], erfcx(1e4 * np.sqrt(ts)), rtol=5e-3)


def test_single_precision():
    model, over = fx.load_model("sirs"), {"alpha": np.linspace(0.8, 1, 4), "tau": np.linspace(0, 12, 4)}
    single, double = (
        fx.sweep(fx.solve, model, over, ts=np.linspace(0, 400, 65), step=0.1, rtol=np.inf, dtype=dtype)["I"]
        for dtype in ("float32", "float64")
    )
    assert single.dtype == np.float32
    assert abs(single - double).max() < 1e-4 * double.max()
