"""The only file that calls fdejax. It uses public names alone, so that an older release can be audited too."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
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
    for key in ("equations", "initial", "infections", "history"):
        if table := getattr(structure, key):
            typed[key] = {name: term(value).text for name, value in table.items()}
    if structure.orders:
        typed["order"] = dict.fromkeys(structure.states, "alpha") | {k: v.text for k, v in structure.orders.items()}
    return typed


def sweep(function: str, structure: Structure, p: Points, **options: Any) -> Answers:
    """Of the function with this name. `warnings` holds all that was said."""
    over = xr.Dataset({name: ("case", values) for name, values in p.items()})
    with _asking() as said:
        model = fx.Model(**keys(structure))
        if function == "bifurcation_map":
            dataset = fx.bifurcation_map(model, over, progress=False, **options)
        else:
            dataset = fx.sweep(getattr(fx, function), model, over, progress=False, **options)
    answers = {str(name): variable.values for name, variable in dataset.data_vars.items()}
    for name in answers.keys() & _CODES:
        answers[name] = np.array([_CODES[name](code).name for code in answers[name]])
    return answers | {"warnings": np.array(" ".join(str(warning.message) for warning in said))}


def lists_of_equilibria(structure: Structure, p: Points) -> Iterator[np.ndarray | None]:
    """For each point, by equilibrium and state, or None if fdejax warns that the list may be incomplete."""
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
