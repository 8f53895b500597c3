"""A model with another coefficient shares its programs. One with another structure must not."""

import jax.monitoring
import numpy as np
import pytest

import fdejax as fx

ANGLE = np.pi * (1 - 0.8 / 2)


def decay(rate):
    return fx.Model({"x": rate}, dict(alpha=0.8, tau=1), {"x": 0})


def epidemic(new="0.002*S*I", loss="0.3*I", births="5 - 0.02*S"):
    rates = {"S": f"{births} - {new}", "I": f"{new} - {loss}"}
    return fx.Model(rates, dict(alpha=0.9, tau=2), dict(S=90, I=10), infections={"I": new})


def test_another_coefficient_compiles_nothing_and_gives_its_own_answer():
    def answers(contact, loss):
        model = epidemic(f"{contact}*S*I(t - tau)", f"{loss}*I")
        ds = fx.bifurcation_map(model, {"tau": [0, 1]})
        found = [fx.r0(model), fx.equilibrium(model).state["S"], ds["r0"][0], ds["S"][1]]
        np.testing.assert_allclose(found, [250 * contact / loss, loss / contact] * 2, rtol=1e-12)

    def listen(event, *_, **__):
        compiled.append(event)

    compiled = []
    answers(0.002, 0.3)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        answers(0.004, 0.7)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in compiled if "backend_compile" in event]
    answers(0.002, 0.3)


@pytest.mark.parametrize(
    ("rate", "gain", "lag"),
    [
        ("-2*x(t - tau)", 2, 0),
        ("-3*x(t - tau)", 3, 0),
        ("-3*x(t - tau - 0.2)", 3, 0.2),
        ("-3*x(t - tau - 0.3)", 3, 0.3),
        ("-3*2^2.5*x(t - tau)", 3 * 2**2.5, 0),
        ("-3*2^1.5*x(t - tau)", 3 * 2**1.5, 0),
    ],
)
def test_a_delay_or_an_exponent_is_not_taken_from_an_earlier_model(rate, gain, lag):
    assert fx.critical_delay(decay(rate)).tau_star == pytest.approx(ANGLE / gain**1.25 - lag, rel=1e-12)


def test_a_zero_is_not_taken_for_a_coefficient():
    assert fx.equilibrium(epidemic(births="5 - 0.02*S"), at="disease_free").state["S"] == pytest.approx(250)
    assert fx.equilibrium(epidemic(births="0 - 0*S"), at="disease_free").state["S"] == pytest.approx(90, abs=10)


def test_a_guard_is_not_taken_from_an_earlier_model():
    for cap in (2.0, 0.5):
        model = epidemic(loss=f"(0.3*I + 0.1*min(I, {cap}))")
        state = fx.equilibrium(model).state
        assert 0.002 * state["S"] == pytest.approx(0.3 + 0.1 * cap / float(state["I"]), rel=1e-10)


def test_a_total_that_only_these_numbers_conserve():
    def exchange(gained):
        rates = {"x": "0.5*y - 0.2*x - 0.3*x", "y": f"{gained}*x - 0.25*y*2"}
        return fx.equilibrium(fx.Model(rates, dict(alpha=0.9), dict(x=3, y=5))).state["x"]

    np.testing.assert_allclose([exchange(0.4), exchange(0.5), exchange(0.45)], [0, 4, 0], atol=1e-12)


def test_an_entry_of_infections_that_only_these_numbers_make_a_term():
    def r0(entry):
        rates = {"S": "5 - 0.02*S - S*I/500", "I": "S*I/500 - 0.25*I"}
        return fx.r0(fx.Model(rates, dict(alpha=0.9), dict(S=90, I=10), infections={"I": f"{entry}*S*I"}))

    assert r0(0.002) == pytest.approx(2)
    with pytest.raises(fx.FdejaxError, match="no part of the equation"):
        r0(0.003)


def test_a_limit_that_only_these_numbers_give():
    model = fx.Model({"x": "(0.5 - exp(-m)/2)/m - x"}, dict(alpha=0.9, m=0), {"x": 0})
    assert fx.equilibrium(model).state["x"] == pytest.approx(0.5)


@pytest.mark.parametrize("factor", ["exp(-(T - 25)^2/50)", "exp(-0.0005*t)", "exp(-(T - 25)^2/w)", "exp(-k*t)"])
def test_a_factor_that_would_vanish_at_other_values_hides_no_strain_and_no_cycle(factor):
    values, size = dict(alpha=1, tau=15, T=24, w=50, k=0.0005), np.exp(-0.02 if "T" in factor else -0.2)
    one, other = f"0.004*{factor}*S*I", f"0.001*{factor}*S*J"
    rates = {"S": f"5 - 0.02*S - {one} - {other}", "I": f"{one} - 0.4*I", "J": f"{other} - 0.11*J"}
    strains = fx.Model(rates, values, dict(S=90, I=10, J=10), infections={"I": one, "J": other})
    assert fx.equilibrium(strains, at="endemic", time=400).state["S"] == pytest.approx(110 / size)
    rates = {"S": f"8*{factor}*S(t - tau)*exp(-S(t - tau)/100) - 0.175*S - 0.002*S*I", "I": "0.002*S*I - 0.3*I"}
    with pytest.warns(UserWarning, match="cycle"):
        assert np.isnan(fx.r0(fx.Model(rates, values, dict(S=90, I=10), infections={"I": "0.002*S*I"}), time=400))


@pytest.mark.slow
@pytest.mark.parametrize("two", ["2", "k"])
def test_a_logarithm_keeps_its_sign(two):
    new = "0.002*S[i]*sum(I[j], j)"
    rates = {"S[i]": f"5 - 0.02*S[i] - {new} - 0.001*S[i]*P[i]", "I[i]": f"{new} - 0.3*I[i]"}
    rates["P[i]"] = f"log({two})/10*P[i] - 0.005*P[i]^2"
    model = fx.Model(rates, dict(alpha=0.9, k=2), dict(S=90, I=10, P=5), infections={"I[i]": new}, dimensions={"g": 2})
    np.testing.assert_allclose(fx.equilibrium(model).state["P"], 20 * np.log(2))
