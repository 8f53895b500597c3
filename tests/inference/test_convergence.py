"""A search or a sampler that has not settled goes on, and gives nothing if it never does."""

import numpy as np
import pytest

import fdejax as fx
from fdejax._inference import sampling, search
from fdejax._inference.sampling import Mixture
from tests.inference import line

TIMES = 1.0 + np.arange(20)
VALUES = np.random.default_rng(0).normal(50 + 2 * TIMES, 3)


def test_a_descent_that_is_cut_short_goes_on_to_the_optimum(monkeypatch):
    whole = search.minimize
    monkeypatch.setattr(search, "minimize", lambda *given, **options: whole(*given, **options | {"iterations": 0}))
    found = line.fit(VALUES, autocorrelation=False)
    best, (squares,), *_ = np.linalg.lstsq(line.design(TIMES), VALUES)
    np.testing.assert_allclose([found.params["a"], found.params["b"]], best, rtol=2e-3)
    held = np.var(VALUES - 2.3 * TIMES) * len(TIMES)
    assert found.test("b", 2.3, simulations=0).statistic == pytest.approx(20 * np.log(held / squares), abs=0.01)


def test_an_optimum_in_a_kink_has_converged():
    found = line.fit(VALUES, observe={"n": "a + (1 - abs(b - 1))*t"}, autocorrelation=False)
    assert found.converged
    assert [found.params["a"], found.params["b"]] == pytest.approx([np.mean(VALUES - TIMES), 1], rel=2e-3)


def test_a_search_that_ends_where_the_means_fail_gives_no_fit():
    with pytest.raises(fx.FdejaxError, match="did not converge"):
        line.fit(VALUES, observe={"n": "y + 1e-9*log(1 - b)"}, params={"b": 0}, autocorrelation=False)


@pytest.mark.parametrize("every", [60, 2000])
def test_draws_go_on_until_they_have_mixed(every):
    start, random = Mixture(np.full((1, 1), 0.5), np.ones((1, 1, 1)), np.ones(1)), np.random.default_rng(0)
    population = sampling._Population(lambda points: np.zeros(len(points)), start, 1024, random)
    population.power = 1
    before, moves = population.points.copy(), iter([*[lambda: None] * (every - 1), population.move] * 3)
    population.move = lambda: next(moves)()
    if every > 1000:
        with pytest.raises(fx.FdejaxError, match="did not mix"):
            population.forget()
    else:
        population.forget()
        assert np.corrcoef(before.T, population.points.T)[0, 1] < 0.11
