"""Cycles against closed forms, and against long simulations."""

import numpy as np
import pytest
from matplotlib import pyplot

import fdejax as fx
from fdejax._continuation.cycles import _birth
from fdejax._continuation.region import Region
from fdejax._equilibria.choice import Choice

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("alpha", [1, 0.8])
def test_circles_round_a_fold(alpha):
    """Their radius solves mu + r² - r⁴ = cot(απ/2), and their frequency ω^α sin(απ/2) = 1."""
    terms = {"r2": "x^2 + y^2", "g": "mu + r2 - r2^2"}
    model = fx.Model({"x": "g*x - y", "y": "x + g*y"}, dict(alpha=1, mu=-1), {"x": 0, "y": 0}, terms=terms)
    ds, angle = fx.cycles(model, {"alpha": alpha}, parameter="mu", between=(-0.5, 0.6)), alpha * np.pi / 2
    square = ds["x_high"].values ** 2
    np.testing.assert_allclose(ds["mu"] + square - square**2, 1 / np.tan(angle), atol=1e-9)
    np.testing.assert_allclose(ds["period"], 2 * np.pi * np.sin(angle) ** (1 / alpha), rtol=1e-9)
    np.testing.assert_allclose(ds["event_value"], [1 / np.tan(angle) - 0.25], atol=1e-9)
    np.testing.assert_array_equal(ds["stable"], square > 0.5001)
    assert (ds["status"] != fx.Status.OK).sum() == 2
    figure = fx.plot(ds)
    assert {x.get_text() for x in figure.legends[0].texts} == {"stable cycle", "unstable cycle", "fold", "Hopf point"}
    pyplot.close(figure)


@pytest.mark.parametrize(("growth", "fast"), [(1e-5, 1), (1, 1e4)])
def test_circles_that_grow_slowly_or_beside_fast_rates(growth, fast):
    """The radius has the exponent 2 k r² (1 - 2r²), and the rest decay, whatever their rate."""
    rates = {"x": "g*x - y", "y": "x + g*y", "z": "fast*(x - z) - 0.5*fast*z(t - 0.1/fast)"}
    terms = {"r2": "x^2 + y^2", "g": "k*(mu + r2 - r2^2)"}
    model = fx.Model(rates, dict(alpha=1, mu=-1, k=growth, fast=fast), dict(x=0, y=0, z=0), terms=terms)
    ds = fx.cycles(model, parameter="mu", between=(-0.5, 0.6))
    is_ok, square = ds["status"].values == fx.Status.OK, ds["x_high"].values ** 2
    np.testing.assert_array_equal(ds["stable"][is_ok], square[is_ok] > 0.5)
    assert is_ok[abs(2 * growth * square * (1 - 2 * square)) > 1e-7].all()


@pytest.mark.parametrize(
    ("others", "onset"),
    [
        ({"u": "(r2 - 0.5)*u - 30.3*v", "v": "(r2 - 0.5)*v + 30.3*u"}, 0.5),
        ({"u": "-10*(1 + r2)*u(t - 0.1)", "v": "-v"}, np.pi / 2 - 1),
    ],
)
def test_a_disturbance_far_faster_than_the_cycle_may_grow(others, onset):
    """The cycle is the circle r² = p, on which the other states have constant slopes."""
    rates = {"x": "(p - r2)*x - y", "y": "(p - r2)*y + x", **others}
    model = fx.Model(rates, dict(alpha=1, p=0), dict.fromkeys(rates, 0), terms={"r2": "x^2 + y^2"})
    ds = fx.cycles(model, parameter="p", between=(-0.2, 1)).isel(point=slice(1, None))
    assert (ds["status"] == fx.Status.OK).all()
    np.testing.assert_array_equal(ds["stable"], ds["p"] < onset)


MACKEY_GLASS = fx.Model({"y": "2*y(t-2)/(1 + y(t-2)^n) - y"}, dict(alpha=1, n=7), {"y": 0.9})


@pytest.mark.parametrize("alpha", [1, 0.9])
def test_a_cycle_is_stable_until_simulations_double_its_period(alpha):
    ds = fx.cycles(MACKEY_GLASS, {"alpha": alpha}, parameter="n", between=(3, 9)).isel(point=slice(1, None))
    assert (ds["status"] == fx.Status.OK).all()
    (change,) = np.flatnonzero(np.diff(ds["stable"].values))
    before, after = (ds.isel(point=k) for k in (change - 1, change + 2))
    late = fx.sweep(
        fx.long_run,
        MACKEY_GLASS,
        {"n": [before["n"], after["n"]]},
        params={"alpha": alpha},
        until=6000,
        step=0.01,
        rtol=np.inf,
    )
    for name in ("y_low", "y_high", "period"):
        assert late[name].values[0] == pytest.approx(before[name].item(), rel=1e-3)
    assert late["period"].values[1] == pytest.approx(2 * after["period"].item(), rel=0.01)


