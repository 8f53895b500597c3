import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import fdejax as fx
from tests.plotting.datasets import long_runs, stability_map, with_presence, with_reasons
from tests.plotting.reading import legend, line_points, panels, regimes_shown

ALPHA, BETA, TAU = np.linspace(0.5, 1, 21), np.linspace(0.2, 1.5, 24), np.linspace(0, 8, 25)
CURVE = r"Hopf, $\tau^{*}$"


def exact(alpha, beta):
    return (np.pi - alpha * np.pi / 2) / (2 * beta - 1) ** (1 / alpha)


def test_regions_have_the_colours_that_the_legend_gives_them():
    figure = fx.plot(stability_map(beta=BETA, tau=TAU))
    assert regimes_shown(figure, [(0.3, 4), (0.58, 2), (1.2, 5)]) == ["disease-free", "stable", "unstable"]
    assert list(legend(figure)) == ["disease-free", "stable", "unstable", CURVE, "$R_0 = 1$"]
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == (r"$\beta$", r"$\tau$")
    threshold = figure.axes[0].collections[-1].get_paths()[0].vertices
    np.testing.assert_allclose(threshold[:, 0], 0.5)


def test_the_colours_change_at_the_curve_and_not_at_the_cells():
    alpha = np.linspace(0.55, 0.95, 9)
    figure = fx.plot(stability_map(alpha=np.linspace(0.5, 1, 5), tau=np.linspace(0, 4, 5)))
    for shift, regime in ((-0.05, "stable"), (0.05, "unstable")):
        assert set(regimes_shown(figure, np.column_stack([alpha, exact(alpha, 1.0) + shift]))) == {regime}


@pytest.mark.parametrize("delay_first", [False, True])
def test_the_curve_is_tau_star_whichever_axis_the_delay_is(delay_first):
    over = {"tau": TAU, "alpha": ALPHA[::-1]} if delay_first else {"alpha": ALPHA, "tau": TAU}
    alpha, tau = line_points(fx.plot(stability_map(**over)).axes[0]).T[:: -1 if delay_first else 1]
    np.testing.assert_allclose(alpha, ALPHA)
    np.testing.assert_allclose(tau, exact(ALPHA, 1.0))


def test_a_plane_without_the_delay_has_its_boundary_where_tau_star_is_the_delay():
    figure = fx.plot(stability_map(alpha=ALPHA, beta=BETA, tau=2.0))
    np.testing.assert_allclose(exact(*line_points(figure.axes[0]).T), 2.0, rtol=0.02)
    assert "Hopf boundary" in legend(figure)


