"""The operations in a traced function at which something can happen too suddenly for a long step to notice.

A switch is a comparison or a rounding of a value that depends on the time or the states.

A landmark is a zero of a sum in the time, such as `t - day`, or a quarter period of a sine or cosine. A narrow pulse
lies at a landmark, so a solver that stops at each cannot pass over the pulse.

Other pulses have no landmark, as when a state passes through a narrow window. Each lies where some positive number, its
clearance, dips: the gap of a switch, the exponent of a bell, the argument of a sigmoid, or a denominator.
"""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._jax.programs import inputs_reached, is_variable, operations_of, part_for, propagate
from fdejax._model.structure import compares, is_real, rounds
from fdejax._numerics.blocks import size_of, split

WAVES, CORNERS, LOOKUPS = ("sin", "cos"), ("max", "min", "abs"), ("lt_to", "le_to")
_RESHAPING = "broadcast_in_dim", "reshape", "slice", "squeeze", "transpose"
_ROOTS = "sqrt", "cbrt", "pow"
_SUMS, _BOUNDED = ("add", "sub"), ("sqrt", "rsqrt", "pow", "log", "log1p", "asin", "acos", "atanh")
# Each clearance comes within a factor of two of its minimum only where its function has visibly begun to rise.
_CLEARANCES: dict[str, Callable[..., Array]] = {
    "exp": lambda x: jnp.maximum(-x, 0) + 4,
    **dict.fromkeys(("tanh", "logistic", "erf", "erfc"), lambda x: abs(x) + 2),
    "div": lambda _, denominator: denominator,
}


class Kind(Enum):
    LANDMARK = auto()
    IN_TIME = auto()
    BY_STATE = auto()


class Features:
    """The switches, landmarks and clearances of a program of the time, `states` moving arguments, and fixed ones.

    A max, min or abs that feeds one of the `sharp` results counts as a switch, since a peak may lie on its corner.
    """

    def __init__(self, traced: Any, states: int, sharp: slice) -> None:
        self._reached, self._states = inputs_reached(traced), range(1, 1 + states)
        operations = [operation for operation in operations_of(traced) if operation.invars and operation.outvars]
        self._sharp = _upstream(traced, traced.jaxpr.outvars[sharp])
        # Held past its corner, max(x, 0) would take a root or a logarithm out of its domain.
        self.unheld = _upstream(traced, [op.invars[0] for op in operations if op.primitive.name in _BOUNDED])
        self.kinds = {op.outvars[0]: kind for op in operations if (kind := self._kind_of(op))}
        # These values can rise and fall between two landmarks.
        self.wanders = _downstream(traced, lambda op: self.reads_a_state(op) or self.is_wave(op))
        narrows = _downstream(traced, lambda op: op.primitive.name == "sub" and self.wanders(op.outvars[0]))
        self.roots = {op.outvars[0] for op in operations if op.primitive.name in _ROOTS and self.reads_a_state(op)}
        self._entries = _rearranged(traced, self._states)
        self.clearances = {
            op.outvars[0]: _CLEARANCES[name]
            for op in operations
            if (name := op.primitive.name) in _CLEARANCES
            and is_real(op.outvars[0])
            and (narrows if name == "div" else self.wanders)(op.invars[-1])
        }

    def reads_a_state(self, operation: Any) -> bool:
        return any(number in self._states for atom in operation.invars for number in self._reached(atom))

    def is_wave(self, operation: Any) -> bool:
        return operation.primitive.name in WAVES and self.kinds.get(operation.outvars[0]) is Kind.LANDMARK

    def levelled(self, switch: Any) -> np.ndarray:
        """Two rows, with a column for each gap of a switch that compares one moving number with a level.

        Row 0 is that number's index, and row 1 its sign in the comparison's excess. Other switches get zeros.
        """
        name, shape = switch.primitive.name, switch.outvars[0].aval.shape
        moving = [k for k, atom in enumerate(switch.invars) if not self._reached(atom).isdisjoint(self._states)]
        rows = np.zeros((2, math.prod(shape)), int)
        if compares(switch) and len(moving) == 1 and (side := self._entries(switch.invars[moving[0]])) is not None:
            rows[0] = np.broadcast_to(side, shape).ravel()
            rows[1] = 1 if (name in ("lt", "le")) == bool(moving[0]) else -1
        return np.hstack([rows, rows * [[1], [-1]]]) if name == "sign" else rows

    def _kind_of(self, operation: Any) -> Kind | None:
        name, output = operation.primitive.name, operation.outvars[0]
        is_corner = name in CORNERS and output in self._sharp and is_real(output)
        is_switch = compares(operation) or rounds(operation) or is_corner
        if self.reads_a_state(operation):
            return Kind.BY_STATE if is_switch else None
        if not any(0 in self._reached(atom) for atom in operation.invars):
            return None
        if is_switch or (name in LOOKUPS and is_real(operation.invars[0])):
            return Kind.IN_TIME
        return Kind.LANDMARK if name in (*_SUMS, "log", *WAVES) and is_real(output) else None


def _rearranged(traced: Any, moving: range) -> Callable[[Any], np.ndarray | None]:
    """For a variable that only rearranges a `moving` argument, the indices of its entries among all of theirs."""
    shapes = [traced.in_avals[number].shape for number in moving]
    seeds: dict[int, np.ndarray | None] = dict(zip(moving, split(np.arange(size_of(shapes)), shapes), strict=True))

    def moved(operation: Any, given: list[np.ndarray | None]) -> np.ndarray | None:
        if operation.primitive.name not in _RESHAPING or len(given) != 1 or given[0] is None:
            return None
        with jax.ensure_compile_time_eval():
            return np.asarray(operation.primitive.bind(*given, **operation.params))

    return propagate(traced, seeds, moved, None)


def _downstream(traced: Any, is_source: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return propagate(traced, {}, lambda operation, given: is_source(operation) or any(given), False)


def _upstream(traced: Any, atoms: list[Any]) -> set[Any]:
    return {operation.outvars[0] for operation in operations_of(part_for(traced, list(filter(is_variable, atoms))))}
