"""Stages of fixed length: those who entered a time tau ago leave, if they are still alive."""

import numpy as np

from audit.families.parts import SMOOTH, E, I, R, S, branches, incidence, outbreak, pick, population
from audit.parameters import Parameters
from audit.structure import Branch, Structure
from audit.terms import ZERO, exp, past


def fixed_stage(random: np.random.Generator, stage: str) -> Structure:
    p = Parameters()
    p.order()
    tau = p.rate("tau", 0.5, 60)
    hosts = population(p, "recruitment")
    n, mu = hosts.size, hosts.deaths
    law, alive = incidence(p, pick(random, SMOOTH), n), exp(-mu * tau)
    others = [E, R] if stage == "latent" else [R]
    new, due = law.flow(others), alive * law.flow(others, tau)
    w = p.rate("w", 1e-4, 0.5, switch=True)
    infections, back = {"I": new}, w * R
    if stage == "infectious":
        flow, duration = mu * I / (1 - alive), (1 - alive) / mu
        rates = {"I": new - due - mu * I, "R": due - mu * R - back}
        rest = {"R": alive * flow / (mu + w)}
    else:
        g = p.rate("g", 0.01, 1)
        loss = mu + g + p.rate("d", 1e-4, 0.5, switch=True)
        if stage == "latent":
            flow, duration, infections = loss * I / alive, alive / loss, {"E": new, "I": ZERO}
            rates = {"E": new - due - mu * E, "I": due - loss * I, "R": g * I - mu * R - back}
            rest = {"E": flow * (1 - alive) / mu, "R": g * I / (mu + w)}
        else:
            # Immunity wanes at the rate w, and ends after tau at the latest.
            immune = exp(-(mu + w) * tau)
            flow, duration, back = loss * I, 1 / loss, back + immune * g * past(I, tau)
            rates = {"I": new - loss * I, "R": g * I - mu * R - back}
            rest = {"R": g * I * (1 - immune) / (mu + w)}
    r0_per_beta = law.first_contacts(n) * duration
    return Structure(
        p,
        {"S": hosts.growth - new + back} | rates,
        outbreak(["S", *rates], n),
        branches(hosts, law, rest, flow, back),
        infections,
        r0=p.contact("beta", r0_per_beta) * r0_per_beta,
        history={"I": 0},
        moves=True,
    )


def closed_with_fixed_immunity(random: np.random.Generator) -> Structure:
    """At order 1 and with no deaths, R stays equal to the number who recovered in the last tau days."""
    p = Parameters()
    p.one("alpha")
    tau, n, g = p.rate("tau", 0.5, 200), p.rate("n", 1, 1e9), p.rate("g", 0.01, 1)
    law = incidence(p, pick(random, ["mass action", "saturated", "general"]), n)
    new, back, r0_per_beta = law.flow([]), g * past(I, tau), law.first_contacts(n) / g
    endemic = Branch({"R": g * tau * I, "S": law.susceptibles(g * I, [])}, "I", n - S - I - R, n)
    return Structure(
        p,
        {"S": back - new, "I": new - g * I, "R": g * I - back},
        outbreak("SIR", n),
        [Branch({"S": n}), endemic],
        {"I": new},
        r0=p.contact("beta", r0_per_beta) * r0_per_beta,
        history={"I": 0},
        moves=True,
        closed=True,
        unread=("R",),
    )
