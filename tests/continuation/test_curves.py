"""Crossings, branches and bifurcation curves against closed forms."""

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy.optimize import brentq

import fdejax as fx

pytestmark = pytest.mark.slow


def events(ds, kind, variable="value"):
    return ds[f"event_{variable}"].values[ds["event_kind"].values == kind]


def legend_of(ds, folder, **options):
    """Of the picture, after a trip through a file."""
    ds.to_netcdf(folder / "curves.nc")
    figure = fx.plot(xr.load_dataset(folder / "curves.nc"), **options)
    pyplot.close(figure)
    return {text.get_text() for legend in figure.legends for text in legend.texts}


def test_every_crossing_of_an_oscillator_with_stability_switches(tmp_path):
    """s² - 0.1 s + 2 = exp(-sτ), so (2 - ω²)² + 0.01 ω² = 1."""
    model = fx.Model({"x": "v", "v": "0.1*v - 2*x + x(t-tau)"}, dict(alpha=1, tau=1), {"x": 0.1, "v": 0})
    ds = fx.crossings(model, up_to=12)
    omegas = np.sqrt(np.roots([1, -3.99, 3]))
    delays = sorted((np.arctan2(0.1 * w, 2 - w**2) + 2 * np.pi * k) / w for w in omegas for k in range(4))
    np.testing.assert_allclose(ds["value"], [tau for tau in delays if tau < 12], rtol=1e-10)
    s, tau = 1j * ds["omega"].values, ds["value"].values
    np.testing.assert_allclose(ds["transversality"], (-s / ((2 * s - 0.1) * np.exp(s * tau) + tau)).real, rtol=1e-8)
    np.testing.assert_array_equal(ds["unstable_roots"], 2 + 2 * np.cumsum(np.sign(ds["transversality"])))
    assert legend_of(ds, tmp_path) == {"stabilising", "destabilising"}
    assert legend_of(fx.crossings(model, up_to=0.01), tmp_path) == set()


TREATED = fx.Model(
    {"S": "1 - S - beta*S*I", "I": "beta*S*I - I - c*I/(1 + 20*I)"},
    dict(alpha=0.9, beta=1, c=2),
    {"S": 0.5, "I": 0.2},
    infections={"I": "beta*S*I"},
)


def beta_at(infected, c=2):
    loss = 1 + c / (1 + 20 * infected)
    return loss / (1 - loss * infected)


def lowest_beta(c):
    return beta_at(np.linspace(0, 0.4, 100_001), c).min()


def test_a_backward_bifurcation(tmp_path):
    ds = fx.branches(TREATED, parameter="beta", between=(1, 4))
    np.testing.assert_allclose(events(ds, "fold"), [lowest_beta(2)], rtol=1e-9)
    np.testing.assert_allclose(events(ds, "branch", "r0"), [1], rtol=1e-10)
    infected, beta, stable = (ds[name].values for name in ("I", "beta", "stable"))
    np.testing.assert_allclose(beta[infected > 0], beta_at(infected[infected > 0]), rtol=1e-9)
    np.testing.assert_array_equal(stable[infected > 0], infected[infected > 0] > events(ds, "fold", "I"))
    np.testing.assert_array_equal(stable[infected == 0], beta[infected == 0] < events(ds, "branch"))
    assert legend_of(ds, tmp_path, against="r0") == {"stable", "unstable", "fold", "branch point"}


def test_its_fold_and_branch_curves():
    ds = fx.bifurcation_curves(TREATED, within={"beta": (1, 4), "c": (0.5, 2.5)})
    assert sorted(ds["curve_kind"].values) == ["branch", "fold"]
    for kind, wanted in (("branch", lambda c: 1 + c), ("fold", np.vectorize(lowest_beta))):
        curve = ds.isel(curve=list(ds["curve_kind"]).index(kind)).dropna("point", subset=["c"])
        np.testing.assert_allclose(curve["beta"], wanted(curve["c"].values), rtol=1e-8)
        assert sorted(curve["c"].values[[0, -1]]) == [0.5, 2.5]


