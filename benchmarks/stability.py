"""Critical delays and stability maps against a NumPy loop; the cost of larger and more general models; their errors."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.baselines import numpy_tau_star
from benchmarks.harness import measure, pin_to_one_core, print_table


def run(quick: bool = False) -> None:
    pin_to_one_core()
    loop = _against_the_loop(quick)
    _cost_of_generality(quick, loop)
    _random_systems(quick)
    _random_epidemics(quick)


def _against_the_loop(quick: bool) -> float:
    import fdejax as fx

    model, alphas = fx.load_model("sirs"), np.linspace(0.7, 1, 300)
    loop = measure(lambda: [numpy_tau_star(alpha, 0.007) for alpha in alphas]).seconds / len(alphas)

    side = 32 if quick else 128
    over = {"alpha": np.linspace(0.7, 1, side), "beta": np.linspace(0.006, 0.012, side)}
    grid = measure(lambda: fx.sweep(fx.critical_delay, model, over, progress=False).load())
    diagonal = [numpy_tau_star(*point) for point in zip(*over.values(), strict=True)]
    np.testing.assert_allclose(np.diagonal(grid.result["tau_star"]), diagonal, rtol=1e-7)

    over = {"alpha": np.linspace(0.8, 1, 4 * side), "tau": np.linspace(0, 40, 4 * side)}
    cells = measure(lambda: fx.bifurcation_map(model, over, progress=False).load())
    below = over["tau"] < np.array([[numpy_tau_star(alpha, 0.007)] for alpha in over["alpha"]])
    np.testing.assert_array_equal(cells.result["stable"].transpose("alpha", "tau"), below)

    rows = [["NumPy loop, given the equilibrium", loop * 1e6, 1.0, "-"]]
    for label, timing, width in (("τ* over (α, β)", grid, side), ("map over (α, τ)", cells, 4 * side)):
        each = timing.seconds / width**2
        rows.append([f"{label}, {width} x {width}", each * 1e6, loop / each, timing.compile_seconds])
    print_table("sirs, on one core", ["task", "µs a point", "times the loop", "compile (s)"], rows)
    return loop


def staged_model(states: int, **options: Any) -> Any:
    """A logistic host whose infection passes through `states` - 1 stages."""
    import fdejax as fx

    stages, new = [f"I{k}" for k in range(1, states)], "beta*S(t-tau)*I(t-tau)"
    inflows = [new, *(f"{len(stages)}*g*{stage}" for stage in stages)]
    equations = {"S": f"0.15*S*(1 - S/90) - {new}"}
    equations |= {stage: f"{inflow} - {len(stages)}*g*{stage}" for stage, inflow in zip(stages, inflows, strict=False)}
    infectious = "(" + " + ".join(f"{stage}(t-tau)" for stage in stages) + ")"
    return fx.Model(
        {state: rate.replace("I(t-tau)", infectious) for state, rate in equations.items()},
        dict(alpha=0.95, tau=5, beta=0.007, g=0.335),
        {"S": 50} | dict.fromkeys(stages, 1),
        infections=dict.fromkeys(stages, "0") | {"I1": new.replace("I(t-tau)", infectious)},
        **options,
    )


def _sirs_with(infection: str = "beta*S(t-tau)*I(t-tau)", waning: str = "R", **options: Any) -> Any:
    import fdejax as fx

    equations = {
        "S": f"0.15*S*(1 - S/90) - beta*S(t-tau)*I(t-tau) + 0.004*{waning}",
        "I": f"{infection} - 0.335*I",
        "R": f"0.2*I - 0.035*R - 0.004*{waning}",
    }
    initial = {"S": 50, "I": 5, "R": 50}
    return fx.Model(equations, dict(alpha=0.95, tau=5, beta=0.007), initial, infections={"I": infection}, **options)


def _cost_of_generality(quick: bool, loop: float) -> None:
    import fdejax as fx

    cases: list[tuple[str, Any, Callable[..., Any], dict[str, Any]]] = []
    for states in (2,) if quick else (2, 4, 8, 12):
        cases += [(f"{states} states", staged_model(states), f, {}) for f in (fx.stability, fx.critical_delay)]
    if not quick:
        per_state = _sirs_with(order={"S": "alpha", "I": 0.85, "R": 0.7})
        survival = _sirs_with("beta*exp(-0.01*tau)*S(t-tau)*I(t-tau)")
        cases += [
            ("sirs, an order per state", per_state, fx.stability, {}),
            ("sirs, an order per state", per_state, fx.critical_delay, {}),
            ("sirs, delays τ and τ/2", _sirs_with(waning="R(t-tau/2)"), fx.critical_delay, {}),
            ("sirs, a factor exp(-μτ)", survival, fx.critical_delay, {"up_to": 40}),
            ("2 states, in the recovery rate", staged_model(2), fx.hopf, {"parameter": "g", "between": (0.5, 0.1)}),
            ("sirs", _sirs_with(), fx.roots, {}),
        ]
    over = {"alpha": np.linspace(0.8, 1, 16), "beta": np.linspace(0.006, 0.012, 16)}
    rows = []
    for label, model, function, options in cases:
        timing = measure(partial(fx.sweep, function, model, over, progress=False, **options), repeats=1)
        each, unsure = timing.seconds / 256, int((timing.result["status"] != fx.Status.OK).sum())
        rows.append([label, function.__name__, each * 1e6, each / loop, timing.compile_seconds, unsure])
    header = ["model", "function", "µs a point", "in calls of the NumPy loop", "compile (s)", "not OK"]
    print_table("Larger and more general models, over 256 points", header, rows)


def _random_systems(quick: bool) -> None:
    import fdejax as fx
    from tests.spectrum import linear_systems as linear

    random, rows = np.random.default_rng(0), []
    kinds = [(3, False, 20)] if quick else [(3, False, 500), (3, True, 300), (5, True, 100)]
    for size, general, number in kinds:
        systems = [linear.random_system(random, size, general) for _ in range(number)]
        model = linear.general_model(size) if general else linear.rank_one_model(size)
        values = [linear.general_values(each) if general else linear.rank_one_values(each) for each in systems]
        label = f"{size} states, " + ("two full delays, an order per state" if general else "rank one, one order")
        for function, options, field, oracle in (
            (fx.stability, {}, "unstable_roots", linear.count_by_sampling),
            (fx.critical_delay, {"delay": "tau"}, "tau_star", linear.tau_star_by_sampling),
        ):
            result = linear.run_all(function, model, values, **options)
            ok = result["status"].values == fx.Status.OK
            wrong = ok & ~np.isclose(result[field], [oracle(each) for each in systems], rtol=1e-8, atol=0)
            rows.append([label, field, number, int((~ok).sum()), int(wrong.sum())])
    header = ["systems", "answer", "number", "UNCERTAIN or DEGENERATE", "OK but unlike NumPy's"]
    print_table("Random linear systems", header, rows)


def _random_epidemics(quick: bool) -> None:
    from tests.equilibria.audit import audit, mapped
    from tests.equilibria.families import FAMILIES

    rows = []
    for name in ["backward"] if quick else FAMILIES:
        family = FAMILIES[name]()
        states = len(family.model.states)
        points = family.sample(32 if quick or states > 8 else 256, seed=2)
        declined, wrong = zip(*audit(family, points, mapped(family, points)), strict=True)
        rows.append([name.replace("_", " "), states, len(points), sum(map(bool, declined)), sum(map(bool, wrong))])
    header = ["family", "states", "points", "not OK", "OK but unlike NumPy's"]
    print_table("Random epidemics: the equilibrium, R0, the count, the regime and τ*", header, rows)
