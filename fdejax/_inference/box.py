"""The free parameters, scaled to the unit cube in which every search runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdejax._core.errors import FdejaxError, rising_bounds
from fdejax._model.model import Model
from fdejax._model.parameters import parameter_named
from fdejax._model.validity import check_values

CONFINED = 12  # 1/variance of a uniform density on [0, 1]: the information that the bounds alone give
_RELATIVE_OFFSET = 1e-7  # balances a difference's curvature error against the solver's rounding
_DECADE = 10  # bounds this far apart say that the scale is unknown, so the logarithm is searched


@dataclass(frozen=True)
class Box:
    """The bounds, and the map between parameters and the unit cube. The last axis of an array is the parameter."""

    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    logarithmic: np.ndarray

    def extended(self, names: list[str], low: float, high: float) -> "Box":
        """The box with further parameters, which share these bounds and have a linear scale."""
        ones = np.ones(len(names))
        lows, highs = np.append(self.low, low * ones), np.append(self.high, high * ones)
        return Box((*self.names, *names), lows, highs, np.append(self.logarithmic, ones == 0))

    def _warp(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.logarithmic, np.log(np.where(self.logarithmic, values, 1)), values)

    @property
    def _width(self) -> np.ndarray:
        return self._warp(self.high) - self._warp(self.low)

    def values(self, points: np.ndarray) -> np.ndarray:
        """The parameters at points of the cube. Its faces give the bounds exactly."""
        growth = np.exp(np.where(self.logarithmic, points * self._width, 0))
        inside = np.where(self.logarithmic, self.low * growth, self.low + points * self._width)
        return np.where(points >= 1, self.high, np.clip(inside, self.low, self.high))

    def perturbed(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values with each parameter in turn moved a little inwards, and each move's length in the cube.

        Both arrays have a new first axis, for the parameter that is moved.
        """
        values = self.values(points)
        slopes = np.where(self.logarithmic, values, 1) * self._width
        # An offset is in proportion to the value, but stays above rounding near zero and fits within the bounds.
        size = np.clip(np.abs(values), 1e-3 * slopes, slopes)
        length = np.minimum(np.maximum(_RELATIVE_OFFSET * size, 1e-10 * np.abs(values)), (self.high - self.low) / 2)
        moved = values + np.where(values + length > self.high, -length, length)
        return np.where(np.eye(len(self.names), dtype=bool)[:, None], moved, values), ((moved - values) / slopes).T

    def points(self, values: np.ndarray) -> np.ndarray:
        """The points of the cube for these parameters, each first clipped to its bounds."""
        return (self._warp(np.clip(values, self.low, self.high)) - self._warp(self.low)) / self._width


def box_of(model: Model, free: Any, values: Mapping[str, float]) -> Box:
    """The `Box` of the checked bounds. Positive bounds that are a factor of ten apart give a logarithmic scale."""
    if not isinstance(free, Mapping) or not free:
        raise FdejaxError(f"free must map parameters to bounds, as in free={{'beta': (0.1, 10)}}, not {free!r:.60}.")
    bounds: dict[str, tuple[float, float]] = {}
    for given, pair in free.items():
        name = _free_name(model, given)
        if name in bounds:
            raise FdejaxError(f"free names {name} twice.")
        bounds[name] = rising_bounds(pair, name)
    fixed = {name: value for name, value in values.items() if name not in bounds}
    check_values(model._system, fixed)
    for name, pair in bounds.items():
        for bound in pair:
            try:
                check_values(model._system, fixed | {name: bound})
            except FdejaxError as error:
                raise FdejaxError(f"The bounds of {name} are inclusive, and must be valid values. {error}") from None
    lows, highs = np.array(list(bounds.values())).T
    # The modes of a likelihood are evenly spaced in a delay, so it keeps a linear scale.
    linear = np.isin(list(bounds), [*model._system.delay_parameters, *order_parameters(model)])
    return Box(tuple(bounds), lows, highs, (lows > 0) & (highs >= _DECADE * lows) & ~linear)


def order_parameters(model: Model) -> list[str]:
    """The parameters that are themselves the order of some state."""
    steps = [formula.steps[-1] for formula in model._system.order_formulas]
    return list(dict.fromkeys(step[1] for step in steps if step[0] == "parameter"))


def _free_name(model: Model, name: Any) -> str:
    try:
        return parameter_named(model, name)
    except FdejaxError as error:
        if name in model.states:
            raise
        raise FdejaxError(
            f"{error} To add one, such as a reporting fraction, use model.replace(parameters={{{name!r:.60}: 1}})."
        ) from None