def test_a_pitchfork_with_hopf_points_on_its_arms():
    """On x = ±√a the linear part is -2a x(t - 1), which crosses at 2a = (π (1 - α/2))^α."""
    model = fx.Model({"x": "x*(a - x(t-1)^2)"}, dict(alpha=0.8, a=1), {"x": 1})
    ds = fx.branches(model, parameter="a", between=(-0.5, 1.5))
    assert list(ds["event_kind"]) == ["branch", "hopf", "hopf"]
    np.testing.assert_allclose(ds["event_value"], [0, *[(0.6 * np.pi) ** 0.8 / 2] * 2], atol=1e-10)


def test_a_closed_hopf_curve_with_two_bautin_points(tmp_path):
    terms = {"g": "1 - a^2 - b^2 + (a - 0.6)*(x[0]^2 + x[1]^2)"}
    equations = {"x[i]": "g*x[i] + (2*i - 1)*x[i + 1]"}
    model = fx.Model(equations, dict(alpha=1, a=0, b=0), {"x": 0}, terms=terms, dimensions={"axis": 2})
    ds = fx.bifurcation_curves(model, within={"a": (-2, 2), "b": (-1.5, 3)})
    assert ds["ending"].values.tolist() == [["it closes"] * 2]
    np.testing.assert_allclose(np.hypot(ds["a"], ds["b"]), 1, rtol=1e-10)
    np.testing.assert_allclose(sorted(events(ds, "bautin", "b")), [-0.8, 0.8], rtol=1e-8)
    assert legend_of(ds, tmp_path) == {"Hopf, supercritical", "Hopf, subcritical", "Bautin point"}


def test_a_double_hopf_point():
    pair = fx.Model({"x": "-a*x(t-1)*(1 + x)", "y": "-b*y(t-2)*(1 + y)"}, dict(alpha=1, a=1, b=1), {"x": 0, "y": 0})
    ds = fx.bifurcation_curves(pair, within={"a": (0.5, 2.5), "b": (0.3, 1.5)})
    found = [events(ds, "double_hopf", name) for name in ("a", "b", "omega", "second_omega")]
    np.testing.assert_allclose(np.ravel(found), np.pi / np.array([2, 4, 4, 2]), rtol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fx.branches(TREATED, parameter="beta", between=(1, 1)), "must differ"),
        (lambda: fx.branches(TREATED, parameter="alpha", between=(0.5, 2)), r"order must be in \(0, 1\]"),
        (lambda: fx.bifurcation_curves(TREATED, within={"beta": (1, 4)}), "two parameters"),
        (lambda: fx.bifurcation_curves(TREATED, within={"beta": (1, 4), "β": (1, 2)}), "beta twice"),
        (lambda: fx.crossings(TREATED, up_to=5), "no delay"),
    ],
)
def test_bad_options_name_their_cause(call, message):
    with pytest.raises(fx.FdejaxError, match=message):
        call()


def test_an_equilibrium_at_zero_but_for_rounding_is_one_branch():
    """Wright's equation in logarithms: 1 - exp(x) is 0 for any x below 1e-16."""
    model = fx.Model({"x": "r*(1 - exp(x(t-1)))"}, dict(alpha=1, r=1), {"x": 0.1})
    ds = fx.branches(model, parameter="r", between=(1, 2))
    assert ds.sizes["branch"] == 1
    np.testing.assert_allclose(ds["event_value"], [np.pi / 2], rtol=1e-10)
    assert fx.cycles(model, parameter="r", between=(1, 1.7))["period"][-1] == pytest.approx(4.096, abs=1e-3)


def test_a_threshold_far_below_the_capacity_is_a_branch_of_its_own():
    """They are x = 0, ±√a and ±10,000. On ±√a the linear part is -2a x(t - 1), to 8 digits."""
    model = fx.Model({"x": "x*(a - x(t-1)^2)*(1 - x/1e4)*(1 + x/1e4)"}, dict(alpha=1, a=1), {"x": 1})
    ds = fx.branches(model, parameter="a", between=(0.5, 1))
    ds = ds.isel(branch=np.argsort(ds["x"].values[:, 0]))
    x, root = ds["x"].values, np.sqrt(ds["a"].values)
    assert ds.sizes["branch"] == 5
    np.testing.assert_allclose(x, root * np.c_[[0, -1, 0, 1, 0]] + np.c_[[-1e4, 0, 0, 0, 1e4]], rtol=1e-6)
    np.testing.assert_allclose(events(ds, "hopf"), [np.pi / 4] * 2, rtol=1e-6)


