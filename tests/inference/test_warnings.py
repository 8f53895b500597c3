"""What a fit warns of, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdejax as fx
from tests.inference import decay

COUNTS = decay.poisson_counts(0.8)
TABLE = pd.DataFrame({"time": decay.DAYS, "n": COUNTS})
INCIDENCE = {"n": "incidence(k*y)"}


def said(found):
    return "\n".join(found.warnings)


def test_an_estimate_on_a_bound():
    found = decay.fit(COUNTS, free={"alpha": (0.5, 1), "k": (0.01, 0.28)})
    assert found.at_bound == ["k"]
    assert found.params["k"] == found.intervals["k"][1] == 0.28
    assert "k is on its upper bound, 0.28. The best value may lie beyond." in said(found)
    assert found.sample(300)["k"].max() <= 0.28


def test_parameters_that_the_data_cannot_tell_apart_or_see():
    free = {"k": (0.01, 3), "y0": (400, 5000), "rho": (0.2, 1), "unused": (0, 2)}
    found = decay.fit(COUNTS, free=free, params={"alpha": 0.8})
    assert "cannot tell y0 and rho apart" in said(found)
    assert "cannot identify unused" in said(found)
    assert found.params["y0"] * found.params["rho"] == pytest.approx(500, rel=0.03)
    assert (found.intervals["rho"], found.intervals["unused"]) == ((0.2, 1), (0, 2))
    assert 0.27 < found.intervals["k"][0] < 0.3 < found.intervals["k"][1] < 0.33


def test_two_optima_are_reported_and_both_are_in_the_interval_and_the_draws():
    found = decay.fit(COUNTS, observe={"n": "rho**2*y"}, free={"rho": (-2, 2), "k": (0.01, 3)}, params={"alpha": 0.8})
    assert "Quite different values fit almost as well" in said(found)
    low, high = found.intervals["rho"]
    assert low == pytest.approx(-high, rel=1e-3)
    assert 1 < high < 1.05
    assert float((found.sample(1000)["rho"] > 0).mean()) == pytest.approx(0.5, abs=0.1)


def test_a_running_total_fitted_as_incidence():
    new = np.random.default_rng(0).poisson(-np.diff(decay.exact(0.8, 0.3, np.arange(41) / 4)))
    assert "looks cumulative" in said(decay.fit(np.cumsum(new), observe=INCIDENCE, step=0.005))
    assert said(decay.fit(new, observe=INCIDENCE, step=0.005)) == ""
    assert "overlap" in said(decay.fit(new, observe=INCIDENCE, step=0.005, interval=0.5))


def test_a_coarse_step_and_the_one_that_is_advised():
    counts, options = np.random.default_rng(0).poisson(1000 * decay.exact(0.6, 0.3)), {"params": {"rho": 1000}}
    (warning,) = (text for text in decay.fit(counts, step=0.25, **options).warnings if "too coarse" in text)
    advised = float(warning.split("step=")[1].rstrip("."))
    assert "too coarse" not in said(decay.fit(counts, step=advised, **options))
    assert "too coarse" not in said(decay.fit(counts, step=None, **options))


def test_an_integral_that_its_rule_does_not_resolve():
    rate = "a - y + integral(where(s + s^3 < 0.37 + 0.37^3, 1, 0)*y(t - s), s, 0, 1)"
    model = fx.Model({"y": rate}, dict(alpha=1, a=100), {"y": 100 / 0.63})
    cases = TABLE.assign(n=np.random.default_rng(0).normal(100 / 0.63, 1, len(TABLE)))  # the equilibrium at a = 100
    found = fx.fit(model, cases, observe={"n": "y"}, free={"a": (20, 150)}, likelihood="normal", step=0.05, starts=1)
    assert abs(found.params["a"] - 100) > 1
    assert "INACCURATE" in said(found)


def test_a_negative_mean():
    counts = np.maximum(decay.poisson_counts(1) - 100, 0)
    assert "mean of 'n' is negative" in said(decay.fit(counts, params={"offset": 100}))


def test_noise_that_the_likelihood_does_not_describe():
    random = np.random.default_rng(0)
    assert "intervals are too narrow" in said(decay.fit(np.round(COUNTS * random.lognormal(0, 0.3, 40))))
    assert "holds fractions" in said(decay.fit(COUNTS + 0.5))
    assert "correlated" in said(
        decay.fit(COUNTS + 60 * np.sin(2 * decay.DAYS), likelihood="normal", autocorrelation=False)
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observe": "y"}, "observe must map"),
        ({"observe": {"m": "y"}}, "'m', which is not a column"),
        ({"observe": {"n": "z"}}, r"observe\['n'\]"),
        ({"observe": {"n": 1}}, "must be an expression"),
        ({"observe": {"n": "increment(y"}}, "closing bracket"),
        ({"observe": {"n": "increment(incidence(y))"}}, "cannot hold another"),
        ({"observe": INCIDENCE, "t0": 0.25}, "before the model starts"),
        ({"free": {}}, "free must map"),
        ({"free": ["k"]}, "free must map"),
        ({"free": {"kk": (0, 1)}}, "Did you mean 'k'"),
        ({"free": {"k": 1}}, "must be a pair"),
        ({"free": {"k": (1, 1)}}, "give it in params"),
        ({"free": {"k": (2, 1)}}, "must rise"),
        ({"free": {"k": (0, np.inf)}}, "bound of k"),
        ({"free": {"alpha": (0, 1)}}, "inclusive"),
        ({"free": {"alpha": (0.5, 1.2)}}, "inclusive"),
        ({"params": {"rho": np.nan}}, "rho"),
        ({"params": {"rho": [1, 2]}}, "rho"),
        ({"likelihood": "poison"}, "Did you mean 'poisson'"),
        ({"likelihood": ["normal"]}, "no likelihood"),
        ({"t0": 5}, "earlier t0"),
        ({"t0": "2020-01-01"}, "data's own time"),
        ({"interval": 0}, "interval"),
        ({"starts": 0}, "starts"),
        ({"seed": 1.5}, "seed"),
        ({"step": -1}, "step"),
        ({"method": "euler"}, "method"),
        ({"progress": "yes"}, "progress"),
        ({"params": {"y0": 1e300, "rho": 1e300}}, "not finite at any"),
    ],
)
def test_a_bad_argument_is_named(changes, message):
    with pytest.raises(fx.FdejaxError, match=message):
        decay.fit(COUNTS, **changes)


@pytest.mark.parametrize(
    ("cases", "message"),
    [
        ("cases.csv", "read_cases"),
        (TABLE[:0], "no rows"),
        (TABLE[:1], "interval"),
        (TABLE.assign(n=-COUNTS), "negative at time 0.25"),
        (TABLE.assign(n=np.nan), "is empty"),
        (TABLE.assign(n=np.inf), "infinite"),
        (TABLE.assign(n="many"), "must hold numbers"),
        (TABLE.assign(n=[5] + [np.nan] * 39), "cannot determine"),
        (TABLE.assign(time=1), "more than one row"),
        (TABLE.assign(time=np.nan), "no time"),
        (TABLE.assign(time="1 March"), "no times that can be read.*read_cases"),
        (TABLE.rename(columns={"time": "x"}), "No column of dates or times.*time="),
        (pd.concat([TABLE, TABLE["n"]], axis=1), "more than one column"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_cases_are_refused(cases, message):
    with pytest.raises(fx.FdejaxError, match=message):
        fx.fit(decay.MODEL, cases, observe={"n": "y"}, free=decay.FREE)


def test_the_model_must_be_a_model():
    with pytest.raises(fx.FdejaxError, match="load_model"):
        fx.fit("sirs", TABLE, observe={"n": "I"}, free={"beta": (0, 1)})


def test_a_result_refuses_what_it_cannot_give():
    found = decay.fit(COUNTS, free={"alpha": (0.5, 0.9), "k": (0.01, 3)})
    for call, message in [
        (found.test_order, "1 as its upper bound"),
        (lambda: found.profile("y0"), "was not free"),
        (lambda: found.predict([-1]), "from t0 = 0 on"),
        (lambda: found.sample(0), "whole number"),
        (lambda: fx.plot(found, variables=["m"]), "no column 'm'"),
    ]:
        with pytest.raises(fx.FdejaxError, match=message):
            call()


def test_the_numbers_of_picked_rows_are_not_taken_for_times():
    long = pd.DataFrame({"since onset": np.repeat(decay.DAYS, 2), "area": ["a", "b"] * 40, "n": np.repeat(COUNTS, 2)})
    with pytest.raises(fx.FdejaxError, match="No column of dates or times"):
        fx.log_likelihood(decay.MODEL, long[long["area"] == "b"], observe={"n": "y"}, step=0.02)


def test_draws_carry_a_given_array(tmp_path):
    model = fx.Model({"y[i]": "-k*w[i]*y[i]"}, dict(alpha=1, k=0.3, w=[1, 1]), {"y": 500}, dimensions={"age": 2})
    options = {"observe": {"n": "y[0]"}, "free": {"k": (0.01, 3)}, "step": 0.05, "starts": 2}
    fx.fit(model, TABLE, params={"w": [2, 1]}, **options).sample(1000).to_netcdf(tmp_path / "draws.nc")
    draws = xr.load_dataset(tmp_path / "draws.nc").isel(sample=slice(5))

    def rate(model, p):
        return p["k"] * p["w"][0]

    for params in (None, {"w": [2, 1]}):
        np.testing.assert_allclose(fx.sweep(rate, model, draws, params=params)["rate"], 2 * draws["k"])
    with pytest.raises(fx.FdejaxError, match="Leave it out of one"):
        fx.sweep(rate, model, draws, params={"w": [3, 1]})
