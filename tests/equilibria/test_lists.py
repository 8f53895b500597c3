"""`equilibria` lists them all, keeps to `within`, and says when it may have missed some."""

import itertools

import numpy as np
import pytest
from scipy.optimize import brentq

import fdejax as fx

pytestmark = pytest.mark.filterwarnings("error")

IKEDA = fx.Model({"x": "-a*x + b*sin(x(t-1))"}, dict(alpha=0.9, a=3, b=150), {"x": 2.5})


def listed(model, params=None, **options):
    return np.array([list(state.values()) for state in fx.equilibria(model, params, **options)])


@pytest.mark.parametrize("b", [150, 1000])
def test_many_roots_of_one_equation(b):
    def rate(x):
        return b * np.sin(x) - 3 * x

    grid = np.linspace(-400, 400, 80_000)
    exact = [brentq(rate, grid[i], grid[i + 1]) for i in np.flatnonzero(np.diff(np.sign(rate(grid))))]
    np.testing.assert_allclose(listed(IKEDA, {"b": b})[:, 0], exact, atol=1e-9)


def test_each_neuron_of_a_weakly_coupled_ring_rests_in_three_ways():
    equations = {f"x{i}": f"-x{i} + 3*tanh(x{i}) + 0.1*tanh(x{(i + 1) % 5}(t-1))" for i in range(5)}
    found = listed(fx.Model(equations, {"alpha": 0.9}, dict.fromkeys(equations, 0.5)))
    assert sorted(map(tuple, np.round(found / 3))) == list(itertools.product([-1, 0, 1], repeat=5))
    np.testing.assert_allclose(3 * np.tanh(found) + 0.1 * np.tanh(np.roll(found, -1, 1)), found, atol=1e-12)


def test_roots_far_from_the_initial_state():
    allee = fx.Model({"x": "x*(x/A - 1)*(1 - x(t-1)/K)"}, dict(alpha=0.9, A=100, K=1e6), {"x": 5})
    for threshold, capacity in ((100, 1e6), (1e7, 1e10), (1e-5, 1e-3)):
        np.testing.assert_allclose(listed(allee, {"A": threshold, "K": capacity})[:, 0], [0, threshold, capacity])


def test_an_endless_list_is_refused_and_within_ends_it():
    with pytest.raises(fx.FdejaxError, match=r"cannot all be listed.*within="):
        fx.equilibria(IKEDA, {"a": 0})
    for first, last in ((0, 6), (-40, -38), (100_000, 100_200)):
        found = listed(IKEDA, {"a": 0}, within={"x": (first * np.pi, last * np.pi)})
        np.testing.assert_allclose(found[:, 0], np.pi * np.arange(first, last + 1))


def test_within_bounds_only_the_states_that_it_names():
    model = fx.load_model("si")
    np.testing.assert_allclose(listed(model, within={"S": (1, np.inf)}), [[10.6, 0], [9.4, 12]])
    np.testing.assert_allclose(listed(model, within={"S": (0, 10), "I": (-np.inf, 1)}), [[0, 0]])
    assert fx.equilibria(model, within={"I": (20, 30)}) == []


def test_terms_that_vanish_far_out_add_nothing():
    blowflies = fx.Model({"x": "8*x(t-1)*exp(-x(t-1)) - x", "y": "x/(1 + x^10) - y"}, {}, dict(x=1, y=1), order=1)
    np.testing.assert_allclose(listed(blowflies), [[0, 0], [np.log(8), np.log(8) / (1 + np.log(8) ** 10)]])


@pytest.mark.parametrize(
    ("within", "message"),
    [
        ((0, 1), "must be a dict"),
        ({"z": (0, 1)}, "not a state"),
        ({"x": 1}, "must be a pair"),
        ({"x": (1, 0)}, "low below high"),
        ({"x": (0, np.nan)}, "Each end of within"),
    ],
)
def test_bad_bounds_name_their_cause(within, message):
    with pytest.raises(fx.FdejaxError, match=message):
        fx.equilibria(IKEDA, within=within)
