"""Bifurcation maps, against closed forms, reference values and the point functions."""

import numpy as np
import pytest
import xarray as xr

import fdejax as fx
from benchmarks.baselines import numpy_tau_star
from fdejax._equilibria.choice import Choice
from fdejax._stability.critical_delay import only_delays_follow
from tests.spectrum.linear_systems import Linear, count_by_sampling
from tests.stability.test_delay_forms import SURVIVAL

SIRS = fx.load_model("sirs")
ALPHAS, TAUS = np.linspace(0.8, 1, 6), np.linspace(0, 40, 9)


def test_one_model_shares_its_crossings_along_the_delay_and_the_other_cannot():
    assert [only_delays_follow(model._system, Choice("endemic"), "tau") for model in (SIRS, SURVIVAL)] == [True, False]


def test_order_and_delay(tmp_path):
    ds = fx.bifurcation_map(SIRS, {"tau": TAUS, "alpha": ALPHAS})
    expected = np.array([numpy_tau_star(alpha, 0.007) for alpha in ALPHAS])
    assert ds["stable"].dims == ("tau", "alpha") and ds["tau_star"].dims == ds["omega"].dims == ("alpha",)
    np.testing.assert_allclose(ds["tau_star"], expected, rtol=1e-9)
    stable = TAUS[:, None] < expected
    np.testing.assert_array_equal(ds["regime"], np.where(stable, fx.Regime.STABLE, fx.Regime.UNSTABLE))
    np.testing.assert_allclose(ds["S"], 0.335 / 0.007)
    ds.to_netcdf(tmp_path / "map.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "map.nc"), ds)


def test_a_bad_point_harms_no_other():
    ds = fx.bifurcation_map(SIRS, {"tau": TAUS - 5, "alpha": ALPHAS + 0.04})
    bad = (TAUS[:, None] < 5) | (ALPHAS > 0.98)
    np.testing.assert_array_equal(ds["status"], np.where(bad, fx.Status.INVALID_PARAMETER, fx.Status.OK))
    np.testing.assert_array_equal(ds["regime"] == fx.Regime.UNKNOWN, bad)
    np.testing.assert_array_equal(np.isnan(ds["I"]), bad)
    np.testing.assert_allclose(ds["tau_star"][-2:], [6.59696509429, np.nan], rtol=1e-9)


def test_below_r0_of_one_it_describes_the_disease_free_state():
    betas = np.array([0.002, 0.005, 0.007])
    ds = fx.bifurcation_map(SIRS, {"alpha": [0.9, 0.98], "beta": betas}).sel(alpha=0.98)
    assert ds["regime"].values.tolist() == [fx.Regime.DISEASE_FREE, fx.Regime.STABLE, fx.Regime.UNSTABLE]
    np.testing.assert_allclose(ds["r0"], betas * 90 / 0.335)
    assert [ds[name].values[0] for name in ("S", "I", "tau_star")] == pytest.approx([90, 0, np.inf])


def test_an_endemic_state_that_moves_with_the_delay_and_ends():
    ds = fx.bifurcation_map(SURVIVAL, {"tau": [1, 5, 20, 35], "beta": [0.02, 0.002]})
    stable, unstable, free = fx.Regime.STABLE, fx.Regime.UNSTABLE, fx.Regime.DISEASE_FREE
    assert ds["regime"].values.T.tolist() == [[stable, unstable, stable, free], [free] * 4]
    np.testing.assert_allclose(ds["tau_star"], [2.99676761665, np.inf], rtol=1e-9)
    np.testing.assert_allclose(ds["r0"], (250 * np.exp(-0.05 * ds["tau"]) * ds["beta"]), rtol=1e-12)


def test_an_incidence_that_leaves_r0_undefined_still_has_a_regime():
    new = "beta*S*sqrt(I)"
    equations = {"S": f"1 - 0.1*S - {new}", "I": f"{new} - 0.5*I"}
    model = fx.Model(equations, dict(alpha=0.9, beta=0.1), {"S": 4, "I": 2}, infections={"I": new})
    point = fx.bifurcation_map(model, {"beta": [0.1]}).squeeze()
    assert point["regime"] == fx.Regime.STABLE and np.isnan(point["r0"])
    assert [point["S"], point["I"]] == pytest.approx([5, 1])


def test_two_independent_delays():
    model = fx.Model({"x": "-x(t-tau) - 0.6*x(t-lag)"}, dict(alpha=0.9, tau=1, lag=1), {"x": 1})
    taus, lags = np.linspace(0, 6, 9), np.linspace(0, 8, 5)
    ds = fx.bifurcation_map(model, {"tau": taus, "lag": lags})
    matrices = np.zeros((1, 1)), -np.eye(1), -0.6 * np.eye(1), np.array([0.9])
    expected = [[count_by_sampling(Linear(*matrices, tau, lag + 1e-300)) for lag in lags] for tau in taus]
    np.testing.assert_array_equal(ds["unstable_roots"], expected)
    assert "tau_star" not in ds and "r0" not in ds


def test_a_model_without_a_delay():
    model = fx.Model({"x": "a*x - y", "y": "x + a*y"}, dict(alpha=1, a=0), {"x": 1, "y": 0})
    ds = fx.bifurcation_map(model, {"alpha": [0.5, 0.7, 0.9, 1], "a": [-0.1, 0.1, 0.4, 2]})
    np.testing.assert_array_equal(ds["stable"], ds["alpha"] * np.pi / 2 < np.arctan2(1, ds["a"]))
    assert "tau_star" not in ds


@pytest.mark.parametrize(
    ("model", "over", "options", "message"),
    [
        (SIRS, {"betta": [1, 2]}, {}, "Did you mean 'beta'"),
        (SIRS, {"tau": [1, 2]}, {"delay": "beta"}, "No delay depends on beta"),
        (SIRS, {"tau": [1, 2]}, {"up_to": 0}, "up_to must be above zero"),
        (SURVIVAL, {"beta": [0.01, 0.02]}, {}, "Give up_to="),
    ],
)
def test_bad_options_name_their_cause(model, over, options, message):
    with pytest.raises(fx.FdejaxError, match=message):
        fx.bifurcation_map(model, over, **options)
