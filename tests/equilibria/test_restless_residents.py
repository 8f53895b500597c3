"""A threshold is taken only where the residents stay."""

import numpy as np
import pytest

import fdejax as fx

pytestmark = pytest.mark.slow

# Without infection this is Hutchinson's equation, which is stable up to rτ = π/2.
HOSTS = fx.Model(
    {"S": "r*(1 + e*cos(2*pi*t/T))*S*(1 - S(t-tau)/K) - b*S*I", "I": "b*S*I - I"},
    dict(alpha=1, r=1, e=0, T=4, tau=1, K=10, b=0.2),
    dict(S=9, I=1),
    infections={"I": "b*S*I"},
)


def test_r0_where_the_hosts_cycle_after_a_delay():
    assert fx.r0(HOSTS, {"tau": 1.55}, time=0) == pytest.approx(2)
    with pytest.warns(UserWarning, match="do not stay"):
        assert np.isnan(fx.r0(HOSTS, {"tau": 1.6}, time=0))
    np.testing.assert_allclose(fx.bifurcation_map(HOSTS, {"tau": [1.55, 1.6]}, time=0)["r0"], [2, np.nan])


def test_an_invader_among_predators_that_cycle():
    """The residents are Rosenzweig and MacArthur's, with x = 1 at rest and a Hopf point at K = 3."""
    equations = {"x": "x*(1 - x/K) - x*y/(1 + x) - 0.1*x*z", "y": "x*y/(1 + x) - 0.5*y", "z": "0.1*x*z - 0.15*z"}
    model = fx.Model(equations, dict(alpha=1, K=5), dict(x=1, y=1, z=0.01))
    found = fx.sweep(fx.invasion_number, model, {"K": [2.9, 3.1]}, births={"z": "0.1*x*z"})
    np.testing.assert_allclose(found["invasion_number"], [2 / 3, np.nan])


def test_hosts_that_seasons_shake_loose():
    """Seasons of half the hosts' own period excite it, though their mean is stable. Runs say where."""
    over = {"e": [0, 0.9], "T": [2.9, 9.0], "tau": [1.4, 1.7]}
    runs = fx.sweep(fx.long_run, HOSTS.replace(initial={"I": 0}), over, until=1500)
    stays = runs["S_high"] - runs["S_low"] < 1e-3
    assert stays.sel(e=0, T=2.9, tau=1.4) and not stays.sel(e=0.9, T=2.9, tau=1.4) and stays.sel(e=0.9, T=9, tau=1.4)
    for period in over["T"]:
        found = fx.sweep(fx.r0, HOSTS, {"e": over["e"], "tau": over["tau"]}, params={"T": period}, period=period)
        np.testing.assert_allclose(found["r0"], np.where(stays.sel(T=period), 2, np.nan), 1e-6)


@pytest.mark.parametrize(
    "growth",
    [
        "1e5 - 0.1*S - max(S(t-5) - 5e5, 0)",
        "1e5 - 0.1*S - 5e4*(1 + tanh((S(t-5) - 5e5)/100))",
        "0.2*S*(1 - S(t-10)/100) - 0.01*max(S - 100, 0)",
    ],
)
def test_hosts_that_cycle_round_a_threshold_or_a_kink_have_no_r0(growth):
    equations = {"S": f"{growth} - b*S*I", "I": "b*S*I - 0.5*I"}
    model = fx.Model(equations, dict(alpha=1, b=1e-6), dict(S=50, I=1), infections={"I": "b*S*I"})
    with pytest.warns(UserWarning, match="do not stay"):
        assert np.isnan(fx.r0(model))
