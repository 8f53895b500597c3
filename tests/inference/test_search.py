"""The global optimum, on hard likelihoods and on every kind of parameter and column."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, signal, stats

import fdejax as fx
from fdejax._cli.own_files import examples_folder
from fdejax._cli.study import read_study
from fdejax._inference.likelihoods import NegativeBinomial, evaluate
from tests.inference import decay

WIDE = {"alpha": (0.5, 1), "tau": (0, 40), "beta": (0.001, 0.05)}
TRUTHS = [(0.97, 9, 0.007), (0.85, 14, 0.0075), (1, 5, 0.008), (0.92, 22, 0.0058)]


@pytest.mark.parametrize("truth", TRUTHS)
def test_the_default_finds_the_global_optimum_of_sirs(truth):
    model, days = fx.load_model("sirs"), np.arange(5, 601, 5)

    def infected(values):
        return np.asarray(
            fx.solve(model, dict(zip(WIDE, values, strict=True)), ts=days, step=0.25, rtol=np.inf).ys["I"]
        )

    data = np.random.default_rng(0).normal(infected(truth), 0.3)
    cases = pd.DataFrame({"time": days, "I": data})
    found = fx.fit(model, cases, observe={"I": "I"}, free=WIDE, likelihood="normal", step=0.25)
    bounds = np.transpose(list(WIDE.values()))
    options = {"bounds": bounds, "x_scale": truth, "jac": "3-point", "diff_step": 1e-6}
    near_the_truth = optimize.least_squares(lambda x: infected(x) - data, truth, **options)
    np.testing.assert_allclose([found.params[name] for name in WIDE], near_the_truth.x, rtol=1e-4)
    assert found.converged
    if truth == TRUTHS[0]:  # the search had other basins to avoid, and points whose solution diverges
        along_the_delay = np.where([0, 1, 0], np.linspace(0, 1, 128)[:, None], found._optimum.best.points)
        costs = found._objective.costs(along_the_delay)
        assert len(signal.argrelmin(costs)[0]) > 1
        assert np.isinf(costs).any()


def test_a_lockdown_day_from_three_kinds_of_column_with_gaps(tmp_path):
    truth = {"beta": 0.5, "T": 17.3, "q": 0.3, "I0": 20.0, "rho": 0.4}
    free = {"beta": (0.1, 3), "T": (2, 45), "q": (0, 1), "I0": (1, 1000), "rho": (0.01, 1)}

    def means(beta, day, q, start, rho):
        def rates(t, y, beta):
            return [-beta * y[0] * y[1] / 1e5, beta * y[0] * y[1] / 1e5 - 0.2 * y[1], 0.2 * y[1]]

        options = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-8, "dense_output": True}
        before = integrate.solve_ivp(rates, (0, day), [1e5 - start, start, 0], args=(beta,), **options)
        after = integrate.solve_ivp(rates, (day, 50), before.y[:, -1], args=(q * beta,), **options)
        days = np.arange(51)
        s, i, r = np.hstack([before.sol(days[days < day]), after.sol(days[days >= day])])
        return np.array([i[1:], np.diff(r), -rho * np.diff(s)])

    counts = np.random.default_rng(0).poisson(means(*truth.values())).astype(float)
    counts[0, 5:9] = counts[2, 30] = np.nan
    table = pd.DataFrame(dict(zip(["ill", "recovered", "new"], counts, strict=True)))
    table.insert(0, "date", pd.date_range("2020-03-01", periods=50))
    table.drop(index=[20, 21]).to_csv(tmp_path / "cases.csv", index=False)
    counts[:, 20:22] = np.nan

    model = fx.Model(
        {"S": "-new", "I": "new - 0.2*I", "R": "0.2*I"},
        {"alpha": 1, "beta": 1, "T": 5, "q": 1, "I0": 1, "rho": 1},
        {"S": "1e5 - I0", "I": "I0", "R": 0},
        terms={"new": "beta*where(t < T, 1, q)*S*I/1e5"},
    )
    observe = {"ill": "I", "recovered": "increment(R)", "new": "rho*incidence(new)"}
    found = fx.fit(model, fx.read_cases(tmp_path / "cases.csv"), observe=observe, free=free, likelihood="poisson")

    present = ~np.isnan(counts)

    def deviances(values):
        y, m = counts[present], means(*values)[present]
        return np.sign(y - m) * np.sqrt(2 * (stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, m)))

    best = optimize.least_squares(deviances, list(truth.values()), x_scale="jac")
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert (np.abs([found.params[name] for name in free] - best.x) < errors / 3).all()
    np.testing.assert_allclose(np.diff(list(found.intervals.values()))[:, 0], 3.92 * errors, rtol=0.1)
    assert found.log_likelihood == pytest.approx(stats.poisson.logpmf(counts, means(*best.x))[present].sum(), abs=0.2)
    assert found.warnings == []
    predicted = found.predict(["2020-03-21"])  # a missing row
    np.testing.assert_allclose([predicted[name][0] for name in observe], means(*best.x)[:, 20], rtol=2e-3)
    assert "t0 = -1 (2020-02-29)" in str(found)


def test_a_fractional_incidence_counts_those_who_leave():
    leaving = -np.diff(decay.exact(0.7, 0.3, np.arange(41) / 4))
    found = decay.fit(leaving, observe={"n": "incidence(k*y)"}, likelihood="normal", step=0.005)
    assert [found.params["alpha"], found.params["k"]] == pytest.approx([0.7, 0.3], rel=1e-3)


def test_a_row_covers_the_interval_that_is_given():
    times = 100 + np.array([2, 3.5, 5, 6, 8, 9.5])
    leaving = decay.exact(0.7, 0.3, times - 100.5) - decay.exact(0.7, 0.3, times - 100)
    options = {"observe": {"n": "incidence(k*y)"}, "likelihood": "normal", "step": 0.005}
    found = decay.fit(leaving[::-1], times[::-1], t0=100, interval=0.5, **options)
    assert [found.params["alpha"], found.params["k"]] == pytest.approx([0.7, 0.3], rel=1e-3)


def test_an_optimum_that_a_longer_step_would_lose_is_found():
    """The screening may lengthen the step, but most of this range is unstable at any longer one."""
    times = np.append([0.005, 0.01, 0.015], decay.DAYS)
    counts = np.round(500 * np.exp(-150 * times))
    found = decay.fit(counts, times, free={"alpha": (0.99, 1), "k": (20, 190)}, t0=0, step=0.005, likelihood="normal")
    assert found.params["k"] == pytest.approx(150, rel=0.2)  # the step is coarse for this rate
    assert any("too coarse" in text for text in found.warnings)


@pytest.mark.parametrize("method", ["explicit", "implicit"])
def test_a_stiff_function_model_needs_no_method(method):
    def rhs(t, y, past, p):
        return {"slow": -p["k"] * y["slow"], "fast": 1e5 * (y["slow"] - y["fast"])}

    model = fx.Model.from_function(
        rhs, states=["slow", "fast"], delays=[], parameters={"alpha": 1, "k": 1}, initial={"slow": 500, "fast": 500}
    )
    cases = pd.DataFrame({"time": decay.DAYS, "n": 500 * np.exp(-0.3 * decay.DAYS)})
    found = fx.fit(model, cases, observe={"n": "fast"}, free={"k": (0.01, 3)}, likelihood="normal", method=method)
    assert found.params["k"] == pytest.approx(0.3, rel=1e-4)
    assert ("adaptive steps" in str(found)) == (method == "explicit")


def test_the_likelihood_and_its_gradient_lower_for_cuda():
    objective = dataclasses.replace(decay.fit(decay.poisson_counts(0.8))._objective)
    means, rows = objective._own

    def gradient(values, offsets):
        solved = means(values, rows)[0][:, None]
        return evaluate(NegativeBinomial(), solved[0], solved[1:], offsets, objective._counts)

    text = jax.jit(gradient).trace(np.ones((3, 2)), np.ones((2, 1))).lower(lowering_platforms=("cuda",)).as_text()
    assert "while" in text or "fdejax_launch" in text
    assert "callback" not in text and "xla_cpu" not in text


def test_the_synthetic_example_recovers_its_truth():
    study = read_study(examples_folder() / "fit_synthetic.toml")
    found = fx.fit(study.model, fx.read_cases(study.data["path"]), **study.options)
    for name, truth in {"alpha": 0.95, "tau": 9, "beta": 0.007}.items():
        assert found.intervals[name][0] < truth < found.intervals[name][1]
    assert found.warnings == []