def test_a_real_root_or_a_change_of_equilibrium_is_not_called_hopf():
    plane = stability_map(alpha=ALPHA, tau=TAU).drop_vars("tau_star")
    assert "Hopf boundary" in legend(fx.plot(plane))
    assert "Hopf boundary" not in legend(fx.plot(plane.assign(unstable_roots=plane["unstable_roots"] // 2)))
    assert "Hopf boundary" not in legend(fx.plot(plane.assign(I=plane["I"].where(~plane["stable"], 0))))


def test_the_shortest_of_three_dimensions_becomes_panels():
    figure = fx.plot(stability_map(alpha=[0.6, 0.8, 1], beta=BETA, tau=TAU))
    assert [ax.get_title() for ax in figure.axes] == [rf"$\alpha$ = {alpha}" for alpha in (0.6, 0.8, 1)]
    beta, tau = line_points(figure.axes[1]).T
    np.testing.assert_allclose(tau, exact(0.8, beta))


def test_a_slice_is_a_diagram_with_a_line_at_tau_star():
    figure = fx.plot(stability_map(alpha=ALPHA, tau=TAU).sel(alpha=1))
    (ax,) = figure.axes
    assert (ax.get_title(), ax.get_ylabel()) == (r"$\alpha$ = 1", "$I^{*}$")
    assert ax.lines[0].get_xdata()[0] == pytest.approx(np.pi / 2)


def test_one_bad_point_among_many_is_marked():
    plane = stability_map(alpha=np.linspace(0.5, 1, 200), tau=np.linspace(0, 4, 200))
    plane["status"][100, 50], plane["regime"][100, 50] = fx.Status.UNCERTAIN, fx.Regime.UNKNOWN
    figure = fx.plot(plane)
    assert "uncertain" in legend(figure)
    np.testing.assert_allclose(figure.axes[0].lines[-1].get_xydata(), [[plane["alpha"][100], plane["tau"][50]]])


def test_values_in_equal_ratios_get_a_logarithmic_axis():
    ax = fx.plot(stability_map(beta=np.geomspace(0.2, 20, 20), tau=TAU)).axes[0]
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")


def test_amplitudes_are_half_the_range_and_untrusted_points_do_not_set_the_scale():
    runs = long_runs(alpha=ALPHA, tau=TAU)
    runs["I_high"][-1, -1], runs["status"][-1, -1] = 1e9, fx.Status.NEGATIVE
    figure = fx.plot(runs, boundary=stability_map(alpha=np.linspace(0.4, 1, 50), tau=TAU))
    (ax,) = panels(figure)
    mesh = ax.collections[0]
    assert mesh.get_array()[-1, 0] == pytest.approx(np.sqrt(8 - exact(0.5, 1.0)))
    assert mesh.norm.vmax < 3
    assert list(legend(figure)) == ["negative", CURVE]
    assert ax.get_xlim() == (0.5, 1)


def test_a_bifurcation_diagram_takes_the_matching_slice_of_a_boundary():
    runs, plane = long_runs(alpha=ALPHA, tau=TAU).sel(alpha=1), stability_map(alpha=ALPHA, tau=TAU)
    figure = fx.plot(runs, variables=["S", "I"], boundary=plane)
    steady, oscillating, crossing = figure.axes[1].lines
    assert set(steady.get_ydata()) == {5}
    tau, extremes = oscillating.get_xydata().T
    np.testing.assert_allclose(np.abs(extremes - 5), np.sqrt(tau - np.pi / 2))
    assert crossing.get_xdata()[0] == pytest.approx(np.pi / 2)
    with pytest.raises(fx.FdejaxError, match="varies alpha over other values"):
        fx.plot(runs, boundary=plane.isel(alpha=[0, 1]))
    assert pyplot.get_fignums() == [figure.number]


@pytest.mark.parametrize("kind", ["nc", "zarr"])
def test_a_reopened_dataset_gives_the_same_pixels(kind, tmp_path):
    plane, path = stability_map(beta=BETA, tau=TAU), tmp_path / f"map.{kind}"
    plane.to_netcdf(path, engine="h5netcdf") if kind == "nc" else plane.to_zarr(path, consolidated=False)
    with xr.open_dataset(path) if kind == "nc" else xr.open_zarr(path, consolidated=False) as reopened:
        figures = fx.plot(plane), fx.plot(reopened)
    for figure in figures:
        figure.canvas.draw()
    np.testing.assert_array_equal(*(figure.canvas.buffer_rgba() for figure in figures))


@pytest.mark.parametrize("over", [{"alpha": np.linspace(0.5, 1, 8)}, {"beta": np.linspace(0.8, 1.5, 12)}])
def test_a_curve_whose_search_ended_at_the_rim_still_reaches_it(over):
    plane = stability_map(**over, tau=np.linspace(0, 2.1, 60))
    figure = fx.plot(plane.assign(tau_star=plane["tau_star"].where(plane["tau_star"] < 2.1, np.inf)))
    assert line_points(figure.axes[0])[:, 1].max() >= 2.1
    assert list(legend(figure)) == ["stable", "unstable", CURVE]


def test_a_branch_is_not_joined_to_the_disease_free_state_across_a_fold():
    line = stability_map(beta=BETA, tau=0.1).drop_vars("tau_star")
    is_backward = (line["beta"] > 0.3) & (line["r0"] <= 1)
    line = line.assign(I=np.sqrt((line["beta"] - 0.3).clip(0)) + 0.1 * (line["beta"] > 0.3))
    figure = fx.plot(line.assign(regime=line["regime"].where(~is_backward, fx.Regime.BISTABLE)))
    heights = figure.axes[0].lines[-1].get_ydata()
    np.testing.assert_array_equal(heights[:3], [0, 0, np.nan])
    assert np.isfinite(heights[3:]).all()


def test_a_hopf_point_that_falls_on_a_grid_point_keeps_its_line():
    tau = np.linspace(0, np.pi, 11)
    line = stability_map(alpha=ALPHA, tau=tau).sel(alpha=1)
    line["regime"][5], line["status"][5] = fx.Regime.UNKNOWN, fx.Status.UNCERTAIN
    figure = fx.plot(long_runs(alpha=ALPHA, tau=tau).sel(alpha=1), boundary=line)
    assert legend(figure)[CURVE] and figure.axes[0].lines[-1].get_xdata()[0] == pytest.approx(np.pi / 2)


def test_a_boundary_is_taken_from_the_right_slice_of_a_tiny_parameter():
    model = fx.Model({"x": "-1e9*b*x(t - tau)"}, dict(alpha=1, b=1e-9, tau=1), {"x": 0})
    delays = np.linspace(0, 2, 21)
    both = fx.bifurcation_map(model, {"b": [1e-9, 2e-9], "tau": delays})
    runs = fx.sweep(fx.long_run, model, {"tau": delays}, params={"b": 2e-9}, until=20, step=0.1, rtol=np.inf)
    lines = [line.get_xdata() for line in fx.plot(runs, boundary=both).axes[0].lines]
    upright = [float(x[0]) for x in lines if len(x) == 2 and x[0] == x[1]]
    assert upright == pytest.approx([np.pi / 4])


@pytest.mark.parametrize("kind", ["bifurcation_map", "custom"])
@pytest.mark.parametrize("over", [{"beta": BETA}, {"beta": BETA, "tau": TAU}])
def test_reasons_are_drawn_only_when_asked_for(kind, over):
    plain = stability_map(**over).assign_attrs(kind=kind)
    labels = [[ax.get_ylabel() for ax in fx.plot(each).axes] for each in (plain, with_reasons(plain))]
    assert labels[0] == labels[1]


def test_each_reason_that_occurs_has_its_own_colour():
    entries = legend(fx.plot(with_reasons(stability_map(beta=BETA, tau=TAU)), variables="reason"))
    assert len({handle.get_facecolor() for handle in entries.values()}) == len(entries) == 3


def test_the_bits_of_present_are_not_read_as_one_code():
    point = with_presence(stability_map(beta=BETA, tau=TAU)).isel(beta=-1, tau=0)
    assert "7" in [text.get_text() for text in fx.plot(point).axes[0].texts]


@pytest.mark.parametrize("over", [{"beta": BETA}, {"beta": BETA, "tau": TAU}])
def test_a_region_is_labelled_with_its_absent_states(over):
    figure = fx.plot(with_presence(stability_map(**over)))
    assert [text.get_text() for text in figure.axes[0].texts] == ["no $P$", "all present"]
    assert {"a state dies out", "another branch than at="} < set(legend(figure))
