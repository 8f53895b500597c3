"""The only file that calls fdejax. All but `sweep_by` use public names, so an older release can be audited too."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import sympy
import xarray as xr

import fdejax as fx
from audit.parameters import Points
from audit.structure import Structure
from audit.terms import term

Answers = dict[str, np.ndarray]  # by variable, with the points first and codes as their names
_CODES = {"status": fx.Status, "tau_star_status": fx.Status, "regime": fx.Regime, "outcome": fx.Outcome}


class Refused(Exception):
    """fdejax raised an error instead of answering."""


def version() -> str:
    return f"fdejax {fx.__version__} in {fx.__path__[0]}"


def keys(structure: Structure) -> dict[str, Any]:
    """The model as a user would type it."""
    typed: dict[str, Any] = {"parameters": structure.parameters.defaults()}
    for key in ("equations", "initial", "infections", "history", "initial_slope"):
        if table := getattr(structure, key):
            typed[key] = {name: term(value).text for name, value in table.items()}
    if structure.orders:
        typed["order"] = dict.fromkeys(structure.states, "alpha") | {k: v.text for k, v in structure.orders.items()}
    if structure.derivative != "caputo":
        typed |= {"derivative": structure.derivative, "normalization": structure.normalization.text}
    return typed | structure.indexed | {"parameters": typed["parameters"] | structure.indexed.get("parameters", {})}


def sweep(function: str, structure: Structure, p: Points, **options: Any) -> Answers:
    """Of the function with this name."""
    over = xr.Dataset({name: ("case", values) for name, values in p.items()})
    with _asking():
        model = fx.Model(**keys(structure))
        if function == "bifurcation_map":
            dataset = fx.bifurcation_map(model, over, progress=False, **options)
        else:
            dataset = fx.sweep(getattr(fx, function), model, over, progress=False, **options)
    return _answers(dataset)


def slopes_of_runs(structure: Structure, p: Points, shares: dict[str, float]) -> Answers:
    """The derivative of `solve` as each of these parameters moves by that share of itself."""

    def slopes(model: fx.Model, point: dict[str, Any]) -> dict[str, Any]:
        def run(by: Any) -> Any:
            moved = point | {name: point[name] * (1 + by * share) for name, share in shares.items()}
            found = fx.solve(model, moved, ts=np.array(structure.times, float), **structure.options)
            return dict(found.ys), found.status

        _, found, status = jax.jvp(run, (0.0,), (1.0,), has_aux=True)
        return found | {"status": status}

    over = xr.Dataset({name: ("case", values) for name, values in p.items()})
    with _asking():
        return _answers(fx.sweep(slopes, fx.Model(**keys(structure)), over, progress=False))


def curve(function: str, structure: Structure, point: Points, **options: Any) -> Answers:
    """Of the function with this name, at one point."""
    with _asking():
        values = {name: float(x[0]) for name, x in point.items()}
        dataset = getattr(fx, function)(fx.Model(**keys(structure)), values, **options)
    return _answers(dataset.drop_vars(["status", "reason"]))


def formulas(structure: Structure, p: Points) -> tuple[np.ndarray, np.ndarray]:
    """The values of those for R0 and for the endemic state, by point, or NaN if there is none."""
    with _asking():
        found = fx.derive(fx.Model(**keys(structure)))
        states = found.endemic or dict.fromkeys(structure.states)

    def values(formula: Any) -> list[float]:
        if formula is None:
            return [np.nan] * len(p["alpha"])
        # With 40 digits, so that a difference of near numbers in a formula does not count against it.
        points = ({found.symbols[name]: sympy.Float(x[i], 40) for name, x in p.items()} for i in range(len(p["alpha"])))
        return [complex(formula.xreplace(point)).real for point in points]

    return np.array(values(found.r0)), np.transpose([values(states[name]) for name in structure.states])


def by_each_method(structure: Structure, p: Points, **options: Any) -> tuple[Answers, Answers]:
    """`critical_delay` by the quick method alone, and by the general one alone."""
    with _asking():
        model = fx.Model(**keys(structure))
        over = xr.Dataset({name: ("case", values) for name, values in p.items()})
        quick, general = (_answers(sweep_by(stage, fx.critical_delay, model, over, **options)) for stage in (0, 1))
    return quick, general


def sweep_by(stage: int, function: Any, model: fx.Model, over: Any, **options: Any) -> xr.Dataset:
    """A sweep by the quick method alone (stage 0), in which a deferred point has the status -1, or by the general."""
    from fdejax._sweep.sweep import Engine, run_planned

    def plan(request: Any, **options: Any) -> Any:
        whole: Any = inspect.unwrap(function)(request, **options)
        return replace(whole, kernel=whole.stages[stage], stages=None)

    return run_planned(plan, model, over, function.__name__, None, options, Engine(progress=False))


def _answers(dataset: xr.Dataset) -> Answers:
    answers = {str(name): variable.values for name, variable in dataset.data_vars.items()}
    for name, variable in dataset.data_vars.items():
        if "group" in variable.dims:
            answers |= {f"{name}[{i}]": variable.isel(group=i).values for i in range(dataset.sizes["group"])}
    for name in answers.keys() & _CODES:
        answers[name] = np.array([_CODES[name](code).name if code >= 0 else "deferred" for code in answers[name]])
    return answers


def lists_of_equilibria(structure: Structure, p: Points) -> Iterator[np.ndarray | None]:
    """For each point, by equilibrium and state, or None if fdejax warns that it has left some out."""
    with _asking():
        model = fx.Model(**keys(structure))
    for index in range(len(p["alpha"])):
        with _asking() as said:
            found = fx.equilibria(model, {name: float(values[index]) for name, values in p.items()})
        states = np.array([[state[name] for name in structure.states] for state in found], float)
        yield None if said else states.reshape(-1, len(structure.states))


@contextmanager
def _asking() -> Iterator[list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        try:
            yield said
        except Exception as error:
            raise Refused(f"{type(error).__name__}: {error}") from error
