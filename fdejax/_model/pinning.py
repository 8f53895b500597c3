"""Totals conserved only because a parameter is 0 or equals another. The analysis must hold those fixed too."""

import dataclasses
import functools
from collections.abc import Collection, Mapping
from typing import Any

from fdejax._model.model import Model
from fdejax._model.parameters import concrete_among, with_overrides
from fdejax._model.system import System


def pinned(model: Model, params: Mapping[str, Any] | None, varied: Collection[str] = ()) -> Model:
    """The model, or a copy that also knows the totals that these values conserve while the `varied` ones change."""
    return pinned_at(model, concrete_among(with_overrides(model, params)), varied)


def pinned_at(model: Model, values: Mapping[str, Any], varied: Collection[str]) -> Model:
    """`pinned`, for values that are already checked. A parameter that has no value there counts as varied."""
    system = model._system
    steady = system.structure.parameters - {*varied, *system.delay_parameters, *system.arrays}
    first_with: dict[float, str | None] = {0.0: None}
    twins = [(name, first_with.setdefault(values[name], name)) for name in sorted(steady & values.keys())]
    own = _with_pins(system, tuple((name, twin) for name, twin in twins if twin != name))
    return model if own is None else Model._from_parts(model._definition, own)


@functools.lru_cache(maxsize=256)
def _with_pins(system: System, pins: tuple[tuple[str, str | None], ...]) -> System | None:
    """The system with these pins, or None if they conserve nothing more, so that compiled programs stay shared."""
    if not pins:
        return None
    own = dataclasses.replace(system, pins=pins, fingerprint=system.fingerprint + ascii(pins))
    gains = [len(new) > len(old) for new, old in zip(own.conserved[:2], system.conserved[:2], strict=True)]
    return own if any(gains) else None
