"""The audit's reference, held to closed forms."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.special import erfcx

from audit.families import FAMILIES
from audit.parameters import Parameters
from audit.reference import runs
from audit.reference.equilibria import all_equilibria, chosen
from audit.reference.linear import Linear, imbalance, slopes
from audit.reference.spectrum import count_roots, critical_delay
from audit.structure import Branch, Kernel, Structure
from audit.terms import ONE, TIME, maximum, past, symbol, term
from audit.worker import Job

x, k, tau = map(symbol, ("x", "k", "tau"))


def point(**values):
    return {name: np.array([value], float) for name, value in values.items()}


def feedback(alpha, delay):
    """D^α x = -2 x(t - τ), whose roots cross at ω = 2^(1/α) and τ = (π - απ/2 + 2πj)/ω."""
    return Linear(np.array([[[0.0]], [[-2.0]]]), np.array([alpha]), np.array([delay]))


@pytest.mark.parametrize("alpha", [0.5, 0.9, 1])
def test_counts_and_critical_delay_of_delayed_feedback(alpha):
    first, spacing = np.array([1 - alpha / 2, 2]) * np.pi / 2 ** (1 / alpha)
    assert critical_delay(feedback(alpha, 1)) == pytest.approx(first, rel=1e-12)
    delays = [0.9999 * first, 1.0001 * first, first + 99.5 * spacing]
    assert [count_roots(feedback(alpha, delay)) for delay in delays] == [0, 2, 200]


def test_a_root_on_the_axis_or_at_zero_is_undecided():
    assert np.isnan(count_roots(feedback(1, np.pi / 4)))
    assert np.isnan(count_roots(Linear(np.array([[[1.0]], [[-1.0]]]), np.array([0.8]), np.array([0.3]))))


def test_a_conserved_total_has_no_root():
    """What x loses, y gains, and x follows the delayed feedback above."""
    closed = Linear(np.array([np.zeros((2, 2)), [[-2, 0], [2, 0]]]), np.ones(2), np.ones(1), closed=True)
    assert count_roots(closed) == 2 and critical_delay(closed) == pytest.approx(np.pi / 4)


def test_two_equilibria_between_two_nodes_are_found():
    rate = (x - 0.3) * (x - 0.30001)
    structure = Structure(Parameters(), {"x": rate}, {"x": 1}, [Branch({}, "x", rate, k)])
    np.testing.assert_allclose(all_equilibria(structure, point(alpha=1, k=1)).ravel(), [0.3, 0.30001], rtol=1e-12)


def test_a_guard_has_its_slope_from_above():
    structure = Structure(Parameters(), {"x": 3 * maximum(past(x, tau), 0) - x}, {"x": 1})
    np.testing.assert_allclose(slopes(structure, point(tau=1), np.zeros((1, 1))).ravel(), [-1, 3])


@pytest.mark.parametrize("rate", [1, 1000])
def test_decay_of_order_one_half(rate):
    structure = Structure(Parameters(), {"x": -k * x}, {"x": 1}, delays=(), times=(0.01, 100))
    values, _ = runs.outputs(structure, point(alpha=0.5, k=rate))
    np.testing.assert_allclose(values.ravel(), erfcx(rate * np.sqrt(structure.times)), rtol=5e-5)


def test_a_delayed_run_by_the_method_of_steps():
    structure = Structure(Parameters(), {"x": -past(x, tau)}, {"x": 1}, times=(1, 2))
    values, _ = runs.outputs(structure, point(alpha=0.5, tau=1))
    np.testing.assert_allclose(values.ravel(), [1 - 2 / np.sqrt(np.pi), 2 - np.sqrt(8 / np.pi)], rtol=1e-4)


def test_counts_with_a_kernel():
    """With x' = -2 times the average, roots cross at a mean of 2 for shape 2, and at π²/4 for a flat kernel."""
    for kernel, first in [((2, 0, 0), 2), ((0, 0, 1e-7), np.pi**2 / 4)]:
        assert [count_roots(replace(feedback(1, first * side), kernel=kernel)) for side in (0.999, 1.001)] == [0, 2]


def test_counts_and_critical_delay_of_a_neutral_equation():
    """With 1 = -2 (0.2 + 0.8/s) exp(-sτ), the sizes give ω and the angles give τ."""
    omega = 0.8 / np.sqrt(0.25 - 0.04)
    first, spacing = np.array([np.pi - np.arctan(4 / omega), 2 * np.pi]) / omega
    systems = [replace(feedback(1, x), mix=(0.2, 0.8)) for x in (0.999 * first, 1.001 * first, first + 9.5 * spacing)]
    assert [count_roots(linear) for linear in systems] == [0, 2, 20]
    assert critical_delay(systems[0]) == pytest.approx(first, rel=1e-12)


@pytest.mark.parametrize(
    ("rate", "fields", "alpha", "wanted"),
    [
        (-x, dict(initial_slope={"x": term(3)}), 2, np.cos(2) + 3 * np.sin(2)),
        (-x, dict(derivative="caputo_fabrizio"), 0.5, np.exp(-2 / 3) / 1.5),
        (-x, dict(derivative="atangana_baleanu"), 0.5, erfcx(np.sqrt(2) / 3) / 1.5),
        # x'' + x'/4 + x/4 = 0
        (
            -symbol("average"),
            dict(kernel=Kernel(x, shape=ONE)),
            1,
            np.exp(-0.25) * (np.cos(15**0.5 / 4) - 7 * np.sin(15**0.5 / 4) / 15**0.5),
        ),
        # x'' = (1 - x)/4
        (-symbol("average"), dict(kernel=Kernel(x, decay=term(1e-4))), 1, 1 - 2 * np.sin(1)),
        # The sum of (-t)^n/(n! 2^(n (n - 1)/2)).
        (-past(x, k), dict(delays=("k",), ties={"k": TIME / 2}), 1, -0.15651),
    ],
)
def test_runs_with_other_memories(rate, fields, alpha, wanted):
    structure = Structure(Parameters(), {"x": rate}, {"x": 1}, times=(2,), **fields)
    assert runs.trajectory(structure, point(alpha=alpha, tau=4), 400)[1][0, 0, -1] == pytest.approx(wanted, rel=2e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_hand_made_branches_satisfy_the_equations(family):
    for number in range(4):
        structure, p = Job(0, family, number, "", 16).draw()
        if len(structure.branches) > bool(structure.infections):
            with np.errstate(all="ignore"):
                state = chosen(structure, p, all_equilibria(structure, p))
                assert (imbalance(structure, p, state) < 1e-8).sum() == np.isfinite(state[:, 0]).sum() > 0


def test_the_reference_imports_neither_fdejax_nor_jax():
    modules = "audit.families, audit.reference.cycles, audit.reference.spectrum, audit.reference.runs"
    code = f"import sys, {modules}; assert not {{'fdejax', 'jax'}} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])


def test_a_run_at_order_1_comes_back_from_a_trough_below_rounding():
    rates = {"x": k * (symbol("clock") - 20) * x, "clock": ONE}
    structure = Structure(Parameters(), rates, {"x": 1, "clock": 0}, times=(20, 40))
    found, _ = runs.outputs(structure, point(alpha=1, k=0.25, tau=1))
    np.testing.assert_allclose(found[0, 0], [np.exp(-50), 1], rtol=0.01)
