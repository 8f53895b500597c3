"""The parts that epidemic models are composed of: a population, and a law of incidence."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from audit.parameters import Parameters
from audit.structure import Branch
from audit.terms import ONE, ZERO, Term, above, maximum, past, sqrt, symbol, where

S, E, I, Q, R = map(symbol, "SEIQR")  # noqa: E741
SMOOTH = ("mass action", "standard", "saturated", "Beddington-DeAngelis", "non-monotone", "general")
GUARDED = ("max", "where", "root")
Option = TypeVar("Option")


def pick(random: np.random.Generator, options: Sequence[Option]) -> Option:
    return options[int(random.integers(len(options)))]


@dataclass(frozen=True)
class Population:
    size: Term  # without infection
    deaths: Term  # per head
    growth: Term  # of the susceptibles
    bound: Term  # on the infected
    kind: str


def population(p: Parameters, kind: str) -> Population:
    n = p.rate("n", 1e2, 1e9)
    if kind == "closed":
        return Population(n, ZERO, ZERO, n, kind)
    mu = p.rate("mu", 1e-5, 0.1)
    if kind == "recruitment":
        return Population(n, mu, mu * n - mu * S, n, kind)
    r = p.rate("r", 0.01, 2)
    return Population(n, mu, r * S * (1 - S / n), r * n / mu, kind)


@dataclass(frozen=True)
class Incidence:
    """beta S I/(crowding S + damping), where the damping reads I and the sum of the other states but S."""

    crowding: Term
    damping: Callable[[Term, Term], Term]
    kind: str

    def flow(self, others: Sequence[Term], delay: Term | None = None, only_infected: bool = False) -> Term:
        s, i = (S if delay is None or only_infected else past(S, delay)), (I if delay is None else past(I, delay))
        rest = sum((x if delay is None or only_infected else past(x, delay) for x in others), ZERO)
        flow = symbol("beta") * s * (maximum(i, 0) if self.kind == "max" else i)
        flow /= self.damping(i, rest) + self.crowding * s
        return where(above(i, 0), flow, 0) if self.kind == "where" else flow

    def first_contacts(self, n: Term) -> Term:
        """The flow for each infected and unit of beta, while all are susceptible."""
        return ONE if self.kind == "standard" else n / (1 + self.crowding * n)

    def susceptibles(self, flow: Term, others: Sequence[Term]) -> Term:
        """The S that gives this flow, or a vast number if none does."""
        room = symbol("beta") * I - flow * self.crowding
        return where(above(room, 0), flow * self.damping(I, sum(others, ZERO)) / room, 1e100)


def incidence(p: Parameters, kind: str, n: Term) -> Incidence:
    if kind == "standard":
        return Incidence(ONE, lambda i, rest: i + rest, kind)
    if kind == "root":
        k = p.rate("a_root", 0.1, 100, 1 / sqrt(n), switch=True)
        return Incidence(ZERO, lambda i, _: 1 + k * sqrt(i), kind)
    a = b = c = ZERO
    switch = kind in ("general", "max", "where")
    if kind in ("Beddington-DeAngelis", "general"):
        a = p.rate("a_S", 0.01, 100, 1 / n, switch=True)
    if kind in ("saturated", "Beddington-DeAngelis") or switch:
        b = p.rate("a_I", 0.1, 1e4, 1 / n, switch)
    if kind in ("non-monotone", "general"):
        c = p.rate("a_II", 1, 1e8, 1 / n**2, switch)
    return Incidence(a, lambda i, _: 1 + b * i + c * i**2, kind)


def branches(hosts: Population, law: Incidence, rest: dict[str, Term], flow: Term, back: Term) -> list[Branch]:
    """At rest, I fixes the states in `rest`, the `flow` out of S, and the flow `back`. The law then gives S."""
    others = [symbol(name) for name in rest]
    balance = hosts.size - sum(others, S + I) if hosts.kind == "closed" else hosts.growth - flow + back
    endemic = Branch(rest | {"S": law.susceptibles(flow, others)}, "I", balance, hosts.bound)
    extinct = [Branch({})] if hosts.kind == "logistic" and law.kind != "standard" else []
    return [Branch({"S": hosts.size}), endemic, *extinct]


def outbreak(states: Sequence[str], n: Term) -> dict[str, Term | float]:
    return {name: {"S": 0.99 * n, "I": 0.01 * n}.get(name, 0) for name in states}
