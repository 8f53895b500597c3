"""An epidemic in a population with no births, whose disease-free states form a line."""

import jax
import numpy as np
import pytest

import fdejax as fx

RATES = dict(alpha=0.9, b=0.5, g=0.2, N=1000)
OUTBREAK = fx.Model(
    {"S": "-b*S*I/N", "I": "b*S*I/N - g*I", "R": "g*I"}, RATES, dict(S="N - 1", I=1, R=0), infections={"I": "b*S*I/N"}
)
# The vaccine wanes, so a third are protected, and they are infected at 0.3 of the rate: R0 = 23b/(30g).
LEAKY = fx.Model(
    {"S": "-b*S*I/N - v*S + w*V", "V": "v*S - w*V - 0.3*b*V*I/N", "I": "new - g*I", "D": "g*I"},
    RATES | dict(v=0.01, w=0.02),
    dict(S="N - 1", V=0, I=1, D=0),
    terms={"new": "b*(S + 0.3*V)*I/N"},
    infections={"I": "new"},
)


def test_the_line_is_left_out_of_the_count():
    counts = [fx.stability(OUTBREAK, {"b": b}, at="disease_free").unstable_roots for b in (0.1, 0.5)]
    assert counts == [0, 1]
    assert [fx.stability(OUTBREAK, at={"S": s, "I": 0}).unstable_roots for s in (399, 401)] == [0, 1]


def test_a_fold_of_the_hosts_is_no_line():
    model = OUTBREAK.replace(equations={"S": "-(S - 1)^2 - b*S*I/N"}, disease_free={"S": 1})
    assert fx.stability(model, at="disease_free").status == fx.Status.DEGENERATE


@pytest.mark.slow
def test_a_map_the_roots_and_the_list():
    ds = fx.bifurcation_map(LEAKY, {"b": [0.1, 0.26, 0.27]})
    assert ds["regime"].values.tolist() == [fx.Regime.DISEASE_FREE, fx.Regime.DISEASE_FREE, fx.Regime.UNSTABLE]
    np.testing.assert_allclose(ds["r0"], 23 * ds["b"] / 6)
    found = fx.roots(LEAKY, {"alpha": 1}, at="disease_free", count=2)
    np.testing.assert_allclose(found.roots, [23 / 60 - 0.2, -0.03], atol=1e-12)
    with pytest.warns(UserWarning, match="not isolated"):
        (state,) = fx.equilibria(LEAKY)
    assert state == pytest.approx(dict(S=2000 / 3, V=1000 / 3, I=0, D=0))


@pytest.mark.slow
def test_formulas():
    found = fx.derive(LEAKY)
    b, g, v, w = (found.symbols[name] for name in "bgvw")
    assert (found.r0 - b * (10 * w + 3 * v) / (10 * g * (v + w))).simplify() == 0


@pytest.mark.slow
def test_r0_leaps_as_vaccination_begins():
    """It is 2.5 at v = 0, and 0 at every v > 0."""
    model = OUTBREAK.replace(equations={"S": "-b*S*I/N - v*S", "R": "g*I + v*S"}, parameters={"v": 0})
    slopes = jax.grad(lambda p: fx.r0(model, p))(dict(v=0.0, b=0.5, N=1000.0))
    assert np.isnan(slopes["v"]) and [slopes["b"], slopes["N"]] == pytest.approx([5, 0], abs=1e-9)
    found = fx.derive(model)
    assert found.r0 is None and "leaps" in found.reasons["r0"]


def test_a_slow_exchange_beside_a_fast_one_keeps_the_population():
    """The hosts end in equal thirds."""
    equations = {"S": "v*(V - S) + Q - S - b*S*I/N", "Q": "S - Q", "V": "v*(S - V)", "I": "b*S*I/N - g*I"}
    model = fx.Model(equations, RATES | {"v": 1e-6}, dict(S="N", V=0, Q=0, I=1), infections={"I": "b*S*I/N"})
    assert fx.r0(model) == pytest.approx(2.5 / 3, rel=1e-7)
