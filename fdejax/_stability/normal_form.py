"""The first Lyapunov coefficient of a Hopf point, by balancing harmonics up to the third order in the amplitude.

At order 1 this is the normal form of Janssens (2010). Its use below order 1 is our own, and has no theorem behind it.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._equilibria.integrals import conserved_integrals, is_integer_order
from fdejax._equilibria.jacobian import is_smooth
from fdejax._model.language.formula import InRun
from fdejax._model.stacked import at_rest, stacked_rates
from fdejax._model.support import obstacle
from fdejax._model.system import Past, System
from fdejax._model.variables import Blocks
from fdejax._numerics.blocks import join
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.inverse import apply, invert
from fdejax._spectrum import contour
from fdejax._spectrum.argument_principle import WORST_CONDITION
from fdejax._spectrum.linearisation import Kernels, trace_of_product, transfers, weighted_sum
from fdejax._stability.linearise import independent_states, linearise

_PHASES = np.exp(2j * np.pi * np.arange(5) / 5)  # enough to tell apart the harmonics that are needed
_RESONANT = 1e-3 * WORST_CONDITION  # a condition of T(2iω) at which 2iω counts as a root. An empirical margin
_ASIDE, _CONTINUOUS = 1e-10, 1e-5  # an offset beyond an equilibrium's error; the relative change allowed. Empirical
_BARELY, _ROUNDING = 1e-80, 1e-13  # the first moves only a state that is exactly 0, whose units are unknown


def first_lyapunov(system: System, time: float, p: Parameters, state: Array, scale: Array, omega: Array) -> Array:
    """Re c₁/ω with |q| = 1 and p T'(iω) q = 1.

    It is NaN if iω is a repeated root, if 2iω or 0 is a root, or if the rates lack a third derivative.
    With B and C the second and third derivatives of the rates, and φ = q exp(iωt),
    c₁ = p (C(φ, φ, φ̄) + B(φ̄, h₂₀) + 2 B(φ, h₁₁))/2, h₂₀ = T(2iω)⁻¹ B(φ, φ) and h₁₁ = T(0)⁻¹ B(φ, φ̄).
    """
    if obstacle(system, "the Lyapunov coefficient"):
        return jnp.asarray(jnp.nan)
    linear = linearise(system, time, p, state, leak=0)
    independent, embedding = np.array(independent_states(system)[0]), independent_states(system)[1]
    log_s, rest = jnp.log(omega) + 0.5j * np.pi, at_rest(system, state)

    # The residue of T⁻¹ at a simple root is q p.
    circle = contour.encircle(linear.balanced(), log_s)
    offsets = circle.radius * contour.NODES
    residue = jax.vmap(
        lambda offset: (
            invert(linear.at_log(circle.centre + offset), scale[independent])[0]
            * (offset * jnp.exp(circle.centre + offset))
        )
    )(offsets).mean(0)
    row, column = jnp.divmod(
        jnp.argmax(jnp.abs(residue) * scale[independent] / scale[independent, None]), len(independent)
    )
    right = residue[:, column] / jnp.linalg.norm(apply(embedding, residue[:, column]))
    left = residue[row] / right[row]

    lags = jnp.exp(-1j * omega * jnp.append(0, linear.delays))

    def wave(amplitudes: Array, harmonic: int) -> Array:
        """A harmonic and its conjugate, now and at each delay, at each of the phases."""
        return 2 * ((_PHASES[:, None] * lags)[..., None] ** harmonic * apply(embedding, amplitudes)).real

    def harmonic_of(rates: Array, harmonic: int) -> Array:
        return (rates[:, independent] * _PHASES.conj()[:, None] ** harmonic).mean(0)

    def rates_along(first: Array, second: Array) -> Callable[[Array], Array]:
        rates = functools.partial(_rates_round_a_cycle, system, time, p, omega)
        return lambda size: rates(rest + size * first + size**2 / 2 * second)

    fundamental = wave(right, 1)
    quadratic = _derivative(rates_along(fundamental, jnp.zeros(())), 2)
    doubled = invert(linear.at_log(log_s + np.log(2)), scale[independent])[0]
    static, mean = linear.at_zero(), harmonic_of(quadratic, 0)
    if (integrals := conserved_integrals(system)).pivots:
        # T(0) is singular. Let the wave grow as exp(σt): then cᵀT(2σ) h₁₁ = cᵀB(φ, φ̄), both sides of order σ.
        def growing(growth: Array) -> Array:
            fading = jnp.exp(-growth * jnp.append(0, linear.delays))[:, None]
            return harmonic_of(_derivative(rates_along(fundamental * fading, jnp.zeros(())), 2), 0)

        weights, rows = integrals.weights[:, independent], np.searchsorted(independent, integrals.pivots)
        integer = is_integer_order(system, p)
        gradients = weights + integer[:, None] * (weights @ weighted_sum(linear.delays, linear.delayed))
        static, mean = (
            static.at[rows].set(gradients),
            mean.at[rows].set(integer * (weights @ _derivative(growing, 1)) / 2),
        )
    shift = apply(invert(static, scale[independent])[0], mean)
    overtones = wave(apply(doubled, harmonic_of(quadratic, 2)), 2) + wave(shift, 0) / 2
    cubic = _derivative(rates_along(fundamental, overtones), 3)
    coefficient = apply(left, harmonic_of(cubic, 1)).real / (6 * omega)
    resonant = ~(trace_of_product(jnp.abs(doubled), linear.magnitude()) < _RESONANT)
    is_defined = (circle.multiplicity == 1) & ~resonant
    if not is_smooth(system, time):
        reach = 1 / jnp.max(abs(apply(embedding, right)) / scale)
        # A state that the fundamental leaves at rest may meet a kink through the overtones.
        is_defined &= _is_thrice_differentiable(rates_along(reach * fundamental + reach**2 * overtones, jnp.zeros(())))
    return jnp.where(is_defined, coefficient, jnp.nan)


def _is_thrice_differentiable(rates: Callable[[Array], Array]) -> Array:
    """Whether the second and third derivatives are the same at 0 and to either side. For x|x| they are not.

    The argument is the size of a wave, as a share of the states' sizes.
    """

    def derivatives(size: Array) -> Array:
        return jnp.stack([_derivative(lambda x: rates(size + x), order) for order in (1, 2, 3)])

    found = jax.lax.stop_gradient(jax.vmap(derivatives)(jnp.array([-_ASIDE, _ASIDE, 0, -_BARELY, _BARELY])))
    first, second, third = abs(found).max(axis=(0, 2))  # by equation
    aside, barely = (jnp.ptp(some, axis=0).max(axis=1) for some in (found[:3], found[2:]))
    second_holds = aside[1] <= _ROUNDING * first + _CONTINUOUS * second + 4 * _ASIDE * third
    third_holds = aside[2] <= _CONTINUOUS * third + 100 * _ASIDE * (first + second)
    # Over so short a way, a smooth rate's derivatives change only by rounding, whatever the units.
    allowed = _ROUNDING * jnp.stack([second, third]) + np.sqrt(_BARELY) * (first + second + third)
    return jnp.all(second_holds & third_holds & (barely[1:] <= allowed))


def _rates_round_a_cycle(system: System, time: float, p: Parameters, omega: Array, values: Array) -> Array:
    """The rates at each phase, given the stacked values there. A gamma delay filters each harmonic of its signal."""
    if not system.averages:
        return jax.vmap(functools.partial(stacked_rates, system, time, p))(values)
    kernels = Kernels.of([(average.mean(p), average.shape(p), 0.0) for average in system.averages])
    assert kernels is not None
    harmonics = np.arange(len(_PHASES)) - len(_PHASES) // 2
    waves, gains = _PHASES[:, None] ** harmonics, transfers(1j * omega * harmonics[:, None], kernels.means, kernels)

    def now_and_past(rows: Array) -> tuple[Blocks, Past]:
        return system.variables.split(rows[0]), list(map(system.variables.split, rows[1:]))

    signals = jax.vmap(lambda rows: jnp.stack(system.signals(time, *now_and_past(rows), p)))(values)
    averages = (waves @ (gains * (waves.conj().T @ signals))).real / len(_PHASES)

    def rates(rows: Array, averages: Array) -> Array:
        return join(system.rates_in_run(time, *now_and_past(rows), p, InRun(list(averages), 0.0)))

    return jax.vmap(rates)(values, jnp.asarray(averages))


def _derivative(function: Callable[[Array], Array], order: int) -> Array:
    """The derivative of that `order` at 0, of a function of one number, by nested forward differentiation."""
    if order == 0:
        return function(jnp.zeros(()))
    return _derivative(lambda x: jax.jvp(function, (x,), (jnp.ones(()),))[1], order - 1)
