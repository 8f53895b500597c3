"""R0 where the uninfected follow the seasons too, against means along SciPy's runs and against simulation."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fdejax as fx

pytestmark = pytest.mark.slow


def wildlife(births):
    return fx.Model(
        {"S": "births*N - (1 + N/100)*S - beta*S*I", "I": "beta*S*I - (6 + N/100)*I"},
        dict(alpha=1, b=2, beta=0.3),
        {"S": 100, "I": 1},
        terms={"N": "S + I", "births": births},
        infections={"I": "beta*S*I"},
    )


def logistic_r0(mean_births, beta=0.3):
    """With one infected state R0 is a ratio of means, and the hosts' mean is where they grow as much as they die."""
    hosts = 100 * np.maximum(mean_births - 1, 0)
    return beta * hosts / (6 + hosts / 100)


def test_hosts_that_would_die_out_between_two_seasons_of_births():
    model, b = wildlife("b*(1 - cos(2*pi*t))"), np.array([0.5, 1.05, 2, 6])
    np.testing.assert_allclose(fx.sweep(fx.r0, model, {"b": b}, period=1)["r0"], logistic_r0(b), rtol=1e-7)
    slope, bend = jax.jvp(jax.grad(lambda b: fx.r0(model, {"b": b}, period=1)), (2.0,), (1.0,))
    assert (slope, bend) == pytest.approx((30 * 6 / 7**2, -2 * 30 * 6 / 7**3), rel=1e-5)


def test_births_that_switch_on_and_off():
    model = wildlife("where(cos(2*pi*t) < -0.5, 3*b, 0)")
    assert fx.r0(model, period=1) == pytest.approx(logistic_r0(2), rel=1e-4)


def test_a_closed_population_with_seasonal_vaccination_keeps_its_total():
    new = "b*(1 + 0.8*cos(2*pi*t))*S*I"
    model = fx.Model(
        {"S": f"2*V + 9*I - v*S - {new}", "V": "v*S - 2*V", "I": f"{new} - 9*I"},
        dict(alpha=1, b=0.03, S0=900),
        {"S": "S0", "V": 0, "I": 100},
        terms={"v": "3*(1 + sin(2*pi*t))"},
        infections={"I": new},
    )

    def flow(t, y):
        return [2 * (1000 - y[0]) - 3 * (1 + np.sin(2 * np.pi * t)) * y[0], (1 + 0.8 * np.cos(2 * np.pi * t)) * y[0]]

    exposure = np.diff(solve_ivp(flow, (0, 11), [1000, 0], t_eval=[10, 11], rtol=1e-11, atol=1e-11).y[1])[0]
    value, slope = jax.value_and_grad(lambda S0: fx.r0(model, {"S0": S0}, period=1))(900.0)
    assert value == pytest.approx(0.03 * exposure / 9, rel=1e-6)
    assert slope == pytest.approx(float(value) / 1000, rel=1e-5)


def test_delayed_births_below_order_one():
    """Simulations grow just above the threshold, and die just below it."""
    model = fx.Model(
        {"S": "(1 + sin(2*pi*t/10))*S(t - 3)/(1 + S(t - 3)) - 0.5*S", "I": "new - 0.3*I"},
        dict(alpha=0.9, b=1),
        {"S": 1, "I": 1},
        terms={"new": "b*(1 + 0.8*cos(2*pi*t/10))*S(t - 1)*I"},
        infections={"I": "new"},
    )
    critical = 1 / float(fx.r0(model, period=10))
    ds = fx.sweep(fx.solve, model, {"b": critical * np.array([0.99, 1.01])}, ts=[2000, 4000], step=0.02, rtol=np.inf)
    assert (ds["I"].diff("time").values.ravel() > 0).tolist() == [False, True]
    assert abs(critical / 0.3 - 1) > 0.1  # the mean rates would mislead


def test_no_r0_without_a_disease_free_state_that_repeats():
    model = fx.Model(
        {"S": "1 + sin(2*pi*t) - mu*S - S*I", "I": "S*I + imported - I"},
        dict(alpha=1, mu=0.5, imported=0),
        {"S": 1, "I": 1},
        infections={"I": "S*I"},
    )
    assert fx.r0(model, period=1) == pytest.approx(2, rel=1e-9)
    for params in ({"mu": 0}, {"imported": 0.1}):
        with pytest.warns(UserWarning, match="no disease-free equilibrium"):
            assert np.isnan(fx.r0(model, params, period=1))
    with pytest.raises(fx.FdejaxError, match="or period="):
        fx.r0(model)


def test_too_many_seasonal_hosts_need_their_state_given():
    model = fx.Model(
        dimensions={"town": 9},
        equations={"S[i]": "(2 + sin(2*pi*t))*(1 - S[i]) - 3*S[i]*I", "I": "3*sum(S[i], i)*I/9 - I"},
        parameters={"alpha": 1},
        initial={"S": 1, "I": 0.1},
        infections={"I": "3*sum(S[i], i)*I/9"},
    )
    with pytest.warns(UserWarning, match="give `disease_free`"):
        assert np.isnan(fx.r0(model, period=1))
    assert fx.r0(model.replace(disease_free={"S": 1}), period=1) == pytest.approx(3)
