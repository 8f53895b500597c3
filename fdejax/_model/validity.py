"""The reason why concrete parameter values cannot be used, if there is one."""

import math
from collections.abc import Iterator, Mapping

from fdejax._core.errors import FdejaxError
from fdejax._model.language.formula import Formula
from fdejax._model.system import System


def check_values(system: System, known: Mapping[str, float]) -> None:
    """Raise for an order, delay or initial value that is invalid. One that needs a value not `known` is passed over."""

    def decided(names: tuple[str, ...], formulas: tuple[Formula, ...]) -> Iterator[tuple[str, float, str]]:
        for name, formula in zip(names, formulas, strict=True):
            if formula.parameters <= known.keys():
                cause = ", ".join(f"{parameter} = {known[parameter]:g}" for parameter in sorted(formula.parameters))
                yield name, float(formula.concrete(known)), f" ({cause})" if cause else ""

    for state, order, cause in decided(system.states, system.order_formulas):
        if not 0 < order <= 1:
            whose = "" if system.has_one_order else f" of {state}"
            raise FdejaxError(f"The order{whose} must be in (0, 1], but is {order:.16g}{cause}.")
    for name, delay, cause in decided(system.delay_names, system.delay_formulas):
        if not 0 <= delay < math.inf:
            raise FdejaxError(f"The delay {name} must be finite and not negative, but is {delay:g}{cause}.")
    for state, start, cause in decided(system.states, system.initial_formulas):
        if not math.isfinite(start):
            raise FdejaxError(f"The initial value of {state} must be finite, but is {start:g}{cause}.")
