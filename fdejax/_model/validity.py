"""The reason why concrete parameter values cannot be used, if there is one."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fdejax._core.errors import FdejaxError
from fdejax._model.delays import LARGEST_SHAPE, LEAST_SHAPE
from fdejax._model.language.formula import Formula
from fdejax._model.language.indexing import name_in
from fdejax._model.system import System


def check_values(system: System, known: Mapping[str, Any]) -> None:
    """Raise for an invalid order, delay, shape or initial value. Skip any that needs a parameter not `known`."""

    def decided(names: tuple[str, ...], formulas: tuple[Formula, ...]) -> Iterator[tuple[str, float, str]]:
        """The name, value and cause of each formula that `known` decides. An array gives a non-finite entry first."""
        first_names = dict(zip(formulas[::-1], names[::-1], strict=True))
        for formula in dict.fromkeys(formulas):
            if formula.parameters <= known.keys():
                numbers, values = sorted(formula.parameters - system.arrays.keys()), formula.concrete(known)
                cause = ", ".join(f"{parameter} = {known[parameter]:g}" for parameter in numbers)
                value = float(np.ravel(values)[np.isfinite(values).argmin()] if np.ndim(values) else values)
                yield first_names[formula], value, f" ({cause})" if cause else ""

    lower_first = sorted(range(len(system.states)), key=system.highest_order)
    orders = tuple(system.order_formulas[state] for state in lower_first)
    for state, order, cause in decided(tuple(system.states[state] for state in lower_first), orders):
        highest = system.highest_order(system.states.index(state))
        if not 0 < order <= highest:
            whose = "" if system.has_one_order else f" of {state}"
            may_rise = highest == 1 and 1 < order <= 2 and not system.operator.jumps
            hint = f" For an order up to 2, give {name_in(state)} an initial_slope." * may_rise
            raise FdejaxError(f"The order{whose} must be in (0, {highest}], but is {order:.16g}{cause}.{hint}")
    for _, b, cause in decided(("",), (system.operator.normalization,)) if system.operator.normalization else ():
        if not 0 < b < math.inf:
            raise FdejaxError(f"The normalization must be positive and finite, but is {b:g}{cause}.")
    for name, delay, cause in decided(tuple(system.fixed_lengths.values()), tuple(system.fixed_lengths)):
        if not 0 <= delay < math.inf:
            raise FdejaxError(f"The {name} must be finite and not negative, but is {delay:g}{cause}.")
    shapes = tuple(average.shape for average in system.averages)
    for _, shape, cause in decided(("",) * len(shapes), shapes):
        if not LEAST_SHAPE <= shape <= LARGEST_SHAPE:
            raise FdejaxError(
                f"The shape of a gamma_delay must be from {LEAST_SHAPE} to {LARGEST_SHAPE}, but is {shape:g}{cause}."
            )
    for state, start, cause in decided(system.variables.names, system.initial_formulas):
        if not math.isfinite(start):
            raise FdejaxError(f"The initial value of {state} must be finite, but is {start:g}{cause}.")
