"""What makes two sweeps the same study, so that one may resume the other's store."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from fdejax._core.errors import FdejaxError
from fdejax._model.definition import KEYS
from fdejax._model.language.formula import Formula
from fdejax._model.model import Model
from fdejax._model.operators import NONSINGULAR
from fdejax._model.plan import Plan
from fdejax._model.system import System
from fdejax._model.user_function import UserFunction
from fdejax._sweep.datasets import Layout, to_json

MODEL, VARIABLES = "model", "variables"


@dataclass(frozen=True)
class Study:
    """One call of `sweep`, as a store sees it."""

    model: Model
    plan: Plan
    layout: Layout
    plan_for: Callable[[Model], Plan]  # the same call, with another model

    @cached_property
    def digests(self) -> dict[str, str]:
        """A hash of each part, so that a refusal can say which part differs.

        The hashes are kept in users' stores, so a change to them needs a new format version.
        """
        layout = self.layout
        program = getattr(self.plan.kernel, "fingerprint", None)  # a user's function has one, which covers its options
        parts = {
            "function": program or layout.attrs["kind"],
            MODEL: [format_1_identity(self.model._system), dict(self.model.parameters)],
            "fixed parameters": json.loads(layout.attrs["parameters"]),
            "options": None if program else json.loads(layout.attrs["options"]),
            "grid": {name: [values.dims, _digest(values.values)] for name, values in layout.coords.items()},
            VARIABLES: [[output.name, output.dims, output.row_shape, output.dtype] for output in layout.outputs],
        }
        return {part: _hashed(value) for part, value in parts.items()}

    @property
    def traced_parts(self) -> set[str]:
        """The parts whose hash is of a user's traced code.

        Such a hash changes with JAX, fdejax and the processor. So it can prove that two studies are the same, but not
        that they differ.
        """
        is_own_function = getattr(self.plan.kernel, "fingerprint", None) is not None
        is_traced = {"function": is_own_function, MODEL: self.model.equations is None}
        return {part for part in is_traced if is_traced[part]}

    def is_same_for(self, described: str) -> bool:
        """Whether the call computes the same with the model that a store describes in its attribute `model`.

        The hash of the equations is not enough. Options may read terms and the labels of groups, and a control acts at
        the time of the term that holds it. So the call is planned again, and equal plans compute the same thing.
        """
        keys, own = json.loads(described), self.model._definition
        if not keys_that_differ(described, to_json(self.model._describe())):
            return True
        if ("rhs" in keys) != (own.rhs is not None):
            return False
        given = {key: keys.get(key) for key in KEYS}
        if isinstance(given["infections"], str):  # a function is only named there
            given["infections"] = own.infections
        try:
            other = Model._of(replace(own, **given))
            if other._system != self.model._system or other._defaults() != self.model._defaults():
                return False
            plan = self.plan_for(other)
        except FdejaxError:
            return False
        inputs = zip(jax.tree.leaves(plan.inputs), jax.tree.leaves(self.plan.inputs), strict=False)
        return plan.kernel == self.plan.kernel and all(np.array_equal(*pair, equal_nan=True) for pair in inputs)


def keys_that_differ(described: str, other: str) -> list[str]:
    """The keys in which two descriptions of a model differ. The name is ignored, but the order of states counts."""
    first, second = json.loads(described), json.loads(other)
    return [key for key in first | second if key != "name" and repr(first.get(key)) != repr(second.get(key))]


def format_1_identity(system: System) -> str:
    """The hash of a model's equations in format 1. Frozen: the text below must stay as it is, byte for byte."""

    def text(value: Any) -> str:
        if isinstance(value, Formula):
            return f"Formula(steps={text(value.steps)})"
        if isinstance(value, UserFunction):
            return f"UserFunction({value.digest})"
        if isinstance(value, dict):
            return "{" + ", ".join(f"{text(key)}: {text(entry)}" for key, entry in value.items()) + "}"
        if isinstance(value, tuple):
            return "(" + ", ".join(map(text, value)) + ("," if len(value) == 1 else "") + ")"
        return ascii(value)  # a name or a number

    parts: dict[str, Any] = {
        "states": system.states,
        "parameters": system.parameters,
        "delay_names": system.delay_names,
        "infected": system.infected,
        "delay_formulas": system.delay_formulas,
        "order_formulas": system.order_formulas,
        "initial_formulas": system.initial_formulas,
        "history_formulas": system.history_formulas,
        "disease_free_formulas": system.disease_free_formulas,
        "rate_sources": system.rate_sources,
        "infection_sources": system.infection_sources,
    }
    # A model with no arrays, constant delays and Caputo orders up to 1 has none of these.
    further = {
        "delay_kinds": tuple(key for delay in system.delay_kinds if (key := delay.key())),
        "averages": tuple((average.signal, average.mean, average.shape) for average in system.averages),
        "max_delay": system.max_delay,
        "slope_formulas": system.slope_formulas,
        "derivative": [name for name, kind in NONSINGULAR.items() if type(system.operator) is kind],
        "normalization": system.operator.normalization,
        "arrays": {name: shape for name, shape in system.parameter_shapes.items() if shape},
    }
    parts |= {name: part for name, part in further.items() if part}
    return hashlib.sha256(text(parts).encode()).hexdigest()


def _digest(array: np.ndarray) -> str:
    if array.dtype.kind in "biuf":
        return hashlib.sha256(np.ascontiguousarray(array, "<f8").data).hexdigest()
    return hashlib.sha256(to_json(array.astype(str)).encode()).hexdigest()


def _hashed(value: Any) -> str:
    """A hash of JSON in which neither the order of keys nor `100` for `100.0` makes a difference."""
    canonical = json.dumps(json.loads(to_json(value), parse_int=float), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()
