"""The Jacobian of the rates at an equilibrium, where those may have a kink, a guard or a square root.

On the edge of the feasible region, as at I = 0, a slope is the limit from within. Anywhere else the slopes on all
sides must agree, and are NaN if they do not. The test is our own.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._jax.cache import remembered
from fdejax._jax.compiling import run_now
from fdejax._jax.programs import REARRANGING, inlined, inputs_reached, operations_of
from fdejax._model.stacked import at_rest, stacked_rates
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.newton import typical_sizes

_SMOOTH = {
    "add",
    "sub",
    "mul",
    "neg",
    "exp",
    "expm1",
    "sin",
    "cos",
    "tan",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "logistic",
    "square",
    "convert_element_type",
    "dot_general",
    *REARRANGING,
}
_FAR = np.array([1e-6, 1e-4, 1e-2, 3, 10, 30, 1e3, 1e6])
_SMOOTH_AWAY_FROM_ZERO = {"div", "integer_pow"}
# Empirical margins. Distances are relative to a state's size.
_ON_THE_EDGE = 1e-14  # a state this near 0 is 0 but for rounding
_NEAR_THE_EDGE, _NEARER = 1e-60, 1e-90  # far enough apart to tell a limit from a power of 0.001 or a logarithm
_ASIDE = 1e-11  # the offset at which slopes are compared, which is beyond the error of an equilibrium
_SETTLED = 1e-3  # a slope that changes less between the two distances from the edge has reached its limit
_KINK, _JUMP = 1e-5, 1e-7  # of the largest effect of any state on that rate


def jacobian_at_rest(
    system: System, time: float, p: Parameters, state: Array, flows: Callable[[Array], Array]
) -> Array:
    """The Jacobian of `flows(stacked values)`: (flow, now or delay, state)."""
    values = at_rest(system, state)
    if is_smooth(system, time):
        return jax.jacfwd(flows)(values)

    initial = jnp.array(system.initial(p))
    sizes = typical_sizes(state, initial)
    on_edge = (abs(state) <= _ON_THE_EDGE * sizes) & _is_never_negative(system, time, initial)
    values = values - jax.lax.stop_gradient(jnp.where(on_edge, values, 0))
    # Two directions that put any two values in opposite orders, so that max(x, y) shows its kink too.
    ranks = np.random.default_rng(0).permutation(values.size).reshape(values.shape)
    one, other = (1 + np.sqrt(2) * order / values.size for order in (ranks, values.size - 1 - ranks))
    aside = _ASIDE * one * (-1) ** ranks
    inward = np.stack([0 * one, _NEAR_THE_EDGE * one, _NEARER * one, _NEARER * one, _NEARER * other])
    sideways = np.stack([0 * one, 0 * one, 0 * one, aside, -aside])
    points = values + sizes * jnp.where(on_edge, inward, sideways)
    slopes, levels = jax.vmap(jax.jacfwd(lambda x: (flows(x),) * 2, has_aux=True))(points)

    _, near, nearer, *beside = jax.lax.stop_gradient(slopes)
    drift = abs(nearer - near)
    is_settled = drift <= _SETTLED * abs(nearer)
    vanishes = ~is_settled & (abs(nearer) < abs(near))
    effects = jnp.where(is_settled, abs(nearer) * sizes, 0).max(axis=(1, 2))
    agrees = jnp.all(abs(jnp.array(beside) - nearer) <= _KINK * effects[:, None, None] / sizes + drift, axis=0)
    # A rate that jumps has no slope. One that is 0/0 at the equilibrium itself takes its limit.
    gaps = abs(levels - levels[2])
    jumps = jnp.any(gaps > _JUMP * effects + gaps[1], axis=0)
    is_sound = (is_settled | vanishes) & agrees & ~jumps[:, None, None]
    return jnp.where(is_sound, slopes[2] - jnp.where(vanishes, nearer, 0), jnp.nan)


@remembered
def is_smooth(system: System, time: float) -> bool:
    """Whether plain autodiff is right at every state that is not negative."""
    shape = (1 + len(system.delay_names), len(system.states))

    def flows(rows: list[list[Array]], p: Parameters) -> list[Array]:
        return [*system.rates(time, rows[0], rows[1:], p), *system.new_infections(time, rows[0], rows[1:], p)]

    traced = inlined(flows, [system.variables.zeros()] * shape[0], system.zero_parameters())
    reads, count = inputs_reached(traced), shape[0] * len(system.variables.names)

    def reads_a_state(atom: object) -> bool:
        return min(reads(atom), default=count) < count

    divides = False
    for equation in operations_of(traced):
        name = equation.primitive.name
        if name in _SMOOTH_AWAY_FROM_ZERO:
            divides |= reads_a_state(equation.invars[-1]) and equation.params.get("y", -1) < 0
        elif name not in _SMOOTH and any(map(reads_a_state, equation.invars[: 1 if name == "select_n" else None])):
            return False
    if not divides:
        return True
    at_zero = run_now(
        lambda p: jax.jacfwd(functools.partial(stacked_rates, system, time, p))(jnp.zeros(shape)),
        any_parameters(system),
    )
    return bool(np.isfinite(at_zero).all())


def any_parameters(system: System, *shape: int) -> dict[str, np.ndarray]:
    """Arbitrary values, for reading a model's structure off its numbers."""
    random = np.random.default_rng(1)
    return {name: random.uniform(0.2, 0.9, shape + own) for name, own in system.parameter_shapes.items()}


def far_parameters(system: System) -> Parameters:
    """Small and large values, along a last axis. A factor such as exp(-k t) or log(k) may show only at some."""
    random = np.random.default_rng(2)
    return system.parameters_from(random.uniform(0.5, 1.5, (system.parameter_count, len(_FAR))) * _FAR)


def _is_never_negative(system: System, time: float, initial: Array) -> Array:
    """Which states are never negative: all of an epidemic model's, or those that start above 0 if none can pass 0."""
    if system.infected:
        return jnp.ones(len(initial), bool)
    return (initial > 0) & jnp.all(initial >= 0) & _keeps_its_signs(system, time)


@remembered
def _keeps_its_signs(system: System, time: float) -> bool:
    """Whether, at random points, no state's rate is negative where that state is 0."""
    count, samples = len(system.states), 32
    random = np.random.default_rng(0)
    values = 10 ** random.uniform(-2, 3, (samples, count, 1 + len(system.delay_names), count))
    values[:, range(count), 0, range(count)] = 0
    rates = jax.vmap(jax.vmap(functools.partial(stacked_rates, system, time), (None, 0)))
    return not (np.diagonal(run_now(rates, any_parameters(system, samples), values), axis1=1, axis2=2) < 0).any()
