"""Fractional decay, whose solution is a Mittag-Leffler function. Fits of it share a few compiled programs."""

import numpy as np
import pandas as pd
from scipy import special

import fdejax as fx

MODEL = fx.Model({"y": "-k*y"}, dict(alpha=1, k=0.3, y0=500, rho=1, offset=0, unused=1), {"y": "y0"}, name="decay")
DAYS = np.arange(1, 41) / 4
FREE = {"alpha": (0.5, 1), "k": (0.01, 3)}


def exact(alpha, k, times=DAYS):
    """500 E_α(-k t^α), by its series, which holds twelve digits for the values used here."""
    n = np.arange(120)[:, None]
    return 500 * np.sum((-k * np.asarray(times, float) ** alpha) ** n * special.rgamma(alpha * n + 1), axis=0)


def poisson_counts(alpha, seed=0):
    return np.random.default_rng(seed).poisson(exact(alpha, 0.3))


def fit(counts, times=DAYS, **changes):
    options = {"observe": {"n": "rho*y - offset"}, "free": FREE, "likelihood": "poisson", "step": 0.02} | changes
    cases = counts if isinstance(counts, pd.DataFrame) else pd.DataFrame({"time": times, "n": counts})
    return fx.fit(MODEL, cases, **options)
