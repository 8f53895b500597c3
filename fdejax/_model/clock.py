"""A traced `time=`. Analyses take their time as a static number, so a traced one travels as a parameter instead."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from fdejax._model.model import Model
from fdejax._model.support import require_support
from fdejax._model.system import CLOCK


def with_traced_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let a point function take a traced `time=`, by giving it a copy of the model with the time as a parameter."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if not isinstance(options.get("time"), jax.core.Tracer):
            return function(*arguments, **options)
        given = dict(zip(("model", "params"), arguments, strict=False)) | options
        params = {**(given.get("params") or {}), CLOCK: given["time"]}
        return function(**given | {"model": _with_clock(given["model"]), "params": params, "time": 0.0})

    return call


def _with_clock(model: Model) -> Model:
    definition, system = model._definition, model._system
    require_support(system, "a result at a traced time")
    return Model._from_parts(
        dataclasses.replace(definition, parameters=definition.parameters | {CLOCK: 0.0}),
        dataclasses.replace(system, parameters=(*system.parameters, CLOCK), fingerprint=system.fingerprint + CLOCK),
    )
