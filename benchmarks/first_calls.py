"""What a user waits for: a whole process with an empty cache, the same again, a second call within it, and an edit."""

import os
import tempfile
import time
from typing import Any

import numpy as np

from benchmarks.harness import in_fresh_process, print_table

JOBS = (
    "a 200 × 200 map of `sirs`",
    "a 40 × 40 map over two delays, 4 states",
    "one τ*, 12 states",
    "one `solve`",
    "a fit",
)
NEW, SATURATED = "beta*S(t-tau)*I(t-tau)", "/(1 + 0.01*I(t-tau))"
EDITS = {
    "mass action": (f"0.9*{NEW}", f"0.8*{NEW}", NEW + SATURATED),
    "a survival factor": (f"exp(-0.01*tau)*{NEW}", f"exp(-0.02*tau)*{NEW}", f"exp(-0.01*tau)*{NEW}{SATURATED}"),
}


def run(quick: bool = False) -> None:
    os.environ["FDEJAX_NO_CACHE"] = "0"
    rows = []
    for number, label in enumerate(JOBS[: 1 if quick else None]):
        with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:
            (first, _), (again, repeat) = _process_seconds(number), _process_seconds(number)
        rows.append([label, first, again, first / again, repeat])
    print_table("First calls (s)", ["job", "empty cache", "again", "gain", "second call"], rows)
    rows = []
    for label, edits in list(EDITS.items())[: 1 if quick else None]:
        with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:
            first, *later = in_fresh_process(maps_after_edits, edits, one_core=False)
        rows.append([label, first, *later, *(seconds / first for seconds in later)])
    header = ["model", "first", "a changed number", "a changed term", "number, as a share", "term, as a share"]
    print_table("A 20 × 20 map after an edit (s)", header, rows)


def maps_after_edits(infections: tuple[str, ...]) -> list[float]:
    import fdejax as fx

    times = [time.perf_counter()]
    for new in infections:
        rates = {"S": "0.15*S*(1 - S/90) - beta*S*I + 0.004*R", "I": f"{new} - 0.335*I", "R": "0.2*I - 0.039*R"}
        model = fx.Model(rates, dict(alpha=0.95, tau=5, beta=0.009), dict(S=50, I=5, R=50), infections={"I": new})
        ds = fx.bifurcation_map(model, {"alpha": np.linspace(0.9, 1, 20), "tau": np.linspace(0, 20, 20)})
        assert not ds["status"].any()
        times.append(time.perf_counter())
    return np.diff(times).tolist()


def _process_seconds(number: int) -> tuple[float, float]:
    """The process up to the end of its first call, and its second call."""
    start = time.perf_counter()
    repeat = in_fresh_process(second_call, number, one_core=False)
    return time.perf_counter() - start - repeat, repeat


def second_call(number: int) -> float:
    import jax

    jax.block_until_ready(_job(number))
    start = time.perf_counter()
    jax.block_until_ready(_job(number))
    return time.perf_counter() - start


def _job(number: int) -> Any:
    import fdejax as fx

    sirs = fx.load_model("sirs")
    match number:
        case 0:
            return fx.bifurcation_map(sirs, {"alpha": np.linspace(0.8, 1, 200), "tau": np.linspace(0, 40, 200)})
        case 1:
            delays = dict.fromkeys(("tau1", "tau2"), np.linspace(0, 10, 40))
            return fx.bifurcation_map(_virus(), delays, at=dict(x=67, y=1.5, v=25, z=1.5))
        case 2:
            from benchmarks.stability import staged_model

            return fx.critical_delay(staged_model(12))
        case 3:
            return fx.solve(sirs, ts=np.linspace(0, 500, 101))
    import pandas as pd

    ts = np.arange(1.0, 101)
    cases = pd.DataFrame(
        {"time": ts, "I": np.round(100 * np.asarray(fx.solve(sirs, ts=ts, step=0.1, rtol=np.inf).ys["I"]))}
    )
    free = {"alpha": (0.6, 1), "tau": (1, 20), "beta": (0.002, 0.02)}
    return fx.fit(sirs, cases, observe={"I": "100*I"}, free=free, likelihood="poisson", t0=0).params


def _virus() -> Any:
    import fdejax as fx

    new = "0.002*exp(-0.1*tau1)*x(t-tau1)*v(t-tau1)"
    equations = {
        "x": "10 - 0.1*x - 0.002*x*v",
        "y": f"{new} - 0.5*y - y*z",
        "v": "50*y - 3*v",
        "z": "0.2*y(t-tau2)*z(t-tau2) - 0.3*z",
    }
    return fx.Model(
        equations, dict(alpha=0.95, tau1=1, tau2=2), dict(x=80, y=2, v=20, z=1), infections={"y": new, "v": "0"}
    )
