"""The local optimiser and the profile walk, on costs that need no solver."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize

from fdejax._inference.profiles import DROP_95, Z_95, profiles
from fdejax._inference.quasi_newton import Evaluation, minimize
from fdejax._inference.sampling import draw
from fdejax._inference.search import refine


def least_squares(residuals):
    """An objective with the cost |residuals(x, y)|² / 2."""

    def evaluate(points):
        r = np.array(residuals(*points.T)).T
        jacobian = np.array([np.array(residuals(*(points + 1e-30j * e).T)).T.imag * 1e30 for e in np.eye(2)])
        gradient, information = np.einsum("plr,lr->lp", jacobian, r), np.einsum("plr,qlr->lpq", jacobian, jacobian)
        return Evaluation((r**2).sum(axis=1) / 2, gradient, information, np.zeros((len(points), 1)))

    return SimpleNamespace(evaluate=evaluate, costs=lambda points: evaluate(points).cost)


def banana(x, y):
    return (x - 0.5) / 0.1, (y - 0.2 - 4 * (x - 0.5) ** 2) / 0.01


STARTS = np.random.default_rng(0).random((16, 2))


def profiles_of(objective):
    optima = refine(objective, STARTS)
    return profiles(objective, optima, np.full(2, DROP_95), optima.take(slice(0)), np.zeros(0))


@pytest.mark.parametrize(
    "residuals",
    [
        banana,
        lambda x, y: (10 * (x + y - 1.9), x - 2 * y + 1.5),
        lambda x, y: (x - 0.2, 3 + 0.16 * (x - 0.6) ** 2 + 3 * (y - x) ** 2, y - 0.5),
    ],
    ids=["curved valley", "on a bound", "large residual"],
)
def test_every_start_reaches_scipys_optimum(residuals):
    wanted = optimize.least_squares(
        lambda p: residuals(*p), [0.5, 0.5], bounds=(0, 1), ftol=1e-15, xtol=1e-15, gtol=1e-15
    )
    ends = minimize(least_squares(residuals).evaluate, STARTS, np.zeros(2, bool), tolerance=1e-14, iterations=40)
    np.testing.assert_allclose(ends.points, np.tile(wanted.x, (len(STARTS), 1)), atol=1e-6)


def test_profiles_follow_a_curved_ridge():
    objective = least_squares(banana)
    along, across = profiles_of(objective)
    np.testing.assert_allclose(along.ends, 0.5 + 0.1 * Z_95 * np.array([-1, 1]), atol=2e-4)
    assert across.ends[0] == pytest.approx(0.2 - 0.01 * Z_95, abs=2e-5)
    # Above y = 0.2 the optimum in x splits in two, and x = 0.5 is a saddle that the walk must leave.
    x = np.linspace(0.5, 0.5 + 0.1 * Z_95, 100_000)[:-1]
    highest = (0.2 + 4 * (x - 0.5) ** 2 + 0.01 * np.sqrt(Z_95**2 - ((x - 0.5) / 0.1) ** 2)).max()
    assert across.ends[1] == pytest.approx(highest, abs=2e-4)


def test_an_interval_spans_two_modes():
    objective = least_squares(lambda x, y: ((x - 0.2) * (x - 0.8) / 0.006, (y - 0.5) / 0.1))
    wanted = np.sort(np.roots([1, -1, 0.16 - 0.006 * Z_95]))
    np.testing.assert_allclose(profiles_of(objective)[0].ends, wanted, atol=1e-4)


def test_draws_have_the_moments_of_a_curved_ridge():
    objective = least_squares(banana)
    x, y = draw(objective, profiles_of(objective), 4000, seed=0, inflation=1).points.T
    np.testing.assert_allclose([x.mean(), x.std(), y.mean()], [0.5, 0.1, 0.24], atol=0.008)
    assert banana(x, y)[1].std() == pytest.approx(1, abs=0.05)


def test_draws_are_half_normal_at_a_bound_and_uniform_where_nothing_is_known():
    objective = least_squares(lambda x, y: ((x - 1) / 0.05, 0 * y))
    x, y = draw(objective, profiles_of(objective), 4000, seed=0, inflation=1).points.T
    assert (1 - x).mean() == pytest.approx(0.05 * np.sqrt(2 / np.pi), rel=0.06)
    np.testing.assert_allclose(np.quantile(y, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.03)
