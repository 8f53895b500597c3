"""A rate of 0, or two equal rates, closes a population. The answers are those of the model written without them."""

import itertools

import numpy as np
import pytest

import fdejax as fx

RATES = dict(alpha=0.9, b=0.21, g=0.2, w=0.05, N=1000)
START, NEW = dict(S=900, I=100, R=0), {"I": "b*S*I/N"}
DYING = fx.Model(
    {"S": "w*R - b*S*I/N", "I": "b*S*I/N - (g + d)*I", "R": "g*I - w*R"}, RATES | {"d": 0}, START, infections=NEW
)
BREEDING = fx.Model(
    {"S": "B*(S + I + R) + w*R - b*S*I/N - mu*S", "I": "b*S*I/N - (g + mu)*I", "R": "g*I - (w + mu)*R"},
    RATES | dict(b=0.42, B=0.01, mu=0.01),
    START,
    infections=NEW,
)


@pytest.mark.parametrize(
    ("model", "r0", "endemic"),
    [(DYING, 1.05, np.array([20000, 200, 800]) / 21), (BREEDING, 2, np.array([6500, 1500, 5000]) / 13)],
)
def test_the_total_is_held(model, r0, endemic):
    assert fx.r0(model) == pytest.approx(r0, rel=1e-12)
    np.testing.assert_allclose(list(fx.equilibrium(model).state.values()), endemic, rtol=1e-10)


@pytest.mark.slow
def test_its_map_and_its_list():
    ds = fx.bifurcation_map(DYING, {"b": [0.19, 0.21]})
    assert list(ds["regime"].values) == [fx.Regime.DISEASE_FREE, fx.Regime.STABLE]
    np.testing.assert_allclose([state["S"] for state in fx.equilibria(DYING)], [1000, 20000 / 21])
    assert not fx.stability(DYING, at="disease_free").stable
    np.testing.assert_allclose(fx.sweep(fx.r0, DYING, {"d": [0, 0.1]})["r0"], [1.05, 0.63])


@pytest.mark.slow
def test_with_no_births_or_waning_there_is_no_endemic_state():
    values = dict(B=0, mu=0, w=0)
    assert fx.equilibrium(BREEDING, values).status == fx.Status.NO_EQUILIBRIUM
    ds = fx.bifurcation_map(BREEDING, {"b": [0.19, 0.21]}, params=values)
    assert list(ds["regime"].values) == [fx.Regime.DISEASE_FREE, fx.Regime.UNSTABLE]


def test_a_written_total_holds_where_the_rates_are_undefined_beyond_it():
    new = "b*S*I/N*sqrt(2 - S/N)"
    model = fx.Model({"S": f"g*I - {new}", "I": f"{new} - g*I"}, RATES, dict(S=900, I=100), infections={"I": new})
    assert fx.r0(model) == pytest.approx(1.05)


def test_a_long_closed_chain_with_saturated_incidence_keeps_its_total():
    new, stages = "beta*S*I/(1 + a_I*I)", [*(f"R{k}" for k in range(1, 9)), "R"]
    equations = {"S": f"-{new} + w*9*R", "E": f"{new} - (k + u)*E", "I": "k*E - g*I(t-tau)"}
    equations["R1"] = "g*I(t-tau) + u*E - w*9*R1"
    equations |= {stage: f"w*9*{before} - w*9*{stage}" for before, stage in itertools.pairwise(stages)}
    rates = dict(alpha=0.9, tau=1, n=1000, a_I=0.01, g=0.1, k=0.2, u=0.02, w=0.01, beta=1e-3)
    start = dict.fromkeys(equations, 0) | {"S": "0.99*n", "I": "0.01*n"}
    model = fx.Model(equations, rates, start, infections={"E": new, "I": 0})
    assert sum(fx.equilibrium(model).state.values()) == pytest.approx(1000)
