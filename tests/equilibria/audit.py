"""A map of a family's random points, checked in NumPy: by the hand-made formulas, and by counting roots."""

import re
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.linalg import matrix_balance

import fdejax as fx
from tests.equilibria.families import rates_of
from tests.spectrum.linear_systems import Linear, count_by_sampling, tau_star_by_sampling


def linearised(family, p, state):
    """By complex steps through the equations' text, which Python evaluates."""
    model = family.model
    names = [name for name in model.states if name != "D"]  # deaths only accumulate
    now = {name: complex(value) for name, value in zip(model.states, state, strict=True) if name in names}
    point = now | {f"{name}_past": value for name, value in now.items()}

    def python(text):
        return re.sub(r"\(t-tau\)", "_past", text).replace("^", "**")

    def column(name):
        scope = p | point | {name: point[name] + 1e-60j}
        for term, text in model.terms.items():
            scope[term] = eval(python(text), scope)
        return [eval(python(model.equations[row]), scope).imag * 1e60 for row in names]

    matrices = np.array([np.transpose([column(name + when) for name in names]) for when in ("", "_past")])
    orders = np.array(model._system.orders({"alpha": p["alpha"]}), float)[: len(names)]
    if family.closed:
        kept = np.array(names) != family.closed[0]
        matrices = (matrices - matrices[..., ~kept] * np.isin(names, family.closed))[:, kept][..., kept]
        orders = orders[kept]
    scale = matrix_balance(np.abs(matrices).sum(0) * (1 - np.eye(len(orders))), permute=False, separate=True)[1][0]
    now, varied = matrices * scale / scale[:, None]
    return Linear(now, varied, 0 * now, orders, tau=p["tau"])


def mapped(family, points):
    over = xr.Dataset({name: ("case", [float(p[name]) for p in points]) for name in points[0]})
    return fx.bifurcation_map(family.model, over, progress=False)


def audit(family, points, dataset):
    """For each point: the answers that the map declines to give, and those that it gives as OK and are wrong."""
    for index, p in enumerate(points):
        found = {name: variable.values[index] for name, variable in dataset.data_vars.items()}
        declined = [name for name in ("status", "tau_star_status") if found[name] != fx.Status.OK]
        yield declined, [] if "status" in declined else _wrong_answers(family, p, found, not declined)


def _wrong_answers(family, p, found, with_tau_star):
    state, endemic = np.array([found[name] for name in family.model.states]), family.most_infected(p)
    if endemic is None:
        is_right = not state[list(family.model._system.infected)].any()
    else:
        is_right = np.allclose(state, endemic, rtol=1e-7, atol=0)
    if not is_right:
        return ["state"]
    linear, r0 = linearised(family, p, state), family.r0(**rates_of(p))
    count = count_by_sampling(linear)
    stable = fx.Regime.DISEASE_FREE if endemic is None else fx.Regime.BISTABLE if r0 < 1 else fx.Regime.STABLE
    checks = {
        "r0": np.isclose(found["r0"], r0, rtol=1e-10, atol=0),
        "unstable_roots": found["unstable_roots"] == count,
        "regime": found["regime"] == (fx.Regime.UNSTABLE if count else stable),
        "tau_star": not with_tau_star or _is_first_crossing(linear, found["tau_star"], found["omega"]),
    }
    return [name for name, holds in checks.items() if not holds]


def _is_first_crossing(linear, tau, omega):
    """The sampled search may miss a narrow resonance, so an earlier value stands if a root is on the axis there."""
    sampled = tau_star_by_sampling(linear)
    if np.isclose(tau, sampled, rtol=1e-6, atol=0) or tau > sampled:
        return np.isclose(tau, sampled, rtol=1e-6, atol=0)
    rest = replace(linear, varied=0 * linear.varied).matrix(1j * omega)
    return np.abs(np.linalg.eigvals(np.linalg.solve(rest, linear.varied)) - np.exp(1j * omega * tau)).min() < 1e-8
