"""Forecasts, summaries, tests and comparisons, against regression theory."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import fdejax as fx
from tests.inference import line

TIMES = np.arange(1, 11)
VALUES = np.random.default_rng(0).normal(50 + 0.3 * TIMES, 2)
REGRESSION = stats.linregress(TIMES, VALUES)
T_975 = stats.t.ppf(0.975, len(TIMES) - 2)


@pytest.fixture(scope="module")
def result():
    return line.fit(VALUES)


def test_the_band_is_the_prediction_interval_of_regression(result):
    """With ten values, leaving out the doubt about σ would make it a quarter too narrow."""
    times, design = np.array([11, 15, 40]), line.design(TIMES)
    middle = REGRESSION.intercept + REGRESSION.slope * times
    variance = np.sum((VALUES - REGRESSION.intercept - REGRESSION.slope * TIMES) ** 2) / (len(TIMES) - 2)
    leverage = np.diag(line.design(times) @ np.linalg.inv(design.T @ design) @ line.design(times).T)
    half = T_975 * np.sqrt(variance * (1 + leverage))
    ds = result.forecast(times, draws=6000)
    scaled = [(ds[name] - middle) / half for name in ("n_low", "n", "n_high")]
    np.testing.assert_allclose(scaled, np.repeat([[-1], [0], [1]], 3, axis=1), atol=0.06)


def test_a_band_for_counts_integrates_over_the_mean_and_k():
    counts = np.random.default_rng(1).negative_binomial(5, 5 / 55, 12)
    found = line.fit(counts, likelihood="negative_binomial", free={"a": (0, 200)}, params={"b": 0})
    mean, k = np.meshgrid(np.linspace(20, 130, 111), np.linspace(0.01, 1.5, 100) ** -2)
    weights = np.exp(stats.nbinom.logpmf(counts[:, None, None], k, k / (k + mean)).sum(axis=0))
    band = found.forecast([13], level=0.9)
    below = [
        np.average(stats.nbinom.cdf(band[end].item(), k, k / (k + mean)), weights=weights)
        for end in ("n_low", "n_high")
    ]
    np.testing.assert_allclose(below, [0.05, 0.95], atol=0.012)


def slope(model, p):
    return {
        "slope": p["b"],
        "end": p["a"] + 10 * p["b"],
        "rises": p["b"] > 0,
        "root": p["b"] ** 0.5,
        "wait": 1 / (p["b"] > 0),
    }


def test_a_summary_has_the_interval_of_regression_and_the_shares(result):
    summary, falls = result.summarize(slope), stats.t.cdf(-REGRESSION.slope / REGRESSION.stderr, len(TIMES) - 2)
    for suffix, sign in (("_low", -1), ("", 0), ("_high", 1)):
        miss = summary[f"slope{suffix}"] - REGRESSION.slope - sign * T_975 * REGRESSION.stderr
        assert abs(miss) < 3 * summary[f"slope{suffix}_mc_error"] < 0.5 * REGRESSION.stderr
    shares = [1 - summary["rises_share"], summary["root_undefined"], summary["wait_infinite"]]
    np.testing.assert_allclose(shares, falls, atol=0.02)
    assert falls > 0.05
    assert (summary["wait"], summary["wait_high"]) == (1, np.inf)


def test_a_what_if_overrides_the_draws(result):
    summary = result.summarize(slope, params={"b": 3})
    assert summary["slope_low"] == summary["slope_high"] == 3
    assert summary["end"] == pytest.approx(REGRESSION.intercept + 30, abs=0.2)
    assert summary["end_high"] - summary["end_low"] == pytest.approx(2 * T_975 * REGRESSION.intercept_stderr, rel=0.1)


def test_the_monte_carlo_error_is_the_spread_between_seeds(result):
    draws = [result.sample(1000, seed) for seed in range(24)]
    spread = np.std([each["b"].quantile(0.975) for each in draws], ddof=1)
    assert np.mean([each["b"].attrs["mc_error_high"] for each in draws]) == pytest.approx(spread, rel=0.4)
    assert min(each.attrs["effective_draws"] for each in draws) > 700


def test_draws_past_any_memory_are_refused(result):
    with pytest.raises(fx.FdejaxError, match="n must be a whole number from 1 to"):
        result.sample(10**10)
    with pytest.raises(fx.FdejaxError, match="GB of memory is free"):
        result.forecast(np.arange(11, 10**4), draws=10**7)


def test_few_draws_warn(result):
    with pytest.warns(UserWarning, match="too few to trust the ends of a 95% interval. Take n="):
        result.sample(100)


def test_a_summary_counts_the_statuses(result):
    with pytest.warns(UserWarning, match="100.0% NO_EQUILIBRIUM"):
        summary = result.summarize(lambda model, p: {"x": p["a"], "status": np.int8(fx.Status.NO_EQUILIBRIUM)})
    assert np.isnan(summary["x"])
    assert summary["x_undefined"] == summary["status_share"].sel(status="NO_EQUILIBRIUM") == 1


def test_a_nested_result_has_its_own_status(result):
    def both(model, p):
        failed = {"x": p["a"], "status": np.int8(fx.Status.INACCURATE), "reason": np.int8(fx.Reason.CHAOS)}
        return {"run": failed, "x": p["a"]}

    with pytest.warns(UserWarning, match="100.0% INACCURATE"):
        summary = result.summarize(both)
    assert summary["run_x_undefined"] == summary["run_status_share"].sel(run_status="INACCURATE") == 1
    assert summary["x_undefined"] == 0


def test_a_share_is_that_of_the_defined_draws(result):
    def rises(model, p):
        return {"rises": p["b"] > 0, "status": np.int8(fx.Status.NO_EQUILIBRIUM) * (p["b"] <= 0).astype(np.int8)}

    with pytest.warns(UserWarning, match="NO_EQUILIBRIUM"):
        summary = result.summarize(rises)
    assert summary["rises_share"] == 1
    assert summary["rises_undefined"] > 0.05


def test_times_may_be_dates_in_any_of_pandas_forms():
    found = line.fit(pd.DataFrame({"date": pd.date_range("2020-03-01", periods=10), "n": VALUES}))
    zoned, periods = pd.date_range("2020-03-12", periods=2, tz="Asia/Tokyo"), pd.period_range("2020-03-12", periods=2)
    for ts in (zoned, periods, pd.Series(["2020-03-12", "2020-03-13"]), ["20200312", "2020-03-13T00:00+09:00"]):
        assert found.predict(ts)["time"].values.tolist() == [11, 12]


def test_the_hour_of_a_daily_report_is_ignored_in_t0_and_ts_as_in_the_data():
    stamps = pd.date_range("2020-03-01 18:00", periods=10)
    found = line.fit(pd.DataFrame({"date": stamps, "n": VALUES}), t0=stamps[0] - pd.Timedelta(days=1))
    assert found.params["a"] == pytest.approx(REGRESSION.intercept, abs=1e-3)
    np.testing.assert_allclose(found.predict(stamps)["n"], REGRESSION.intercept + REGRESSION.slope * TIMES, atol=1e-3)
    assert found.predict(["2020-03-02 12:00", "2020-03-02 18:00"])["time"].values.tolist() == [0.75, 1]


def test_a_value_inside_the_bounds_has_both_tails_and_one_on_a_bound_has_one(result):
    ratio = -len(TIMES) * np.log(1 - REGRESSION.rvalue**2)
    inside, on_bound = (
        each.test("b", 0, simulations=0) for each in (result, line.fit(VALUES, free=line.FREE | {"b": (0, 10)}))
    )
    assert [inside.statistic, on_bound.statistic] == pytest.approx([ratio, ratio], rel=1e-5)
    assert [inside.p_value, 2 * on_bound.p_value] == pytest.approx([stats.chi2.sf(ratio, 1)] * 2, rel=1e-5)
    assert inside.params == pytest.approx({"alpha": 1, "a": VALUES.mean(), "b": 0})
    assert "b = 0 against b ≠ 0" in str(inside)
    assert "b = 0 against b > 0" in str(on_bound)
    assert "χ² does not hold" in inside.caveat


@pytest.mark.slow
def test_simulations_give_the_exact_p_value_where_chi_squared_is_too_small():
    values = [50, 53, 51, 55, 54]
    found, exact = line.fit(values), stats.linregress(range(5), values).pvalue
    assert found.test("b", 0, simulations=0).p_value < exact / 3
    test = found.test("b", 0, simulations=399)
    assert test.p_value == pytest.approx(exact, abs=3 * np.sqrt(exact / 400))
    figure = fx.plot(test)
    assert figure.axes[0].lines[1].get_xdata().tolist() == sorted(test.simulated)
    plt.close(figure)


def test_a_comparison_ranks_by_aic(result):
    flat = line.fit(
        line.table(VALUES).rename(columns={"n": "m"}), observe={"m": "y"}, free={"a": (0, 99)}, params={"b": 0}
    )
    table = fx.compare({("sloped", 1): result, "$flat": flat})
    gain = -len(TIMES) * np.log(1 - REGRESSION.rvalue**2) - 2
    assert table["parameters"].tolist() == [3, 2]
    np.testing.assert_allclose(table["delta_aic"], [max(-gain, 0), max(gain, 0)], atol=1e-5)
    assert table["weight"].iloc[0] == pytest.approx(1 / (1 + np.exp(-gain / 2)), rel=1e-5)
    figure = fx.plot(table)
    figure.canvas.draw()
    assert sorted(bar.get_width() for bar in figure.axes[0].containers[0]) == sorted(table["delta_aic"])
    plt.close(figure)


def test_slips_name_their_cause(result):
    with pytest.raises(fx.FdejaxError, match="from t0 = 0 on"):
        result.forecast([-1, 12])
    with pytest.raises(fx.FdejaxError, match="level must be between 0 and 1"):
        result.forecast([12], level=95)
    with pytest.raises(fx.FdejaxError, match="outside the bounds"):
        result.test("b", 11)
    with pytest.raises(fx.FdejaxError, match="alpha was not free"):
        result.test("alpha", 1)
    with pytest.raises(fx.FdejaxError, match="dict from names"):
        fx.compare([result, result])
    uneven = line.table(VALUES).assign(time=np.append(TIMES[:-1], 12))
    for other, cause in ((VALUES[1:], "10 and 9 values"), (VALUES + 1, "values differ"), (uneven, "times differ")):
        with pytest.raises(fx.FdejaxError, match=f"different data.*{cause}"):
            fx.compare({"a": result, "b": line.fit(other)})


def test_a_profile_is_dense_enough_to_print(result):
    profile = result.profile("b")
    t = (profile["b"] - REGRESSION.slope) / REGRESSION.stderr
    assert profile["b"].size >= 50
    assert result.profile("b", points=200)["b"].size >= 200
    fall = len(TIMES) / 2 * np.log1p(t**2 / (len(TIMES) - 2))
    np.testing.assert_allclose(profile["log_likelihood"], result.log_likelihood - fall, atol=1e-3)


def test_each_result_survives_netcdf_and_is_drawn(tmp_path):
    found = line.fit(pd.DataFrame({"date": pd.date_range("2020-03-01", periods=10), "n": VALUES}))
    results = {
        "forecast": found.forecast(pd.date_range("2020-03-11", periods=9)),
        "summary": found.summarize(slope),
        "run": found.summarize(fx.solve, ts=TIMES, step=1, rtol=np.inf),
        "test": found.test("b", 0).to_dataset(),
    }
    figures = {}
    for name, dataset in results.items():
        dataset.to_netcdf(tmp_path / f"{name}.nc")
        figures[name] = fx.plot(xr.load_dataset(tmp_path / f"{name}.nc"))
        figures[name].canvas.draw()
    data, *_, ahead = figures["forecast"].axes[0].lines
    np.testing.assert_array_equal(data.get_ydata(), VALUES)
    assert [str(each.get_xdata()[0])[:10] for each in (data, ahead)] == ["2020-03-01", "2020-03-11"]
    np.testing.assert_array_equal(figures["run"].axes[0].lines[0].get_ydata(), results["run"]["y"])
    assert any("of the draws infinite" in ax.get_title() for ax in figures["summary"].axes)
    plt.close("all")