def test_a_branch_is_invalid_where_its_delay_reads_the_future():
    ds = fx.branches(fx.Model({"x": "a - x(t - x)"}, dict(alpha=1, a=1), {"x": 1}), parameter="a", between=(-1, 1))
    np.testing.assert_array_equal(ds["status"], np.where(ds["a"] < 0, fx.Status.INVALID_PARAMETER, fx.Status.OK))
    np.testing.assert_array_equal(ds["stable"], ds["a"] > 0)


def test_names_that_clash_with_fields_gain_an_underscore():
    model = fx.Model({"x[i]": "k[i] - omega*x[i]"}, dict(alpha=1, k=[1, 2], omega=1), {"x": 1}, dimensions={"point": 2})
    ds = fx.branches(model, parameter="omega", between=(2, 1))
    assert ds["x"].dims == ("branch", "point", "point_")
    np.testing.assert_allclose((ds["x"] * ds["omega_"]).mean("point"), [[1, 2]], rtol=1e-10)


def test_crossings_of_an_equilibrium_that_moves_with_the_delay():
    """s + 1 = b exp(-sτ), with b = 1 - log 20 + 0.1 τ."""
    model = fx.Model({"x": "20*exp(-0.1*tau)*x(t-tau)*exp(-x(t-tau)) - x"}, dict(alpha=1, tau=1), {"x": 2})
    ds = fx.crossings(model, up_to=20)
    s, tau = 1j * ds["omega"].values, ds["value"].values
    b = 1 - np.log(20) + 0.1 * tau
    np.testing.assert_allclose((s + 1) * np.exp(s * tau), b, rtol=1e-10)
    np.testing.assert_allclose(ds["transversality"], ((0.1 - s * b) / (np.exp(s * tau) + tau * b)).real, rtol=1e-8)
    np.testing.assert_array_equal(ds["unstable_roots"], [2, 0])


def test_a_curve_ends_where_its_delay_would_be_negative():
    """With a short delay d, roots cross near b = -d, and that line goes on through d = 0."""
    model = fx.Model({"x": "v", "v": "b*v - x(t - (a - 2*b - 1))"}, dict(alpha=1, a=2, b=0), {"x": 0, "v": 0})
    ds = fx.bifurcation_curves(model, within={"a": (0.5, 2), "b": (-0.4, 0.3)})
    assert (ds["a"] - 2 * ds["b"] - 1).min() == pytest.approx(0.02, abs=0.02)
    assert "a delay or an order leaves its range" in ds["ending"].values


@pytest.mark.parametrize("c", [3.2, 3.3])
def test_a_hopf_point_beside_a_fold(c):
    """The eigenvalues of the Jacobian, by hand, reach the angle απ/2."""
    equations = {"S": "10 - 0.1*S - b*S*I", "I": "b*S*I - 0.2*I - c*I/(1 + I)"}
    model = fx.Model(equations, dict(alpha=0.9, b=0.01, c=1), dict(S=40, I=20), infections={"I": "b*S*I"})

    def at(infected):
        out = 0.2 + c / (1 + infected)
        b = 0.1 * out / (10 - infected * out)
        jacobian = [[-0.1 - b * infected, -out], [b * infected, c * infected / (1 + infected) ** 2]]
        return b, abs(np.angle(np.linalg.eigvals(jacobian))).min() - 0.45 * np.pi

    found = fx.branches(model, {"c": c}, parameter="b", between=(0.001, 0.1))
    expected = at(brentq(lambda infected: at(infected)[1], 1, 25))[0]
    np.testing.assert_allclose(found["event_value"][found["event_kind"] == "hopf"], [expected], 1e-6)


def test_a_fold_a_thousandth_from_its_branch_point():
    c = 0.056
    ds = fx.branches(TREATED, {"c": c}, parameter="beta", between=(0.3, 4))
    assert list(ds["event_kind"]) == ["fold", "branch"]
    np.testing.assert_allclose(ds["event_value"], [lowest_beta(c), 1 + c], rtol=1e-9)


NARROW_WINDOW = fx.Model(
    {"x": "(w^2 - (a - 0.3)^2)*x - y - x^3", "y": "x + (w^2 - (a - 0.3)^2)*y - y^3"},
    dict(alpha=1, a=0, w=1e-4),
    {"x": 0, "y": 0},
)


