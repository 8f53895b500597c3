"""Delays that are tied, summed, or present in the rates; conserved totals; and the options that name them."""

import math
from dataclasses import replace

import jax
import numpy as np
import pytest

import fdejax as fx
from fdejax._equilibria.choice import Choice
from fdejax._stability.factors import delay_multiples
from tests.spectrum.linear_systems import count_by_sampling, general_model, general_values, random_system

INFECTION = "beta*exp(-m*tau)*S(t-tau)*I(t-tau)"
SURVIVAL = fx.Model(
    {"S": "r*S*(1 - S/K) - beta*S*I", "I": f"{INFECTION} - g*I"},
    dict(alpha=0.95, tau=2, r=0.5, K=100, beta=0.02, m=0.05, g=0.4),
    {"S": 30, "I": 10},
    infections={"I": INFECTION},
)


def scalar(rate, **changes):
    return fx.Model({"x": rate}, dict(alpha=1, tau=1, lag=0.5), **{"initial": {"x": 0}} | changes)


def test_windows_of_an_equilibrium_that_moves_and_ends():
    end = math.log(5) / 0.05
    windows = fx.stability_windows(SURVIVAL, up_to=40)
    np.testing.assert_allclose(windows, [(0, 2.99676761665), (7.21636816031, end)], rtol=1e-9)
    np.testing.assert_allclose(fx.stability_windows(SURVIVAL, up_to=1e4), windows, rtol=1e-9)
    # With a negative m, the endemic state only begins at a positive delay.
    (low, _), *_ = fx.stability_windows(SURVIVAL, {"m": -0.05, "beta": 0.002}, up_to=40)
    assert low == pytest.approx(math.log(2) / 0.05, rel=1e-9)
    with pytest.raises(fx.FdejaxError, match="NO_EQUILIBRIUM"):
        fx.stability_windows(SURVIVAL, {"beta": 0.002}, up_to=40)


def test_critical_delay_and_its_derivative_follow_the_coefficients():
    result, slope = jax.jvp(lambda m: fx.critical_delay(SURVIVAL, {"m": m}, up_to=30), (0.05,), (1.0,))
    found = [result.tau_star, result.omega, result.transversality, slope.tau_star]
    np.testing.assert_allclose(found, [2.99676761665, 0.238356331352, 0.00478960658744, 42.1329127356], rtol=1e-9)


def test_random_windows_with_fading_coefficients_agree_with_sampling():
    model, random, windows_seen = general_model(2, "*exp(-m*tau)"), np.random.default_rng(5), 0
    for _ in range(40):
        system, fading = random_system(random, 2, general=True), random.uniform(0, 0.2)
        system = replace(system, now=system.now - 0.3 * np.eye(2), varied=2 * system.varied)
        windows = fx.stability_windows(model, general_values(system) | {"m": fading}, delay="tau", up_to=12)
        beside_ends = np.outer([end for window in windows for end in window if 0 < end < 12], [1 - 1e-7, 1 + 1e-7])
        for tau in np.append(np.linspace(0.01, 11.99, 15), beside_ends):
            count = count_by_sampling(replace(system, varied=system.varied * np.exp(-fading * tau)), tau)
            assert (count == 0) == any(low < tau < high for low, high in windows)
        windows_seen += len(windows)
    assert windows_seen > 20


def test_tied_delays_need_no_limit():
    model = fx.Model({"x": "v", "v": "0.1*v - x - x(t-tau/2) + x(t-tau)"}, dict(alpha=1, tau=1), {"x": 0, "v": 0})
    result = fx.critical_delay(model)
    found = [result.tau_star, result.omega, result.transversality]
    np.testing.assert_allclose(found, [0.202452171899, 1.00774072746, -0.244562254918], rtol=1e-10)


