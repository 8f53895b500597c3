"""Tests reject 5% of true values and intervals hold 95%, against exact theory and against known truths."""

import contextlib

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import fdejax as fx
from fdejax._inference.diagnostics import Optimum
from fdejax._inference.ratios import Ratios
from fdejax._inference.search import refine
from tests.inference import line

WAVES = line.MODEL.replace(parameters={"c": 1, "size": 0})
TIMES = 1.0 + np.arange(40)


def drift(random, rows, *lags):
    return signal.lfilter([1], [1, *np.negative(lags)], random.normal(size=rows + 100))[100:]


def holds(found, name, truth):
    low, high = found.intervals[name]
    return low <= truth <= high


def fit_of_a_wave(counts, **changes):
    options = {"free": {"c": (0.3, 3), "size": (0, 20)}, "likelihood": "poisson", "step": 1, "autocorrelation": False}
    return fx.fit(WAVES, line.table(counts), observe={"n": "y + size*sin(c*t)"}, **options | changes)


@pytest.mark.parametrize("rows", [6, 10, 20])
def test_an_interval_from_few_rows_is_that_of_students_t(rows):
    values = np.random.default_rng(0).normal(50 + 2 * TIMES[:rows], 2)
    exact = stats.linregress(TIMES[:rows], values)
    ends = np.array(line.fit(values, autocorrelation=False).intervals["b"]) - exact.slope
    np.testing.assert_allclose(ends, stats.t.ppf([0.025, 0.975], rows - 2) * exact.stderr, rtol=0.03)


def test_the_simulations_stop_once_the_answer_is_clear():
    values = np.random.default_rng(0).normal(50 + 2 * TIMES[:8], 2)
    found, exact = line.fit(values, autocorrelation=False), stats.linregress(TIMES[:8], values)
    likely, unlikely, absurd = (found.test("b", exact.slope + t * exact.stderr) for t in (0.7, 5, -50))
    assert len(likely.simulated) < 50
    assert likely.p_value == 10 / len(likely.simulated) == pytest.approx(2 * stats.t.sf(0.7, 6), rel=0.5)
    assert (len(unlikely.simulated), unlikely.p_value) == (199, pytest.approx(2 * stats.t.sf(5, 6), abs=0.015))
    assert not absurd.simulated
    assert 2 * stats.t.sf(50, 6) < absurd.p_value < 1e-3
    assert "p < " in str(absurd)


def test_a_parameter_that_the_null_leaves_idle_is_searched_in_each_simulation():
    """The ratio is then close to the largest of the squared scores of all the waves."""
    random, means = np.random.default_rng(0), 50 + 2 * TIMES
    waves = np.sin(np.linspace(0.3, 3, 1000)[:, None] * TIMES) / np.sqrt(means)
    scores = random.normal(size=(4000, len(TIMES))) @ (waves / np.linalg.norm(waves, axis=1, keepdims=True)).T
    test = fit_of_a_wave(random.poisson(means)).test("size", 0, simulations=200)
    assert stats.ks_2samp(test.simulated, scores.max(axis=1) ** 2).pvalue > 0.01


@pytest.mark.slow
def test_no_wave_is_found_in_noise():
    """By χ², three in four of these reject the truth, and as many intervals miss it."""
    random = np.random.default_rng(1)
    fits = [fit_of_a_wave(random.poisson(50 + 2 * TIMES), starts=8) for _ in range(20)]
    assert sum(found.test("size", 0).p_value < 0.05 for found in fits) <= 3
    assert sum(not holds(found, "size", 0) for found in fits) <= 3
    assert fit_of_a_wave(random.poisson(50 + 2 * TIMES + 12 * np.sin(TIMES))).test("size", 0).p_value < 0.01


@pytest.mark.slow
def test_no_delay_is_found_where_there_is_none():
    """Near its equilibrium the model hardly swings, and each longer delay gives another swing to fit to the noise."""
    model, days = fx.load_model("sirs").replace(initial=dict(S=48, I=10.5, R=55)), np.arange(5, 301, 5)
    means, random = 20 * np.asarray(fx.solve(model, {"tau": 0}, ts=days).ys["I"]), np.random.default_rng(2)
    setting = {"observe": {"ill": "20*I"}, "free": {"tau": (0, 40)}, "likelihood": "poisson", "step": 0.5}
    fits = [fx.fit(model, pd.DataFrame({"day": days, "ill": random.poisson(means)}), **setting) for _ in range(30)]
    tests = [found.test("tau", 0) for found in fits]
    assert sum(test.p_value < 0.05 for test in tests) <= 4
    assert sum(not holds(found, "tau", 0) for found in fits) <= 4
    assert all(holds(found, "tau", 0) for found, test in zip(fits, tests, strict=True) if test.statistic < 3.8)


