"""What makes two sweeps the same study, so that one may resume the other's store."""

import hashlib
import json
from typing import Any

import numpy as np

from fdejax._model.model import Model
from fdejax._model.plan import Plan
from fdejax._sweep.datasets import Layout, to_json


def describe_study(model: Model, plan: Plan, layout: Layout) -> dict[str, str]:
    """A hash of each part, so that a refusal can say which part differs.

    These are kept in users' stores: a change to what is hashed needs a new format version.
    """
    program = getattr(plan.kernel, "fingerprint", None)  # a user's function has one, which covers its options
    parts = {
        "function": program or layout.attrs["kind"],
        "model": [model._system.fingerprint, dict(model.parameters)],  # the default step follows the defaults
        "fixed parameters": json.loads(layout.attrs["parameters"]),
        "options": None if program else json.loads(layout.attrs["options"]),
        "grid": {name: [values.dims, _digest(values.values)] for name, values in layout.coords.items()},
        "variables": [[output.name, output.dims, output.row_shape, output.dtype] for output in layout.outputs],
    }
    return {part: hashlib.sha256(_canonical(value).encode()).hexdigest() for part, value in parts.items()}


def _digest(array: np.ndarray) -> str:
    if array.dtype.kind in "biuf":
        return hashlib.sha256(np.ascontiguousarray(array, "<f8").data).hexdigest()
    return hashlib.sha256(to_json(array.astype(str)).encode()).hexdigest()


def _canonical(value: Any) -> str:
    """JSON in which neither the order of keys nor `100` for `100.0` makes a difference."""
    return json.dumps(json.loads(to_json(value), parse_int=float), sort_keys=True)
