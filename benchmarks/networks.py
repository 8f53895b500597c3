"""How the cost of a network grows from 10 states to 1,000, on one core."""

from functools import partial
from typing import Any

import jax
import numpy as np

import fdejax as fx
from benchmarks.harness import in_fresh_process, measure, peak_memory, print_table

SIZES = 10, 100, 1000


def ring(states: int) -> fx.Model:
    rates = {"x[i]": "-x[i] - 1.5*tanh(x[i](t - tau)) + 0.5*x[i - 1](t - tau) + 0.3*x[i + 1](t - tau)"}
    return fx.Model(rates, dict(alpha=0.9, tau=0.3), {"x": 0.1}, dimensions={"cell": states})


def graph(states: int) -> fx.Model:
    """FitzHugh-Nagumo neurons that diffuse on a random graph."""
    random, nodes = np.random.default_rng(0), states // 2
    links = np.triu(random.random((nodes, nodes)) * (random.random((nodes, nodes)) < 8 / nodes), 1)
    rates = {
        "v[i]": "v[i] - v[i]^3/3 - w[i](t - tau) + 0.1*sum(L[i, j]*v[j], j)",
        "w[i]": "2.5*v[i] - 1.5*w[i] + 0.3*sum(L[i, j]*w[j], j)",
    }
    values = dict(alpha=0.95, tau=0.1, L=links + links.T - np.diag((links + links.T).sum(axis=0)))
    return fx.Model(rates, values, dict(v=0.1, w=0), dimensions={"node": nodes})


def unlike(states: int) -> fx.Model:
    """Neurons that all differ and are all linked, so that no basis splits them."""
    random, shape = np.random.default_rng(0), (states, states)
    weights = 0.7 * random.normal(size=shape) / states**0.5 - 5 * random.random(shape) / states
    values = dict(alpha=0.9, tau=0.1, a=random.uniform(0.8, 1.2, states), W=weights)
    rates = {"x[i]": "-a[i]*x[i] + sum(W[i, j]*tanh(x[j](t - tau)), j)"}
    return fx.Model(rates, values, {"x": 0.1}, dimensions={"node": states})


JOBS = {
    "`critical_delay`": lambda model: fx.critical_delay(model),
    "`stability`": lambda model: fx.stability(model),
    "dτ*/dα": lambda model: jax.grad(lambda alpha: fx.critical_delay(model, {"alpha": alpha}).tau_star)(0.9),
    "`solve` to t = 50": lambda model: fx.solve(model, ts=[50.0]),
}
ROWS = [("ring", job, SIZES) for job in JOBS]
ROWS += [("graph", "`critical_delay`", SIZES), ("unlike", "`critical_delay`", (10, 100, 300))]


def cost(kind: str, job: str, states: int) -> list[Any]:
    timing = measure(partial(JOBS[job], globals()[kind](states)), repeats=1)
    assert not getattr(timing.result, "status", 0)
    return [timing.compile_seconds + timing.seconds, timing.seconds, peak_memory() / 1e6]


def run(quick: bool = False) -> None:
    rows = []
    for kind, job, sizes in ROWS:
        costs = {states: in_fresh_process(cost, kind, job, states) for states in sizes[: 1 if quick else None]}
        rows += [[kind, job, states, *own, own[0] / costs[sizes[0]][0]] for states, own in costs.items()]
    header = ["model", "task", "states", "first call (s)", "again (s)", "peak memory (MB)", "first, times that of 10"]
    print_table("Networks", header, rows)
