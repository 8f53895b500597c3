"""Invasion numbers and seasonal R0, against closed forms and Floquet multipliers."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fdejax as fx

pytestmark = pytest.mark.slow

IMMUNE = fx.Model(
    {"x": "10 - 0.1*x - b*x*y", "y": "b*x*y - 0.5*y - y*z", "z": "c*y(t - tau)*z(t - tau) - 0.3*z"},
    dict(alpha=0.9, tau=1, b=0.02, c=0.2),
    {"x": 100, "y": 0, "z": 0},
    infections={"y": "b*x*y"},
)
NEW = "b*(1 + 0.8*cos(2*pi*t/30))*S*I"
SEASONAL = fx.Model(
    {"S": "0.01*(1 - S) - new", "E": "new - 0.11*E", "I": "0.1*E - 0.2*(1 + 0.5*sin(2*pi*t/30))*I"},
    dict(alpha=1, b=0.4),
    {"S": 0.99, "E": 0, "I": 0.01},
    terms={"new": NEW},
    infections={"E": "new", "I": 0},
)


def test_an_immune_response_meets_the_infection_that_has_settled():
    b, births = np.array([0.002, 0.00501, 0.02, 1]), {"z": "c*y(t - tau)*z(t - tau)"}
    ds = fx.sweep(fx.invasion_number, IMMUNE, {"b": b}, births=births)
    np.testing.assert_allclose(ds["invasion_number"], np.maximum(20 - 0.1 / b, 0) * 0.2 / 0.3, atol=1e-9)
    slope = jax.grad(lambda b: fx.invasion_number(IMMUNE, {"b": b}, births=births))(0.02)
    assert slope == pytest.approx(0.1 / 0.02**2 * 0.2 / 0.3)


def test_a_second_strain_in_a_closed_population():
    model = fx.Model(
        {"S": "I + J - a*S*I - 2*S*J", "I": "a*S*I - I", "J": "2*S*J - J"},
        dict(alpha=0.9, a=1),
        {"S": 0.8, "I": 0.1, "J": 0.1},
        infections={"I": "a*S*I", "J": "2*S*J"},
    )
    ds = fx.sweep(fx.invasion_number, model, {"a": [0.5, 1.6, 4]}, births={"J": "2*S*J"})
    np.testing.assert_allclose(ds["invasion_number"], [2, 1.25, 0.5])
    with pytest.raises(fx.FdejaxError, match="births has an entry for 'K'"):
        fx.invasion_number(model, births={"K": "S"})


def test_dividing_by_the_seasonal_r0_leaves_a_multiplier_of_one():
    r0 = float(fx.r0(SEASONAL, period=30))

    def flow(t, x):
        new, cured = 0.4 * (1 + 0.8 * np.cos(2 * np.pi * t / 30)), 0.2 * (1 + 0.5 * np.sin(2 * np.pi * t / 30))
        return (np.array([[-0.11, new / r0], [0.1, -cured]]) @ x.reshape(2, 2)).ravel()

    monodromy = solve_ivp(flow, (0, 30), np.eye(2).ravel(), rtol=1e-11, atol=1e-13).y[:, -1].reshape(2, 2)
    assert max(abs(np.linalg.eigvals(monodromy))) == pytest.approx(1, abs=1e-8)
    assert jax.grad(lambda b: fx.r0(SEASONAL, {"b": b}, period=30))(0.4) == pytest.approx(r0 / 0.4)
    with pytest.warns(UserWarning, match="do not repeat with that period"):
        assert np.isnan(fx.r0(SEASONAL, period=31))


def test_school_terms_and_a_fixed_latency_below_order_one():
    """Simulations grow just above the threshold, and die just below it."""
    model = fx.Model(
        {"E": "new - late - 0.05*E", "I": "late - 0.3*I"},
        dict(alpha=0.9, b=1),
        {"E": 0, "I": 1},
        terms={"new": "b*where(sin(2*pi*t/20) > 0, 1, 0.1)*I", "late": "exp(-0.3)*new(t - 6)"},
        infections={"E": "new", "I": 0},
    )
    critical = 1 / float(fx.r0(model, period=20))
    ds = fx.sweep(fx.solve, model, {"b": critical * np.array([0.99, 1.01])}, ts=[2000, 4000], step=0.02, rtol=np.inf)
    assert (ds["I"].diff("time").values.ravel() > 0).tolist() == [False, True]
    assert abs(critical * 0.55 * np.exp(-0.3) / 0.3 - 1) > 0.02  # the mean rates would mislead


def test_a_traced_time():
    times = np.array([0, 4.0, 11])
    exact = 0.4 * (1 + 0.8 * np.cos(times * np.pi / 15)) / (0.22 * (1 + 0.5 * np.sin(times * np.pi / 15)))
    np.testing.assert_allclose(jax.vmap(lambda t: fx.r0(SEASONAL, time=t))(times), exact)
    slope = jax.grad(lambda t: fx.equilibrium(SEASONAL, {"b": 0.8}, time=t).state["S"])(0.0)
    assert slope == pytest.approx(0.11 * np.pi / 15 / (0.8 * 1.8))


def test_an_invasion_number_at_a_traced_time():
    model = fx.Model({"x": "1 - x - x*y", "y": "(2 + t)*x*y - y"}, {"alpha": 1}, {"x": 1, "y": 1})
    found = jax.value_and_grad(lambda t: fx.invasion_number(model, births={"y": "(2 + t)*x*y"}, time=t))(1.0)
    np.testing.assert_allclose(found, [3, 1])
    with pytest.raises(fx.FdejaxError, match="no parameter 't'"):
        jax.jit(lambda t: fx.invasion_number(model, {"t": 5}, births={"y": "x*y"}, time=t))(1.0)
