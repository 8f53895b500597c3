"""Stiff models: by default, and by the implicit method with a step that is longer than what the solution does."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erfcx

import fdejax as fx
from fdejax._simulate.methods import METHODS, Method

chain = fx.Model({"x": "-a*x", "y": "a*x - b*y"}, {"alpha": 0.9, "a": 0.3, "b": 0.1}, {"x": 1, "y": 0})


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("options", [{}, {"step": 0.02}], ids=str)
def test_fast_growth_does_not_take_the_spurious_root(count, options):
    """With an even count of growing states, the determinant's sign does not show it."""
    names = "wxyz"[:count]
    model = fx.Model({y: f"r*{y}*(1 - {y})" for y in names}, {"alpha": 1, "r": 0.1}, dict.fromkeys(names, 1e-3))
    rates = np.array([0.2, 1, 10, 30, 100, 1e4])
    ds = fx.sweep(fx.solve, model, {"r": rates}, ts=[100], method="implicit", **options)
    is_ok = ds["status"].values == fx.Status.OK
    assert is_ok[:2].all() and (is_ok.all() or options)
    np.testing.assert_allclose(ds["w"].values[is_ok], 1, rtol=1e-3)


def test_ringing_is_no_peak():
    a, b = np.geomspace(0.1, 1e5, 25), 0.002
    ds = fx.sweep(fx.peak, chain, {"a": a}, params={"alpha": 1, "b": b}, of="y", until=100)
    is_ok = ds["status"].values == fx.Status.OK
    assert is_ok.all()
    np.testing.assert_allclose(ds["value"].values[is_ok], ((b / a) ** (b / (a - b)))[is_ok], rtol=2e-3)


def test_a_peak_just_after_a_fast_start():
    """At order 1/2, x = erfcx(a √t)."""
    a, b, root = np.geomspace(1, 1000, 200)[:, None], 0.2, np.geomspace(1e-3, 10, 4000)
    exact = (a / (a - b) * (erfcx(b * root) - erfcx(a * root))).max(axis=1)
    ds = fx.sweep(fx.peak, chain, {"a": a[:, 0]}, params={"alpha": 0.5, "b": b}, of="y", until=100)
    is_ok = ds["status"].values == fx.Status.OK
    assert is_ok.all()
    np.testing.assert_allclose(ds["value"].values[is_ok], exact[is_ok], rtol=1e-3)


@pytest.mark.parametrize("on", [10, 10.03, 10.09])
def test_ringing_after_a_switch_is_no_peak(on):
    model = fx.Model({"y": "k*(where(t < on, 0, 1) - y)"}, {"alpha": 1, "k": 1, "on": 10}, {"y": 0})
    for options in ({}, {"step": 0.1}):
        ds = fx.sweep(
            fx.peak, model, {"k": [1, 30, 1e3, 1e5]}, params={"on": on}, of="y", until=50, method="implicit", **options
        )
        is_ok = ds["status"].values == fx.Status.OK
        assert is_ok[0] and (is_ok.all() or options)
        np.testing.assert_allclose(ds["value"].values[is_ok], 1, rtol=2e-3)


def test_an_output_within_the_first_step():
    low = fx.solve(chain, {"alpha": 0.177, "a": 0.314, "b": 0.0033}, ts=[0.01, 1, 100])
    assert low.status == fx.Status.OK and low.ys["y"][0] == pytest.approx(0.1311, abs=1e-3)
    a, ts = np.geomspace(1e-2, 1e5, 29), np.array([1e-4, 100])
    ds = fx.sweep(fx.solve, chain, {"a": a}, params={"alpha": 0.5}, ts=ts)
    is_ok = ds["status"].values == fx.Status.OK
    assert is_ok.all()
    np.testing.assert_allclose(ds["x"].values[is_ok], erfcx(np.outer(a, np.sqrt(ts)))[is_ok], atol=1e-3)
    assert fx.solve(chain, {"a": 1e4}, ts=[0.01, 1], step=0.1, method="implicit").status == fx.Status.INACCURATE


@pytest.mark.parametrize(("dose", "lag"), [("c", 0), ("c(t - 1)", 1)])
@pytest.mark.parametrize("power", [0.8, 0.3])
def test_a_power_of_zero(dose, lag, power):
    model = fx.Model({"c": "2 - c", "y": f"{dose}^n/(1 + {dose}^n)"}, {"alpha": 1, "n": power}, {"c": 0, "y": 0})
    run = fx.solve(model, ts=[3], step=0.01, rtol=np.inf, method="implicit")
    expected = quad(lambda t: 1 - 1 / (1 + (2 - 2 * np.exp(-t)) ** power), 0, 3 - lag)[0]
    assert run.status == fx.Status.OK and run.ys["y"][0] == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("start", [0, 1])
def test_a_stiff_root_of_the_state_itself(start):
    """Newton's first correction from 1 ends below zero."""
    model = fx.Model({"y": "1 - k*sqrt(y)"}, {"alpha": 0.6, "k": 30}, {"y": start})
    run = fx.solve(model, ts=[100], step=0.02, rtol=np.inf, method="implicit")
    # The memory still pulls towards the start, like t^-α/Γ(1 - α).
    assert run.status == fx.Status.OK and run.ys["y"][0] == pytest.approx(((1 + 0.0284 * start) / 30) ** 2, rel=1e-3)


def test_a_method_that_is_added_is_the_one_that_runs(monkeypatch):
    standing = Method(lambda f, known, gain, last, guess, has_corners: last, METHODS["explicit"].first_rates)
    monkeypatch.setitem(METHODS, "standing", standing)
    model = fx.Model({"y": "-y"}, {"alpha": 1}, {"y": 1})
    assert fx.solve(model, ts=[1], step=0.01, rtol=np.inf, method="standing", backend="xla").ys["y"][0] == 1