@pytest.mark.slow
@pytest.mark.parametrize("lags", [(), (0.6,), (0.3, 0.5)])
def test_intervals_hold_the_truth_whatever_the_correlation(lags):
    """A 95% interval misses more than 6 times in 50 with a probability of 0.012."""
    random, means = np.random.default_rng(0), 50 + 2 * np.arange(1, 101)
    fits = [line.fit(means + 5 * drift(random, 100, *lags), starts=2) for _ in range(50)]
    assert sum(not holds(found, "b", 2) for found in fits) <= 6
    assert np.mean([bool(found.autocorrelation) for found in fits]) == pytest.approx(1 if lags else 0.05, abs=0.1)


def test_only_the_column_that_shows_a_correlation_gets_one():
    random, means = np.random.default_rng(0), 50 + 2 * np.arange(1, 61)
    cases = line.table(means + drift(random, 60)).assign(m=means + drift(random, 60, 0.8))
    found = line.fit(cases, observe={"n": "y", "m": "y"})
    assert found.autocorrelation == {"m": pytest.approx(0.8, abs=0.2)}
    assert found.aic == pytest.approx(10 - 2 * found.log_likelihood)
    with pytest.raises(fx.FdejaxError, match="autocorrelation=True"):
        found.test("autocorrelation[n]", 0)


def test_a_copy_of_a_column_tells_nothing_new():
    cases = line.table(np.random.default_rng(1).normal(50 + 2 * np.arange(1, 61), 3))
    once, twice = line.fit(cases), line.fit(cases.assign(m=cases["n"]), observe={"n": "y", "m": "y"})
    assert np.ptp(twice.intervals["b"]) == pytest.approx(np.ptp(once.intervals["b"]), rel=0.02)
    assert twice.sample(1000)["b"].values.std() == pytest.approx(once.sample(1000)["b"].values.std(), rel=0.1)


def test_values_without_noise_show_no_correlation():
    assert line.fit(np.round(50 + 2.03 * TIMES), likelihood="poisson").autocorrelation == {}


@pytest.mark.filterwarnings("ignore:The search missed")
@pytest.mark.parametrize("seed", range(3))
def test_printing_and_plotting_change_nothing(seed):
    """One start among hundreds of optima ends at a poor one, which later work beats."""
    counts = np.random.default_rng(seed).poisson(50 + 2 * TIMES + 9 * np.sin(TIMES))
    found = fit_of_a_wave(counts, free={"c": (0.3, 60), "size": (0, 20)}, starts=1, seed=seed)

    def state():
        return found.params, found.log_likelihood, found.converged, found.at_bound, found.warnings

    before, text = state(), str(found)
    for work in (lambda: plt.close(fx.plot(found)), lambda: found.test("c", 1, simulations=0)):
        with contextlib.suppress(fx.FdejaxError):
            work()
    assert (state(), str(found)) == (before, text)


def test_estimates_that_later_work_beats_are_given_no_test_interval_or_picture():
    counts = np.random.default_rng(0).poisson(50 + 2 * TIMES + 15 * np.sin(TIMES))
    found = fit_of_a_wave(counts, params={"c": 1, "size": 15})
    assert found.params["c"] == pytest.approx(1, abs=0.02)
    poor = refine(found._objective, found._optimum.best.points[None] + [0.45, 0])
    missed = fx.Fit(WAVES, {"n": "y"}, Ratios(Optimum.at(found._objective, poor), 8, 0, is_independent=True))
    before = missed.params
    for work in (lambda: missed.test("c", 1), lambda: missed.intervals, lambda: fx.plot(missed)):
        with pytest.raises(fx.FdejaxError, match=r"missed an optimum.*c = (1\.0|0\.99)"):
            work()
    assert str(missed).startswith("The search missed")
    assert missed.params == before
