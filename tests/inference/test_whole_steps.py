"""A fitted delay does not stick at a multiple of the step."""

import numpy as np
import pandas as pd
import pytest

import fdejax as fx
from fdejax._inference.objective import stencil


def test_the_stencil_is_exact_for_a_parabola_and_has_no_kink():
    delays = np.linspace(0.3, 6.9, 6601)
    near, weights = stencil(delays, 0.3, 6.9, 1)
    assert set(near.ravel()) == {0.3, 1, 2, 3, 4, 5, 6, 6.9}
    np.testing.assert_allclose((weights * (near - 2) ** 2).sum(axis=1), (delays - 2) ** 2, atol=1e-12)
    assert abs(np.diff((weights * np.sin(near)).sum(axis=1), 2)).max() < 3e-6  # a kink would give about 1e-3


@pytest.mark.slow
def test_delays_from_a_short_series_fall_between_the_steps():
    """On the plain likelihood, over a third of these end in a kink."""
    model, days, random = fx.load_model("sirs"), np.arange(3, 61, 3), np.random.default_rng(0)
    means = 20 * np.asarray(fx.solve(model, {"alpha": 0.95, "tau": 9}, ts=days, step=1 / 16, rtol=np.inf).ys["I"])
    free, delays = {"alpha": (0.6, 1), "tau": (0, 25), "beta": (0.003, 0.02)}, []
    for _ in range(30):
        cases = pd.DataFrame({"day": days, "ill": random.negative_binomial(5, 5 / (5 + means))})
        found = fx.fit(model, cases, observe={"ill": "20*I"}, free=free, step=1)
        delays += [] if "tau" in found.at_bound else [found.params["tau"]]
    assert len(delays) > 20
    assert abs(delays - np.round(delays)).min() > 1e-4