def test_a_delay_that_is_a_sum():
    model = scalar("-x(t - (2*tau + lag))")
    for lag, turns, stable in ((0.5, 0, True), (2, 1, False)):
        result = fx.critical_delay(model, {"lag": lag}, delay="tau")
        total = np.pi / 2 + 2 * np.pi * turns
        assert result.tau_star == pytest.approx((total - lag) / 2, rel=1e-12)
        assert result.transversality == pytest.approx(2 / (1 + total**2), rel=1e-12)
        assert result.stable_at_zero == stable


def test_a_conserved_total_and_a_running_count_are_no_instability():
    new = "beta*S(t-tau)*I(t-tau)/N"
    model = fx.Model(
        {"S": f"-{new} + w*R", "I": f"{new} - g*I", "R": "g*I - w*R", "C": new},
        dict(alpha=0.95, tau=2, beta=1, g=0.2, w=0.02, N=1000),
        {"S": 990, "I": 10, "R": 0, "C": 0},
        infections={"I": new},
    )
    result = fx.critical_delay(model)
    assert result.tau_star == pytest.approx(21.4607954571, rel=1e-10) and result.stable_at_zero


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (scalar("-x(t-tau/2) - x(t-tau/3) - x(t-lag)"), (3, 2, 0)),
        (scalar("-x(t-tau) - x(t-(tau+lag))"), (1, 1)),
        (scalar("-x(t-tau*lag)"), (1,)),
        (scalar("-x(t-tau) - x(t-tau*lag)"), None),
        (scalar("-x(t-tau) - x(t-sqrt(2)*tau)"), None),
        (scalar("-x(t-tau**2)"), None),
        (scalar("-x(t-(5-tau))"), None),
        (scalar("-x(t-max(tau, 100))"), None),
        (scalar("-x(t-(tau + where(tau < 50, 0, 1)))"), None),
        (scalar("-x(t-tau)/tau"), None),
        (scalar("-x(t-tau)", order="1/(1 + tau)"), None),
        (scalar("-x(t-tau)", initial={"x": "tau"}), None),
    ],
)
def test_one_turn_is_trusted_only_where_the_delays_alone_grow_in_proportion(model, expected):
    assert delay_multiples(model._system, Choice("near"), "tau") == expected


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fx.critical_delay(SURVIVAL), "Give up_to="),
        (lambda: fx.critical_delay(SURVIVAL, up_to=-1), "up_to must be above zero"),
        (lambda: fx.critical_delay(SURVIVAL, delay="beta"), "No delay depends on beta"),
        (lambda: fx.critical_delay(SURVIVAL, delay="tua"), "Did you mean 'tau'"),
        (lambda: fx.critical_delay(scalar("-x")), "has no delay"),
        (lambda: fx.critical_delay(scalar("-x(t-1)")), "fixed numbers"),
        (lambda: fx.critical_delay(scalar("-x(t-tau) - x(t-lag)")), "Say which"),
        (lambda: fx.stability(scalar("-x*sin(t)")), "Give time="),
        (lambda: fx.stability_windows(SURVIVAL, up_to=math.inf), "up_to must be one finite"),
        (lambda: jax.jit(lambda m: fx.stability_windows(SURVIVAL, {"m": m}, up_to=1))(0.1), "cannot be traced"),
        (lambda: fx.roots(SURVIVAL, count=0), "count must be"),
        (lambda: fx.roots(SURVIVAL, count=2.5), "count must be"),
        (lambda: fx.hopf(SURVIVAL, parameter="alpha", between=(0.5, 1.2)), "order must be in"),
        (lambda: fx.hopf(SURVIVAL, parameter="beta", between=0.5), "between must be two"),
        (lambda: fx.hopf(SURVIVAL, parameter="beta", between=(1, 1)), "must differ"),
        (lambda: fx.hopf(SURVIVAL, parameter="S", between=(1, 2)), "is a state"),
    ],
)
def test_bad_options_name_their_cause(call, message):
    with pytest.raises(fx.FdejaxError, match=message):
        call()
