"""How the cost of an age-structured model grows with its groups, on one core."""

from functools import partial
from typing import Any

import numpy as np

import fdejax as fx
from benchmarks.harness import in_fresh_process, measure, peak_memory, print_table

STEP, STEPS, POINTS = 0.1, 4096, 32


def seirs(groups: int) -> fx.Model:
    random = np.random.default_rng(0)
    arrays = dict(C=random.uniform(0.4, 4, (groups, groups)) / groups + np.eye(groups), N=random.uniform(1, 9, groups))
    return fx.Model(
        {
            "S[i]": "mu*(N[i] - S[i]) - new[i] + w*R[i]",
            "E[i]": "new[i] - (k + mu)*E[i]",
            "I[i]": "k*E[i] - (g + mu)*I[i]",
            "R[i]": "g*I[i] - (w + mu)*R[i]",
        },
        dict(alpha=0.95, tau=3, beta=0.3, k=0.3, g=0.2, w=0.01, mu=0.001, **arrays),
        {"S[i]": "N[i]", "E": 0, "I": 1e-3, "R": 0},
        terms={"new[i]": "beta*S[i]*sum(C[i, j]*I[j](t - tau)/N[j], j)"},
        infections={"E[i]": "new[i]", "I": 0},
        dimensions={"age": groups},
    )


def cost(job: str, groups: int) -> list[Any]:
    model, over = seirs(groups), {"beta": np.linspace(0.2, 0.4, POINTS)}
    if job in ("xla", "generated"):
        work = partial(
            fx.sweep, fx.solve, model, over, ts=[STEP * STEPS], step=STEP, rtol=np.inf, backend=job, progress=False
        )
    else:
        work = partial(getattr(fx, job), model)
    timing = measure(work, repeats=1)
    status = timing.result["status"] if job in ("xla", "generated") else getattr(timing.result, "status", 0)
    assert not np.any(status)
    return [timing.compile_seconds, timing.seconds, peak_memory() / 1e6]


def run(quick: bool = False) -> None:
    jobs = {
        f"{POINTS} runs of {STEPS:,} steps, XLA": ("xla", (4, 16, 64)),
        "the same, generated": ("generated", (4, 16)),
        "R0": ("r0", (4, 16, 64)),
        "stability of the endemic state": ("stability", (4, 16, 64)),
        "τ*": ("critical_delay", (4, 16, 64)),
    }
    rows = []
    for label, (job, sizes) in jobs.items():
        costs = {groups: in_fresh_process(cost, job, groups) for groups in sizes[: 1 if quick else None]}
        rows += [[label, groups, *own, own[1] / costs[sizes[0]][1]] for groups, own in costs.items()]
    header = ["task", "groups", "compile (s)", "run (s)", "peak memory (MB)", "run, times that of 4 groups"]
    print_table("An SEIRS model with a contact matrix", header, rows)