def test_a_gamma_delay_and_a_conserved_total():
    model = fx.Model(
        {"S": "0.05*R - new", "I": "new - 0.2*I", "R": "0.2*I - 0.05*R"},
        dict(alpha=0.98, tau=10),
        {"S": 0.9, "I": 0.02, "R": 0.08},
        terms={"new": "0.6*exp(-50*gamma_delay(I, tau, 12.5))*S*I"},
        infections={"I": "new"},
    )
    last = fx.cycles(model, parameter="tau", between=(1, 14)).isel(point=-1)
    late = fx.long_run(model, {"tau": float(last["tau"])}, until=40_000, step=0.1, rtol=np.inf)
    np.testing.assert_allclose(
        [last["I_high"], last["S_low"], last["period"]], [late.high["I"], late.low["S"], late.period], rtol=3e-3
    )


def test_what_has_no_cycle_is_refused():
    with pytest.raises(fx.FdejaxError, match="No Hopf point is found with n from 2 to 3"):
        fx.cycles(MACKEY_GLASS, parameter="n", between=(2, 3))
    with pytest.raises(fx.FdejaxError, match="a delay that depends on a state"):
        fx.cycles(MACKEY_GLASS.replace(equations={"y": "1 - y(t - n*y)"}), parameter="n", between=(1, 3))


def test_a_state_that_passes_zero_at_the_hopf_point():
    terms = {"u": "x - mu + 0.3", "g": "mu - 0.3 - u^2 - y^2"}
    model = fx.Model({"x": "g*u - y", "y": "u + g*y"}, dict(alpha=1, mu=0), {"x": 0.1, "y": 0.1}, terms=terms)
    last = fx.cycles(model, parameter="mu", between=(-0.5, 1)).isel(point=-1)
    np.testing.assert_allclose([last["mu"], last["x_high"]], [1, 0.7 + np.sqrt(0.7)], rtol=1e-9)


def test_a_stage_that_nothing_reads_is_refused_too():
    """Its extremes are those of an integral of y, and do not follow from the extremes of y."""
    equations = {"y": "2*y(t-2)/(1 + y(t-2)^n) - y", "R": "y - y(t-3)"}
    model = fx.Model(equations, dict(alpha=1, n=7), {"y": 0.9, "R": 2.7}, infections={"y": "2*y(t-2)/(1 + y(t-2)^n)"})
    with pytest.raises(fx.FdejaxError, match="stage of fixed length"):
        fx.cycles(model, parameter="n", between=(3, 9))


def test_an_integral_that_cannot_resolve_the_cycle_is_flagged():
    """On the circle of radius √mu, x⁸ has the mean 35 mu⁴/128, and the integral is over three whole turns."""
    equations = {"x": "g*x - y", "y": "x + g*y", "z": "x + integral(x(t-s)^8, s, 0, T)/T - z"}
    terms, initial = {"g": "mu - x^2 - y^2"}, dict.fromkeys(equations, 0)
    model = fx.Model(equations, dict(alpha=1, mu=0, T=6 * np.pi), initial, terms=terms)
    with pytest.warns(UserWarning, match="too sharp for the quadrature"):
        ds = fx.cycles(model, parameter="mu", between=(-0.2, 0.7))
    mu, is_ok = ds["mu"].values[1:], ds["status"].values[1:] == fx.Status.OK
    errors = abs(ds["z_high"].values[1:] / (np.sqrt(mu / 2) + 35 / 128 * mu**4) - 1)
    assert errors[is_ok].max() < 1e-3 < errors[-1]
    assert mu[is_ok].max() > 0.1
    assert ds["status"][-1] == fx.Status.INACCURATE


def test_the_first_hopf_point_may_lie_close_to_the_threshold():
    """The endemic state x = r - 1 has Hopf points at r = 1 + π/2 + 2πk."""
    model = fx.Model({"x": "r*x - x - x*x(t-1)"}, dict(alpha=1, r=2), {"x": 1}, infections={"x": "r*x"})
    region = Region.of(model, None, 0.0, {"r": (0, 1000)}, "between")
    assert _birth(region, Choice("endemic"))[1].at[-1] == pytest.approx(1 + np.pi / 2, rel=1e-9)
