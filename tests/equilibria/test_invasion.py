"""Strains, predators and immune responses that would invade the endemic state with the most infected."""

import jax
import numpy as np
import pytest
import xarray as xr

import fdejax as fx

# Without the predator S = 2 and I = 8. It persists if 8c > 1, and then I = 1/c, S = 10/(1 + I/2), P = S/2 - 1.
HUNTED = fx.Model(
    {"S": "10 - S - 0.5*S*I", "I": "0.5*S*I - I - P*I", "P": "c*P*I(t-tau) - P"},
    dict(alpha=0.9, tau=0.1, c=0.5),
    dict(S=5, I=1, P=1),
    infections={"I": "0.5*S*I"},
)
OVER = {"c": [0.05, 0.12, 0.13, 0.25, 0.5]}


def test_the_default_is_the_state_that_nothing_invades():
    np.testing.assert_allclose(list(fx.equilibrium(HUNTED).state.values()), [5, 2, 1.5])
    np.testing.assert_allclose(list(fx.equilibrium(HUNTED, at="endemic").state.values()), [2, 8, 0])
    traced = jax.jit(jax.vmap(lambda c: fx.equilibrium(HUNTED, {"c": c}).state["I"]))
    np.testing.assert_allclose(traced(np.array([0.1, 0.25])), [8, 4])


def test_a_map_of_the_uninvadable_state_says_who_is_present(tmp_path):
    ds = fx.bifurcation_map(HUNTED, OVER)
    infected = np.minimum(8, 1 / ds["c"])
    np.testing.assert_allclose([ds["I"], ds["P"]], [infected, 5 / (1 + infected / 2) - 1], atol=1e-12)
    assert (ds["regime"] == fx.Regime.STABLE).all()
    assert ds["present"].values.tolist() == [3, 3, 7, 7, 7] and ds["present"].attrs["flag_meanings"] == "S I P"
    ds.to_netcdf(tmp_path / "map.nc")
    texts = {text.get_text() for text in fx.plot(xr.load_dataset(tmp_path / "map.nc")).axes[0].texts}
    assert texts == {"no $P$", "all present"}


def test_a_search_from_expressions_says_where_it_strayed():
    ds = fx.bifurcation_map(HUNTED, OVER, at={"I": "1/c", "S": "20*c/(1 + 2*c)", "P": 1})
    assert ds["strayed"].values.tolist() == [True, True, False, False, False]
    np.testing.assert_allclose(ds["I"][2:], 1 / ds["c"][2:])
    with pytest.raises(fx.FdejaxError, match="parameters alone"):
        fx.equilibrium(HUNTED, at={"I": "S/2"})


def test_an_invader_of_two_stages():
    """The second strain's R0 is 5b, against the first's 2. It wins or loses outright."""
    equations = {"S": "1 - S*(1 + 2*I + b*J)", "I": "2*S*I - I", "E": "b*S*J - 3*E", "J": "3*E - 0.2*J"}
    infections = {"I": "2*S*I", "E": "b*S*J", "J": "0"}
    model = fx.Model(equations, dict(alpha=0.8, b=1), dict(S=1, I=1, E=1, J=1), infections=infections)
    ds = fx.sweep(fx.equilibrium, model, {"b": [0.39, 0.41]}, at="uninvadable")
    np.testing.assert_allclose(ds["S"], [1 / 2, 1 / 2.05])


def test_an_absent_predator_is_let_in_wherever_its_prey_starts_and_clears_the_infection():
    """It holds the prey at 3, where R0 is 0.6. Alone they would reach 10, where R0 is 2."""
    equations = {"S": "S*(1 - S/10) - 0.5*S*P - 0.1*S*I", "I": "0.1*S*I - 0.5*I", "P": "0.1*S*P - 0.3*P"}
    model = fx.Model(equations, dict(alpha=1, S0=1), dict(S="S0", I=0.1, P=0), infections={"I": "0.1*S*I"})
    np.testing.assert_allclose([fx.r0(model, {"S0": start}) for start in (1, 5)], 0.6)
    assert fx.equilibrium(model).status == fx.Status.NO_EQUILIBRIUM