def test_two_hopf_points_far_closer_than_a_step():
    """The roots are w² - (a - 0.3)² ± i."""
    ds = fx.branches(NARROW_WINDOW, parameter="a", between=(0, 1))
    np.testing.assert_allclose(events(ds, "hopf"), [0.2999, 0.3001], rtol=1e-9)
    assert ds["has_all_hopf_points"].all()
    assert fx.cycles(NARROW_WINDOW, parameter="a", between=(0, 1))["a"][0] == pytest.approx(0.2999, rel=1e-9)


def test_every_hopf_point_is_listed_up_to_200_unstable_roots():
    """Roots of s = -b exp(-s) cross at b = π/2 + 2πk."""
    model = fx.Model({"x": "-b*x(t-1)"}, dict(alpha=1, b=1), {"x": 0})
    ds = fx.branches(model, parameter="b", between=(1, 600))
    np.testing.assert_allclose(ds["event_value"], np.pi / 2 + 2 * np.pi * np.arange(96), rtol=1e-10)
    with pytest.warns(UserWarning, match=r"not listed between b = 6.*over 200 roots"):
        ds = fx.branches(model, parameter="b", between=(1, 2000))
    np.testing.assert_allclose(ds["event_value"][:101], np.pi / 2 + 2 * np.pi * np.arange(101), rtol=1e-10)
    assert not ds["has_all_hopf_points"].any()


def test_roots_that_symmetry_makes_cross_together():
    """Twin cells: both real roots pass 0 at a = 1, and both pairs cross where cos ω = 1/a and ω = -tan ω."""
    twins = fx.Model({"x[i]": "a*x[i](t-1) - x[i]"}, dict(alpha=1, a=0), {"x": 0}, dimensions={"cell": 2})
    ds = fx.branches(twins, parameter="a", between=(-3, 2))
    omega = brentq(lambda omega: omega + np.tan(omega), 2, 3)
    assert list(ds["event_kind"]) == ["hopf", "branch"]
    np.testing.assert_allclose(ds["event_value"], [1 / np.cos(omega), 1], rtol=1e-7)


def test_the_threshold_of_an_epidemic_without_births():
    equations = {"S": "-b*S*I/N", "I": "b*S*I/N - g*I", "R": "g*I"}
    model = fx.Model(equations, dict(alpha=0.9, b=1, g=0.2, N=50), dict(S=49, I=1, R=0), infections={"I": "b*S*I/N"})
    with pytest.warns(UserWarning, match="not isolated"):
        ds = fx.branches(model, parameter="b", between=(0.1, 0.5))
    np.testing.assert_allclose(events(ds, "branch", "r0"), [1], rtol=1e-7)


def test_endless_branches_are_refused_and_within_chooses_among_them():
    phase = fx.Model({"x": "a - sin(x)"}, dict(alpha=1, a=0), {"x": 1})
    with pytest.raises(fx.FdejaxError, match=r"cannot all be listed.*within="):
        fx.branches(phase, parameter="a", between=(-0.5, 0.5))
    ds = fx.branches(phase, parameter="a", between=(-0.5, 0.5), within={"x": (-1, 4)})
    assert ds.sizes["branch"] == 2
    np.testing.assert_allclose(np.sin(ds["x"]), ds["a"], atol=1e-12)


def test_a_branch_that_runs_close_beside_the_disease_free_one_stays_on_its_own():
    """Treatment saturates at a dozen cases in a population of millions."""
    equations = {"S": "4e5 - 0.05*S - beta*S*I", "I": "beta*S*I - 0.5*I - 0.5*I/(1 + I/12)"}
    model = fx.Model(equations, dict(alpha=0.9, beta=1e-7), dict(S=8e6, I=1e4), infections={"I": "beta*S*I"})
    ds = fx.branches(model, parameter="beta", between=(4e-8, 3e-7))
    np.testing.assert_allclose(events(ds, "branch"), [1 / 8e6], rtol=1e-9)
    endemic = ds.isel(branch=int(ds["I"].max("point").argmax("branch"))).dropna("point", subset=["beta"])
    np.testing.assert_allclose(endemic["beta"] * endemic["S"], 0.5 + 0.5 / (1 + endemic["I"] / 12), rtol=1e-8)
