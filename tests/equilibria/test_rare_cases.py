"""Equilibria, and answers at them, that rounding or a search could get wrong."""

import numpy as np
import pandas as pd
import pytest

import fdejax as fx


def test_the_equation_that_a_total_replaces_is_checked():
    """The loss acts only within 1% of the state at which the total would otherwise come to rest."""
    loss = "0.05*I*exp(-((I/1e5 - 0.6)/0.002)^2)"
    equations = {"S": "-0.5*S*I/1e5 + 0.2*I", "I": f"0.5*S*I/1e5 - 0.2*I - {loss}"}
    found = fx.equilibrium(fx.Model(equations, dict(alpha=1), dict(S=99990, I=10), infections={"I": "0.5*S*I/1e5"}))
    assert found.status != fx.Status.OK


def test_an_entry_of_infections_that_shares_its_parameters_with_the_other_terms():
    model = fx.Model({"I": "b*I - b*I/R - I^2"}, dict(alpha=1, b=2, R=3), {"I": 1}, infections={"I": "b*I"})
    assert fx.r0(model) == pytest.approx(3)


@pytest.mark.slow
def test_an_endemic_state_of_a_few_in_a_trillion():
    """S is n to 12 digits, so √I = (R0 - 1)/a. Just below the threshold there is none."""
    new = "b*S*I/(1 + a*sqrt(I))"
    model = fx.Model(
        {"S": f"0.7*S*(1 - S/n) - {new}", "E": f"{new} - 0.8*E", "I": "0.8*E - 0.6*I"},
        dict(alpha=0.9, n=4e8, a=0.003, b=1),
        dict(S="0.99*n", E=0, I="0.01*n"),
        infections={"E": new, "I": 0},
    )
    excess = np.array([-1e-4, -2e-5, 2e-5, 1e-4])
    found = fx.sweep(fx.equilibrium, model, {"b": 0.6 / 4e8 * (1 + excess)})
    np.testing.assert_allclose(found["I"], np.where(excess > 0, (excess / 0.003) ** 2, np.nan), 1e-6)


@pytest.mark.slow
def test_the_upper_of_two_endemic_states_whose_flows_nearly_cancel():
    """S + I = n, so the infected equation is a quadratic in I."""
    point = dict(alpha=0.9, n=108072.47053288443, mu=0.007463423803192892, a=2.3865710322818393e-06)
    point |= dict(g=0.30155637748741304, c=3.912723313926738, b=1.6345404874638244e-05, beta=3.885250322674695e-05)
    new, back = "beta*S*I/(1 + a*I)", "g*I + c*I/(1 + b*I)"
    equations = {"S": f"mu*(n - S) - {new} + {back}", "I": f"{new} - mu*I - ({back})"}
    model = fx.Model(equations, point, dict(S="0.99*n", I="0.01*n"), infections={"I": new})
    _, n, mu, a, g, c, b, beta = point.values()
    i = np.polynomial.Polynomial([0, 1])
    balance = beta * (n - i) * (1 + b * i) - (1 + a * i) * ((mu + g) * (1 + b * i) + c)
    assert fx.equilibrium(model).state["I"] == pytest.approx(balance.roots().max())


@pytest.mark.slow
def test_a_large_batch_near_a_threshold():
    """XLA rounds a residual differently in two places here, which must not decide anything."""
    point = dict(alpha=1, tau=0.16, n=28264.9, d=0.25569, b=0.25929, k=5.258, h=0.0035137)
    model = fx.Model({"x": "b*x(t-tau)/(1 + (x(t-tau)/n)^k) - d*x - h*x"}, point, {"x": "0.5*n"})
    ds = fx.bifurcation_map(model, pd.DataFrame([point] * 256).assign(n=np.geomspace(1e3, 1e5, 256)), delay="tau")
    assert (ds["regime"] == fx.Regime.STABLE).all() and (ds["status"] == fx.Status.OK).all()


@pytest.mark.slow
def test_a_rate_that_is_divided_by_the_delay():
    """τs^1.7 + 14s^0.85 + 5.6 exp(-sτ) first has a root on the axis at 5.164327."""
    model = fx.Model({"x": "y", "y": "-(14*y + 5.6*sin(x(t-tau)))/tau"}, dict(alpha=0.85, tau=4), dict(x=0, y=0))
    found = fx.critical_delay(model, up_to=50)
    assert found.stable_at_zero and found.tau_star == pytest.approx(5.1643271262)
    assert fx.stability_windows(model, up_to=10) == [(0, pytest.approx(5.1643271262))]


@pytest.mark.slow
@pytest.mark.parametrize(("term", "is_smooth"), [("x*abs(x)", False), ("max(x, 0)^3", False), ("max(x - 1, 0)", True)])
def test_a_lyapunov_coefficient_needs_three_derivatives(term, is_smooth):
    """For -x³ alone it is -3 Re(1/(1 + iπ/2))/ω, with ω = π/2."""
    model = fx.Model({"x": f"-k*x(t-1) + 0.5*{term} - x^3"}, dict(alpha=1, k=1), {"x": 0})
    point = fx.hopf(model, parameter="k", between=(1, 2))
    expected = -3 / (1 + np.pi**2 / 4) / (np.pi / 2) if is_smooth else np.nan
    np.testing.assert_allclose([point.value, point.lyapunov], [np.pi / 2, expected], 1e-9)
    assert (point.status == fx.Status.OK) == is_smooth


def test_immunity_that_wanes_ten_thousand_times_faster_than_people_die():
    flow, earlier = "b*S*I/(1 + u*I + v*S)", "exp(-mu*tau)*b*S(t-tau)*I(t-tau)/(1 + u*I(t-tau) + v*S(t-tau))"
    equations = {"S": f"mu*n - mu*S - {flow} + w*R", "I": f"{flow} - {earlier} - mu*I", "R": f"{earlier} - (mu + w)*R"}
    n, mu, tau, u, v, w = 493.246, 2.141e-5, 6.06996, 9.63482e-4, 3.59606e-3, 0.353987
    parameters = dict(alpha=0.84, n=n, mu=mu, tau=tau, u=u, v=v, w=w, b=0.008745)
    model = fx.Model(equations, parameters, {"S": "0.99*n", "I": "0.01*n", "R": 0}, infections={"I": flow})
    b = 0.008745 * np.linspace(0.8, 1.2, 65)
    # At rest, I and R are these multiples of the flow. With S + I + R = n, the flow's own formula is then linear.
    in_i, in_r = -np.expm1(-mu * tau) / mu, np.exp(-mu * tau) / (mu + w)
    flows = ((b * in_i - v) * n - 1) / (u * in_i + (b * in_i - v) * (in_i + in_r))
    np.testing.assert_allclose(fx.sweep(fx.equilibrium, model, {"b": b})["I"], in_i * flows, rtol=1e-8)
