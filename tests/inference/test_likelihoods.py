"""The noise models against SciPy's densities."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

from fdejax._inference.likelihoods import evaluate, likelihood_named

LIKELIHOODS = ("normal", "poisson", "negative_binomial")
RANDOM = np.random.default_rng(0)
MEANS = np.array([np.geomspace(0.2, 60, 40), np.geomspace(2e5, 30, 40)])
K = np.array([[2], [40]])
COUNTS = RANDOM.negative_binomial(K, K / (K + MEANS)).astype(float)
COUNTS[0, 5] = COUNTS[1, 20] = np.nan
SCALES = np.array([1, 0.8, 3, 1e-3])  # one for each lane


def scored(likelihood, scales=SCALES, counts=COUNTS):
    means = scales[:, None, None] * MEANS
    noise = likelihood_named(likelihood)
    fields = jax.jit(evaluate, static_argnums=0)(noise, means, means[None] + MEANS, np.ones((1, 4)), counts)
    return [np.asarray(field) for field in fields]


def best_by_scipy(likelihood, counts, means):
    counts, means = counts[~np.isnan(counts)], means[~np.isnan(counts)]
    if likelihood == "poisson":
        return -stats.poisson.logpmf(counts, means).sum(), np.nan

    def cost(logarithm):
        d = np.exp(logarithm)
        terms = stats.norm(means, d).logpdf if likelihood == "normal" else stats.nbinom(d, d / (d + means)).logpmf
        return -terms(counts).sum()

    best = optimize.minimize_scalar(cost, bounds=(np.log(1e-3), 16), options={"xatol": 1e-9})
    return best.fun, np.exp(best.x)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_cost_and_dispersion_are_scipys_at_its_best_dispersion(likelihood):
    cost, _, _, dispersion = scored(likelihood)
    for lane, scale in enumerate(SCALES):
        costs, dispersions = zip(*map(best_by_scipy, [likelihood] * 2, COUNTS, scale * MEANS), strict=True)
        np.testing.assert_allclose(cost[lane], sum(costs), rtol=1e-9)
        np.testing.assert_allclose(dispersion[lane], dispersions, rtol=1e-4, equal_nan=likelihood == "poisson")


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_gradient_against_differences(likelihood):
    step = 1e-5 * SCALES
    difference = (scored(likelihood, SCALES + step)[0] - scored(likelihood, SCALES - step)[0]) / (2 * step)
    np.testing.assert_allclose(scored(likelihood)[1][:, 0], difference, rtol=1e-4)


def test_counts_with_no_extra_variance_get_the_poisson_likelihood():
    counts = np.round(MEANS)
    assert scored("negative_binomial", counts=counts)[0][0] == pytest.approx(
        scored("poisson", counts=counts)[0][0], abs=1e-3
    )


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_a_failed_lane_leaves_the_others_alone(likelihood):
    cost, gradient, information, _ = scored(likelihood, np.array([1, np.nan, np.inf, -np.inf]))
    assert cost[0] == pytest.approx(scored(likelihood)[0][0], abs=1e-7)
    assert np.isposinf(cost[1:]).all()
    assert np.isfinite(gradient).all() and np.isfinite(information).all()
