"""One epidemic, whose new cases arrive late, under each other kind of delay and of derivative."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from audit.families.hard_runs import gamma
from audit.families.parts import SMOOTH, I, S, branches, incidence, outbreak, pick, population
from audit.parameters import Parameters
from audit.structure import Kernel, Structure
from audit.terms import TIME, ZERO, Term, exp, past, sin, symbol

Flow = Callable[[Term | None], Term]  # new infections, that long ago
alpha, tau, n = map(symbol, ("alpha", "tau", "n"))


def _epidemic(random: np.random.Generator, arriving: Callable[[Flow], Term]) -> tuple[Structure, Flow]:
    """The hosts grow logistically, so that a delay can bring cycles."""
    p = Parameters()
    p.order()
    p.rate("tau", 0.1, 30)
    hosts, law = population(p, "logistic"), incidence(p, pick(random, SMOOTH[2:]), n)
    leaving, back = hosts.deaths + p.rate("g", 0.01, 1), p.rate("back", 0.05, 1, switch=True) * symbol("g") * I

    def flow(delay: Term | None) -> Term:
        return law.flow([], delay)

    new, r0_per_beta = arriving(flow), law.first_contacts(n) / leaving
    equations = {"S": hosts.growth - flow(None) + back, "I": new - leaving * I}
    rest, r0 = branches(hosts, law, {}, leaving * I, back), p.contact("beta", r0_per_beta) * r0_per_beta
    denominator = law.damping(I, ZERO) + law.crowding * S
    return Structure(p, equations, outbreak("SI", n), rest, {"I": new}, r0, denominator=denominator), flow


def _average(text: str, flow: Flow) -> Term:
    """Outside a run it reads the states at tau, whose slopes the kernel then spreads."""
    late = flow(tau)
    return Term(text, lambda v: v["average"] if "average" in v else late.value(v))


def gamma_kernel(random: np.random.Generator) -> Structure:
    structure, flow = _epidemic(random, lambda flow: _average(f"gamma_delay({flow(None).text}, tau, shape)", flow))
    return replace(structure, kernel=Kernel(flow(None), shape=structure.parameters.rate("shape", 0.5, 50)))


def finite_range(random: np.random.Generator, as_a_window: bool = False) -> Structure:
    """A window may be a tiny part of the range that is typed."""
    s, m, start = symbol("s"), symbol("m"), symbol("share") * tau
    weight = m * exp(-m * s) / (exp(-m * start) - exp(-m * tau))
    typed = "where({0} < s < tau, 1, 0)*{1}, s, 0, 500" if as_a_window else "{1}, s, {0}, tau"
    structure, flow = _epidemic(
        random, lambda flow: _average(f"integral({typed.format(start.text, (weight * flow(s)).text)})", flow)
    )
    structure.parameters.rate("m", 0.01, 10, 1 / tau)
    structure.parameters.rate("share", 0.05, 0.9, switch=True)
    return replace(structure, kernel=Kernel(flow(None), start=start, decay=m))


def endless_range(random: np.random.Generator) -> Structure:
    """A gamma kernel, typed as an integral."""
    s, shape = symbol("s"), symbol("shape")
    weight = (shape / tau) ** shape / gamma(shape) * s ** (shape - 1) * exp(-shape / tau * s)
    structure, flow = _epidemic(random, lambda flow: _average(f"integral({(weight * flow(s)).text}, s, 0, inf)", flow))
    return replace(structure, kernel=Kernel(flow(None), shape=structure.parameters.rate("shape", 1, 30)))


def cycling_hosts(random: np.random.Generator) -> Structure:
    """The hosts' crowding is delayed too, so that they may cycle with no infection."""
    structure, _ = _epidemic(random, lambda flow: flow(tau))
    rate = structure.equations["S"] + symbol("r") * S * (S - past(S, tau)) / n
    return replace(structure, equations=structure.equations | {"S": rate}, hosts_may_cycle=True)


def varying_delay(random: np.random.Generator, proportional: bool = False) -> Structure:
    """The delay swings in time and grows with the infected, or is a share of the time."""
    swing, omega, c, share = map(symbol, ("swing", "omega", "c", "share"))
    lag = share * TIME if proportional else tau * (1 + swing * sin(omega * TIME)) * (1 + c * I / (I + 0.1 * n))
    structure, _ = _epidemic(random, lambda flow: Term(flow(symbol(f"({lag.text})")).text, flow(symbol("lag")).value))
    p = structure.parameters
    if proportional:
        p.rate("share", 0.05, 0.95)
    else:
        p.rate("swing", 0.05, 0.9, switch=True)
        p.rate("omega", 0.05, 3)
        p.rate("c", 0.1, 3, switch=True)
    return replace(structure, delays=("lag",), ties={"lag": lag}, time=round(random.uniform(1, 20), 1))


def high_orders(random: np.random.Generator, other: Callable[..., Structure] | None = None) -> Structure:
    """S has an order above 1, at times exactly 2. That of I is on either side of 1. The `other` family may be added."""
    structure = other(random) if other else _epidemic(random, lambda flow: flow(tau))[0]
    p = structure.parameters
    p.add("alpha", lambda random, count: np.minimum(2, random.uniform(1, 2.05, count)), 1.3)
    order = p.add("alpha_I", lambda random, count: random.uniform(0.7, 2, count), 1.2)
    slopes = {"S": -p.rate("fall", 1e-4, 0.02, n, switch=True), "I": p.rate("rise", 1e-5, 0.01, n, switch=True)}
    return replace(structure, orders={"I": order}, initial_slope=slopes, times=(2, 5, 10, 20))


def nonsingular(
    random: np.random.Generator, derivative: str, other: Callable[..., Structure] | None = None
) -> Structure:
    structure = other(random) if other else _epidemic(random, lambda flow: flow(tau))[0]
    usual = 2 / (2 - alpha) if derivative == "caputo_fabrizio" else 1 - alpha + alpha / gamma(alpha)
    return replace(structure, derivative=derivative, normalization=usual, times=(2, 5, 10, 20))
