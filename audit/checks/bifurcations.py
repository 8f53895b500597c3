"""Hopf points in the delay, the cycles that are born there, and branches of equilibria."""

from collections.abc import Iterator

import numpy as np
from scipy.interpolate import CubicSpline

from audit import product
from audit.checks.delay import UP_TO
from audit.parameters import Points, take
from audit.reference.cycles import critical_mode, orbits_from
from audit.reference.equilibria import all_equilibria, chosen
from audit.reference.linear import imbalance, linearised
from audit.reference.spectrum import count_roots, critical_delay
from audit.structure import Structure
from audit.verdicts import Finding, is_close, judge

_HOPF_POINTS, _CURVES, _VALUES = 48, 6, 16
_MOST_UNSTABLE = 200  # roots, past which the manual promises no Hopf points
_SMALL = 2e-3, 3e-2  # relative sizes of a cycle. Its delay, and that at twice the size, give the law of amplitudes
_LEAST_SHIFT = 1e-9  # of the delay. A smaller one drowns in the rounding of τ*, so the larger size is tried


def _at_hopf_points(structure: Structure, p: Points, most: int) -> tuple[Points, np.ndarray]:
    """The points whose equilibrium is positive and has a τ* below `UP_TO`, moved there; and that equilibrium."""
    state = chosen(structure, p, all_equilibria(structure, p))
    tau = np.array([critical_delay(linear) for linear in linearised(structure, p, state)])
    rows = np.flatnonzero((tau < 0.9 * UP_TO) & (state > 0).all(axis=1))[:most]
    return take(p | {"tau": tau}, rows), state[rows]


def check_hopf(structure: Structure, p: Points) -> Iterator[Finding]:
    """The coefficient says how far the delay must move for a small cycle of a given size."""
    p, states = _at_hopf_points(structure, p, _HOPF_POINTS)
    answers = product.sweep("hopf", structure, p, parameter="tau", between=(0, UP_TO))
    status, found = answers["status"], -answers["omega"] * answers["lyapunov"] / answers["transversality"]
    yield Finding(
        "Hopf point", p, judge(status, is_close(answers["value"], p["tau"], 1e-6)), status, answers["value"], p["tau"]
    )

    laws = np.full((len(states), 2), np.nan)
    for i in np.flatnonzero(np.isfinite(answers["omega"])):
        point, tau = take(p, np.s_[i : i + 1]), p["tau"][i]
        for size in _SMALL:
            orbits = orbits_from(structure, point, states[i], answers["omega"][i], (size, 2 * size), 5)
            if len(orbits) == 2 and abs(orbits[0].tau / tau - 1) > _LEAST_SHIFT:
                laws[i] = [(orbit.tau - tau) / np.linalg.norm(orbit.fundamental) ** 2 for orbit in orbits]
                break
    expected = (4 * laws[:, 0] - laws[:, 1]) / 3
    verdicts = judge(status, is_close(found, expected, 1e-3), is_close(laws[:, 0], laws[:, 1], 1e-2))
    yield Finding("Lyapunov coefficient", p, verdicts, status, found, expected)


def check_cycles(structure: Structure, p: Points) -> Iterator[Finding]:
    """The delay and the period of each orbit, as functions of the widest swing, while the reference follows."""
    p, states = _at_hopf_points(structure, p, _CURVES)
    rows = []
    for i, state in enumerate(states):
        point = take(p, np.s_[i : i + 1])
        curve = product.curve("cycles", structure, point, parameter="tau", between=np.array([0.9, 1.1]) * p["tau"][i])
        omegas = 2 * np.pi / curve["period"]
        lead = critical_mode(structure, point, state, omegas[0])[1]
        swings = curve[f"{structure.states[lead]}_high"] - curve[f"{structure.states[lead]}_low"]
        sizes = np.linspace(0, min(0.3, 0.3 * swings.max() / state[lead]), 97)[1:]
        orbits = orbits_from(structure, point, state, omegas[0], sizes, 14)
        own = np.array([(orbit.ranges[lead], orbit.tau, orbit.omega) for orbit in orbits]).reshape(-1, 3)
        is_reached = (swings > 0) & (np.maximum.accumulate(swings) == swings) & (swings < own[:, 0].max(initial=0))
        gap = np.nan
        if len(own) > 3 and (np.diff(own[:, 0]) > 0).all() and is_reached.any():
            expected = CubicSpline(own[:, 0], own[:, 1:])(swings[is_reached])
            gap = np.abs(np.column_stack([curve["tau"], omegas])[is_reached] / expected - 1).max()
        rows.append(gap)
    gaps, status = np.array(rows), np.full(len(rows), "OK")
    yield Finding("curve of cycles", p, judge(status, gaps < 1e-5, np.isfinite(gaps)), status, gaps, 0 * gaps)


def check_branches(structure: Structure, p: Points) -> Iterator[Finding]:
    """Each point must be an equilibrium with that count, no count may change but at an event, and none be missing."""
    p, faults, statuses = take(p, np.s_[:_CURVES]), [], []
    for i, beta in enumerate(p["beta"]):
        point = take(p, np.s_[i : i + 1])
        curves = product.curve("branches", structure, point, parameter="beta", between=(beta / 3, 3 * beta))
        is_crowded = (curves["unstable_roots"] > _MOST_UNSTABLE).any(axis=1)
        statuses.append("OK" if (curves["has_all_hopf_points"] | is_crowded).all() else "incomplete")

        def at(values: np.ndarray, point: Points = point) -> Points:
            return take(point, np.zeros(len(values), int)) | {"beta": values}

        is_counted = np.isfinite(curves["unstable_roots"])
        own, states = at(curves["beta"][is_counted]), np.stack([curves[x][is_counted] for x in structure.states], -1)
        counts = np.full(is_counted.shape, np.nan)
        counts[is_counted] = [count_roots(linear) for linear in linearised(structure, own, states)]
        # An event is a point with no count, so two neighbours with counts have none between them.
        changes = (np.abs(np.diff(counts, axis=1)) > 0) & (np.minimum(counts[:, 1:], counts[:, :-1]) <= _MOST_UNSTABLE)

        values = beta * 3 ** np.random.default_rng(0).uniform(-0.99, 0.99, _VALUES)
        passes = (np.diff(np.sign(curves["beta"][..., None] - values), axis=1) ** 2 == 4).sum(axis=(0, 1))
        listed = np.isfinite(all_equilibria(structure, at(values))).all(axis=-1).sum(axis=1)
        wrong_counts = np.abs(counts - curves["unstable_roots"]) > 0
        faults.append(
            [x.sum() for x in (imbalance(structure, own, states) > 1e-7, wrong_counts, changes, passes != listed)]
        )
    found, status = np.array(faults), np.array(statuses)
    yield Finding("branches", p, judge(status, ~found.any(axis=1)), status, found, 0 * found)
