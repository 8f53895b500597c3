"""Random epidemics, from a village to 1e9 people and from R0 = 1.00001 to 50, with no starting guess."""

import numpy as np
import pytest

import fdejax as fx
from tests.equilibria.audit import audit, mapped
from tests.equilibria.families import FAMILIES


@pytest.mark.parametrize(
    "name",
    ["seir", "backward", *(pytest.param(name, marks=pytest.mark.slow) for name in ("vector_host", "four_groups"))],
)
def test_states_r0_counts_regimes_and_critical_delays(name):
    family = FAMILIES[name]()
    points = family.sample(8 if len(family.model.states) > 8 else 32)
    dataset = mapped(family, points)
    assert list(audit(family, points, dataset)) == [([], [])] * len(points)
    assert len(np.unique(dataset["regime"])) > 1
    assert np.isfinite(dataset["tau_star"]).any()
    if name == "backward":
        assert fx.Regime.BISTABLE in dataset["regime"].values


@pytest.mark.parametrize("name", ["squared_incidence", "two_strains"])
def test_every_endemic_state_is_listed_by_rising_infection(name):
    family, most = FAMILIES[name](), 0
    for p in family.sample(25, seed=1):
        free, *endemic = (list(state.values()) for state in fx.equilibria(family.model, p))
        expected = sorted(family.states(p), key=lambda y: y[1:].sum())
        assert free == pytest.approx([p["A"] / p["d"], 0, 0][: len(free)], rel=1e-12, abs=0)
        assert len(endemic) == len(expected)
        if expected:
            np.testing.assert_allclose(endemic, expected, rtol=1e-8)
        most = max(most, len(endemic))
    assert most >= 2
