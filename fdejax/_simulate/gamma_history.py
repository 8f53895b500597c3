"""The state of each gamma delay's filter at time 0, which the history determines."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from fdejax._model.gamma_filter import Levels
from fdejax._model.operators import Quadrature
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters

_FEWEST_STEPS, _MOST_STEPS = 64, 1 << 14  # at the most, the error is near 1e-8
_TAIL = 3  # time constants beyond the mean, for the scale on which the steps lengthen


def history_signal(system: System, index: int, p: Parameters) -> Callable[[Array], Array]:
    """What a gamma delay averages, at times before 0."""
    initial = system.initial_blocks(p)

    def history(t: Array) -> list[Array]:
        return [system.history_formulas[i](p, t) if i in system.history_formulas else x for i, x in enumerate(initial)]

    def signal(t: Array) -> Array:
        y = history(t)
        past = [history(t - length) for length in system.delays(p, t, system.variables.states(y))]
        return jnp.asarray(system.signals(t, y, past, p)[index], float)

    return signal


def history_varies(system: System, index: int) -> bool:
    return any(formula.reads_time for formula in (system.averages[index].signal, *system.history_formulas.values()))


def history_reach(system: System, index: int, p: Parameters) -> Array:
    """A time over which the delay kernel's tail falls by a factor of e or more."""
    return system.averages[index].mean(p) * (1 + _TAIL / system.averages[index].shape(p))


def history_at_start(
    system: System, index: int, p: Parameters, step: Array, stages: int, accuracy: Quadrature
) -> tuple[Levels, Array]:
    """A fixed-step filter's levels and its signal just before time 0.

    The filter is run through the history, in steps that are the run's own near time 0, and longer further back.
    """
    average, signal = system.averages[index], history_signal(system, index, p)
    own = average.filter(p, step, stages, accuracy)
    if not history_varies(system, index):
        level = signal(jnp.zeros(()))
        return own.at_rest(level), level

    scale = history_reach(system, index, p)
    is_usable = jnp.isfinite(scale) & (scale > 0)
    scale = jnp.where(is_usable, scale, step)
    count = jnp.clip(jnp.ceil(lax.stop_gradient(scale) / step), _FEWEST_STEPS, _MOST_STEPS)

    def advance(carry: tuple[Array, Levels, Array]) -> tuple[Array, Levels, Array]:
        node, levels, earlier = carry
        stepper = average.filter(p, scale * jnp.log1p(1 / node), stages, accuracy)
        later = signal(scale * jnp.log((node + 1) / count))
        return node + 1, stepper.settle(stepper.coast(levels, earlier), later), later

    first = signal(-scale * jnp.log(count))
    return lax.while_loop(lambda carry: carry[0] < count, advance, (jnp.ones(()), own.at_rest(first), first))[1:]
