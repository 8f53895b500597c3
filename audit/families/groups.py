"""Indexed states. fdejax gets the indexed text and the arrays, and the reference gets an equation for each entry."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from audit.families.parts import pick
from audit.parameters import Parameters, log_uniform
from audit.structure import Branch, Structure
from audit.terms import ZERO, Term, Values, past, symbol


def age_groups(random: np.random.Generator, counts: Sequence[int] = (3, 4)) -> Structure:
    """SIR or SIRS with births and a delayed incidence. Some contacts are 0, but every group reaches every other."""
    count = pick(random, counts)
    is_met = (random.random((count, count)) < 0.5) | np.roll(np.eye(count, dtype=bool), 1, axis=1)
    is_met[0, 0] = False
    contacts = (is_met * log_uniform(0.1, 3)(random, count**2).reshape(count, count)).round(2).tolist()
    sizes, recovery = (log_uniform(*ends)(random, count).round(2).tolist() for ends in ((1e3, 1e7), (0.5, 2)))
    p = Parameters()
    p.order()
    tau, mu, g = p.rate("tau", 0.1, 100), p.rate("mu", 1e-4, 0.1), p.rate("g", 0.01, 1)
    back, beta = p.rate("back", 0.05, 1, switch=True), symbol("beta")  # the share that recovers with no immunity

    def generation(v: Values) -> np.ndarray:
        """The next generation for each unit of beta, in shares of each group."""
        return np.array(contacts) / (np.multiply.outer(v["g"], recovery) + np.expand_dims(v["mu"], -1))[..., None]

    def shares(v: Values) -> np.ndarray:
        """Of the infected: x = (1 - used x) K x, by Newton's method, which falls to the largest solution."""
        matrix, cured = v["beta"][..., None, None] * generation(v), v["g"][..., None] * recovery
        used = 1 + (1 - v["back"][..., None]) * cured / v["mu"][..., None]
        x = 1 / used
        for _ in range(40):
            force = (matrix @ x[..., None])[..., 0]
            slopes = np.eye(count) - matrix / (1 + used * force)[..., None] ** 2
            x = x - np.linalg.solve(slopes, (x - force / (1 + used * force))[..., None])[..., 0]
        return x * ((beta * radius).value(v) > 1)[..., None]

    def share_of(group: int, v: Any) -> np.ndarray:
        return shares(v)[..., group]

    radius = Term("radius", lambda v: np.abs(np.linalg.eigvals(generation(v))).max(axis=-1))
    equations, infections, free, endemic = (dict[str, Term]() for _ in range(4))
    initial = dict[str, float]()
    force = [past(symbol(f"I[{j}]"), tau) / n for j, n in enumerate(sizes)]
    for k, n in enumerate(sizes):
        s, i = symbol(f"S[{k}]"), symbol(f"I[{k}]")
        new = beta * past(s, tau) * sum((c * x for c, x in zip(contacts[k], force, strict=True)), ZERO)
        cured = g * recovery[k] * i
        equations |= {s.text: mu * (n - s) - new + back * cured, i.text: new - cured - mu * i}
        infections[i.text], free[s.text] = new, ZERO + n
        initial |= {s.text: 0.99 * n, i.text: 0.01 * n}
        endemic[i.text] = n * Term("share", functools.partial(share_of, k))
        endemic[s.text] = n - i - (1 - back) * cured / mu
    indexed = {
        "dimensions": {"group": count},
        "parameters": {"C": contacts, "N": sizes, "G": recovery},
        "terms": {"new[i]": "beta*S[i](t - tau)*sum(C[i, j]*I[j](t - tau)/N[j], j)", "cured[i]": "g*G[i]*I[i]"},
        "equations": {"S[i]": "mu*(N[i] - S[i]) - new[i] + back*cured[i]", "I[i]": "new[i] - cured[i] - mu*I[i]"},
        "infections": {"I[i]": "new[i]"},
        "initial": {"S[i]": "0.99*N[i]", "I[i]": "0.01*N[i]"},
    }
    r0 = p.contact("beta", radius) * radius
    return Structure(p, equations, initial, [Branch(free), Branch(endemic)], infections, r0, indexed=indexed)


def ring(random: np.random.Generator, count: int = 4, are_alike: bool = False) -> Structure:
    """Delayed logistic growth at a rate for each cell, with migration one way round, or both."""
    growth, start = (log_uniform(*ends)(random, count).round(2).tolist() for ends in ((0.3, 3), (0.1, 2)))
    growth = growth[:1] * count if are_alike else growth
    p = Parameters()
    p.order()
    tau, n, r = p.rate("tau", 0.1, 30), p.rate("n", 1e-2, 1e8), p.rate("r", 0.01, 1)
    d, e = p.rate("d", 1e-3, 1), p.rate("e", 1e-3, 1, switch=True)
    cells = [symbol(f"x[{k}]") for k in range(count)]
    equations = {
        x.text: r * growth[k] * x * (1 - past(x, tau) / n) + d * (cells[k - 1] - x) + e * (cells[(k + 1) % count] - x)
        for k, x in enumerate(cells)
    }
    indexed = {
        "dimensions": {"group": count},
        "parameters": {"R": growth, "X": start},
        "equations": {"x[i]": "r*R[i]*x[i]*(1 - x[i](t - tau)/n) + d*(x[i - 1] - x[i]) + e*(x[i + 1] - x[i])"},
        "initial": {"x[i]": "n*X[i]"},
    }
    initial = {name: n * share for name, share in zip(equations, start, strict=True)}
    return Structure(p, equations, initial, [Branch({}), Branch(dict.fromkeys(equations, n))], indexed=indexed)
