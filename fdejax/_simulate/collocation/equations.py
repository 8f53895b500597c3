"""A model's equations as the adaptive method evaluates them: at one time, with its switches held."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._jax.term_sizes import without_cancellation
from fdejax._model.extend import Observable
from fdejax._model.language.formula import InRun
from fdejax._model.switches import Held, Signs, Switches
from fdejax._model.system import System
from fdejax._numerics.blocks import join
from fdejax._numerics.derivatives import Parameters
from fdejax._simulate.jumps import history_of, with_history

Reader = Callable[[int, Array | None], Array]  # (a delay, its length if it varies) -> the states that are read at it


class Fixed(NamedTuple):
    p: Parameters
    by_lower_rule: Array  # 1 in the run that checks the model's integrals, and otherwise 0


class Flows(NamedTuple):
    rates: Array  # of the states, and then the signals of the gamma delays
    watched: Array
    lengths: Array  # of the delays that vary
    signs: Signs


class StepEquations:
    """The rates, and some `watched` quantities, which the steps must resolve too."""

    def __init__(self, system: System, watched: tuple[Observable, ...]) -> None:
        self.system, self._watched = system, watched
        self.channels = len(system.states) + len(system.averages)
        self.read_delays = tuple(k for k, states in enumerate(system.delayed_states) if states)
        self.varying_delays = tuple(k for k in self.read_delays if system.delay_formulas[k] in system.varying_lengths)
        moving = self._moving(np.zeros(self.channels), lambda k, _: np.zeros(len(system.delayed_states[k])), {})
        fixed = Fixed(system.zero_parameters(), np.zeros(()))  # type: ignore[arg-type]
        rates = len(system.variables.names) + len(system.averages)
        self._parts = slice(rates), slice(rates, rates + len(watched)), slice(rates + len(watched), None)
        self.switches = Switches(self._written, moving, fixed, sharp=self._parts[1])
        self.watches, self.has_slopes = bool(watched), _is_differentiable(self._written, moving, fixed)
        self._term_sizes = without_cancellation(self._written, 0, moving, fixed)

    def __call__(self, t: Array, channels: Array, read: Reader, fixed: Fixed, held: Held) -> Flows:
        lengths = self._lengths(t, channels, fixed, held)
        results, signs = self.switches(t, self._moving(channels, read, lengths), fixed, held)
        return Flows(*self._vectors(results), signs)

    def term_sizes(self, t: Array, channels: Array, read: Reader, fixed: Fixed, held: Held) -> tuple[Array, Array]:
        """The sizes of the terms in the rates and in the watched quantities, which set their rounding errors."""
        moving = self._moving(channels, read, self._lengths(t, channels, fixed, held))
        rates, watched, _ = (
            jnp.where(jnp.isfinite(x), x, 0) for x in self._vectors(self._term_sizes(t, moving, fixed))
        )
        return rates, watched

    def first_branches(self, channels: Array, fixed: Fixed) -> dict[str, Array]:
        return self.switches.branches_at(jnp.zeros(()), self._at_rest(channels), fixed)

    def _at_rest(self, channels: Array) -> Any:
        return self._moving(channels, lambda k, _: channels[np.array(self.system.delayed_states[k])], {})

    def _lengths(self, t: Array, channels: Array, fixed: Fixed, held: Held) -> dict[int, Array]:
        """The lengths of the varying delays. None reads the past, so the present states stand in for it."""
        if not self.varying_delays:
            return {}
        lengths = self._vectors(self.switches(t, self._at_rest(channels), fixed, held)[0])[2]
        return dict(zip(self.varying_delays, lengths, strict=True))

    def _moving(self, channels: Any, read: Callable[..., Any], lengths: dict[int, Array]) -> Any:
        system, count = self.system, len(self.system.states)
        split = system.variables.split
        stored = {k: split(read(k, lengths.get(k)), system.delayed_variables[k]) for k in self.read_delays}
        return split(channels[:count]), list(channels[count:]), stored

    def _written(self, t: Array, moving: Any, fixed: Fixed) -> list[Array]:
        (y, averages, stored), (p, by_lower_rule), system = moving, fixed, self.system
        past = [list(y) for _ in system.delay_names]
        for k in self.read_delays:
            length = system.delay_formulas[k](p, t, y)
            for variable, value in zip(system.delayed_variables[k], stored[k], strict=True):
                past[k][variable] = value
                if (history := history_of(system, variable)) != system.initial_formulas[variable]:
                    past[k][variable] = with_history(history, p, t, length, value)
        rates = system.rates_in_run(t, y, past, p, InRun(averages, by_lower_rule))
        rates = [jnp.broadcast_to(rate, shape) for rate, shape in zip(rates, system.variables.shapes, strict=True)]
        lengths = [system.delay_formulas[k](p, t, y) for k in self.varying_delays]
        others = [*system.signals(t, y, past, p), *(quantity(t, y, p) for quantity in self._watched), *lengths]
        return [jnp.asarray(value, float) for value in (*rates, *others)]

    def _vectors(self, results: Sequence[Array]) -> tuple[Array, Array, Array]:
        rates, watched, lengths = (join([jnp.asarray(x, float) for x in results[part]]) for part in self._parts)
        return rates, watched, lengths


def _is_differentiable(function: Callable[..., Any], moving: Any, fixed: Any) -> bool:
    """Whether forward derivatives exist. A right side written in Python may use a callback, which has none."""
    try:
        jax.eval_shape(
            lambda moving, fixed: jax.jvp(lambda x: function(0.0, x, fixed), (moving,), (moving,)), moving, fixed
        )
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


equations_of = functools.lru_cache(maxsize=64)(StepEquations)
